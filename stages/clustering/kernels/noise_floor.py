"""A speech presence weight, from a noise floor found by minimum statistics.

w = r^2 / (1 + r^2)        r = local power / (margin floor)
"""

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.numerics.probabilities import sum_nearby
from unbraid.stages.numerics.steady import noise_floor

REACH = 3
"""Bins to each side over which power is summed, so that noise varies little from frame to frame."""

_QUIETEST = 0.03
# A recording's first and last frames are partly padding.
_EDGE = 4


def weigh_points(spectrum: Array, margin: float) -> Array:
    """(frequency, time) in [0, 1): 0.5 where the local power is `margin` times the bin's floor.

    The floor is the level of the quietest frames, digital silence aside.
    """
    power = sum_nearby(mean_power(spectrum)[:, None], REACH, 1)[:, 0]
    inner = power[:, _EDGE:-_EDGE:2] if power.shape[1] > 3 * _EDGE else power
    floor = noise_floor(inner, _QUIETEST, stride=1, silence=0)
    threshold = np.maximum(np.float32(margin) * floor, np.float32(1e-30))
    # The least weight leaves something to learn from in a bin whose level never changes.
    ratio = np.maximum(np.minimum(power, 1000 * threshold) / threshold, np.float32(0.01)) ** 2
    return np.asarray(ratio / (1 + ratio))
