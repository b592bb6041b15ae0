"""Turns from a talker's share of the sound: a threshold with hysteresis, then short pauses bridged."""

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.runs import runs_of

_SMOOTHING = 0.08
"""Seconds."""
_HOLD = 0.6
"""Of the threshold: speech that has passed it goes on while the share stays above this."""
_BEFORE, _AFTER = 0.08, 0.05
"""Seconds around a turn, for the soft start and end of a word. Echoes already draw out the end."""


def find_stretches(share: Array, step: float, threshold: float, pause: float) -> Array:
    """Where one talker speaks (time,), from their `share` in cells of `step` seconds."""
    reach, before, after = int(_SMOOTHING / step / 2), round(_BEFORE / step), round(_AFTER / step)
    share = np.convolve(share, np.ones(2 * reach + 1) / (2 * reach + 1))[reach : reach + len(share)]
    starts, stops = runs_of(share > _HOLD * threshold).T
    sure = np.maximum.reduceat(share, starts) > threshold if starts.size else slice(None)
    starts, stops = starts[sure], stops[sure]
    active = np.zeros(len(share), bool)
    for start, stop, following in zip(starts, stops, np.append(starts, np.inf)[1:], strict=True):
        end = int(following) if (following - stop) * step <= pause else stop + after
        active[max(start - before, 0) : end] = True
    return active
