"""Power in octave bands, the coarse view on which levels and bleed are estimated.

Powers are densities: white noise of unit variance has 1 in every bin and band, whatever the frame.
"""

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.transform.kernels.fourier import Framing

EDGES = np.array([0, 180, 400, 800, 1600, 3200, 6400, 12800])
"""Hz at which each band starts. The last reaches as far as the recording does."""
SPEECH = slice(1, 5)
"""The bands from 180 to 3200 Hz."""
TINY = np.float32(1e-20)


class Bands:
    """The bands of one framing at one sample rate."""

    def __init__(self, framing: Framing, sample_rate: float) -> None:
        edges = EDGES[sample_rate / 2 > 1.1 * EDGES]
        self.framing, self.count = framing, len(edges)
        self.hertz = np.arange(framing.bins) * sample_rate / framing.length
        self.window_energy = np.sum(framing.analysis_window() ** 2)
        members = np.searchsorted(edges, self.hertz, side="right") - 1 == np.arange(len(edges))[:, None]
        self._starts = members.argmax(axis=1)
        self._means = np.asarray(members / members.sum(axis=1, keepdims=True), np.float32)
        centres = np.log(self._means @ self.hertz)
        spread = [np.interp(np.log(self.hertz + 1), centres, row) for row in np.eye(len(edges))]
        self._spread = np.ascontiguousarray(np.transpose(spread), np.float32)

    def power(self, spectrum: Array) -> Array:
        """Of each point."""
        power = np.abs(spectrum)
        power *= power
        power /= self.window_energy
        return np.asarray(power)

    def pooled(self, values: Array) -> Array:
        """(band, ...): the mean over each band of `values` (frequency, ...)."""
        return np.tensordot(self._means, values, 1)

    def pooled_exactly(self, values: Array) -> Array:
        """As `pooled`, for (frequency, signal, time). Its last bits do not depend on the number of frames."""
        sums = [np.cumsum(band, axis=0)[-1] / len(band) for band in np.split(values, self._starts[1:])]
        return np.array(sums)

    def interpolated(self, values: Array) -> Array:
        """(frequency, ...) from `values` (band, ...)."""
        return np.tensordot(self._spread, np.asarray(values, np.float32), 1)


def short_framing(sample_rate: float) -> Framing:
    """Frames of 64 ms, one for each cell of 32 ms."""
    return Framing.nearest(0.064, 0.5, sample_rate, "sine")


def speech_level(power: Array) -> Array:
    """dB: the mean level of the speech bands of `power` (band, ...)."""
    return np.asarray(10 * np.log10(power[SPEECH] + TINY).mean(axis=0))
