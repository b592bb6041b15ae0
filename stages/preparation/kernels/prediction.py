"""Weighted prediction error (WPE; Nakatani et al. 2010, Yoshioka and Nakatani 2012), one bin at a time.

With the past p_t = [x_(t-D); ...; x_(t-D-L+1)], and from y = x, repeat:

    v_t = mean over channels of |y_t|^2, floored
    G  += (sum_t p_t p_t^H / v_t)^-1 (sum_t p_t y_t^H / v_t)        y_t = x_t - G^H p_t

This is the papers' step, solved for the change in G, so that each round mends the rounding of the last.
The past is whitened across channels, which changes no result but lets float32 hold the first sum.
"""

from collections.abc import Sequence

import numpy as np

from unbraid.stages.numerics.jit import Array, inner, kernel
from unbraid.stages.numerics.vectors import LANES, load, store

f32 = np.float32

# v_t is at least this share of the power of its past. Otherwise one frame after a cut outweighs all others.
FLOOR = 1e-5
# Added to the diagonal, relative to its mean: the first of these that outweighs the rounding of the sums.
LOADINGS = (2e-6, 2e-5, 2e-4, 2e-2)
_FRAMES_AT_ONCE = 400
"""So few that their weighted pasts stay in the cache."""


def late_reverberation(
    x: Array, taps: int, delay: int, rounds: Sequence[Array], early_taps: int | None = None
) -> Array:
    """G^H p_t (channel, time) for one bin `x` (channel, time), with silence before its first frame.

    rounds: for each iteration, the frames that it learns from.
    early_taps: fewer taps for all rounds but the last, which serve mostly to find v_t.
    """
    channels, frames = x.shape
    lead, every = delay + taps - 1, np.arange(frames)
    # Time runs down the rows, so that each frame's past is one contiguous stretch.
    present, power = _by_frame(np.ascontiguousarray(x))
    level = power.take(rounds[-1]).sum() / max(len(rounds[-1]), 1)
    if not level > 1e-30:
        return np.zeros_like(x)
    scale = np.sqrt(level)
    white = _predict(present, every, _whitening(present, rounds[0], scale), lead)
    floor = np.convolve(power, np.full(taps, FLOOR / taps, f32))
    floor = np.concatenate([np.zeros(delay, f32), floor]) + f32(1e-10) * level

    filters = np.zeros((taps * channels, channels), np.complex64)
    unused = taps - (early_taps or taps)  # The oldest taps, which come first.
    for number, chosen in enumerate(rounds):
        error, skipped = present.take(chosen, 0), unused if number < len(rounds) - 1 else 0
        if number:
            error -= _predict(white[unused:], chosen, filters[unused * channels :], 0)
        nearest = filters[skipped * channels :]
        cross, square = correlations(white[skipped:], chosen, error, floor.take(chosen), scale, len(nearest))
        for loading in LOADINGS:
            if add_solution(cross, square, loading, scale, nearest):
                break
    # A frame unlike all that were learned from can be predicted wildly. No echo is louder than its past.
    return _by_channel(_predict(white, every, filters, 0), power + f32(4 * taps / FLOOR) * floor[:frames])


def correlations(
    white: Array, chosen: Array, error: Array, floor: Array, scale: float, size: int
) -> tuple[Array, Array]:
    """The sums that `add_solution` takes, over the `chosen` frames, for pasts of `size` values."""
    width = size + error.shape[1] // 2
    cross, square = np.zeros((2, width, width), f32)
    for first in range(0, len(chosen), _FRAMES_AT_ONCE):
        some = slice(first, first + _FRAMES_AT_ONCE)
        parts = np.empty((3, len(error[some]), width), f32)
        weigh(white, chosen[some], error[some], floor[some], scale, parts)
        # Two real products give the Hermitian one, in 3/8 of the work of a complex product.
        cross += parts[0].T @ parts[1]
        square += parts[2].T @ parts[2]
    return cross, square


@kernel
def _whitening(present: Array, chosen: Array, scale: float) -> Array:
    """W (channel, channel) that makes the channels of x W uncorrelated and of power 1, in `chosen` frames."""
    values, channels = present.view(np.complex64), present.shape[1] // 2
    real, imag = np.empty((channels, len(chosen)), f32), np.empty((channels, len(chosen)), f32)
    for t in range(len(chosen)):
        for m in range(channels):
            real[m, t], imag[m, t] = values[chosen[t], m].real / scale, values[chosen[t], m].imag / scale
    # Cholesky's factor L of the covariance, row by row, and with it W = L^-H.
    factor, inverse = (
        np.zeros((channels, channels), np.complex128),
        np.zeros((channels, channels), np.complex128),
    )
    whitening = np.zeros((channels, channels), np.complex64)
    for i in range(channels):
        for j in range(i + 1):
            a = b = f32(0)
            for t in range(len(chosen)):
                a += real[i, t] * real[j, t] + imag[i, t] * imag[j, t]
                b += real[i, t] * imag[j, t] - imag[i, t] * real[j, t]
            total = complex(np.float64(a), np.float64(b)) / len(chosen)
            for k in range(j):
                total -= factor[i, k] * factor[j, k].conjugate()
            factor[i, j] = total / factor[j, j].real if j < i else np.sqrt(max(total.real, 0.0) + 1e-5)
        for j in range(i + 1):
            total = 1 + 0j if i == j else 0j
            for k in range(j, i):
                total -= factor[i, k] * inverse[k, j]
            inverse[i, j] = total / factor[i, i].real
            whitening[j, i] = inverse[i, j].conjugate() / scale
    return whitening


@kernel
def _by_frame(x: Array) -> tuple[Array, Array]:
    """x (channel, time) as (time, 2 * channel), and each frame's power."""
    channels, frames = x.shape
    present, power = np.empty((frames, channels), np.complex64), np.zeros(frames, f32)
    for m in range(channels):
        for t in range(frames):
            power[t] += x[m, t].real * x[m, t].real + x[m, t].imag * x[m, t].imag
    for t in range(frames):
        for m in range(channels):
            present[t, m] = x[m, t]
    return present.view(f32), power


@kernel
def _by_channel(late: Array, most: Array) -> Array:
    """`late` (time, 2 * channel) as (channel, time), with zeros in frames whose power is over `most`."""
    values = late.view(np.complex64)
    frames, channels = values.shape
    result, power = np.empty((channels, frames), np.complex64), np.zeros(frames, f32)
    for t in range(frames):
        for m in range(channels):
            result[m, t] = values[t, m]
    for m in range(channels):
        for t in range(frames):
            power[t] += result[m, t].real * result[m, t].real + result[m, t].imag * result[m, t].imag
    for t in range(frames):
        if power[t] > most[t]:
            result[:, t] = 0
    return result


@kernel
def _predict(source: Array, frames: Array, filters: Array, lead: int) -> Array:
    """For each of `frames`, the values from that row of `source` on, times `filters` (value, channel).

    Both `source` and the result are (time, 2 * channel); the result starts with `lead` rows of zeros.
    BLAS is slow on a product so narrow, and cannot read rows that overlap.
    """
    length, width, count = 2 * len(filters), source.shape[1], len(frames)
    padded = -(-width // LANES) * LANES
    matrix = np.zeros((length, padded), f32)
    for r in range(len(filters)):
        for m in range(width // 2):
            matrix[2 * r, 2 * m] = matrix[2 * r + 1, 2 * m + 1] = filters[r, m].real
            matrix[2 * r, 2 * m + 1], matrix[2 * r + 1, 2 * m] = filters[r, m].imag, -filters[r, m].imag
    room = np.zeros((lead + count) * width + LANES, f32)
    # A row's last vector spills into the rows after it, so those places must be written later.
    for column in range(padded - LANES, -1, -LANES):
        _predict_columns(source.reshape(-1), frames, matrix, column, width, room[lead * width :])
    return room[:-LANES].reshape(-1, width)


@inner
def _predict_columns(
    source: Array, frames: Array, matrix: Array, column: int, width: int, out: Array
) -> None:
    """LANES columns of the product. With eight frames at a time, no sum waits for its last addition."""
    (length, padded), last = matrix.shape, len(frames) - 1
    for n in range(0, len(frames), 8):
        a, b, c, d = _four_pasts(source, frames, n, width)
        e, f, g, h = _four_pasts(source, frames, n + 4, width)
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = load(matrix, column) * f32(0)
        for r in range(length):
            row = load(matrix, r * padded + column)
            s0, s1, s2, s3 = s0 + row * a[r], s1 + row * b[r], s2 + row * c[r], s3 + row * d[r]
            s4, s5, s6, s7 = s4 + row * e[r], s5 + row * f[r], s6 + row * g[r], s7 + row * h[r]
        for i, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
            store(out, min(n + i, last) * width + column, total)


@inner
def _four_pasts(source: Array, frames: Array, n: int, width: int) -> tuple[Array, Array, Array, Array]:
    """Beyond the last frame, that one is repeated."""
    last = len(frames) - 1
    return (
        source[frames[min(n, last)] * width :],
        source[frames[min(n + 1, last)] * width :],
        source[frames[min(n + 2, last)] * width :],
        source[frames[min(n + 3, last)] * width :],
    )


@kernel
def weigh(past: Array, frames: Array, error: Array, floor: Array, scale: float, parts: Array) -> None:
    """parts (3, time, row) = the real part of [past, error / scale] / sqrt(v), its imaginary part, their sum.

    The past of time t starts at row frames[t] of `past`, and may run on through the rows after it.
    past, error: real and imaginary parts in turn, along their second axis.
    """
    size, flat = parts.shape[2] - error.shape[1] // 2, past.reshape(-1)
    for t in range(len(frames)):
        p, y = flat[frames[t] * past.shape[1] :], error[t]
        real, imag, both = parts[0, t], parts[1, t], parts[2, t]
        power = f32(0)
        for i in range(y.size):
            power += y[i] * y[i]
        weight = f32(1) / np.sqrt(max(power, floor[t]))
        for i in range(y.size // 2):
            real[size + i], imag[size + i] = weight * y[2 * i], weight * y[2 * i + 1]
        weight *= scale
        for i in range(size):
            real[i], imag[i] = weight * p[2 * i], weight * p[2 * i + 1]
        for i in range(both.size):
            both[i] = real[i] + imag[i]


@kernel
def add_solution(cross: Array, square: Array, loading: float, scale: float, filters: Array) -> bool:
    """Add `scale` times the solution of the normal equations to `filters` (row, channel), by Cholesky.

    cross, square: real^T imag and both^T both, of the `parts` of `weigh`.
    Returns False, and adds nothing, if `loading` is too little.
    """
    size, channels = filters.shape
    width = size + channels
    real, imag, inverse = np.empty((size, width)), np.empty((size, width)), np.zeros(size)
    added = 0.0
    for i in range(size):
        for j in range(i, width):
            real[i, j] = np.float64(square[i, j]) - cross[i, j] - cross[j, i]
            imag[i, j] = np.float64(cross[i, j]) - cross[j, i]
        added += loading * real[i, i] / size
    for i in range(size):
        row_real, row_imag = real[i, i:], imag[i, i:]
        for k in range(i):
            above_real, above_imag = real[k, i:], imag[k, i:]
            a, b = above_real[0], above_imag[0]
            for j in range(row_real.size):
                c, d = above_real[j], above_imag[j]
                row_real[j] -= a * c + b * d
                row_imag[j] -= a * d - b * c
        pivot = row_real[0] + added
        if not pivot > 0.9 * added:
            return False
        inverse[i] = 1 / np.sqrt(pivot)
        for j in range(row_real.size):
            row_real[j] *= inverse[i]
            row_imag[j] *= inverse[i]
    solved_real, solved_imag = np.empty(size), np.empty(size)
    for m in range(channels):
        for i in range(size - 1, -1, -1):
            a, b = real[i, size + m], imag[i, size + m]
            row_real, row_imag = real[i, i + 1 : size], imag[i, i + 1 : size]
            later_real, later_imag = solved_real[i + 1 :], solved_imag[i + 1 :]
            for j in range(row_real.size):
                a -= row_real[j] * later_real[j] - row_imag[j] * later_imag[j]
                b -= row_real[j] * later_imag[j] + row_imag[j] * later_real[j]
            solved_real[i], solved_imag[i] = a * inverse[i], b * inverse[i]
            filters[i, m] += complex(scale * solved_real[i], scale * solved_imag[i])
    return True
