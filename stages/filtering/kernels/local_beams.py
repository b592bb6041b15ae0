"""A minimum variance (MVDR) beam for each talker and each block of frames, aimed at the direct sound.

    S = sum_t m_t o_t x_t x_t^H / |x_t|        N = sum_t (1 - m_t min(0.8 + o_t, 1)) x_t x_t^H / |x_t|
    h = S N^-1 S e_ref                         w = N^-1 h

The sums are pooled over nearby blocks. m is the talker's mask, and o_t = max(1 - |x_(t-1)|^2 / |x_t|^2, 0)^2
marks onsets, where echoes have not yet built up. The talker's own decays count in part as interference, so
the beam also dereverberates. h is a step of the power method toward the principal generalised eigenvector.

w is scaled so that the output has the phase of the reference channel and the mean level of all channels. One
channel alone would carry the room's comb filter.

A microphone near the mouth needs neither, and any error in h would cost more than the beam gains. There
o = 1, h = S e_ref, w = (S + N)^-1 h, and the talker passes as that microphone hears them. If the mask
says nothing, w is that microphone alone.
"""

import numpy as np

from unbraid.stages.numerics.jit import Array, inner, kernel
from unbraid.stages.numerics.onsets import onset_weights
from unbraid.stages.numerics.packed import packed_size, unpack
from unbraid.stages.numerics.patches import Patches, load_tile, new_tile, outer_products, pool, sum_tile
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.numerics.tiles import TILE

f32 = np.float32

LOADING = 3e-5
"""Added to the diagonal of N, relative to its mean."""
KEPT = 0.8
_BINS_AT_ONCE = 8
"""So few that they stay in the cache from one step to the next."""


def local_beams(
    spectrum: Array,
    patches: Patches,
    masks: Array,
    weights: Array,
    pooling: Array,
    reference: int | Array,
    *,
    is_close: bool | Array = False,
) -> Array:
    """The beams' outputs (frequency, patch, TILE).

    spectrum: (frequency, channel, time). masks: (frequency, patch, TILE), from 0 to 1.
    weights: (patch, TILE), how much each frame counts. pooling: (patch, patch).
    reference, is_close: for all, or for each patch, the reference channel and whether it is near the mouth.
    """
    outputs = np.empty(masks.shape, np.complex64)
    reference, is_close = (np.full(len(patches.block), each) for each in (reference, is_close))
    for low in range(0, len(spectrum), _BINS_AT_ONCE):
        band = slice(low, low + _BINS_AT_ONCE)
        x = np.ascontiguousarray(spectrum[band])
        power = mean_power(x)
        power /= power.mean(axis=1, keepdims=True) + f32(1e-36)
        given = np.ascontiguousarray(masks[band], f32), weights, patches.first
        moments = beam_moments(x, power, onset_weights(power, (1,)) ** 2, *given)
        if is_close.any():
            moments[:, :, is_close] = beam_moments(x, power, np.ones_like(power), *given)[:, :, is_close]
        wanted, unwanted = (pool(each, pooling) for each in moments)
        steer(x, wanted, unwanted, patches.block, reference.astype(np.int64), is_close, outputs[band])
    return outputs


@kernel
def beam_moments(
    spectrum: Array, power: Array, onsets: Array, masks: Array, weights: Array, first: Array
) -> Array:
    """S and N of each patch alone: (2, frequency, patch, row). power, onsets: (frequency, time)."""
    bins, size, _ = spectrum.shape
    parts, rows = new_tile(2 * size).reshape(2, size, TILE), new_tile(packed_size(size))
    moments, work = np.empty((2, bins, len(weights), len(rows)), f32), new_tile(3)
    scale, wanted, unwanted = work[0], work[1], work[2]
    for f in range(bins):
        for b in range(len(first) - 1):
            if first[b] == first[b + 1]:
                continue
            load_tile(spectrum[f], b * TILE, 1, parts)
            outer_products(parts, rows)
            level, onset = power[f, b * TILE :], onsets[f, b * TILE :]
            for t in range(TILE):
                scale[t] = f32(1) / np.sqrt(level[t] + f32(1e-4))
            for p in range(first[b], first[b + 1]):
                mask, weight = masks[f, p], weights[p]
                for t in range(TILE):
                    wanted[t] = weight[t] * scale[t] * mask[t] * onset[t]
                for t in range(TILE):
                    unwanted[t] = (
                        weight[t] * scale[t] * (f32(1) - mask[t] * min(f32(KEPT) + onset[t], f32(1)))
                    )
                sum_tile(rows, wanted, moments[0, f, p])
                sum_tile(rows, unwanted, moments[1, f, p])
    return moments


@kernel
def steer(
    spectrum: Array,
    wanted: Array,
    unwanted: Array,
    block: Array,
    reference: Array,
    is_close: Array,
    outputs: Array,
) -> None:
    """Design each patch's beam from its pooled S and N (frequency, patch, row), and apply it to its block."""
    bins, size, _ = spectrum.shape
    matrices, vectors = np.empty((2, size, size), np.complex128), np.empty((2, size), np.complex128)
    for f in range(bins):
        for p in range(len(block)):
            unpack(wanted[f, p], matrices[0])
            unpack(unwanted[f, p], matrices[1])
            if is_close[p]:
                _design_close_beam(matrices[0], matrices[1], reference[p], vectors[0], vectors[1])
            else:
                _design_beam(matrices[0], matrices[1], reference[p], vectors[0], vectors[1])
            _apply(vectors[0], spectrum[f], block[p] * TILE, outputs[f, p])


@inner
def _design_beam(wanted: Array, unwanted: Array, reference: int, w: Array, h: Array) -> None:
    """The beam `w`. Both matrices are overwritten, and `h` is scratch."""
    size = len(w)
    for matrix in (wanted, unwanted):
        trace = 1e-100
        for i in range(size):
            trace += matrix[i, i].real
        for i in range(size):
            for j in range(size):
                matrix[i, j] *= size / trace
    _factor(unwanted, LOADING)
    for i in range(size):
        h[i] = wanted[i, reference]
    for _ in range(2):
        _solve(unwanted, h, w)
        for i in range(size):
            total = 0j
            for j in range(size):
                total += wanted[i, j] * w[j]
            h[i] = total
    passed, level = 1e-100, 0.0
    for i in range(size):
        passed += (w[i].conjugate() * h[i]).real
        level += h[i].real ** 2 + h[i].imag ** 2
    gain = h[reference].conjugate() * (np.sqrt(level / size) / (passed * (abs(h[reference]) + 1e-100)))
    for i in range(size):
        w[i] *= gain


@inner
def _design_close_beam(wanted: Array, unwanted: Array, reference: int, w: Array, h: Array) -> None:
    """The same at a close microphone. Such channels differ in gain, so each is loaded by its own power."""
    size = len(w)
    for i in range(size):
        for j in range(size):
            unwanted[i, j] += wanted[i, j]
        unwanted[i, i] *= 1 + LOADING
        h[i] = wanted[i, reference] * (1 / (wanted[reference, reference].real + 1e-100))
    h[reference] = 1
    _factor(unwanted, 1e-100)
    _solve(unwanted, h, w)
    passed = 1e-100
    for i in range(size):
        passed += (w[i].conjugate() * h[i]).real
    for i in range(size):
        w[i] *= 1 / passed


@inner
def _factor(matrix: Array, loading: float) -> None:
    """Cholesky's factor of the loaded matrix, in its lower triangle."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k].conjugate()
            if i == j:
                matrix[i, i] = np.sqrt(max(total.real, 0.0) + loading)
            else:
                matrix[i, j] = total * (1 / matrix[j, j].real)


@inner
def _solve(factor: Array, x: Array, y: Array) -> None:
    """y = (L L^H)^-1 x."""
    for i in range(len(x)):
        total = x[i]
        for j in range(i):
            total -= factor[i, j] * y[j]
        y[i] = total * (1 / factor[i, i].real)
    for i in range(len(x) - 1, -1, -1):
        total = y[i]
        for j in range(i + 1, len(x)):
            total -= factor[j, i].conjugate() * y[j]
        y[i] = total * (1 / factor[i, i].real)


@inner
def _apply(w: Array, x: Array, first: int, output: Array) -> None:
    for t in range(TILE):
        output[t] = 0
    for m in range(len(w)):
        weight, row = np.complex64(w[m].conjugate()), x[m, first:]
        for t in range(TILE):
            output[t] += weight * row[t]
