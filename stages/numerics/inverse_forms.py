"""Many small Hermitian matrices, inverted side by side in float32, as the rows that `packed` describes."""

import numpy as np

from unbraid.stages.numerics.elementary import exp32, log32
from unbraid.stages.numerics.jit import Array, inner, kernel
from unbraid.stages.numerics.vectors import LANES, at_least, load, reciprocal, store

f32 = np.float32


@kernel
def inverse_forms(shapes: Array, size: int, loading: float) -> Array:
    """The coefficients of the rows in z^H B^-1 z, for matrices B (frequency, patch, row) of `size` channels.

    Each B gets `loading` times its diagonal's mean added to the diagonal, and is scaled to determinant 1.
    """
    flat = shapes.reshape(-1, shapes.shape[2])
    forms = np.zeros_like(flat)
    # LANES matrices lie side by side.
    matrix, column = np.empty((size * size, LANES), f32), np.empty((2 * size, LANES), f32)
    pivots, scale = np.empty((size, LANES), f32), np.empty(LANES, f32)
    for first in range(0, len(flat), LANES):
        for lane in range(LANES):
            shape, trace = flat[min(first + lane, len(flat) - 1)], f32(1e-20)
            for r in range(size * size):
                matrix[r, lane] = shape[r]
            for i in range(size):
                trace += shape[i * size + i]
            scale[lane] = size / trace
        for at in range(0, matrix.size, LANES):
            store(matrix, at, load(matrix, at) * load(scale, 0))
        for i in range(size):
            for lane in range(LANES):
                matrix[i * size + i, lane] += f32(loading)
        _sweep(matrix, f32(0.1 * loading), column, pivots)
        scale[:] = 0
        for i in range(size):
            for lane in range(LANES):
                scale[lane] += log32(pivots[i, lane])
        for lane in range(LANES):
            scale[lane] = -exp32(scale[lane] / f32(size))
        for i in range(size):
            for j in range(size):  # An entry off the diagonal stands for its mirror image too.
                at = (i * size + j) * LANES
                store(matrix, at, load(matrix, at) * load(scale, 0) * f32(1 if i == j else 2))
        for lane in range(min(LANES, len(flat) - first)):
            form = forms[first + lane]
            for r in range(size * size):
                form[r] = matrix[r, lane]
    return forms.reshape(shapes.shape)


@inner
def _sweep(matrix: Array, least: np.float32, column: Array, pivots: Array) -> None:
    """Gauss-Jordan elimination, which leaves minus the inverse in `matrix` (row, LANES)."""
    size = len(pivots)
    for p in range(size):
        pivot = at_least(load(matrix, (p * size + p) * LANES), least)
        store(pivots, p * LANES, pivot)
        inverse = reciprocal(pivot)
        for i in range(size):
            high, low, sign = max(i, p), min(i, p), f32(1 if i > p else -1)
            store(column, 2 * i * LANES, load(matrix, (high * size + low) * LANES))
            store(column, (2 * i + 1) * LANES, load(matrix, (low * size + high) * LANES) * sign)
        for i in range(size):
            if i == p:
                continue
            c, d = load(column, 2 * i * LANES), load(column, (2 * i + 1) * LANES)
            a, b, diagonal = c * inverse, d * inverse, (i * size + i) * LANES
            store(matrix, diagonal, load(matrix, diagonal) - a * c - b * d)
            for j in range(i):
                if j != p:
                    c, d = load(column, 2 * j * LANES), load(column, (2 * j + 1) * LANES)
                    real, imaginary = (i * size + j) * LANES, (j * size + i) * LANES
                    store(matrix, real, load(matrix, real) - a * c - b * d)
                    store(matrix, imaginary, load(matrix, imaginary) - b * c + a * d)
            high, low, sign = max(i, p), min(i, p), f32(1 if i > p else -1)
            store(matrix, (high * size + low) * LANES, a)
            store(matrix, (low * size + high) * LANES, b * sign)
        store(matrix, (p * size + p) * LANES, inverse * f32(-1))
