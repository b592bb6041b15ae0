"""Delays between microphones at onsets, where the direct sound has arrived and its echoes have not.

The generalised cross-correlation with phase transform (GCC-PHAT) of microphones a and b in one frame,

    r(tau) = sum_f w_f cos(arg x_bf - arg x_af - 2 pi f tau),

weighted as in the precedence effect: w_f = sqrt(f) max(1 - old_f / power_f, 0), where `old` is the greater of
the background and the frames before.
"""

import itertools
from typing import NamedTuple

import numpy as np

from unbraid.stages.numerics.gcc_phat import find_peaks, phase_transform
from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.onsets import onset_weights
from unbraid.stages.numerics.steady import noise_floor

BAND = (200.0, 8000.0)
"""Hz"""
PAST = 3
"""Frames before an onset that it is compared with. The latest overlaps it too much, and is skipped."""
LAG = 1 / 32_000
"""Seconds between the lags of a correlation."""
SIDE = 32
"""Lags to each side of its peak for which a correlation is kept."""
PEAK = 127
"""What the kept correlation is scaled to."""

_MOST_PAIRS = 6
_OVER_FLOOR = 4.0
# Between these log ratios of power to background, a frame counts more and more as an onset. Random swells of
# steady noise, which also have a direction, stay under the first.
_RISE = (0.7, 1.3)


class Onsets(NamedTuple):
    """What some frames say about their directions."""

    delay: Array
    """(pair, onset): the peak of the correlation, in seconds."""
    error: Array
    """(pair, onset): its standard error. 0 for a pair with a dead channel."""
    strength: Array
    """(onset,): from 0, for a peak that chance could give, to 1 for many bins that all agree."""
    correlation: Array
    """(pair, lag, onset), int8: around the lag nearest to the peak."""
    sharpness: Array
    """(pair, onset): converts a relative fall from the peak's height into squared standard errors."""


def microphone_pairs(channels: int) -> list[tuple[int, int]]:
    """A few pairs, likely to lie far apart if the channels are numbered along a line or around a ring."""
    pairs = itertools.combinations(range(channels), 2)
    return sorted(pairs, key=lambda pair: abs(2 * (pair[1] - pair[0]) - channels))[:_MOST_PAIRS]


def weigh_onsets(spectrum: Array, step: float) -> tuple[Array, Array]:
    """Each point's weight (frequency, time), and how surely each frame is more than noise (time,), 0 to 1.

    spectrum: (frequency, channel, time), with bins `step` Hz apart from 0 Hz, and not far from full scale.
    """
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=1)
    sounding = power.any(axis=0)  # Digital silence says nothing about the background.
    if not sounding.any():
        return np.zeros(power.shape, np.float32), np.zeros(power.shape[1])
    power += np.float32(1e-30)
    padded = np.pad(power[:, sounding], ((1, 1), (0, 0)))
    nearby = padded[:-2] + padded[1:-1] + padded[2:]
    quantile = 0.1 + 0.4 / nearby.shape[1]  # The rank nearest to a tenth, where `noise_floor` rounds down.
    floor = noise_floor(nearby, quantile, stride=1) * np.float32(_OVER_FLOOR / 3)
    frequencies = step * np.arange(len(power), dtype=np.float32)[:, None]
    weights = onset_weights(power, range(2, PAST + 1), floor)
    weights *= np.sqrt(frequencies / BAND[1]) * (frequencies >= BAND[0])
    rise = (weights * np.log(power / floor)).sum(axis=0) / (weights.sum(axis=0) + 1e-30)
    return weights, np.interp(rise, _RISE, (0, 1))


def onset_delays(spectrum: Array, weights: Array, step: float) -> Onsets:
    """The directions of all frames of `spectrum` (frequency, channel, time)."""
    phases = phase_transform(spectrum)
    pairs = microphone_pairs(spectrum.shape[1])
    peaks = [_peak(weights * phases[:, first] * phases[:, second].conj(), step) for first, second in pairs]
    delay, height, correlation = (np.array(values) for values in zip(*peaks, strict=True))

    weights = weights.astype(np.float64)
    squared = (2 * np.pi * step * np.arange(len(weights))) ** 2
    total = weights.sum(axis=0) + 1e-30
    coherence = np.clip(height / total, 1e-3, 0.999)
    # The error of a straight line fitted through phases that scatter as much as the coherence says.
    leverage = (squared @ weights) ** 2 / (squared @ weights**2 + 1e-30)
    live = height > 0
    error = live * np.sqrt(2 * (1 - coherence) / np.maximum(leverage, 1)) / coherence

    bins = total**2 / ((weights**2).sum(axis=0) + 1e-30)  # The effective number of bins.
    heard = np.maximum(live.sum(axis=0), 1)
    agreement = (coherence * live).sum(axis=0) / heard
    strength = np.interp(agreement * np.sqrt(bins) * heard**0.15, (2, 8), (0, 1)) * agreement**2
    return Onsets(delay, error, strength, correlation, bins * coherence**2 / (1 - coherence))


def _peak(cross: Array, step: float) -> tuple[Array, Array, Array]:
    """The delay, height and surroundings of the greatest correlation in each frame of (frequency, time)."""
    lags = max(round(1 / (LAG * step)), 2 * len(cross))
    lag, height, correlation = find_peaks(cross.T, lags)
    nearby = np.rint(lag).astype(np.intp) + np.arange(-SIDE, SIDE + 1)[:, None]
    around = correlation[np.arange(len(lag)), nearby % lags]
    kept = np.round(PEAK * np.clip(around / np.maximum(height, 1e-20), -1, 1)).astype(np.int8)
    return lag * LAG, height, kept
