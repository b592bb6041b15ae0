"""EM for a mixture of complex angular central Gaussians (cACGMM) that is local in time, under a guide.

    q_kt = z_t^H B_kb^-1 z_t      P_kt ~ guide_kt prior_kft / (det B_kb q_kt^D)
    B_kb ~ sum_c pooling(b, c) sum_(t in c) P_kt z_t z_t^H / q_kt

Each block b of frames has its own shapes B. The prior is the posterior's mean over nearby frequencies and
frames. The guide ties the classes of all bins together, as in guided source separation (Boeddeker et al.
2018), so they need no alignment.

Neighbouring frames overlap and say much the same, so the steps take the even and the odd frames in turn.
"""

import numpy as np

from unbraid.stages.numerics.elementary import exp32
from unbraid.stages.numerics.inverse_forms import inverse_forms
from unbraid.stages.numerics.jit import Array, inner, kernel
from unbraid.stages.numerics.patches import (
    Patches,
    new_tile,
    outer_products,
    patch_moments,
    pool,
    quadratic_tile,
    sum_tile,
    unit_vectors,
    whitening_of,
)
from unbraid.stages.numerics.steady import noise_floor
from unbraid.stages.numerics.tiles import TILE
from unbraid.stages.numerics.vectors import LANES, at_least, load, prefetch, reciprocal, store

f32 = np.float32

BLOCK = 2 * TILE
"""Frames that share their shapes."""
MOST_DIRECTIONS = 8
"""More channels are reduced to this many. A few seconds hold too few frames to learn larger matrices."""
LOADING = 1e-4
BAND = 4
"""Bins that share their prior."""
_PRIOR_WIDTHS = (70, 500, 2000)
"""Hz."""
_LEAST_PRIOR = 0.001
_TAIL = 0.1
_BANDS_AT_ONCE = 4
"""So few that their matrices stay in the cache from the M-step to the E-step."""


def fit_local_mixture(
    spectrum: Array, spacing: float, start: Array, guide: Array, memory: float, iterations: int
) -> tuple[Patches, Array]:
    """The patches and their posterior (frequency, patch, BLOCK). Class 0 is noise; talker k is class k + 1.

    spectrum: (frequency, channel, time), in whole blocks, with bins `spacing` Hz apart.
    start: (talker, time), from 0 to 1: how much each first learns from a frame.
    guide: (talker, time), from 0 where a talker is surely silent to 1.
    memory: blocks over which a frame's part in a shape falls to 1 / e.
    iterations: at least 2.
    """
    bins, channels, frames = spectrum.shape
    size, bands, noise = min(channels, MOST_DIRECTIONS), -(-bins // BAND), np.ones((1, frames), f32)
    start, guide = np.vstack([noise, start / np.maximum(start.sum(axis=0), 1)]), np.vstack([noise, guide])
    patches = Patches.where(guide, BLOCK)
    start, guide = (_phases(patches.take(each)) for each in (start, guide))
    pooling, smoothing = patches.pooling(memory, _TAIL), band_smoothing(bands, spacing * BAND)

    vectors = new_tile(2 * bins * (frames // BLOCK) * 2 * size).reshape(2, bins, -1, 2, size, TILE)
    power = np.empty((2, bins, frames // BLOCK, TILE), f32)
    unit_vectors(spectrum, whitening_of(spectrum, size), vectors, power)
    moments = patch_moments(vectors[1], _first_weights(start[1], power[1], patches), patches.first)
    posterior = np.empty((2, bins, *guide.shape[1:]), f32)
    prior, shares = np.ones((2, bands, *guide.shape[1:]), f32), np.empty((bands, *guide.shape[1:]), f32)
    for step in range(iterations):
        phase = step % 2
        expected = _expected(prior, phase) * guide[phase]
        for low in range(0, bands, _BANDS_AT_ONCE):
            some, f = slice(low, low + _BANDS_AT_ONCE), slice(low * BAND, (low + _BANDS_AT_ONCE) * BAND)
            forms = inverse_forms(pool(moments[f], pooling), size, LOADING)
            results = posterior[phase, f], shares[some], moments[f]
            em_step(vectors[phase, f], forms, expected[some], patches.first, *results)
        prior[phase if step else slice(None)] = np.tensordot(smoothing, shares, 1)
    return patches, np.stack(tuple(posterior), axis=-1).reshape(bins, -1, BLOCK)


def _first_weights(start: Array, power: Array, patches: Patches) -> Array:
    """(frequency, patch, TILE). Quiet points go to the noise, which a monologue leaves no frames."""
    floor = 3 * noise_floor(power.reshape(len(power), -1))[..., None] + f32(1e-20)
    quiet = (floor / (floor + power))[:, patches.block]
    return np.ascontiguousarray(start * np.where(patches.owner[:, None] == 0, quiet, 1 - quiet))


def _phases(values: Array) -> Array:
    """(phase, patch, TILE) from (patch, BLOCK)."""
    return np.stack([values[:, 0::2], values[:, 1::2]])


def band_smoothing(bands: int, spacing: float) -> Array:
    """(band, band): the mean of averages over several widths."""
    apart = spacing * np.abs(np.arange(bands)[:, None] - np.arange(bands))
    boxes = np.array([apart <= width / 2 for width in _PRIOR_WIDTHS])
    return np.asarray((boxes / boxes.sum(axis=2, keepdims=True)).mean(axis=0), f32)


def _expected(prior: Array, phase: int) -> Array:
    """A phase's own smoothed posterior, mixed with that of the frames on either side."""
    other = prior[1 - phase]
    beyond = np.take(other, np.arange(TILE) + (1 if phase else -1), axis=-1, mode="clip")
    return np.asarray(0.5 * prior[phase] + 0.25 * (other + beyond) + _LEAST_PRIOR, f32)


@kernel
def em_step(
    vectors: Array,
    forms: Array,
    prior: Array,
    first: Array,
    posterior: Array,
    shares: Array,
    moments: Array,
) -> None:
    """An E-step, its mean over each band (`shares`), and the sums for the next M-step (`moments`).

    vectors, forms, moments: as `patches` describes them. posterior: (frequency, patch, TILE).
    prior, shares: (band, patch, TILE). first: that of the `Patches`.
    """
    bins, blocks, _, size, _ = vectors.shape
    rows, nearness = new_tile(forms.shape[2]), new_tile(forms.shape[1])
    shares[:] = 0
    for f in range(bins):
        band = f // BAND
        part = f32(1 / min(BAND, bins - band * BAND))
        for b in range(blocks):
            low, high = first[b], first[b + 1]
            outer_products(vectors[f, b], rows)
            for at in range(0, 2 * size * TILE, LANES):
                prefetch(vectors, (f * blocks + b + 1) * 2 * size * TILE + at)
            near, chance = nearness[: high - low], posterior[f, low:high]
            expect(rows, forms[f, low:high], prior[band, low:high], size, near, chance)
            _gather(rows, near, chance, part, shares[band, low:high], moments[f, low:high])


@inner
def expect(rows: Array, forms: Array, prior: Array, size: int, nearness: Array, posterior: Array) -> None:
    """nearness = 1 / q, and the posterior, for one tile. Both are (class, TILE), as is `prior`."""
    for k in range(len(forms)):
        quadratic_tile(rows, forms[k], nearness[k])
    least = exp32(f32(-30) / f32(size))  # Keeps the powers clear of subnormal numbers, which are slow.
    for v in range(0, TILE, LANES):
        total = top = at_least(load(nearness, v), f32(0)) * f32(0)
        for at in range(v, len(forms) * TILE, TILE):
            near = reciprocal(at_least(load(nearness, at), f32(1e-6)))
            store(nearness, at, near)
            top = top + at_least(near - top, f32(0))
        scale = reciprocal(top)
        for at in range(v, len(forms) * TILE, TILE):
            ratio, joint, exponent = at_least(load(nearness, at) * scale, least), load(prior, at), size
            while exponent:  # joint *= ratio ** size, by squaring.
                if exponent & 1:
                    joint = joint * ratio
                ratio, exponent = ratio * ratio, exponent >> 1
            store(posterior, at, joint)
            total = total + joint
        scale = reciprocal(total)
        for at in range(v, len(forms) * TILE, TILE):
            store(posterior, at, load(posterior, at) * scale)


@inner
def _gather(
    rows: Array, nearness: Array, posterior: Array, part: np.float32, shares: Array, moments: Array
) -> None:
    for at in range(0, posterior.size, LANES):
        store(nearness, at, load(nearness, at) * load(posterior, at))
        store(shares, at, load(shares, at) + load(posterior, at) * part)
    for k in range(len(posterior)):
        sum_tile(rows, nearness[k], moments[k])
