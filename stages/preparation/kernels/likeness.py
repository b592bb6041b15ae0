"""How loud each channel is, and how alike the channels are, from moment to moment.

A tick is one frame, with no overlap, and a stretch is TICKS of them. Within a stretch, in the speech band:

    z_c(t, f) = |X_c(t, f)|^(1/2) / (its mean over t) - 1        likeness = the correlation of z_c and z_d

That is a correlation of spectrograms. Unlike coherence, it holds across wide arrays and small delays.
Nothing here is compiled, as it runs on every recording.
"""

import numpy as np

from unbraid.stages.numerics.jit import Array

TICKS = 16
STILL = -1000.0
"""The level of a tick in which a channel is constant for a quarter of the time or more."""

_BAND = (150, 4000)
_HIGHEST_HARMONIC = 1600
_PERIODS = np.arange(2.5, 12.6, 0.125) / 1000
"""Seconds. They reach from a child's voice to a deep one, and stop short of mains hum."""


def survey(audio: Array, tick: int, sample_rate: float) -> tuple[Array, ...]:
    """Measure whole stretches of `audio` (channel, sample). Returns:

    level (stretch, channel, tick): dB, from the mean of |X|^(1/2), so that a few tones count for little.
    tonality (stretch, channel): dB by which the plain power exceeds that. About 0 for white noise.
    likeness (stretch, channel, channel): per cent.
    sameness (stretch, channel, channel): size of the correlation of the slopes, per cent. 100 is a copy.
    voicing (stretch, channel, tick): how periodic the sound is at the pitch of a voice, per cent.
    """
    frames = audio.reshape(len(audio), -1, TICKS, tick).swapaxes(0, 1)
    slopes = np.empty(frames.shape, np.float32)
    np.subtract(frames[..., 1:], frames[..., :-1], out=slopes[..., 1:])
    slopes[..., 0] = 0
    quarters = slopes.reshape(*frames.shape[:-1], 4, -1)
    moving = np.vecdot(quarters, quarters).all(axis=-1)

    window = np.asarray(np.sin(np.pi * np.arange(tick) / tick) ** 2, np.float32)
    low, high = (round(hertz * tick / sample_rate) for hertz in _BAND)
    magnitude = np.abs(np.fft.rfft(frames * window, norm="forward")[..., 2:high])  # Bins 0 and 1 hold DC.
    roots = np.sqrt(magnitude[..., low - 2 :])
    level = 40 * np.log10(roots.mean(axis=-1) + np.float32(1e-12))
    power = np.vecdot(magnitude, magnitude) / (high - 2)
    tonality = np.mean(10 * np.log10(power + np.float32(1e-37)) - level, axis=-1)
    level += np.float32(
        10 * np.log10(16 / 3 * (high - low)) + 1.7
    )  # White noise reads its power in the band.

    weights = moving[..., None].astype(np.float32)
    means = (weights / np.maximum(weights.sum(axis=2, keepdims=True), 1)).mT @ roots
    changes = (roots / (means + np.float32(1e-18)) - 1) * weights
    likeness = np.rint(100 * _correlations(changes))
    sameness = np.floor(100 * np.abs(_correlations(slopes)) + 0.05)
    voicing = voicing_of(magnitude**2, np.arange(2, high) * sample_rate / tick, decline=0.0175)
    return np.where(moving, level, STILL), tonality - 1.7, likeness, sameness, voicing


def voicing_of(power: Array, hertz: Array, decline: float) -> Array:
    """Per cent: the peak of the autocorrelation among a voice's periods, from `power` (..., frequency).

    Noise stays below 50. Pre-emphasis keeps rumble from counting.
    decline: seconds in which the window's own autocorrelation falls to 1 / e. That is made up for.
    """
    low = slice(*np.searchsorted(hertz, (_BAND[0], _HIGHEST_HARMONIC)))
    emphasised = np.multiply(power[..., low], hertz[low].astype(np.float32), order="C")
    combs = np.cos(2 * np.pi * hertz[low, None] * _PERIODS) * np.exp((_PERIODS / decline) ** 2)
    peak = (emphasised @ combs.astype(np.float32)).max(axis=-1) / (emphasised.sum(axis=-1) + 1e-30)
    return np.asarray(np.rint(100 * peak.clip(0, 1)))


def _correlations(values: Array) -> Array:
    """(stretch, channel, channel) of `values` (stretch, channel, ...); 0 where a channel has only zeros."""
    rows = values.reshape(*values.shape[:2], -1)
    products = np.vecdot(rows[:, :, None], rows[:, None]) if rows.shape[1] <= 8 else rows @ rows.mT
    norms = np.sqrt(np.diagonal(products, axis1=1, axis2=2).astype(np.float64))
    return np.asarray(products / (norms[:, :, None] * norms[:, None] + 1e-300))
