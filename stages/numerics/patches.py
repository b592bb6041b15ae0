"""Covariances that are local in time, for classes that are mostly silent.

Frames lie in blocks of TILE. A patch is one class in one block, and exists only where the class may sound, so
work grows with how many talk at once, not with how many there are.

    R_kb = sum_c pooling(b, c) sum_(t in c) w_kt x_t x_t^H

Vectors are (frequency, block, 2, channel, TILE) float32: real parts, then imaginary. Matrices are
(frequency, patch, row) float32, with the rows that `packed` describes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from unbraid.stages.numerics.jit import Array, inner, kernel
from unbraid.stages.numerics.packed import packed_size
from unbraid.stages.numerics.tiles import TILE
from unbraid.stages.numerics.vectors import LANES, deinterleave, load, store

f32 = np.float32


@dataclass(frozen=True)
class Patches:
    """The `block` and class (`owner`) of each patch. Block b has the patches first[b] to first[b + 1]."""

    block: Array
    owner: Array
    first: Array

    @classmethod
    def where(cls, weights: Array, frames: int) -> "Patches":
        """One for each block of `frames` in which a class's `weights` (class, time) are not all 0."""
        present = np.asarray(weights.reshape(len(weights), -1, frames).any(axis=2))
        block, owner = np.nonzero(present.T)
        return cls(block, owner, np.searchsorted(block, np.arange(present.shape[1] + 1)))

    def take(self, values: Array) -> Array:
        """(..., patch, frame) from (..., class, time)."""
        blocks = values.reshape(*values.shape[:-1], len(self.first) - 1, -1)
        return np.ascontiguousarray(blocks[..., self.owner, self.block, :], f32)

    def spread(self, values: Array, owner: int) -> Array:
        """One class (frequency, time) of (frequency, patch, frame), with zeros where it has no patch."""
        whole = np.zeros((len(values), len(self.first) - 1, values.shape[2]), values.dtype)
        whole[:, self.block[self.owner == owner]] = values[:, self.owner == owner]
        return whole.reshape(len(values), -1)

    def runs(self, owner: int, frames: int) -> list[tuple[Array, slice]]:
        """The patches and the frames of each run of one class's neighbouring blocks of `frames`."""
        own = np.flatnonzero(self.owner == owner)
        runs = np.split(own, np.flatnonzero(np.diff(self.block[own]) > 1) + 1) if own.size else []
        return [
            (run, slice(int(self.block[run[0]]) * frames, int(self.block[run[-1]] + 1) * frames))
            for run in runs
        ]

    def pooling(self, memory: float, tail: float, reach: float = np.inf) -> Array:
        """(patch, patch): within a class, `tail` + exp(-distance / `memory`), up to `reach` blocks away.

        The peak follows a talker who sways. The tail teaches a short turn from the talker's other ones.
        """
        distance = np.abs(self.block[:, None] - self.block)
        related = (self.owner[:, None] == self.owner) & (distance <= reach)
        return np.asarray(related * (tail + np.exp(-distance / memory)), f32)


def widened(active: Array, reach: float) -> Array:
    """`active` (talker, time) as a guide that fades from 1 to 0 over `reach` frames around each turn."""
    frames = np.arange(active.shape[1], dtype=f32)
    last = np.maximum.accumulate(np.where(active, frames, -np.inf), axis=1)
    following = np.minimum.accumulate(np.where(active, frames, np.inf)[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(np.maximum(1 - np.minimum(frames - last, following - frames) / (reach + 1), 0), f32)


def whitening_of(spectrum: Array, most: int) -> Array:
    """(frequency, D, channel): onto each bin's `most` strongest directions, each with a mean power near 1."""
    samples = (x[:, ::4].astype(np.complex128) for x in spectrum)
    covariance = np.array([x @ x.conj().T / x.shape[1] for x in samples])
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values[:, -most:], 0) + 1e-7 * values[:, -1:] + 1e-50
    return np.ascontiguousarray(vectors[..., -most:].conj().swapaxes(1, 2) / np.sqrt(values)[..., None])


@kernel
def unit_vectors(spectrum: Array, whitening: Array, vectors: Array, power: Array) -> None:
    """Whiten `spectrum` (frequency, channel, time), and deal its frames out in turn to one phase or two.

    whitening: (frequency, D, channel).
    vectors: (phase, frequency, block, 2, D, TILE), of length 1, or 0 in silence.
    power: (phase, frequency, block, TILE), their squared lengths before that.
    """
    phases, bins, blocks = vectors.shape[:3]
    channels = spectrum.shape[1]
    parts, scale = new_tile(2 * channels).reshape(2, channels, TILE), new_tile(1)[0]
    for f in range(bins):
        matrix = whitening[f].astype(np.complex64)
        for b in range(blocks):
            for phase in range(phases):
                load_tile(spectrum[f], b * phases * TILE + phase, phases, parts)
                _whiten(matrix, parts, vectors[phase, f, b], power[phase, f, b], scale)


@inner
def load_tile(x: Array, first: int, step: int, parts: Array) -> None:
    """parts (2, channel, TILE) = every frame of x (channel, time), or every second one, from `first` on."""
    for m in range(x.shape[0]):
        row, real, imaginary = x[m, first:], parts[0, m], parts[1, m]
        if step == 1:  # The compiler vectorises only a stride that it knows.
            for t in range(TILE):
                real[t], imaginary[t] = row[t].real, row[t].imag
        else:
            for t in range(TILE):
                real[t], imaginary[t] = row[2 * t].real, row[2 * t].imag


@inner
def _whiten(matrix: Array, x: Array, z: Array, power: Array, scale: Array) -> None:
    size, channels = matrix.shape
    for t in range(TILE):
        power[t] = 0
    for d in range(size):
        for v in range(0, TILE, LANES):
            a, b = load(x, v), load(x, channels * TILE + v)
            c, e = matrix[d, 0].real, matrix[d, 0].imag
            ac, be, ae, bc = a * c, b * e, a * e, b * c
            for m in range(1, channels):
                a, b = load(x, m * TILE + v), load(x, (channels + m) * TILE + v)
                c, e = matrix[d, m].real, matrix[d, m].imag
                ac, be, ae, bc = ac + a * c, be + b * e, ae + a * e, bc + b * c
            real, imaginary = ac - be, ae + bc
            store(z, d * TILE + v, real)
            store(z, (size + d) * TILE + v, imaginary)
            store(power, v, load(power, v) + real * real + imaginary * imaginary)
    for t in range(TILE):
        scale[t] = 1 / np.sqrt(power[t]) if power[t] > f32(1e-15) else 0
    for at in range(0, 2 * size * TILE, LANES):
        store(z, at, load(z, at) * load(scale, at % TILE))


@kernel
def patch_moments(vectors: Array, weights: Array, first: Array) -> Array:
    """The sum of weights z z^H over each patch. weights: (frequency, patch, TILE)."""
    bins, blocks, _, size, _ = vectors.shape
    rows, sums = new_tile(packed_size(size)), np.empty((bins, weights.shape[1], packed_size(size)), f32)
    for f in range(bins):
        for b in range(blocks):
            outer_products(vectors[f, b], rows)
            for p in range(first[b], first[b + 1]):
                sum_tile(rows, weights[f, p], sums[f, p])
    return sums


@kernel
def new_tile(count: int) -> Array:
    """Zeros (count, TILE) float32 that start on a cache line."""
    room = np.zeros(count * TILE + 16, f32)
    skip = -np.int64(room.ctypes.data) % 64 // 4
    return room[skip : skip + count * TILE].reshape(count, TILE)


@inner
def outer_products(z: Array, rows: Array) -> None:
    """rows (row, TILE) = z z^H, for z (2, D, TILE)."""
    size = z.shape[1]
    for i in range(size):
        for v in range(0, TILE, LANES):
            a, b = load(z, i * TILE + v), load(z, (size + i) * TILE + v)
            store(rows, (i * size + i) * TILE + v, a * a + b * b)
            for j in range(i):
                c, d = load(z, j * TILE + v), load(z, (size + j) * TILE + v)
                store(rows, (i * size + j) * TILE + v, a * c + b * d)
                store(rows, (j * size + i) * TILE + v, b * c - a * d)


@inner
def sum_tile(rows: Array, weights: Array, sums: Array) -> None:
    """sums (row,) = the sum over the tile of weights times rows."""
    count = rows.shape[0]
    if count < LANES:
        for r in range(count):
            total = f32(0)
            for t in range(TILE):
                total += weights[t] * rows[r, t]
            sums[r] = total
        return
    # Adding up one vector's lanes costs more than its products, so sixteen are added up together.
    w = load(weights, 0), load(weights, LANES), load(weights, 2 * LANES), load(weights, 3 * LANES)
    for start in range(0, count, LANES):
        r = min(start, count - LANES)
        low = _add_neighbours(_four_rows(rows, r, w), _four_rows(rows, r + 4, w))
        high = _add_neighbours(_four_rows(rows, r + 8, w), _four_rows(rows, r + 12, w))
        store(sums, r, _add_neighbours(low, high))


@inner
def _four_rows(rows: Array, r: int, w: Any) -> Any:
    """The weighted sums of four rows, each still spread over four lanes."""
    return _add_neighbours(
        _add_neighbours(_weighted_row(rows, r, w), _weighted_row(rows, r + 1, w)),
        _add_neighbours(_weighted_row(rows, r + 2, w), _weighted_row(rows, r + 3, w)),
    )


@inner
def _weighted_row(rows: Array, r: int, w: Any) -> Any:
    at = r * TILE
    first_half = load(rows, at) * w[0] + load(rows, at + LANES) * w[1]
    return first_half + load(rows, at + 2 * LANES) * w[2] + load(rows, at + 3 * LANES) * w[3]


@inner
def _add_neighbours(first: Any, second: Any) -> Any:
    """The sums of neighbouring lanes: those of `first`, then those of `second`."""
    even, odd = deinterleave(first, second)
    return even + odd


@inner
def quadratic_tile(rows: Array, form: Array, values: Array) -> None:
    """values (TILE,) = z^H A z, from the rows of z z^H and the coefficients of `inverse_forms`."""
    for v in range(0, TILE, 2 * LANES):
        # Eight running sums, so that none waits for its last addition.
        a0, a1, a2, a3 = _four_terms(rows, form, 0, v)
        b0, b1, b2, b3 = _four_terms(rows, form, 0, v + LANES)
        for r in range(4, len(form), 4):
            c0, c1, c2, c3 = _four_terms(rows, form, r, v)
            d0, d1, d2, d3 = _four_terms(rows, form, r, v + LANES)
            a0, a1, a2, a3 = a0 + c0, a1 + c1, a2 + c2, a3 + c3
            b0, b1, b2, b3 = b0 + d0, b1 + d1, b2 + d2, b3 + d3
        store(values, v, (a0 + a1) + (a2 + a3))
        store(values, v + LANES, (b0 + b1) + (b2 + b3))


@inner
def _four_terms(rows: Array, form: Array, r: int, v: int) -> Any:
    at, coefficients = r * TILE + v, form[r:]
    return (
        load(rows, at) * coefficients[0],
        load(rows, at + TILE) * coefficients[1],
        load(rows, at + 2 * TILE) * coefficients[2],
        load(rows, at + 3 * TILE) * coefficients[3],
    )


@kernel
def pool(moments: Array, pooling: Array) -> Array:
    """`pooling` (patch, patch) times `moments` (frequency, patch, row), passing over its many zeros."""
    bins, count, length = moments.shape
    pooled = np.zeros(moments.shape, f32)
    related, weights = np.empty(count, np.int64), np.empty(count, f32)
    for p in range(count):
        found = 0  # Loading a kernel that calls np.flatnonzero would import SciPy, which takes half a second.
        for other in range(count):
            if pooling[p, other]:
                related[found], weights[found], found = other, pooling[p, other], found + 1
        if not found:
            continue
        for f in range(bins):
            if length < LANES:
                for n in range(found):
                    for r in range(length):
                        pooled[f, p, r] += weights[n] * moments[f, related[n], r]
                continue
            for start in range(0, length, LANES):
                at = f * count * length + min(start, length - LANES)
                total = load(moments, at + related[0] * length) * weights[0]
                for n in range(1, found):
                    total = total + load(moments, at + related[n] * length) * weights[n]
                store(pooled, at + p * length, total)
    return pooled
