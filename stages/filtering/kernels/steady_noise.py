"""A steady background: its covariance by minimum statistics, and a multichannel Wiener filter against it.

    N = mean of x x^H over the quietest frames        noise = E diag(1 / |E^-1 x|^2) E^-1 x

E holds the generalised eigenvectors (GEVD) of the mixture's covariance and N, scaled so that E E^H = N.
"""

from typing import NamedTuple

import numpy as np

from unbraid.stages.clustering.kernels.noise_floor import REACH
from unbraid.stages.filtering.kernels.beamforming import masked_covariance
from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.numerics.probabilities import sum_nearby
from unbraid.stages.transform.kernels.fourier import Framing, istft, stft


class Criteria(NamedTuple):
    """When quiet frames count as steady noise.

    Where the sources pause, all quiet frames have one level. Where they never do, the quiet frames are dying
    echoes and keep falling. So the ratio of two low quantiles of the local power tells them apart.
    """

    reach: int  # Bins to each side over which the power is summed.
    quantiles: tuple[float, float]
    plateau: tuple[float, float]  # Between these ratios, the frames count as less and less steady.
    offset_bins: int  # A constant offset is steady, but no sound. It stays where it is.


STRICT = Criteria(REACH, (0.03, 0.15), (1.3, 1.6), 2)
LENIENT = Criteria(6, (0.02, 0.15), (1.6, 2.2), 0)
"""Low noise is the same at all microphones of a small array, so its power varies more than STRICT allows."""


class Pauses(NamedTuple):
    frames: Array  # (frequency, time) bool: the quiet ones
    level: Array  # (frequency,): their mean power
    steady: Array  # (frequency,): from 0 for dying echoes to 1 for steady noise


_PLATEAU_REACH = 12  # Bins. A narrower band shows a plateau by chance.
_POOL_REACH = 2
_CAUTION = 1.3  # The noise's local power often passes its mean.
_LOADING = 1e-3
_TINY = 1e-300


def find_pauses(power: Array, criteria: Criteria) -> Pauses:
    """The quiet frames of each bin of `power` (frequency, time). Digital silence is never chosen."""
    live = power.any(axis=0)
    chosen = np.zeros(power.shape, np.bool_)
    if not live.any():
        return Pauses(chosen, np.zeros(len(power)), np.zeros(len(power)))
    nearby = sum_nearby(np.compress(live, power, axis=1)[:, None], criteria.reach, 1)
    quietest, quiet = np.quantile(np.sort(nearby), criteria.quantiles, axis=2, keepdims=True)
    chosen[:, live] = (nearby <= quiet)[:, 0]
    ratio = quiet / np.maximum(quietest, np.float64(_TINY))
    steady = np.interp(_mean_nearby(ratio, _PLATEAU_REACH), criteria.plateau, (1, 0)).ravel()
    steady[: criteria.offset_bins] = 0
    return Pauses(chosen, np.vecdot(power, chosen, dtype=np.float64) / chosen.sum(axis=1), steady)


def measure_noise(spectrum: Array, pauses: Pauses) -> Array:
    """The background's covariance (frequency, channel, channel), from (frequency, channel, time).

    It is that of the quiet frames where those are steady. Elsewhere it is only the part that no direction
    lacks, as of sensor noise. Frames of digital silence count for nothing.
    """
    live = mean_power(spectrum).any(axis=0)
    _, channels, _ = spectrum.shape
    if not live.any():
        return np.zeros((len(spectrum), channels, channels), np.complex64)
    spectrum, chosen = np.compress(live, spectrum, axis=2), np.compress(live, pauses.frames, axis=1)[:, None]
    masks = np.concatenate([chosen / chosen.mean(axis=2, keepdims=True), np.ones(chosen.shape)], axis=1)
    quiet, overall = (
        masked_covariance(spectrum, masks.astype(np.float32)).astype(np.complex128).swapaxes(0, 1)
    )
    pooled = _mean_nearby(quiet, _POOL_REACH)
    # Pooling must not spread a hum or an offset into the bins beside it.
    quiet = pooled * np.minimum(2 * _level(quiet) / np.maximum(_level(pooled), _TINY), 1)
    white = np.minimum(np.linalg.eigvalsh(overall)[:, :1, None], _level(quiet))
    steady = pauses.steady[:, None, None]
    floor = np.maximum(white, 0) * np.eye(channels)
    return np.asarray(steady * quiet + (1 - steady) * floor, np.complex64)


def noise_filter(spectrum: Array, noise: Array, floor: float) -> tuple[Array, Array, Array]:
    """A Wiener filter against the noise in `spectrum`: it estimates the noise as back (shares * (into x)).

    `into` (frequency, channel, channel) makes both the noise and the whole uncorrelated between channels, so
    that each has a share (frequency, channel, time) of its own. No share passes 1 - `floor`.
    """
    channels = spectrum.shape[1]
    noise = noise.astype(np.complex128)
    level = _level(noise)
    root = np.linalg.cholesky(noise / np.maximum(level, _TINY) + _LOADING * np.eye(channels))
    whitening = np.linalg.inv(root)
    overall = masked_covariance(spectrum, np.ones_like(spectrum[:, :1].real))[:, 0]
    _, directions = np.linalg.eigh(whitening @ overall @ whitening.conj().mT)
    into = (directions.conj().mT @ whitening).astype(np.complex64)
    power = np.abs(into @ spectrum) ** 2
    nearby = sum_nearby(power, 1, 1) / sum_nearby(np.ones_like(power[:, :1]), 1, 1)
    feared = _CAUTION * level
    shares = np.minimum(feared / np.maximum(nearby, np.maximum(feared, _TINY)), 1 - floor)
    return into, shares.astype(np.float32), (root @ directions).astype(np.complex64)


def _level(matrices: Array) -> Array:
    """(frequency, 1, 1): the mean of each diagonal."""
    return np.asarray(np.einsum("fmm->f", matrices).real[:, None, None] / matrices.shape[1])


def _mean_nearby(values: Array, reach: int) -> Array:
    """The mean over each bin and its neighbours, along the first axis."""
    padded = np.pad(values, [(reach, reach), (0, 0), (0, 0)], mode="edge")
    return np.asarray(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=0).mean(axis=-1))


def framing_for(bins: int) -> Framing:
    """The framing of a noise covariance with that many bins."""
    return Framing(2 * (bins - 1), bins - 1, "sine")


def remove_noise(audio: Array, images: Array, first: int, span: slice, noise: Array, floor: float) -> Array:
    """`span` of the images (source, channel, sample), each through the one filter that cleans `audio`.

    Both start at sample `first`, and reach two frame lengths past `span` unless the recording ends there.
    """
    framing = framing_for(len(noise))
    over = framing.frames_over(span)
    frames = slice(max(over.start - 1, 0), over.stop + 1)
    into, shares, back = noise_filter(stft(audio, first, framing, frames), noise, floor)
    spectra = (back @ (shares * (into @ stft(image, first, framing, frames))) for image in images)
    removed = np.stack([istft(spectrum, frames.start, framing, span) for spectrum in spectra])
    return np.asarray(images[..., span.start - first : span.stop - first] - removed)
