"""EM for a mixture of complex angular central Gaussians (cACGMM) under a guide (Boeddeker et al. 2018).

    B_k ~ sum_t P_kt z_t z_t^H / q_kt      a_k = mean_t P_kt      z_t = x_t / |x_t|
    q_kt = z_t^H B_k^-1 z_t                P_kt ~ allowed_kt a_k / (det B_k q_kt^D)

It starts from q = 1 and from P even over the allowed classes. The last E-step allows every class.

Each bin is whitened first. The model is the same in any basis, and in this one float32 holds its sums.
"""

import numpy as np

from unbraid.stages.clustering.kernels.local_mixture import expect
from unbraid.stages.numerics.inverse_forms import inverse_forms
from unbraid.stages.numerics.jit import Array, kernel
from unbraid.stages.numerics.packed import packed_size
from unbraid.stages.numerics.patches import (
    Patches,
    new_tile,
    outer_products,
    patch_moments,
    sum_tile,
    unit_vectors,
    whitening_of,
)
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.numerics.tiles import TILE

f32 = np.float32

LOADING = 1e-5
"""Added to the diagonal of the whitened B, relative to its mean."""
_VALUES_AT_ONCE = 250_000
"""Of the spectrum: so few that they stay in the last cache over all iterations."""


def guided_posterior(spectrum: Array, allowed: Array, iterations: int, wanted: slice) -> Array:
    """The posterior (frequency, class, time) of the `wanted` frames. Bins are independent of each other.

    spectrum: (frequency, channel, time). allowed: (class, time) bool, with some class in every frame.
    """
    bins, size, frames = spectrum.shape
    blocks, classes = -(-frames // TILE), len(allowed)
    guide = np.pad(allowed, [(0, 0), (0, blocks * TILE - frames)], "edge").astype(f32)
    patches, everywhere = Patches.where(guide, TILE), Patches.where(np.ones_like(guide), TILE)
    start, guide = patches.take(guide / guide.sum(axis=0)), patches.take(guide)
    last = slice(wanted.start // TILE, -(-wanted.stop // TILE))
    posterior = np.empty((bins, classes, wanted.stop - wanted.start), f32)
    step = max(_VALUES_AT_ONCE // (size * frames), 1)
    for low in range(0, bins, step):
        x = np.pad(spectrum[low : low + step], [(0, 0), (0, 0), (0, blocks * TILE - frames)])
        vectors = new_tile(len(x) * blocks * 2 * size).reshape(len(x), blocks, 2, size, TILE)
        power = np.empty((len(x), blocks, TILE), f32)
        unit_vectors(x, whitening_of(x, size), vectors[None], power[None])
        # The first M-step weighs the frames as it would have before the whitening.
        before = mean_power(x)
        before = (before / (before.mean(axis=1, keepdims=True) + f32(1e-36))).reshape(power.shape)
        pull = start * (power / (before + f32(1e-20)))[:, patches.block]
        shapes = _by_class(patch_moments(vectors, np.ascontiguousarray(pull), patches.first), patches)
        is_heard = (power > 0).astype(f32)
        weights = _by_class((start * is_heard[:, patches.block]).sum(axis=2), patches)
        for _ in range(iterations - 1):
            forms = inverse_forms(shapes, size, LOADING)
            _step(vectors, is_heard, forms, guide, patches.owner, patches.first, shapes, weights)
        vectors, is_heard = (np.ascontiguousarray(each[:, last]) for each in (vectors, is_heard))
        anyone = np.ones(((last.stop - last.start) * classes, TILE), f32)
        forms = inverse_forms(shapes, size, LOADING)
        found = _step(vectors, is_heard, forms, anyone, everywhere.owner, everywhere.first, shapes, weights)
        found = found.reshape(len(x), -1, classes, TILE).swapaxes(1, 2).reshape(len(x), classes, -1)
        posterior[low : low + step] = found[..., wanted.start % TILE :][..., : posterior.shape[2]]
    return posterior


def _by_class(values: Array, patches: Patches) -> Array:
    """(frequency, class, ...): the sums of (frequency, patch, ...) over each class's patches."""
    sums = np.zeros((len(values), patches.owner.max() + 1, *values.shape[2:]), f32)
    for patch, owner in enumerate(patches.owner.tolist()):
        sums[:, owner] += values[:, patch]
    return sums


@kernel
def _step(
    vectors: Array,
    is_heard: Array,
    forms: Array,
    guide: Array,
    owner: Array,
    first: Array,
    shapes: Array,
    weights: Array,
) -> Array:
    """An E-step, whose posterior (frequency, patch, TILE) it returns, and the M-step's B and a, in place."""
    bins, blocks, _, size, _ = vectors.shape
    classes, length = forms.shape[1], packed_size(size)
    posterior = np.empty((bins, len(guide), TILE), f32)
    rows, nearness, prior = new_tile(length), new_tile(classes), new_tile(classes)
    present, sums = np.empty((classes, length), f32), np.empty(length, f32)
    shares = np.empty(classes, f32)
    for f in range(bins):
        for k in range(classes):
            shares[k] = weights[f, k] / f32(blocks * TILE) + f32(1e-10)
        shapes[f], weights[f] = 0, 0
        for b in range(blocks):
            low, count = first[b], first[b + 1] - first[b]
            for n in range(count):
                k = owner[low + n]
                for r in range(length):
                    present[n, r] = forms[f, k, r]
                for t in range(TILE):
                    prior[n, t] = shares[k] * guide[low + n, t]
            outer_products(vectors[f, b], rows)
            expect(rows, present[:count], prior, size, nearness, posterior[f, low:])
            for n in range(count):
                k, total = owner[low + n], f32(0)
                for t in range(TILE):
                    nearness[n, t] *= posterior[f, low + n, t]
                    total += posterior[f, low + n, t] * is_heard[f, b, t]
                sum_tile(rows, nearness[n], sums)
                weights[f, k] += total
                for r in range(length):
                    shapes[f, k, r] += sums[r]
    return posterior
