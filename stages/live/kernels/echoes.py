"""On-line weighted prediction error (WPE), by block recursive least squares.

    y_t = x_t - G^H p_t        R = lambda R + sum_t p_t p_t^H / |y_t|^2
    G += R^-1 sum_t p_t y_t^H / |y_t|^2

p_t is the past of frame t, as in `prediction`. Each bin learns from its last three seconds, and the bins take
turns, so that no block is much slower than another. Silence teaches nothing, so nothing is forgotten in it.
"""

import math
from typing import Any

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.preparation.kernels.prediction import add_solution, correlations

DELAY = 2
"""Hops back to the nearest frame that predicts."""
_PERIOD = 192
"""Frames from one lesson of a bin to its next."""
_MEMORY = 2000
"""Frames of speech over which the sums fall to 1 / e: half a minute."""
_LEAST_FRAMES = 16
_FLOOR = 1e-4
"""The least |y_t|^2, as a share of the mean power, so that no frame outweighs all others."""
_CAUTION, _LEAST_LOADING = 0.3, 2e-5
_UNSCALED: Any = np.float32(1)
"""A float32, as `prediction` passes, so that its kernels are not compiled again for another type."""


class EchoPredictor:
    """block: the frames in each call."""

    def __init__(self, bins: int, channels: int, taps: int, block: int) -> None:
        self._turns = math.ceil(_PERIOD / block)
        self._period, self._lead, self._size = self._turns * block, taps + DELAY - 1, taps * channels
        # Room for two periods, so that the frames need to be moved back only once in each.
        self._heard = np.zeros((bins, self._lead + 2 * self._period, channels), np.complex64)
        self._errors = np.zeros((bins, 2 * self._period, channels), np.complex64)
        self._is_speech = np.zeros(2 * self._period, bool)
        self._filters = np.zeros((bins, self._size, channels), np.complex64)
        self._sums = np.zeros((bins, 2, self._size, self._size), np.float32)
        self._frames_learned = np.zeros(bins)
        self._end = self._period

    def __call__(self, spectrum: Array, is_speech: bool) -> Array:
        """`spectrum` (frequency, time, channel) without its late echoes."""
        if self._end == 2 * self._period:
            for history in (self._heard, self._errors, self._is_speech[None]):
                history[:, : -self._period] = history[:, self._period :]
            self._end = self._period
        block = slice(self._end, self._end + spectrum.shape[1])
        self._heard[:, self._lead :][:, block], self._is_speech[block] = spectrum, is_speech
        # A frame's past is one contiguous stretch, which runs on through the rows after its own.
        shape = (*spectrum.shape[:2], self._size)
        pasts = np.lib.stride_tricks.as_strided(self._heard[:, block], shape, self._heard.strides)
        error = spectrum - pasts.copy() @ self._filters
        self._errors[:, block], self._end = error, block.stop
        frames = np.arange(self._end - self._period, self._end)
        frames = frames[self._is_speech[frames]]
        if len(frames) >= _LEAST_FRAMES:
            self._learn(slice(block.start // spectrum.shape[1] % self._turns, None, self._turns), frames)
        # A filter can be wrong for a while, as when the array has been moved. It must not add sound.
        is_worse = _energy(error) > 2 * _energy(spectrum)
        error[is_worse] = spectrum[is_worse]
        return np.asarray(error)

    def _learn(self, bins: slice, frames: Array) -> None:
        size, errors = self._size, self._errors[bins, frames]
        heard, kept = (
            _energy(self._heard[bins, frames + self._lead]),
            np.float32(math.exp(-len(frames) / _MEMORY)),
        )
        floors = np.outer(heard * (_FLOOR / len(frames)) + 1e-30, np.ones_like(frames, np.float32))
        is_harmful = _energy(errors) > 1.5 * heard
        for n, f in enumerate(range(len(self._filters))[bins]):
            if is_harmful[n]:
                self._filters[f], self._sums[f], self._frames_learned[f] = 0, 0, 0
                continue
            past, error = self._heard[f].view(np.float32), np.ascontiguousarray(errors[n]).view(np.float32)
            sums = correlations(past, frames, error, floors[n], _UNSCALED, size)
            for new, old in zip(sums, self._sums[f], strict=True):
                new[:size, :size] += kept * old
                old[:] = new[:size, :size]
            self._frames_learned[f] += len(frames)
            # With few frames for each coefficient, a filter would learn their accidents.
            loading = max(_CAUTION * (size / self._frames_learned[f]) ** 2, _LEAST_LOADING)
            add_solution(*sums, loading, _UNSCALED, self._filters[f])


def _energy(spectrum: Array) -> Array:
    """(frequency,)"""
    parts = np.ascontiguousarray(spectrum).view(np.float32)
    return np.asarray(np.einsum("ftm,ftm->f", parts, parts))
