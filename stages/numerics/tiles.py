"""Small Hermitian matrices, one for each frame, inverted side by side.

    y = (sum_k v_k R_k)^-1 x, by Gauss-Jordan elimination (the sweep operator)

A tile is TILE frames of one bin in float64, as the real rows that `packed` describes. The last tile of a
run is padded, so that every frame is rounded alike wherever a block of time was cut.
"""

from typing import Any

import numpy as np

from unbraid.stages.numerics.elementary import log32
from unbraid.stages.numerics.jit import Array, inner, kernel

TILE = 64


@kernel
def new_rows(count: int) -> Array:
    """Zeros (count, TILE) that start on a cache line. A vector that straddles two is half as fast."""
    room = np.zeros(count * TILE + 8)
    skip = -np.int64(room.ctypes.data) % 64 // 8
    return room[skip : skip + count * TILE].reshape(count, TILE)


@inner
def load_vectors(x: Array, first: int, parts: Array) -> int:
    """Copy frames of `x` (channel, time) into `parts` (2, channel, TILE); return how many there were."""
    count = min(TILE, x.shape[1] - first)
    for m in range(x.shape[0]):
        row = x[m, first:]
        for t in range(count):
            parts[0, m, t], parts[1, m, t] = row[t].real, row[t].imag
        for t in range(count, TILE):
            parts[0, m, t] = parts[1, m, t] = 0
    return count


@inner
def mix_matrices(packed: Array, weights: Array, rows: Array) -> None:
    """rows (row, TILE) = the sum over k of the matrix packed[k] times weights[k] (TILE,)."""
    for r in range(0, rows.shape[0], 4):
        a0, a1, a2, a3 = packed[0, r], packed[0, r + 1], packed[0, r + 2], packed[0, r + 3]
        for t in range(TILE):
            weight = weights[0, t]
            rows[r, t], rows[r + 1, t] = a0 * weight, a1 * weight
            rows[r + 2, t], rows[r + 3, t] = a2 * weight, a3 * weight
        for k in range(1, packed.shape[0]):
            a0, a1, a2, a3 = packed[k, r], packed[k, r + 1], packed[k, r + 2], packed[k, r + 3]
            for t in range(TILE):
                weight = weights[k, t]
                rows[r, t] += a0 * weight
                rows[r + 1, t] += a1 * weight
                rows[r + 2, t] += a2 * weight
                rows[r + 3, t] += a3 * weight


@inner
def solve(rows: Array, x: Array, y: Array, column: Array, log_determinant: Array) -> None:
    """y = A^-1 x, for positive definite A with entries near 1 and vectors (2, channel, TILE).

    A becomes -A^-1, and log det A is added to `log_determinant`. `column` is scratch (4, channel, TILE).
    """
    if x.shape[1] == 2:
        _solve_stereo(rows.flat, x.flat, y.flat, log_determinant)
    else:
        _negate_inverse(rows, column, log_determinant)
        _negate_product(rows, x, y)


@inner
def _solve_stereo(rows: Any, x: Any, y: Any, log_determinant: Array) -> None:
    """The closed form for A = [[a, conj(b)], [b, d]]. The arrays are flat, so that the loop vectorises."""
    for t in range(TILE):
        a, b_imag, b_real, d = rows[t], rows[TILE + t], rows[2 * TILE + t], rows[3 * TILE + t]
        determinant = max(a * d - b_real * b_real - b_imag * b_imag, 1e-12 * max(a, 1e-12))
        log_determinant[t] += log32(np.float32(determinant))
        scale = 1 / determinant
        a, b_real, b_imag, d = a * scale, b_real * scale, b_imag * scale, d * scale
        rows[t], rows[TILE + t], rows[2 * TILE + t], rows[3 * TILE + t] = -d, b_imag, b_real, -a
        left_real, right_real, left_imag, right_imag = x[t], x[TILE + t], x[2 * TILE + t], x[3 * TILE + t]
        y[t] = d * left_real - b_real * right_real - b_imag * right_imag
        y[TILE + t] = a * right_real - b_real * left_real + b_imag * left_imag
        y[2 * TILE + t] = d * left_imag - b_real * right_imag + b_imag * right_real
        y[3 * TILE + t] = a * right_imag - b_real * left_imag - b_imag * left_real


@inner
def _negate_inverse(rows: Array, column: Array, log_determinant: Array) -> None:
    """Sweeps out each pivot in turn."""
    size = column.shape[1]
    for p in range(size):
        pivot = p * size + p
        for t in range(TILE):
            value = max(rows[pivot, t], 1e-12)
            log_determinant[t] += log32(np.float32(value))
            rows[pivot, t] = -1 / value
        for i in range(size):
            if i == p:
                continue
            real, imaginary = max(i, p) * size + min(i, p), min(i, p) * size + max(i, p)
            sign = 1.0 if i > p else -1.0
            for t in range(TILE):
                column[0, i, t], column[1, i, t] = rows[real, t], sign * rows[imaginary, t]
            for t in range(TILE):
                column[2, i, t] = -rows[pivot, t] * column[0, i, t]
                column[3, i, t] = -rows[pivot, t] * column[1, i, t]
            for t in range(TILE):
                rows[real, t], rows[imaginary, t] = column[2, i, t], sign * column[3, i, t]
        for i in range(size):
            if i == p:
                continue
            for t in range(TILE):
                rows[i * size + i, t] -= column[2, i, t] * column[0, i, t] + column[3, i, t] * column[1, i, t]
            for j in range(i):
                if j == p:
                    continue
                for t in range(TILE):
                    a, b, c, d = column[2, i, t], column[3, i, t], column[0, j, t], column[1, j, t]
                    rows[i * size + j, t] -= a * c + b * d
                    rows[j * size + i, t] -= b * c - a * d


@inner
def _negate_product(rows: Array, x: Array, y: Array) -> None:
    """y = -A x, for vectors (2, channel, TILE)."""
    size = x.shape[1]
    for i in range(size):
        for t in range(TILE):
            y[0, i, t] = -rows[i * size + i, t] * x[0, i, t]
            y[1, i, t] = -rows[i * size + i, t] * x[1, i, t]
        for j in range(size):
            if j == i:
                continue
            real, imaginary = max(i, j) * size + min(i, j), min(i, j) * size + max(i, j)
            sign = 1.0 if i > j else -1.0
            for t in range(TILE):
                a, b, c, d = rows[real, t], sign * rows[imaginary, t], x[0, j, t], x[1, j, t]
                y[0, i, t] -= a * c - b * d
                y[1, i, t] -= a * d + b * c


@inner
def add_outer_product(y: Array, weights: Array, rows: Array) -> None:
    """A += weights y y^H."""
    size = y.shape[1]
    for i in range(size):
        for t in range(TILE):
            rows[i * size + i, t] += weights[t] * (y[0, i, t] * y[0, i, t] + y[1, i, t] * y[1, i, t])
        for j in range(i):
            for t in range(TILE):
                a, b, c, d = weights[t] * y[0, i, t], weights[t] * y[1, i, t], y[0, j, t], y[1, j, t]
                rows[i * size + j, t] += a * c + b * d
                rows[j * size + i, t] += b * c - a * d


@inner
def trace_with(form: Array, rows: Array, values: Array) -> None:
    """values (TILE,) = tr(B A), where `form` comes from `pack_form(B)`."""
    for t in range(TILE):
        values[t] = 0
    for r in range(0, rows.shape[0], 4):
        a0, a1, a2, a3 = form[r], form[r + 1], form[r + 2], form[r + 3]
        for t in range(TILE):
            values[t] += a0 * rows[r, t] + a1 * rows[r + 1, t] + a2 * rows[r + 2, t] + a3 * rows[r + 3, t]


@inner
def accumulate(rows: Array, weights: Array, sums: Array) -> None:
    """sums (row,) += the sum over the tile of weights A."""
    for r in range(0, rows.shape[0], 4):
        sum0 = sum1 = sum2 = sum3 = 0.0
        for t in range(TILE):
            sum0 += weights[t] * rows[r, t]
            sum1 += weights[t] * rows[r + 1, t]
            sum2 += weights[t] * rows[r + 2, t]
            sum3 += weights[t] * rows[r + 3, t]
        sums[r] += sum0
        sums[r + 1] += sum1
        sums[r + 2] += sum2
        sums[r + 3] += sum3
