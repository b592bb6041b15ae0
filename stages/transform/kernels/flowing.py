"""The short-time Fourier transform and its inverse, for samples and frames that come in any numbers."""

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.transform.kernels.fourier import Framing


class Analysis:
    """The frames of `stft`, each as soon as its last sample has come."""

    def __init__(self, framing: Framing, channels: int) -> None:
        self._framing, self._window = framing, framing.analysis_window()
        self._waiting = np.zeros((channels, framing.length - framing.hop), np.float32)

    def __call__(self, samples: Array) -> Array:
        """(channel, time, frequency), from `samples` (channel, sample)."""
        from scipy.fft import rfft  # It is slow to import, and only streams need it.

        length, hop = self._framing.length, self._framing.hop
        audio = np.concatenate([self._waiting, samples], axis=1)
        count = max((audio.shape[1] - length) // hop + 1, 0)
        self._waiting = audio[:, count * hop :]
        if not count:
            return np.zeros((len(audio), 0, self._framing.bins), np.complex64)
        frames = np.lib.stride_tricks.sliding_window_view(audio, length, axis=1)[:, ::hop]
        return np.asarray(rfft(frames * self._window))


class Synthesis:
    """Overlap-add. Each frame completes the hop with which it starts, so output starts before sample 0."""

    def __init__(self, framing: Framing) -> None:
        self._framing, self._window = framing, framing.synthesis_window()
        self._tail: Array | float = 0.0

    def __call__(self, spectra: Array) -> Array:
        """(..., sample), from `spectra` (..., time, frequency)."""
        from scipy.fft import irfft

        length, hop, count = self._framing.length, self._framing.hop, spectra.shape[-2]
        frames = irfft(spectra, length) * self._window
        audio = np.zeros((*spectra.shape[:-2], count * hop + length - hop), np.float32)
        audio[..., : length - hop] = self._tail
        for t in range(count):
            audio[..., t * hop : t * hop + length] += frames[..., t, :]
        self._tail = audio[..., count * hop :]
        return audio[..., : count * hop]
