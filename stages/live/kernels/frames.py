"""Small things that the parts share: the recent past of a spectrum, and its noise floor."""

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.steady import noise_floor

_FLOOR_FRAMES, _FLOOR_STRIDE = 96, 4
"""The noise floor is taken from every fourth frame of the last six seconds."""


def push(history: Array, new: Array) -> None:
    """Move `history` (..., time), which is contiguous, along in place, so that it ends with `new`."""
    count, flat = new.shape[-1], history.reshape(-1)
    flat[:-count] = flat[count:]  # Far quicker than row by row. What spills over is overwritten next.
    history[..., -count:] = new


def squared(spectrum: Array) -> Array:
    """|x|^2."""
    return np.asarray(np.square(spectrum.real) + np.square(spectrum.imag))


def phasors(delays: Array, bins: int) -> Array:
    """exp(2 pi i f delay) as (..., frequency), for `delays` (...) in frame lengths."""
    angles = delays[..., None].astype(np.float32) * (2 * np.pi * np.arange(bins)).astype(np.float32)
    result = np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


class RunningFloor:
    """The noise floor of the last few seconds."""

    def __init__(self, bins: int) -> None:
        self._powers = np.zeros((bins, _FLOOR_FRAMES), np.float32)
        self._frames = self._kept = 0
        self._floor = np.zeros((bins, 1), np.float32)

    def __call__(self, power: Array) -> Array:
        """(frequency, 1), with `power` (frequency, time) taken in."""
        first, self._frames = self._frames, self._frames + power.shape[1]
        # The last of each four, since the very first frames reach back before the input, and are too quiet.
        numbers = np.arange(first + (-first - 1) % _FLOOR_STRIDE, self._frames, _FLOOR_STRIDE)
        new = power[:, numbers - first]
        new = new[:, new.any(axis=0)]  # Digital silence says nothing about the room.
        if count := new.shape[1]:
            self._powers[:, np.arange(self._kept, self._kept + count) % _FLOOR_FRAMES] = new
            self._kept, self._floor = self._kept + count, noise_floor(self._powers, stride=1)
        return self._floor
