"""Where new sound comes from: generalised cross-correlation with the phase transform (GCC-PHAT), at onsets.

    r_ij(d) = Re sum_tf w_tf u_itf conj(u_jtf) exp(2 pi i f d)      u = x / |x|
    w_tf = max(1 - max(power shortly before, steady noise) / power, 0)

The first sound to arrive is the direct one, so weighting to onsets keeps echoes and fans out.
"""

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.steady import noise_floor

HOPS = 8
"""Frames from one moment to the next. Each moment pools twice as many."""
LEAD = 2
"""Frames before the first moment's, with which its onsets are compared."""

_MOST_PAIRS = 32
_OVERSAMPLING = 2


def pairs_of(channels: int) -> Array:
    """(pair, 2). Of many channels, the first with all the others, so that each one has a delay."""
    first, second = np.triu_indices(channels, 1)
    return np.stack([first, second], axis=1)[: max(_MOST_PAIRS, channels - 1)]


def find_arrivals(spectrum: Array, lowest: int) -> tuple[Array, Array]:
    """The delays (pair, moment) and the strength (moment,) of the clearest arrival at each moment.

    spectrum: (frequency, channel, LEAD + HOPS * (moments + 1)). Bins below `lowest` are left out.
    A delay is the arrival at a pair's first microphone less that at its second, as a share of a frame.
    """
    bins, channels, _ = spectrum.shape
    magnitude = np.abs(spectrum)
    power = np.einsum("fmt,fmt->ft", magnitude, magnitude) + np.float32(1e-30)
    noise = 5 * noise_floor(power)
    before = np.maximum(np.maximum(power[:, :-LEAD], power[:, 1:-1]), noise)
    weight = np.maximum(1 - 1.5 * before / power[:, LEAD:], 0)
    weight[:lowest] = 0
    phases = spectrum[..., LEAD:] * (np.sqrt(weight)[:, None] / (magnitude[..., LEAD:] + np.float32(1e-30)))
    phases = np.ascontiguousarray(phases.reshape(bins, channels, -1, HOPS).transpose(1, 3, 2, 0))
    mass = (weight**2).reshape(bins, -1, HOPS).sum(axis=(0, 2))
    length = 2 * (bins - 1) * _OVERSAMPLING
    lags = np.arange(-length // 3, length // 3)
    delays, peaks = [], []
    for first, second in pairs_of(channels):
        cross = (phases[first] * phases[second].conj()).sum(axis=0)
        correlation = np.fft.irfft(cross[:-1] + cross[1:], length)[:, lags]
        best = correlation[:, 1:-1].argmax(axis=1)
        left, peak, right = np.take_along_axis(correlation, best[:, None] + np.arange(3), axis=1).T
        delays.append(lags[best + 1] + (right - left) / (4 * peak - 2 * left - 2 * right + 1e-20))
        peaks.append(peak)
    # In standard deviations of what phases drawn at random would give.
    strength = np.mean(peaks, axis=0) * length / np.sqrt(2 * (mass[:-1] + mass[1:]) + 10)
    return (np.array(delays) / length).astype(np.float32), strength.astype(np.float32)
