"""The mask-driven MVDR beamformer, in the form that needs no steering vector (Souden et al., 2010).

With a source's covariance S and that of everything else N, its filter for reference microphone r is

    w = N^-1 S e_r / tr(N^-1 S)        output = w^H x

Covariances are (frequency, source, channel, channel).
"""

import numpy as np

from unbraid.stages.covariance.kernels.full_rank import model_from_shares
from unbraid.stages.numerics.jit import Array

_TINY = 1e-300
# A microphone with less than this share of the median one's power is taken to be dead.
_DEAD = 0.01


def masked_covariance(spectrum: Array, masks: Array) -> Array:
    """The mean of mask x x^H, from (frequency, channel, time) and (frequency, source, time)."""
    shape, power = model_from_shares(spectrum, masks)
    return np.asarray(shape * power.mean(axis=2, dtype=np.float64)[..., None, None], np.complex64)


def mvdr_filters(target: Array, interference: Array, loading: float) -> Array:
    """(frequency, source, channel, reference) complex128: the filter for every choice of reference.

    loading: added to the diagonal of the interference, relative to its mean.
    """
    size = target.shape[-1]
    interference = _unit_trace(interference) + loading / size * np.eye(size)
    ratio = np.linalg.solve(interference, _unit_trace(target))
    return _unit_trace(ratio)


def best_reference(filters: Array, target: Array, interference: Array) -> int:
    """The live microphone whose beams have the best mean ratio in dB of target to rest, over all bins."""
    kept, leaked = (
        np.maximum((filters.conj() * (covariance @ filters)).real.sum(axis=(0, 2)), _TINY)
        for covariance in (target, interference)
    )
    score = (np.log(kept) - np.log(leaked)).mean(axis=0)
    power = np.einsum("fkmm->m", target.real, dtype=np.float64)
    return int(np.argmax(np.where(power > _DEAD * np.median(power), score, -np.inf)))


def apply_beams(spectrum: Array, weights: Array) -> Array:
    """w^H x: (frequency, source, time), from (frequency, channel, time) and (frequency, source, channel)."""
    beams = np.zeros((*weights.shape[:2], spectrum.shape[2]), np.complex64)
    # Not a matrix product, whose rounding would depend on where the block of time was cut.
    for channel in range(spectrum.shape[1]):
        beams += weights[:, :, channel, None].conj() * spectrum[:, None, channel]
    return beams


def turn_beam(spectrum: Array, mask: Array, reference: int, loading: float) -> Array:
    """The output (frequency, time) of one beam, from (frequency, channel, time) and (frequency, time).

    Blind analytic normalisation (Warsitz and Haeb-Umbach 2007) scales w by sqrt(w^H N N w / M) / (w^H N w),
    which gives the mean level of the M channels and not the reference's.
    """
    size, (target, rest) = spectrum.shape[1], _split_covariance(spectrum, mask)
    w = mvdr_filters(target, rest, loading)[..., reference]
    passed = ((_unit_trace(rest) + loading / size * np.eye(size)) @ w[..., None])[..., 0]
    power = np.maximum(np.vecdot(w, passed).real, _TINY)
    w = w * (np.sqrt(np.vecdot(passed, passed).real / size) / power)[:, None]
    return apply_beams(spectrum, w.astype(np.complex64)[:, None])[:, 0]


def close_beam(spectrum: Array, mask: Array, reference: int, loading: float) -> Array:
    """The same where the reference is near the mouth, and the talker should pass just as it hears them.

        h = S e_r / S_rr        w = R^-1 h / (h^H R^-1 h)        R = S + N

    With S in R (minimum power, MPDR), the beam cannot gain by distorting the talker.
    If the mask says nothing, w is that microphone alone. Each channel is loaded by its own power.
    """
    target, rest = _split_covariance(spectrum, mask)
    h = target[..., reference] / (target[:, reference, reference, None].real + 1e-100)
    h[:, reference], identity = 1, np.eye(h.shape[1])
    both = (rest + target) * (1 + loading * identity) + 1e-100 * identity
    w = np.linalg.solve(both, h[..., None])[..., 0]
    w /= np.vecdot(w, h).real[:, None]
    return apply_beams(spectrum, w.astype(np.complex64)[:, None])[:, 0]


def _split_covariance(spectrum: Array, mask: Array) -> Array:
    """S and N, (2, frequency, channel, channel) complex128, summed bin by bin."""
    sums = []
    for x, own in zip(spectrum, mask, strict=True):
        x = x.astype(np.complex128)
        sums.append([(x * each) @ x.conj().T for each in (own, 1 - own)])
    return np.swapaxes(sums, 0, 1)


def _unit_trace(matrices: Array) -> Array:
    matrices = matrices.astype(np.complex128)
    return np.asarray(matrices / np.maximum(np.einsum("...mm", matrices).real, _TINY)[..., None, None])
