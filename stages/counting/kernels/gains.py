"""Level differences between microphones at onsets, for sources that reach them all at the same time.

At a coincident pair, in a panned mix, and with a talker on each channel, a source's points lie along one real
unit vector g of gains (instantaneous mixing). With z_f = x_f / |x_f|, an onset's gains are the mode of

    r(g) = sum_f w_f exp(-(1 - |g^T z_f|^2) / spread),

found by mean shift. Between spaced microphones the phase turns with frequency, so there r stays low.
"""

from typing import NamedTuple

import numpy as np

from unbraid.stages.numerics.jit import Array

_SPREAD = 0.03
_STARTS, _SHIFTS = 8, 3


class Gains(NamedTuple):
    """What some frames say about the levels of their sources."""

    gain: Array
    """(channel, onset): a unit vector, whose overall sign means nothing."""
    strength: Array
    """(onset,): from 0, for a mode that chance could give, to 1 for many bins that all agree."""
    frequency: Array
    """(onset,): Hz, the centre of the bins that agree."""


def onset_gains(spectrum: Array, weights: Array, step: float) -> Gains:
    """The gains of all frames of `spectrum` (frequency, channel, time), with bins `step` Hz apart."""
    z, weights = np.ascontiguousarray(spectrum.transpose(2, 1, 0)), np.ascontiguousarray(weights.T)
    z *= 1 / (np.linalg.norm(z, axis=1, keepdims=True) + np.float32(1e-18))
    real, imaginary = np.ascontiguousarray(z.real), np.ascontiguousarray(z.imag)

    def votes(gains: Array) -> tuple[Array, Array, Array]:
        """Each bin's term of r for `gains` (time, start, channel), and the two parts of g^T z."""
        along = gains @ real, gains @ imaginary
        return weights[:, None] * np.exp((along[0] ** 2 + along[1] ** 2 - 1) / np.float32(_SPREAD)), *along

    heaviest = np.argsort(-weights, axis=1, kind="stable")[:, None, :_STARTS]
    points = np.take_along_axis(z, heaviest, axis=2).mT
    loudest = np.take_along_axis(points, np.abs(points).argmax(axis=2)[..., None], axis=2)
    starts = _unit((points * loudest.conj()).real)
    gains = np.take_along_axis(starts, votes(starts)[0].sum(axis=2).argmax(axis=1)[:, None, None], axis=1)
    for _ in range(_SHIFTS):
        vote, along_real, along_imaginary = votes(gains)
        gains = _unit((vote * along_real) @ real.mT + (vote * along_imaginary) @ imaginary.mT)

    vote = votes(gains)[0][:, 0].astype(np.float64)
    total, agreeing = weights.sum(axis=1, dtype=np.float64) + 1e-30, vote.sum(axis=1) + 1e-60
    bins = total**2 / (np.square(weights, dtype=np.float64).sum(axis=1) + 1e-30)
    share = agreeing / total
    strength = np.interp(share * np.sqrt(bins), (1, 4), (0, 1)) * share
    return Gains(gains[:, 0].T, strength, step * (vote @ np.arange(vote.shape[1])) / agreeing)


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + np.float32(1e-18)))
