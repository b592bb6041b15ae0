"""A vector that is alike for one voice in any room and through any microphone, with no trained model.

    voiceprint = statistics(speech) - mean over a of statistics(speech with every frequency scaled by a)

The scaled copies stand for other people who say the same words in the same room. Taking their mean away
leaves what is this voice's own, as taking away the mean of a large population does in a trained system.
"""

import itertools

import numpy as np

from unbraid.stages.diarization.kernels.voice import find_pitch
from unbraid.stages.numerics.jit import Array
from unbraid.stages.transform.kernels.fourier import Framing, stft

f32 = np.float32

TELEPHONE = 3800
"""Hz: as much as audio that was once stored at 8 kHz is sure to hold."""

_HOP = 0.02  # Seconds.
_BAND = (100, 7000)  # Hz.
_BANDS = 48
_MEL_EDGES = np.linspace(np.log1p(_BAND[0] / 700), np.log1p(_BAND[1] / 700), _BANDS + 2)
_WARPS = np.exp([0, -0.08, 0.08, -0.16, 0.16, -0.24, 0.24])
_RANGE = 10**-3.5  # What lies 35 dB down is mostly noise and echo, which differ from room to room.
_NEAR_A_VOWEL = 10  # Frames.
_FEWEST_VOICED = 50  # Frames.

_CEPSTRA = 24
_CLASS_CENTRES = f32(0.5) * np.array(list(itertools.product([-1, 1], repeat=6)), f32)
"""Sounds are classed by the signs of their first six cepstra, in place of a learned mixture."""
_MOVING = 16
_FINE = slice(3, 36)
"""The cepstra of the mean spectrum that a microphone's colour, which is smooth, hardly changes."""
_LOG_PITCHES = np.arange(np.log(55), np.log(450), 0.04)
_SHARES = (0.55, 0.12, 0.2, 0.13)
"""Of a voiceprint's squared length: the classes' means, the changes, the mean spectrum, and the pitch."""

FEATURES = len(_CLASS_CENTRES) * _CEPSTRA + _MOVING**2 + (_FINE.stop - _FINE.start) + len(_LOG_PITCHES)


def voiceprint(speech: Array, sample_rate: float) -> Array:
    """(FEATURES,) of unit length, from one person's `speech` (sample,). Zeros if under a second is voiced."""
    nothing = np.zeros(FEATURES, f32)
    if not (peak := np.abs(speech).max(initial=0)):
        return nothing
    speech = (speech / peak).astype(f32)
    pitch = find_pitch(*_magnitudes(speech, sample_rate, 0.064))[0]
    magnitude, hertz = _magnitudes(speech, sample_rate, 0.025)
    heard = hertz <= (TELEPHONE if _ends_early(magnitude, hertz) else np.inf)
    power, hertz = magnitude[heard] ** 2, hertz[heard]
    level, voiced = power.sum(axis=0), (pitch > 0) & (np.log1p(pitch) < _LOG_PITCHES[-1])
    loud = level > _RANGE * np.percentile(level[voiced], 90) if voiced.any() else voiced
    voiced &= loud
    if np.count_nonzero(voiced) < _FEWEST_VOICED:
        return nothing
    kept = loud & (np.convolve(voiced, np.ones(2 * _NEAR_A_VOWEL + 1), "same") > 0)
    power = power[:, kept] + f32(1e-12) * level.max()

    filled = int(np.count_nonzero(np.log1p(hertz[-1] / 700) >= _MEL_EDGES[2:]))
    bands = ((_mel_bands(hertz * warp) @ power)[:filled] for warp in _WARPS)
    warped = zip(*(_statistics(each, voiced[kept]) for each in bands), strict=True)
    parts = [each[0] - np.mean(each, axis=0) for each in warped]
    parts.append(np.exp(-(((np.log(pitch[voiced, None]) - _LOG_PITCHES) / 0.04) ** 2) / 2).mean(axis=0))
    scales = [
        np.sqrt(share) / (np.linalg.norm(part) + 1e-20) for part, share in zip(parts, _SHARES, strict=True)
    ]
    return np.concatenate([part.ravel() * scale for part, scale in zip(parts, scales, strict=True)]).astype(
        f32
    )


def is_narrowband(speech: Array, sample_rate: float) -> bool:
    """Whether `speech` (sample,) has nothing above the `TELEPHONE` band."""
    return bool(len(speech)) and _ends_early(*_magnitudes(speech.astype(f32), sample_rate, 0.025))


def _ends_early(magnitude: Array, hertz: Array) -> bool:
    """No voice or microphone falls by 30 dB within so few frequencies, but a resampler does."""
    power = np.mean(np.square(magnitude, dtype=float), axis=1)
    below, above = power[(hertz > 2800) & (hertz < 3400)], power[(hertz > 4600) & (hertz < 5200)]
    return not above.size or bool(np.median(above) < 1e-3 * np.median(below))


def _statistics(bands: Array, voiced: Array) -> tuple[Array, Array, Array]:
    """Of the power in `bands` (band, time): each class's mean, how it changes, and the mean spectrum."""
    mean = np.log(bands[:, voiced]).mean(axis=1)
    bands = bands / np.exp(mean)[:, None]  # This takes out the colour of the room and the microphone.
    levels = np.log(bands + f32(_RANGE) * (bands.mean(axis=0) + 1))
    # Bands that the audio lacks count as lying at the mean of the others.
    cepstra = (_cosines(_CEPSTRA, 0.6)[:, : len(bands)] @ (levels - levels.mean(axis=0))).T
    cepstra -= cepstra.mean(axis=0)
    cepstra /= cepstra[:, :12].std() + f32(1e-20)

    classed = _CLASS_CENTRES.shape[1]
    closeness = 1.5 * cepstra[:, :classed] @ _CLASS_CENTRES.T
    posterior = np.exp(closeness - closeness.max(axis=1, keepdims=True))
    posterior /= posterior.sum(axis=1, keepdims=True)
    priors, offsets = posterior.mean(axis=0)[:, None], posterior.T @ cepstra / len(cepstra)
    offsets[:, :classed] -= priors * _CLASS_CENTRES

    changes = np.cov((cepstra[2:] - cepstra[:-2])[:, :_MOVING].T)
    variances, axes = np.linalg.eigh(changes + 0.05 * np.eye(_MOVING))
    return (
        offsets / np.sqrt(priors + 0.1 / len(priors)),
        (axes * np.log(variances)) @ axes.T,
        _cosines(_FINE.stop, 0.5)[_FINE, : len(bands)] @ (mean - mean.mean()),
    )


def _magnitudes(speech: Array, sample_rate: float, seconds: float) -> tuple[Array, Array]:
    """(frequency, time) with frame t centred on t * `_HOP`, and the frequencies in Hz."""
    framing = Framing(Framing.nearest(seconds, 0, sample_rate).length, round(_HOP * sample_rate))
    hertz = np.fft.rfftfreq(framing.length, 1 / sample_rate)
    hertz = hertz[hertz <= 8000]
    frames = slice(0, -(-len(speech) // framing.hop))
    spectrum = stft(speech[None], framing.hop - framing.length // 2, framing, frames, bins=len(hertz))
    return np.abs(spectrum[: len(hertz), 0]), hertz


def _mel_bands(hertz: Array) -> Array:
    """(band, frequency) weights that add up to 1. Bands past the last frequency repeat the last one."""
    mel, step = np.log1p(hertz / 700), _MEL_EDGES[1] - _MEL_EDGES[0]
    triangles = np.maximum(1 - np.abs(mel - np.minimum(_MEL_EDGES[1:-1, None], mel[-1] - step)) / step, 0)
    return np.asarray(triangles / (triangles.sum(axis=1, keepdims=True) + 1e-20), f32)


def _cosines(count: int, lifter: float) -> Array:
    """(count, band): the cosine transform without its mean, with the weaker, higher terms raised."""
    orders = np.arange(1, count + 1)[:, None]
    return np.asarray(orders**lifter * np.cos(np.pi * orders * (np.arange(_BANDS) + 0.5) / _BANDS), f32)
