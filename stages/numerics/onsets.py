"""Onset weighting, as in the precedence effect of hearing.

    w_t = max(1 - margin max(floor, power_(t - lag) for each lag) / power_t, 0)

The first sound to arrive is the direct one, so points of high weight hold few echoes and little steady noise.
"""

from collections.abc import Sequence

import numpy as np

from unbraid.stages.numerics.jit import Array


def onset_weights(
    power: Array,
    lags: Sequence[int],
    floor: Array | float = 0.0,
    *,
    margin: float = 1.0,
    past: Array | None = None,
) -> Array:
    """The share of each point's `power` (frequency, time) that is new, from 0 to 1.

    lags: how many frames back to look. The first `max(lags)` frames have no past, and get 0.
    floor: (frequency, 1), the power that steady noise may reach.
    past: what to compare with in place of `power` itself, such as a smoothed copy.
    """
    past = power if past is None else past
    first = max(lags)
    new = power[:, first:]
    old = np.zeros_like(new)
    old += floor
    for lag in lags:
        np.maximum(old, past[:, first - lag :][:, : new.shape[1]], out=old)
    weights = np.zeros_like(power)
    weights[:, first:] = np.maximum(new - margin * old, 0) / np.maximum(new, np.float32(1e-30))
    return weights
