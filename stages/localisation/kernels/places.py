"""Source localisation without geometry: a mixture of plane waves over a diffuse background.

    a_f = exp(-2 pi i f delays)        c = |a_f^H C_f^-1 z|^2 / (a_f^H C_f^-1 a_f  z^H C_f^-1 z)
    odds = (e / (1 + e) (1 - c / (1 + e))^-M)^(1 / sqrt(M - 1))

z holds a glimpse's phases and C is their covariance, so the odds are those of an angular Gaussian around the
wave against the background, tempered. Candidates come from the steered response power (SRP-PHAT), and the
choice among them is a facility location problem: maximise sum_n w_n log(background + max_k odds_kn).

Delays are (place, channel), in frames, with mean 0 over the channels.
"""

import numpy as np

from unbraid.stages.localisation.kernels.glimpses import PHASORS, Glimpses
from unbraid.stages.numerics.gcc_phat import correlate, polarity
from unbraid.stages.numerics.jit import Array, kernel

f32 = np.float32

BACKGROUND = 0.3

_SPREAD = 0.1
_LOADING = 0.3
_POOL_REACH = 4
_CANDIDATES = 64
_LAGS_A_BIN = 8
_STEPS = 8
_CHANCE = 0.1
# With so few points in a glance, troughs are nearly as deep as peaks whatever the polarity.
_INVERTED = 1.03


class Field:
    """The background model: the covariance of all glimpses' phases in each of the first `bins` bins."""

    def __init__(self, sample: Glimpses, bins: int) -> None:
        channels = sample.phases.shape[2]
        z = PHASORS[sample.phases].reshape(-1, channels)
        order = np.argsort(sample.bins.ravel(), kind="stable")
        z, weighted = z[order], (z * sample.weights.reshape(-1, 1))[order]
        edges = np.searchsorted(sample.bins.ravel()[order], np.arange(bins + 1))
        starts = edges[np.maximum(np.arange(bins) - _POOL_REACH, 0)]
        stops = edges[np.minimum(np.arange(bins) + _POOL_REACH + 1, bins)]
        sums = np.array([weighted[a:b].T @ z[a:b].conj() for a, b in zip(starts, stops, strict=True)])
        mass = sums[:, :1, :1].real.astype(np.float64)
        covariance = (sums + (_LOADING * mass + 1) * np.eye(channels)) / (mass + 1)
        self.whitening = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(covariance)), np.complex64)
        # Waves that are far from any real one show how well a place fits by chance.
        decoys = np.random.default_rng(0).uniform(-0.5, 0.5, (4, channels))
        self._by_chance = np.quantile(self.cosines(decoys, sample), 1 - _CHANCE)

    def waves(self, delays: Array) -> Array:
        """The steering vectors (frequency, place, channel) of `delays`."""
        turns = np.arange(len(self.whitening))[:, None, None] * delays
        return np.asarray(np.exp((-2j * np.pi * turns).astype(np.complex64)))

    def cosines(self, delays: Array, glimpses: Glimpses) -> Array:
        """c (place, glance, glimpse): the squared cosine between each glimpse and each steering vector."""
        whitened = self.waves(delays) @ self.whitening.mT
        whitened /= np.linalg.norm(whitened, axis=2, keepdims=True)
        phases = np.ascontiguousarray(glimpses.phases).reshape(-1, delays.shape[1])
        found = _cosines(phases, glimpses.bins.flatten(), PHASORS, self.whitening, whitened)
        return found.reshape(len(delays), *glimpses.bins.shape)

    def significance(self, cosines: Array, weights: Array) -> Array:
        """By how many standard deviations more glimpses fit than by chance, summed over the last axis."""
        excess = np.vecdot((cosines > self._by_chance) - f32(_CHANCE), weights)
        return np.asarray(excess / np.sqrt(_CHANCE * (1 - _CHANCE) * (np.vecdot(weights, weights) + 4)))

    def odds(self, delays: Array, glimpses: Glimpses) -> Array:
        """(place, glance, glimpse): the likelihood ratio of each place against the background."""
        return odds_of(self.cosines(delays, glimpses), delays.shape[1])

    def candidates(self, glimpses: Glimpses, reach: float = 0.5) -> Array:
        """The delays of the glances that most clearly hold one wave, none beyond `reach` frames.

        Each channel in turn is matched with the sum of those that have their delays already.
        """
        z, (glances, _, channels) = PHASORS[glimpses.phases], glimpses.phases.shape
        delays, aligned, beam = np.zeros((glances, channels)), z.copy(), z[..., 0].copy()
        for step, m in enumerate([*range(1, channels), *range(channels if channels > 2 else 0)]):
            if step >= channels - 1:
                beam -= aligned[..., m]
            correlation = _correlate(z[..., m] * beam.conj(), glimpses, len(self.whitening))
            lags = np.fft.fftfreq(correlation.shape[1])
            tried = np.flatnonzero(np.abs(lags) <= reach)
            delays[:, m] = lags[tried[correlation[:, tried].argmax(axis=1)]]
            aligned[..., m] = z[..., m] * np.exp(2j * np.pi * glimpses.bins * delays[:, m, None])
            beam += aligned[..., m]
        response = (glimpses.weights * (np.abs(beam) ** 2 - channels)).sum(axis=1)
        best = delays[np.argsort(-response, kind="stable")[:_CANDIDATES]]
        return np.asarray(best - best.mean(axis=1, keepdims=True))

    def refined(self, delays: Array, glimpses: Glimpses, rivals: Array | float = 0.0) -> Array:
        """Better delays, by Gauss-Newton steps on the glimpses that each place explains best.

        rivals: (glance, glimpse), the best odds among places that stay as they are.
        """
        z, omega = PHASORS[glimpses.phases], (2 * np.pi * glimpses.bins).astype(f32)
        delays = delays.copy()
        for _ in range(_STEPS):
            cosines = self.cosines(delays, glimpses)
            odds = odds_of(cosines, delays.shape[1])
            pull = odds / (odds.sum(axis=0) + rivals + BACKGROUND) * (odds == odds.max(axis=0))
            pull *= glimpses.weights * omega / (1 + _SPREAD - cosines)
            for place, wave in enumerate(self.waves(delays).swapaxes(0, 1)):
                own = pull[place] > 0
                left = z[own] * wave[glimpses.bins[own]].conj()
                beam = left.mean(axis=1)
                slope = pull[place][own] @ (left * beam.conj()[:, None]).imag
                delays[place] -= slope / (pull[place][own] @ (omega[own] * np.abs(beam) ** 2) + 1e-9)
        return delays


def find_polarity(glimpses: Glimpses, bins: int) -> Array:
    """(channel,): -1 where the correlation with the first channel peaks downward, and otherwise 1."""
    z = PHASORS[glimpses.phases]
    correlations = (_correlate(z[..., m] * z[..., 0].conj(), glimpses, bins) for m in range(1, z.shape[2]))
    return np.array([1, *(polarity(correlation, _INVERTED) for correlation in correlations)], np.int8)


def _correlate(products: Array, glimpses: Glimpses, bins: int) -> Array:
    """(glance, lag): the weighted cross-correlation (GCC-PHAT), with lags in the order of `fftfreq`."""
    cross = np.zeros((len(products), bins), np.complex64)
    np.add.at(cross, (np.arange(len(products))[:, None], glimpses.bins), glimpses.weights * products)
    return correlate(cross, _LAGS_A_BIN * 2 ** int(np.ceil(np.log2(bins))))


def choose(odds: Array, weights: Array, count: int, rivals: Array | float = 0.0) -> list[int]:
    """The `count` candidates that explain most together: chosen greedily, then each choice revised twice."""
    scores = np.log(BACKGROUND + np.maximum(odds, rivals)).reshape(len(odds), -1)

    def best_beside(others: list[int]) -> int:
        return int(
            (np.maximum(scores, scores[others].max(axis=0, initial=-np.inf)) @ weights.ravel()).argmax()
        )

    chosen: list[int] = []
    for _ in range(count):
        chosen.append(best_beside(chosen))
    for place in 2 * list(range(count if count > 1 else 0)):
        chosen[place] = best_beside(chosen[:place] + chosen[place + 1 :])
    return chosen


def odds_of(cosines: Array, channels: int) -> Array:
    logarithm = f32(np.log(_SPREAD / (1 + _SPREAD))) - channels * np.log1p(cosines * f32(-1 / (1 + _SPREAD)))
    return np.asarray(np.exp(logarithm * f32((channels - 1) ** -0.5)))


@kernel
def _cosines(phases: Array, bins: Array, phasors: Array, whitening: Array, waves: Array) -> Array:
    points, channels = phases.shape
    cosines, y = np.empty((waves.shape[1], points), f32), np.empty(channels, np.complex64)
    for n in range(points):
        f, norm = bins[n], f32(0)
        for i in range(channels):
            entry = np.complex64(0)
            for j in range(i + 1):  # The whitening is lower triangular.
                entry += whitening[f, i, j] * phasors[phases[n, j]]
            y[i] = entry.conjugate()
            norm += entry.real * entry.real + entry.imag * entry.imag
        for k in range(waves.shape[1]):
            entry = np.complex64(0)
            for i in range(channels):
                entry += waves[f, k, i] * y[i]
            cosines[k, n] = (entry.real * entry.real + entry.imag * entry.imag) / norm
    return cosines
