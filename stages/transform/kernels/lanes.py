"""The real FFT of many frames side by side, for even lengths with only small prime factors.

    X[k] = (Z[k] + Z*[n-k]) / 2 - i w^k (Z[k] - Z*[n-k]) / 2
    Z = FFT_n(x[2j] + i x[2j+1])        w = exp(-i pi / n)

Spectra lie with time last. NumPy transforms one frame after another and needs them transposed twice; here a
vector holds one value of LANES frames, in Pease's constant-geometry FFT. That is three times as fast.
Every frame goes through the same instructions, so the result does not depend on where a block was cut.

A signal is first folded to (hop, block), so that sample j of frame t is at [j % hop, t + j // hop].
"""

import functools

import numpy as np

from unbraid.stages.numerics.jit import Array, inner
from unbraid.stages.numerics.vectors import LANES, deinterleave, interleave, load, prefetch, store

_ROW = 2 * LANES  # The real parts, then the imaginary ones.
_AHEAD = 12  # Rows. They lie too far apart for the processor to foresee them.
f32 = np.float32


def takes(length: int, hop: int) -> bool:
    """Whether such frames can be transformed here."""
    return length >= 2 * LANES and length % 2 == 0 and max(_radices(length // 2)) <= 7 and hop % LANES == 0


def padded_length(length: int, hop: int, frames: int) -> int:
    """The samples under so many frames, and some to spare. Odd rows stay out of each other's cache sets."""
    return hop * LANES * ((frames + length // hop) // LANES + 2 | 1)


def analyse(padded: Array, window: Array, hop: int, spectrum: Array) -> None:
    """Fill `spectrum` (frequency, signal, time), or its low bins, from (signal, `padded_length`)."""
    work, tables = _work(len(window)), _tables(len(window))
    folded = np.empty((hop, padded.shape[1] // hop), f32)
    for number, signal in enumerate(padded):
        _transpose(signal.reshape(-1, hop), folded, work)
        _analyse(folded, window, *tables, work, spectrum.view(f32), number)


def synthesise(spectrum: Array, window: Array, hop: int) -> Array:
    """The overlapped and added frames of `spectrum` (frequency, signal, time): (signal, `padded_length`)."""
    work, tables, scaled = _work(len(window)), _tables(len(window)), window / f32(len(window))
    padded = np.empty((spectrum.shape[1], padded_length(len(window), hop, spectrum.shape[2])), f32)
    folded = np.empty((hop, padded.shape[1] // hop), f32)
    for number, signal in enumerate(padded):
        folded.fill(0)
        _synthesise(spectrum.view(f32), number, scaled, *tables, work, folded)
        _transpose(folded, signal.reshape(-1, hop), work)
    return padded


@functools.cache
def _tables(length: int) -> tuple[Array, Array]:
    """w^k (k, real or imaginary), and where the transform leaves each of its n values."""
    size = length // 2
    turns = np.exp(-1j * np.pi * np.arange(length) / size).astype(np.complex64).view(f32).reshape(-1, 2)
    return turns, _ROW * np.arange(size).reshape(_radices(size)).T.flatten()


@functools.cache
def _radices(size: int) -> tuple[int, ...]:
    """Those of the passes, in order: fours, then the rising prime factors of the rest."""
    if size == 1:
        return ()
    radix = 4 if size % 4 == 0 else next(n for n in range(2, size + 1) if size % n == 0)
    return radix, *_radices(size // radix)


def _work(length: int) -> Array:
    """Two buffers that start on a cache line, and whose rows do not share cache sets."""
    size = (length // 2 + 9) * _ROW
    room = np.zeros(2 * size + 16, f32)
    skip = -room.ctypes.data % 64 // 4
    return room[skip : skip + 2 * size].reshape(2, size)


@inner
def _transpose(rows: Array, columns: Array, work: Array) -> None:
    """In squares of LANES, each of which four perfect shuffles transpose."""
    height, width = rows.shape
    half, square = LANES // 2 * LANES, LANES * LANES
    for top in range(0, height, LANES):
        for left in range(0, width, LANES):
            for i in range(LANES):
                store(work, i * LANES, load(rows, (top + i) * width + left))
            for turn in range(4):
                x, y = (turn & 1) * square, (~turn & 1) * square
                for i in range(0, half, LANES):
                    low, high = interleave(load(work, x + i), load(work, x + i + half))
                    store(work, y + 2 * i, low)
                    store(work, y + 2 * i + LANES, high)
            for i in range(LANES):
                store(columns, (left + i) * height + top, load(work, i * LANES))


@inner
def _transform(work: Array, size: int, turns: Array) -> int:
    """The complex FFT of the rows of `work[0]`. Returns where in `work` it starts."""
    x, y, done, quarter = 0, work.shape[1], 1, size // 4 * _ROW
    while size % (4 * done) == 0:
        for p in range(size // 4):
            k, i, o = 2 * (p & -done), x + p * _ROW, y + 4 * p * _ROW
            ar, ai = load(work, i), load(work, i + LANES)
            br, bi = load(work, i + quarter), load(work, i + quarter + LANES)
            cr, ci = load(work, i + 2 * quarter), load(work, i + 2 * quarter + LANES)
            dr, di = load(work, i + 3 * quarter), load(work, i + 3 * quarter + LANES)
            ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
            br, bi, dr, di = br + dr, bi + di, bi - di, dr - br
            store(work, o, ar + br)
            store(work, o + LANES, ai + bi)
            for n, (real, imaginary) in enumerate(
                ((cr + dr, ci + di), (ar - br, ai - bi), (cr - dr, ci - di))
            ):
                cosine, sine = turns[(n + 1) * k, 0], turns[(n + 1) * k, 1]
                store(work, o + (n + 1) * _ROW, real * cosine - imaginary * sine)
                store(work, o + (n + 1) * _ROW + LANES, real * sine + imaginary * cosine)
        x, y, done = y, x, 4 * done
    if 2 * done == size:
        for p in range(size):
            i, o = p * LANES, (p + (p & -2)) * LANES
            a, b = load(work, x + i), load(work, x + i + size // 2 * _ROW)
            store(work, y + o, a + b)
            store(work, y + o + _ROW, a - b)
        return int(y)
    radix = 2
    while done < size:
        while size % (radix * done):
            radix += 1
        _any_pass(work, x, y, size, radix, done, turns)
        x, y, done = y, x, radix * done
    return int(x)


@inner
def _any_pass(work: Array, x: int, y: int, size: int, radix: int, done: int, turns: Array) -> None:
    """One pass from the rows at `x` to those at `y`, with each small transform summed as it is defined."""
    part = size // radix
    for n in range(radix):
        for p in range(part):
            i, o = x + p * _ROW, y + (radix * p + n) * _ROW
            real, imaginary, k = load(work, i), load(work, i + LANES), 0
            for _ in range(1, radix):
                i, k = i + part * _ROW, k + 2 * part * n
                k -= 2 * size if k >= 2 * size else 0
                a, b, cosine, sine = load(work, i), load(work, i + LANES), turns[k, 0], turns[k, 1]
                real, imaginary = real + a * cosine - b * sine, imaginary + a * sine + b * cosine
            if n and p >= done:
                k = 2 * n * (p - p % done)
                cosine, sine = turns[k, 0], turns[k, 1]
                real, imaginary = real * cosine - imaginary * sine, real * sine + imaginary * cosine
            store(work, o, real)
            store(work, o + LANES, imaginary)


@inner
def _fetch_row(values: Array, index: int) -> None:
    prefetch(values, index)
    prefetch(values, index + LANES)
    prefetch(values, index + _ROW - 1)


@inner
def _analyse(
    folded: Array, window: Array, turns: Array, rows: Array, work: Array, out: Array, signal: int
) -> None:
    size, (hop, blocks), frames = len(rows), folded.shape, out.shape[2] // 2
    for first in range(0, frames, LANES):
        place, block = 0, first
        for j in range(2 * size):
            prefetch(folded, (place + _AHEAD) * blocks + block + LANES - 1)
            store(work, j * LANES, load(folded, place * blocks + block) * (f32(0.5) * window[j]))
            place, block = (0, block + 1) if place + 1 == hop else (place + 1, block)
        z = _transform(work, size, turns)
        spare = work[0 if z else 1]
        for k in range(out.shape[0]):
            a, b = z + rows[k if k < size else 0], z + rows[size - k if k else 0]
            ar, ai, br, bi = load(work, a), load(work, a + LANES), load(work, b), load(work, b + LANES)
            real, imaginary, cosine, sine = ai + bi, br - ar, turns[k, 0], turns[k, 1]
            low, high = interleave(
                ar + br + real * cosine - imaginary * sine, ai - bi + real * sine + imaginary * cosine
            )
            if first + LANES <= frames:
                at = 2 * ((k * out.shape[1] + signal) * frames + first)
                _fetch_row(out, at + _AHEAD * 2 * out.shape[1] * frames)
                store(out, at, low)
                store(out, at + LANES, high)
            else:
                store(spare, 0, low)
                store(spare, LANES, high)
                for t in range(2 * (frames - first)):
                    out[k, signal, 2 * first + t] = spare[t]


@inner
def _synthesise(
    given: Array, signal: int, window: Array, turns: Array, rows: Array, work: Array, folded: Array
) -> None:
    """The inverse is the forward transform with the real and imaginary parts exchanged."""
    size, (hop, blocks), frames, pairs = len(rows), folded.shape, given.shape[2] // 2, work[1]
    for first in range(0, frames, LANES):
        for k in range(size + 1):
            if k >= given.shape[0]:
                for t in range(_ROW):
                    pairs[k * _ROW + t] = 0
            elif first + LANES <= frames:
                at = 2 * ((k * given.shape[1] + signal) * frames + first)
                _fetch_row(given, at + _AHEAD * 2 * given.shape[1] * frames)
                store(pairs, k * _ROW, load(given, at))
                store(pairs, k * _ROW + LANES, load(given, at + LANES))
            else:
                for t in range(_ROW):
                    pairs[k * _ROW + t] = given[k, signal, 2 * first + t] if t < 2 * (frames - first) else 0
        for t in range(LANES):
            pairs[2 * t + 1] = pairs[size * _ROW + 2 * t + 1] = 0
        for k in range(size):
            ar, ai = deinterleave(load(pairs, k * _ROW), load(pairs, k * _ROW + LANES))
            br, bi = deinterleave(load(pairs, (size - k) * _ROW), load(pairs, (size - k) * _ROW + LANES))
            real, imaginary, cosine, sine = ar - br, ai + bi, turns[k, 0], turns[k, 1]
            store(work, k * _ROW + LANES, ar + br - imaginary * cosine + real * sine)
            store(work, k * _ROW, ai - bi + real * cosine + imaginary * sine)
        z = _transform(work, size, turns)
        # From a frame's end to its start, so that each sample sums its frames in their order.
        place, block = (2 * size - 1) % hop, first + (2 * size - 1) // hop
        for j in range(2 * size - 1, -1, -1):
            at, values = place * blocks + block, load(work, z + rows[j >> 1] + LANES * (1 - (j & 1)))
            prefetch(folded, at - _AHEAD * blocks + LANES - 1)
            store(folded, at, load(folded, at) + values * window[j])
            place, block = (hop - 1, block - 1) if place == 0 else (place - 1, block)
