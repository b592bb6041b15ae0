"""The beams of each block, against a plain float64 version."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from unbraid.stages.filtering.kernels.local_beams import KEPT, LOADING, local_beams
from unbraid.stages.numerics.patches import Patches
from unbraid.stages.numerics.tiles import TILE


def plain(x, mask, weight, reference):
    """One beam's output (time,), from x (channel, time)."""
    power = np.mean(np.abs(x) ** 2, axis=0) / np.mean(np.abs(x) ** 2)
    onset = np.append(0, np.maximum(1 - power[:-1] / power[1:], 0) ** 2)
    weighted = x * weight / np.sqrt(power + 1e-4)
    wanted = (weighted * mask * onset) @ x.conj().T
    rest = (weighted * (1 - mask * np.minimum(KEPT + onset, 1))) @ x.conj().T
    inverse = np.linalg.inv(rest + LOADING * np.trace(rest).real / len(x) * np.eye(len(x)))
    w = inverse @ wanted @ inverse @ wanted[:, reference]
    h = wanted @ w / (w.conj() @ wanted @ w)
    return np.sqrt(np.mean(np.abs(h) ** 2)) * np.exp(1j * np.angle(h[reference])) * (w.conj() @ x)


def plain_close(x, mask, weight, reference):
    weighted = x * weight / np.sqrt(np.mean(np.abs(x) ** 2, axis=0) / np.mean(np.abs(x) ** 2) + 1e-4)
    h, both = (weighted * mask) @ x[reference].conj(), weighted @ x.conj().T
    w = np.linalg.solve(both * (1 + LOADING * np.eye(len(x))), h)
    return h[reference] / (w.conj() @ h) * (w.conj() @ x)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    channels=st.sampled_from([2, 3, 8, 32]), level=st.sampled_from([1e-8, 1, 1e4]), seed=st.integers(0, 1000)
)
def test_it_matches_the_plain_version(channels, level, seed):
    random = np.random.default_rng(seed)
    spectrum = level * random.standard_normal((2, channels, 8 * TILE), np.float32).view(np.complex64)
    present = np.array([[1, 1, 0, 1], [0, 1, 0, 0]], bool)
    patches, references = Patches.where(present, 1), np.array([seed % channels, 1])
    masks, weights = (
        random.random((2, 2, 4 * TILE)),
        random.random((2, 4 * TILE)) * present.repeat(TILE, axis=1),
    )
    pooling = patches.pooling(1.5, 0, 2)
    given = patches.take(masks), patches.take(weights), pooling, references[patches.owner]
    beams = local_beams(spectrum, patches, *given, is_close=patches.owner == 1)
    for patch, (block, talker) in enumerate(zip(patches.block, patches.owner, strict=True)):
        apart = np.abs(np.arange(4) - block).repeat(TILE)
        weight = weights[talker] * np.exp(-apart / 1.5) * (apart <= 2)
        for f, x in enumerate(spectrum.astype(complex)):
            whole = (plain, plain_close)[talker](x, masks[f, talker], weight, references[talker])
            expected = whole.reshape(-1, TILE)[block]
            np.testing.assert_allclose(beams[f, patch], expected, atol=2e-3 * np.abs(expected).max())
