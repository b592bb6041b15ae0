"""EM for the full-rank spatial covariance model, or local Gaussian model (Duong, Vincent and Gribonval).

x is Gaussian with covariance Rx = sum_k v_k R_k. With y = Rx^-1 x and D = y y^H - Rx^-1,

    v' = v + v^2 tr(R_k D) / M        R_k' = R_k mean(v^2 / v' D) R_k + R_k mean(v / v')

spectrum: (frequency, channel, time) complex64. covariance: (frequency, source, channel, channel) complex64.
variance: (frequency, source, time) float32.
"""

import math

import numpy as np

from unbraid.stages.covariance.kernels.model_tiles import (
    LOADING,
    copy_matrix,
    load_shares,
    normalise,
    pack_matrices,
)
from unbraid.stages.numerics.elementary import log32
from unbraid.stages.numerics.jit import Array, inner, kernel
from unbraid.stages.numerics.packed import packed_size, unpack
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.numerics.tiles import (
    TILE,
    accumulate,
    add_outer_product,
    load_vectors,
    mix_matrices,
    new_rows,
    solve,
    trace_with,
)


def fit_full_rank(
    spectrum: Array, covariance: Array, variance: Array, iterations: int, *, score_last: bool = True
) -> tuple[Array, Array, Array]:
    """Run EM. Frames of digital silence count for nothing.

    Returns the covariance, scaled to trace M; the variance; and the mean log-likelihood of a frame before
    the first iteration and after each (frequency, iterations + 1). The last takes a pass of its own, which
    `score_last=False` saves; `iterations` must then be at least 1.
    """
    covariance, variance = covariance.copy(), variance.copy()
    likelihood = np.empty((len(spectrum), iterations + score_last), np.float32)
    _fit(spectrum, covariance, variance, iterations, True, likelihood)
    return covariance, variance, likelihood


def fit_variances(spectrum: Array, covariance: Array, variance: Array, iterations: int) -> Array:
    """The variance after EM with the covariance held fixed. Frames are independent of each other."""
    variance = variance.copy()
    _fit(spectrum, covariance, variance, iterations, False, np.empty((len(spectrum), iterations), np.float32))
    return variance


def model_from_shares(spectrum: Array, shares: Array) -> tuple[Array, Array]:
    """The covariance (the sum of share x x^H, with trace M) and the variance (share |x|^2 / M).

    shares: (frequency, source, time) float32, such as a posterior.
    """
    bins, channels, _ = spectrum.shape
    covariance = np.empty((bins, shares.shape[1], channels, channels), np.complex64)
    _weighted_covariance(spectrum, shares, covariance)
    return covariance, shares * mean_power(spectrum)[:, None]


@inner
def _inner_product(x: Array, y: Array, values: Array) -> None:
    for t in range(TILE):
        values[t] = 0
    for m in range(x.shape[1]):
        for t in range(TILE):
            values[t] += x[0, m, t] * y[0, m, t] + x[1, m, t] * y[1, m, t]


@kernel
def _fit(
    spectrum: Array, covariance: Array, variance: Array, iterations: int, learn: bool, likelihood: Array
) -> None:
    bins, sources, frames = variance.shape
    size = spectrum.shape[1]
    matrices, spare = np.empty((sources, size, size), np.complex128), np.empty((2, size, size), np.complex128)
    tables = np.zeros((3, sources, packed_size(size)))
    packed, forms, sums = tables[0], tables[1], tables[2]
    rows, column = new_rows(packed_size(size)), new_rows(4 * size).reshape(4, size, TILE)
    x, y, shares = (
        new_rows(2 * size).reshape(2, size, TILE),
        new_rows(2 * size).reshape(2, size, TILE),
        new_rows(sources),
    )
    level, precision, cost, live = new_rows(1)[0], new_rows(1)[0], new_rows(1)[0], new_rows(1)[0]
    gain = new_rows(1)[0]
    scales, kept = np.empty(sources), np.empty(sources)
    for f in range(bins):
        for k in range(sources):
            copy_matrix(covariance[f, k], matrices[k])
            scales[k] = normalise(matrices[k], LOADING)
        for iteration in range(likelihood.shape[1]):
            pack_matrices(matrices, packed, forms)
            summed_cost = heard = 0.0
            for k in range(sources):
                kept[k] = 0
                for r in range(sums.shape[1]):
                    sums[k, r] = 0
            for first in range(0, frames, TILE):
                count = load_vectors(spectrum[f], first, x)
                load_shares(variance[f], scales, first, shares, level)
                for t in range(TILE):
                    precision[t], cost[t] = 1 / level[t], size * log32(np.float32(level[t]))
                mix_matrices(packed, shares, rows)
                solve(rows, x, y, column, cost)
                _inner_product(x, y, gain)
                add_outer_product(y, precision, rows)
                for t in range(TILE):
                    live[t] = 1.0 if gain[t] > 0 else 0.0
                    summed_cost += live[t] * (cost[t] + gain[t] * precision[t])
                    heard += live[t]
                for k in range(sources):
                    for t in range(TILE):
                        gain[t] = 1
                    if iteration < iterations:
                        trace_with(forms[k], rows, gain)
                        for t in range(TILE):
                            gain[t] = max(1 + shares[k, t] * gain[t] / size, 1e-9)
                    row, unscale = variance[f, k, first:], 1.0 if learn else 1 / max(scales[k], 1e-70)
                    for t in range(TILE):
                        cost[t] = min(level[t] * shares[k, t] * gain[t] * live[t] * unscale, 1e37)
                    for t in range(count):
                        row[t] = cost[t]
                    if learn and iteration < iterations:
                        ratio = 0.0
                        for t in range(TILE):
                            gain[t] = live[t] / gain[t]
                            ratio += gain[t]
                            gain[t] *= shares[k, t]
                        kept[k] += ratio
                        accumulate(rows, gain, sums[k])
            likelihood[f, iteration] = -summed_cost / max(heard, 1.0) - size * math.log(math.pi)
            for k in range(sources if learn and iteration < iterations else 0):
                _update_covariance(matrices[k], sums[k], kept[k], max(heard, 1.0), spare)
                scales[k] = normalise(matrices[k], LOADING) / max(heard, 1.0)
        for k in range(sources if learn else 0):
            copy_matrix(matrices[k], covariance[f, k])
            for t in range(frames if iterations == likelihood.shape[1] else 0):
                variance[f, k, t] *= scales[k]  # A further pass would have done this.


@inner
def _update_covariance(matrix: Array, packed_sum: Array, kept: float, frames: float, spare: Array) -> None:
    """R becomes R S R + kept R, a sum over `frames`.

    Rounding can make that indefinite, as with a pure tone. R then stays, at the scale of such a sum.
    """
    size = matrix.shape[0]
    summed, product = spare[0], spare[1]
    unpack(packed_sum, summed)
    for i in range(size):
        for j in range(size):
            entry = complex(kept if i == j else 0.0)
            for m in range(size):
                entry += matrix[i, m] * summed[m, j]
            product[i, j] = entry
    for i in range(size):
        for j in range(i + 1):
            entry = 0j
            for m in range(size):
                entry += product[i, m] * matrix[m, j]
            summed[i, j], summed[j, i] = entry, entry.conjugate()
    copy_matrix(summed, product)
    is_covariance = _is_positive(product)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = summed[i, j] if is_covariance else frames * matrix[i, j]


@inner
def _is_positive(matrix: Array) -> bool:
    """Whether the loaded matrix is positive definite, by its pivots. It is overwritten."""
    trace = 0.0
    for i in range(len(matrix)):
        trace += matrix[i, i].real
    for p in range(len(matrix)):
        pivot = matrix[p, p].real + 0.5 * LOADING * trace / len(matrix)
        if pivot <= 0:
            return trace == 0
        for i in range(p + 1, len(matrix)):
            factor = matrix[i, p] * (1 / pivot)
            for j in range(p + 1, i + 1):
                matrix[i, j] -= factor * matrix[j, p].conjugate()
    return True


@kernel
def _weighted_covariance(spectrum: Array, weights: Array, covariance: Array) -> None:
    bins, sources, frames = weights.shape
    size = spectrum.shape[1]
    rows, sums = new_rows(packed_size(size)), np.empty((sources, packed_size(size)))
    x, ones, weight = new_rows(2 * size).reshape(2, size, TILE), np.ones(TILE), new_rows(1)[0]
    matrix = np.empty((size, size), np.complex128)
    for f in range(bins):
        sums.fill(0)
        for first in range(0, frames, TILE):
            count = load_vectors(spectrum[f], first, x)
            for r in range(rows.shape[0]):
                for t in range(TILE):
                    rows[r, t] = 0
            add_outer_product(x, ones, rows)
            for k in range(sources):
                row = weights[f, k, first:]
                for t in range(count):
                    weight[t] = row[t]
                accumulate(rows, weight, sums[k])
        for k in range(sources):
            unpack(sums[k], matrix)
            normalise(matrix, 0.0)
            copy_matrix(matrix, covariance[f, k])
