"""The noise floor: a low quantile of each bin's power over time (Stahl et al. 2000)."""

import numpy as np

from unbraid.stages.numerics.jit import Array


def noise_floor(power: Array, quantile: float = 0.1, *, stride: int = 3, silence: float = 1e-10) -> Array:
    """(frequency, 1), from `power` (frequency, time). Each bin is judged alone, so bands give the same.

    stride: only every so many frames are looked at, as overlapping ones say much the same.
    silence: points at or under this share of their bin's mean are left out. A muted stretch, or the padding
        past an end, says nothing about the room's noise.
    """
    ordered = np.sort(power[:, ::stride], axis=1)
    frames = ordered.shape[1]
    is_silent = ordered <= silence * ordered.mean(axis=1, keepdims=True)
    silent = np.minimum(np.count_nonzero(is_silent, axis=1, keepdims=True), frames - 1)
    return np.take_along_axis(ordered, silent + (quantile * (frames - silent)).astype(np.intp), axis=1)
