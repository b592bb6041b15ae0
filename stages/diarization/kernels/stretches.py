"""Turns from a talker's share of the sound: a threshold with hysteresis, then short pauses bridged."""

import numpy as np

from unbraid.stages.numerics.jit import Array

_SMOOTHING = 0.08
"""Seconds."""
_HOLD = 0.6
"""Of the threshold: speech that has passed it goes on while the share stays above this."""
_MARGIN = 0.08
"""Seconds on each side of a turn, for the soft start and end of a word."""
_BREATH, _PHRASE = 0.6, 0.7
"""Seconds: a pause that is bridged after any sound, and the speech around it that bridges a longer one."""


def runs_of(marked: Array) -> tuple[Array, Array]:
    """The starts and the stops of the runs of True."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return edges[::2], edges[1::2]


def find_stretches(share: Array, step: float, threshold: float, pause: float) -> Array:
    """Where one talker speaks (time,), from their `share` in cells of `step` seconds."""
    reach, margin = int(_SMOOTHING / step / 2), round(_MARGIN / step)
    share = np.convolve(share, np.ones(2 * reach + 1) / (2 * reach + 1))[reach : reach + len(share)]
    starts, stops = runs_of(share > _HOLD * threshold)
    sure = np.maximum.reduceat(share, starts) > threshold if starts.size else slice(None)
    starts, stops = starts[sure], stops[sure]
    active = np.zeros(len(share), bool)
    for start, stop, following in zip(starts, stops, np.append(starts, np.inf)[1:], strict=True):
        end = int(following) if (following - stop) * step <= pause else stop + margin
        active[max(start - margin, 0) : end] = True
    return active


def find_turns(share: Array, step: float, threshold: float, pause: float) -> Array:
    """The same, but a long pause is bridged only within a sentence, and not between two brief remarks."""
    active = find_stretches(share, step, threshold, min(pause, _BREATH))
    starts, stops = runs_of(active)
    lengths, gaps = (stops - starts) * step, (starts[1:] - stops[:-1]) * step + 2 * _MARGIN
    shorter, longer = np.minimum(lengths[1:], lengths[:-1]), np.maximum(lengths[1:], lengths[:-1])
    for gap in np.flatnonzero(gaps <= pause * np.minimum((shorter + longer / 5) / _PHRASE, 1)):
        active[stops[gap] : starts[gap + 1]] = True
    return active
