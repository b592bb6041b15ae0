"""The short-time Fourier transform and its exact inverse, on any run of frames.

Frame t starts at sample t * hop - (length - hop), so that the first and last samples lie under as many
frames as all the others.
"""

import math
from dataclasses import dataclass

import numpy as np

from unbraid.stages.numerics.jit import Array, inner
from unbraid.stages.transform.kernels import lanes

# Frames are transformed and transposed in batches that stay in the cache.
_BATCH = 64
_FAST_LENGTHS = np.outer(4 * 2 ** np.arange(17), [1, 3, 5, 7, 9, 15, 21, 25, 27, 45, 75, 125]).ravel()


@dataclass(frozen=True)
class Framing:
    """How a signal is cut into frames. `length` and `hop` are in samples; `window` is "hann" or "sine"."""

    length: int
    hop: int
    window: str = "hann"

    @classmethod
    def nearest(cls, seconds: float, overlap: float, sample_rate: float, window: str = "hann") -> "Framing":
        """The framing whose length is nearest to `seconds` among those that transform quickly."""
        length = int(_FAST_LENGTHS[np.abs(_FAST_LENGTHS - seconds * sample_rate).argmin()])
        return cls(length, max(round(length * (1 - overlap)), 1), window)

    @property
    def bins(self) -> int:
        """The number of frequencies."""
        return self.length // 2 + 1

    def frames(self, samples: int) -> int:
        """The number of frames over a signal."""
        return math.ceil((samples + self.length - self.hop) / self.hop)

    def samples_under(self, frames: slice) -> slice:
        """The samples that `frames` cover, which may reach past both ends of the signal."""
        return slice(frames.start * self.hop - self.length + self.hop, frames.stop * self.hop)

    def frames_over(self, samples: slice) -> slice:
        """The frames that cover any of `samples`."""
        return slice(samples.start // self.hop, self.frames(samples.stop))

    def analysis_window(self) -> Array:
        """(length,)"""
        offset = 0.5 if self.window == "sine" else 0.0
        sine = np.sin(np.pi * (np.arange(self.length) + offset) / self.length)
        return np.asarray(sine if self.window == "sine" else sine**2, np.float32)

    def synthesis_window(self) -> Array:
        """(length,): the least-squares dual, whose products with the analysis window add up to one."""
        window = self.analysis_window().astype(np.float64)
        phase = np.arange(self.length) % self.hop
        return np.asarray(window / np.bincount(phase, window**2)[phase], np.float32)


def stft(
    audio: Array,
    first_sample: int,
    framing: Framing,
    frames: slice,
    *,
    plain: bool = False,
    bins: int | None = None,
) -> Array:
    """The spectrum (frequency, channel, time) of `frames`.

    audio: (channel, sample), starting at `first_sample` of the signal, and taken as zero beyond its ends.
    plain: use NumPy's transform even where `lanes` is faster. Their last bits differ.
    bins: only so many of the lowest.
    """
    covered = framing.samples_under(frames)
    use_lanes = not plain and lanes.takes(framing.length, framing.hop)
    count = frames.stop - frames.start
    length = covered.stop - covered.start
    length = lanes.padded_length(framing.length, framing.hop, count) if use_lanes else length
    padded = np.zeros((len(audio), length), np.float32)
    start, stop = max(covered.start, first_sample), min(covered.stop, first_sample + audio.shape[1])
    padded[:, start - covered.start : stop - covered.start] = audio[
        :, start - first_sample : stop - first_sample
    ]
    spectrum = np.empty((bins or framing.bins, len(audio), count), np.complex64)
    if use_lanes:
        lanes.analyse(padded, framing.analysis_window(), framing.hop, spectrum)
        return spectrum
    views = np.lib.stride_tricks.sliding_window_view(padded, framing.length, axis=1)[:, :: framing.hop]
    # NumPy's transform stays in float32 only if it also scales. SciPy's is slow to import.
    window = framing.analysis_window() * np.float32(framing.length)
    for channel, view in enumerate(views):
        for first in range(0, len(view), _BATCH):
            _scatter(
                np.fft.rfft(view[first : first + _BATCH] * window, norm="forward"), spectrum, channel, first
            )
    return spectrum


def istft(spectrum: Array, first_frame: int, framing: Framing, samples: slice) -> Array:
    """`samples` of the signals (signal, sample).

    spectrum: (frequency, signal, time), starting at `first_frame` and holding every frame over `samples`.
        High bins that it lacks are zero.
    """
    bins, signals, frames = spectrum.shape
    covered = framing.samples_under(slice(first_frame, first_frame + frames))
    wanted = slice(samples.start - covered.start, samples.stop - covered.start)
    window = framing.synthesis_window()
    if lanes.takes(framing.length, framing.hop):
        return lanes.synthesise(np.require(spectrum, np.complex64, ["C", "W"]), window, framing.hop)[
            :, wanted
        ]
    audio = np.zeros((signals, covered.stop - covered.start), np.float32)
    buffer = np.empty((_BATCH, bins), np.complex64)
    for signal in range(signals):
        for first in range(0, frames, _BATCH):
            batch = buffer[: frames - first]
            _gather(spectrum, signal, first, batch)
            _overlap_add(
                np.fft.irfft(batch, framing.length), window, framing.hop, audio[signal, first * framing.hop :]
            )
    return audio[:, wanted]


@inner
def _scatter(batch: Array, spectrum: Array, signal: int, first: int) -> None:
    for f in range(spectrum.shape[0]):
        row = spectrum[f, signal, first:]
        for t in range(batch.shape[0]):
            row[t] = batch[t, f]


@inner
def _gather(spectrum: Array, signal: int, first: int, batch: Array) -> None:
    for f in range(spectrum.shape[0]):
        row = spectrum[f, signal, first:]
        for t in range(batch.shape[0]):
            batch[t, f] = row[t]


@inner
def _overlap_add(frames: Array, window: Array, hop: int, audio: Array) -> None:
    for t in range(frames.shape[0]):
        under = audio[t * hop :]
        for n in range(window.size):
            under[n] += window[n] * frames[t, n]
