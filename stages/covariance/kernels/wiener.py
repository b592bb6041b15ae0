"""The multichannel Wiener filter (MWF) of the local Gaussian model.

    c_k = v_k R_k (sum_j v_j R_j)^-1 x

spectrum: (frequency, channel, time) complex64. covariance: (frequency, source, channel, channel) complex64.
variance: (frequency, source, time) float32.
"""

import numpy as np

from unbraid.stages.covariance.kernels.model_tiles import (
    LOADING,
    copy_matrix,
    load_shares,
    normalise,
    pack_matrices,
)
from unbraid.stages.numerics.jit import Array, kernel
from unbraid.stages.numerics.packed import packed_size
from unbraid.stages.numerics.tiles import TILE, load_vectors, mix_matrices, new_rows, solve


def wiener_filter(spectrum: Array, covariance: Array, variance: Array) -> Array:
    """The source images (frequency, source, channel, time), which add up to the spectrum."""
    images = np.empty((*variance.shape[:2], *spectrum.shape[1:]), np.complex64)
    _filter(spectrum, covariance, variance, images)
    return images


@kernel
def _filter(spectrum: Array, covariance: Array, variance: Array, images: Array) -> None:
    bins, sources, size, frames = images.shape
    matrices, scales = np.empty((sources, size, size), np.complex128), np.empty(sources)
    tables = np.zeros((2, sources, packed_size(size)))
    rows, column = new_rows(packed_size(size)), new_rows(4 * size).reshape(4, size, TILE)
    x, y, shares = (
        new_rows(2 * size).reshape(2, size, TILE),
        new_rows(2 * size).reshape(2, size, TILE),
        new_rows(sources),
    )
    level, real, imaginary = new_rows(1)[0], new_rows(1)[0], new_rows(1)[0]
    for f in range(bins):
        for k in range(sources):
            copy_matrix(covariance[f, k], matrices[k])
            scales[k] = normalise(matrices[k], LOADING)
        pack_matrices(matrices, tables[0], tables[1])
        for first in range(0, frames, TILE):
            count = load_vectors(spectrum[f], first, x)
            load_shares(variance[f], scales, first, shares, level)
            mix_matrices(tables[0], shares, rows)
            solve(rows, x, y, column, level)
            for k in range(sources):
                for i in range(size):
                    for t in range(TILE):
                        real[t] = imaginary[t] = 0
                    for j in range(size):
                        a, b = matrices[k, i, j].real, matrices[k, i, j].imag
                        for t in range(TILE):
                            real[t] += a * y[0, j, t] - b * y[1, j, t]
                            imaginary[t] += a * y[1, j, t] + b * y[0, j, t]
                    row = images[f, k, i, first:]
                    for t in range(count):
                        row[t] = complex(real[t] * shares[k, t], imaginary[t] * shares[k, t])
