"""What tells one voice from another: its pitch, and the shape of its spectrum.

pitch = argmax_p sum_f (a_f - local mean of a) cos(2 pi f / p)        a = sqrt(|X|), over the lowest harmonics
"""

import functools

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.power import mean_power

f32 = np.float32

BANDS = 24
CEPSTRA = 18
VOICED = 0.135
"""The periodicity that noise seldom reaches."""
HIGHEST_SPOKEN = 310.0
"""Hz. Adults seldom speak higher for long. Babies, dogs and birds are higher still."""

_PITCHES = np.geomspace(60, 1000, 240)
_HARMONICS = (50, 2000)
"""Hz."""
_SMOOTHING = 250
"""Hz: the reach of the local mean."""
_FINE_BANDS = 48


def find_pitch(magnitude: Array, hertz: Array) -> tuple[Array, Array]:
    """The pitch (time,) in Hz, 0 where there is none, and the periodicity (time,) from 0 to about 1.

    magnitude: (frequency, time). hertz: (frequency,), evenly spaced.
    """
    low, emphasis, combs = _combs(tuple(hertz))
    compressed = np.sqrt(magnitude[low])
    fit = combs @ compressed / (emphasis @ compressed + f32(1e-20))
    # A strong formant passes for the one harmonic of a high pitch, but only weakly. A truly high sound fits
    # well, though half its pitch fits about as well, and taking out the local mean weakens its comb.
    is_high = _PITCHES > HIGHEST_SPOKEN
    kept = 1 - np.sinc(_SMOOTHING / _PITCHES[is_high, None]).astype(f32) ** 2
    high = np.where(fit[is_high] > 1.4 * VOICED * np.sqrt(kept), 1.25 * fit[is_high] / kept, 0)
    favoured = np.concatenate([fit[~is_high], high])
    best = favoured.argmax(axis=0)
    periodicity = favoured.max(axis=0)
    return np.where(periodicity > VOICED, _PITCHES[best], 0).astype(f32), periodicity


def balanced_power(spectrum: Array) -> Array:
    """The channels' mean power (frequency, time), from `spectrum` (frequency, channel, time).

    A channel with far more noise than one that hears something, as from wind, is first turned down to match.
    """
    levels = mean_power(np.ascontiguousarray(spectrum[::4].swapaxes(0, 1)))
    floors, peaks = np.percentile(levels, [10, 90], axis=1)
    least = floors[(peaks > 3 * floors) & (floors > 1e-7 * peaks)].min(initial=np.inf)
    if not (too_noisy := floors > 30 * least).any():
        return mean_power(spectrum)
    gains = np.sqrt(least / np.where(too_noisy, floors, least))
    return mean_power(spectrum * gains.astype(f32)[:, None])


def mel_levels(power: Array, hertz: Array) -> Array:
    """dB (BANDS, time), in triangular mel bands from 100 Hz to the last of `hertz`."""
    return np.asarray(10 * np.log10(_mel_bands(hertz, BANDS) @ power + f32(1e-30)))


def cepstra(power: Array, hertz: Array) -> Array:
    """(CEPSTRA, time), whatever the level of `power` (frequency, time)."""
    bands = _mel_bands(hertz, _FINE_BANDS) @ power
    # A root, unlike a logarithm, pays little heed to the noise between a voice's formants.
    loudness = (bands / (bands.sum(axis=0) + f32(1e-36))) ** f32(0.15)
    basis = np.cos(np.pi * np.arange(1, CEPSTRA + 1)[:, None] * (np.arange(_FINE_BANDS) + 0.5) / _FINE_BANDS)
    return np.asarray(basis.astype(f32) @ loudness)


def _mel_bands(hertz: Array, bands: int) -> Array:
    mel = np.log1p(hertz / 700)
    centres, step = np.linspace(np.log1p(100 / 700), mel[-1], bands + 2, retstep=True)
    return np.asarray(np.maximum(1 - np.abs(mel - centres[1:-1, None]) / step, 0), f32)


@functools.lru_cache(8)
def _combs(frequencies: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """The bins that are looked at, how much each counts, and a comb (pitch, bin) for each pitch."""
    hertz = np.array(frequencies)
    low = (hertz > _HARMONICS[0]) & (hertz < _HARMONICS[1])
    hertz, pitches = hertz[low], _PITCHES[:, None]
    emphasis = 1 / (1 + (hertz / 1000) ** 2)
    combs = np.where(hertz < pitches / 4, 0, np.cos(2 * np.pi * hertz / pitches)) * emphasis
    smoothing = np.maximum(1 - np.abs(hertz[:, None] - hertz) / _SMOOTHING, 0)
    combs -= combs @ (smoothing / smoothing.sum(axis=1, keepdims=True))
    # Half the pitch fits the harmonics as well, but for the width of their peaks and this slight tilt.
    return low, emphasis.astype(f32), (combs * (pitches / 200) ** 0.03).astype(f32)
