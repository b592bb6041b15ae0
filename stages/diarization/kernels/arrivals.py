"""Where new sound comes from: its delays (GCC-PHAT) and its levels across the microphones, at onsets.

The first sound to arrive is the direct one, so weighting to onsets keeps echoes and fans out.
"""

import numpy as np

from unbraid.stages.numerics.gcc_phat import find_peaks
from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.onsets import onset_weights

f32 = np.float32

HOPS = 8
"""Frames from one moment to the next. Each moment pools twice as many."""
LEAD = 2
"""Frames before the first moment's, with which its onsets are compared."""
CLEAR = 5.0
"""The strength that chance does not reach."""

_MOST_PAIRS = 32
_OVERSAMPLING = 2
_QUIET_SHARE = 0.12
_LEVEL_STEPS = 40
_ONE_SIDED = 5.0
"""An amplitude ratio. Sound so much louder in one channel than in another has a place without any delay."""


def pairs_of(channels: int) -> Array:
    """(pair, 2). Of many channels, the first with all the others, so that each one has a delay."""
    first, second = np.triu_indices(channels, 1)
    return np.stack([first, second], axis=1)[: max(_MOST_PAIRS, channels - 1)]


def find_arrivals(spectrum: Array, lowest: int) -> tuple[Array, Array, Array]:
    """The delays (pair, moment), levels (channel, moment) and strength (moment,) of the clearest arrivals.

    spectrum: (frequency, channel, LEAD + HOPS * (moments + 1)). Bins below `lowest` are left out.
    A delay is the arrival at a pair's first microphone less that at its second, as a share of a frame.
    A moment's levels are amplitudes, scaled to a vector of length 1.
    """
    bins, channels, _ = spectrum.shape
    magnitude = np.abs(spectrum)
    power = np.einsum("fmt,fmt->ft", magnitude, magnitude) + f32(1e-30)
    weight = onset_weights(power, (1, LEAD), _steady_reach(spectrum, power)[:, LEAD:], margin=1.5)[:, LEAD:]
    weight[:lowest] = 0
    magnitude, power = magnitude[..., LEAD:], power[:, LEAD:]
    phases = spectrum[..., LEAD:] * (np.sqrt(weight)[:, None] / (magnitude + f32(1e-30)))
    phases = np.ascontiguousarray(phases.reshape(bins, channels, -1, HOPS).transpose(1, 3, 2, 0))
    pairs, length = pairs_of(channels), 2 * (bins - 1) * _OVERSAMPLING
    crosses = ((phases[first] * phases[second].conj()).sum(axis=0) for first, second in pairs)
    peaks = [find_peaks(cross[:-1] + cross[1:], length, length // 3) for cross in crosses]
    lags, heights = _agreeing(
        np.array([each.lag for each in peaks]), [each.correlation for each in peaks], pairs
    )
    # Strengths are in standard deviations of what phases drawn at random would give.
    chance = np.sqrt(_pooled((weight**2).sum(axis=0)) / 2 + 2.5)
    strength = heights.mean(axis=0) / chance

    levels = _median_levels(magnitude, power, weight)
    one_sided = (levels.max(axis=0) > _ONE_SIDED * levels.min(axis=0)) & (strength < CLEAR)
    strength = np.where(one_sided, _pooled((weight**2).sum(axis=0)) / chance / 2, strength)
    return np.where(one_sided, 0, lags / length).astype(f32), levels.astype(f32), strength.astype(f32)


def _median_levels(magnitude: Array, power: Array, weight: Array) -> Array:
    """(channel, moment), of length 1. Where two talk at once, a mean would lie between their places."""
    channels, groups = magnitude.shape[1], magnitude.shape[2] // HOPS
    bins, frames = np.nonzero(weight > 0.6)
    amplitudes = magnitude[bins, :, frames] / np.sqrt(power[bins, frames])[:, None]
    steps = np.minimum((amplitudes * _LEVEL_STEPS).astype(np.intp), _LEVEL_STEPS - 1)
    cells = (np.arange(channels) * groups + frames[:, None] // HOPS) * _LEVEL_STEPS + steps
    counts = np.bincount(
        cells.ravel(), np.repeat(weight[bins, frames] ** 4, channels), channels * groups * _LEVEL_STEPS
    ).reshape(channels, groups, _LEVEL_STEPS)
    counts = counts[:, :-1] + counts[:, 1:] + 1e-9
    past_half = np.cumsum(counts, axis=2) - counts.sum(axis=2, keepdims=True) / 2
    medians = np.clip(1 - past_half / counts, 0, 1).sum(axis=2)
    return np.asarray(medians / np.linalg.norm(medians, axis=0))


def _pooled(values: Array) -> Array:
    """(..., moment) from (..., frame)."""
    sums = values.reshape(*values.shape[:-1], -1, HOPS).sum(axis=-1)
    return np.asarray(sums[..., :-1] + sums[..., 1:])


def _steady_reach(spectrum: Array, power: Array) -> Array:
    """(frequency, time): the power that the steady noise may reach at each point.

    A fan is a point source, whose flutter would pass for onsets. So a point that comes from the direction of
    the noise must stand much higher above it than one that comes from elsewhere.
    """
    loudness = np.log(power).mean(axis=0)
    sounding = np.flatnonzero(loudness > -60)  # A muted stretch says nothing about the room's noise.
    if not sounding.size:
        return np.zeros_like(power)
    quiet = sounding[np.argsort(loudness[sounding], kind="stable")[: int(_QUIET_SHARE * sounding.size) + 1]]
    noise = spectrum[..., quiet]
    covariance = noise @ noise.conj().mT / f32(len(quiet))
    level = np.einsum("fmm->f", covariance).real[:, None] + f32(1e-30)
    direction = np.linalg.eigh(covariance / level[..., None])
    along = np.abs(direction.eigenvectors[..., -1:].conj().mT @ spectrum)[:, 0] ** 2 / power
    return np.asarray(level * (1.2 + 40 * (direction.eigenvalues[:, -1:] * along) ** 4), f32)


def _agreeing(lags: Array, correlations: list[Array], pairs: Array) -> tuple[Array, Array]:
    """The lags (pair, moment) of one sound in all pairs, and the correlations' heights there.

    Where two talk at once, or echoes are strong, pairs peak at different sounds. Each microphone in turn
    takes the time of arrival, among those that its pairs propose, at which all its pairs correlate best.
    """
    moments, channels = np.arange(lags.shape[1]), pairs.max() + 1

    def height(pair: int, lag: Array) -> Array:
        correlation, below = correlations[pair], np.floor(lag).astype(np.intp)
        low, high = (correlation[moments, (below + step) % correlation.shape[1]] for step in (0, 1))
        return np.asarray(low + (high - low) * (lag - below))

    times = np.vstack([np.zeros(len(moments)), -lags[: channels - 1]])
    for channel in [*range(channels)] * 2:
        own, side = np.nonzero(pairs == channel)
        signs, others = (1 - 2 * side)[:, None], times[pairs[own, 1 - side]]
        proposed = others + signs * lags[own]
        fit = np.sum([height(p, signs[n] * (proposed - others[n])) for n, p in enumerate(own.tolist())], 0)
        times[channel] = proposed[np.argmax(fit, axis=0), moments]
    agreed = times[pairs[:, 0]] - times[pairs[:, 1]]
    lags = np.where(np.abs(lags - agreed) < 1, lags, agreed)
    return lags, np.array([height(pair, lag) for pair, lag in enumerate(lags)])
