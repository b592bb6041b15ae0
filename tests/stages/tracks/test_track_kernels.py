"""The kernels of the tracks method."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from unbraid.stages.tracks.kernels.calibration import calibrate
from unbraid.stages.tracks.kernels.cancellation import TAP_SHARES, TAPS, refit


@given(channels=st.integers(2, 4), frames=st.integers(1, 70), seed=st.integers(0, 99))
def test_refit_follows_the_equation(channels, frames, seed):
    random = np.random.default_rng(seed)
    heard, references, filters = (
        np.complex64(random.standard_normal((1, channels, *shape, 2)) @ [1, 1j])
        for shape in ((frames,), (frames,), (channels, TAPS))
    )
    weights = np.float32(random.uniform(0.1, 2, heard.shape))
    coupling = np.float32(random.uniform(0.01, 1, (1, channels, channels)) * (1 - np.eye(channels)))
    filters *= coupling[..., None] > 0
    past = np.stack([np.pad(references[0], ((0, 0), (n, 0)))[:, :frames] for n in range(TAPS)], axis=2)
    expected = filters[0].astype(complex)
    for c, k in np.argwhere(coupling[0]):
        expected[c, k] = 0
        rest, weighted = (
            heard[0, c] - np.einsum("ktl,kl->t", past, expected[c]),
            past[k].conj().T * weights[0, c],
        )
        prior = np.diag(1 / (coupling[0, c, k] * TAP_SHARES))
        expected[c, k] = np.linalg.solve(weighted @ past[k] + prior, weighted @ rest)

    own = np.empty_like(heard)
    refit(heard, references, weights, coupling, filters, own)
    np.testing.assert_allclose(filters[0], expected, atol=2e-4)
    np.testing.assert_allclose(own[0], heard[0] - np.einsum("ktl,ckl->ct", past, expected), atol=1e-3)


@given(gains=st.tuples(*[st.floats(-10, 10)] * 4), bleed=st.floats(-40, -6))
def test_calibration_finds_gains_bleed_and_the_silent_wearer(gains, bleed):
    random = np.random.default_rng(0)
    voices = np.zeros((4, 600))
    for talker in range(3):
        voices[talker, 50 + 180 * talker :][:150] = random.uniform(0.2, 1, 150)
    paths, gains = np.where(np.eye(4), 1, 10 ** (bleed / 10)), np.array(gains)
    found = calibrate(np.float32(np.tile(10 ** (gains[:, None] / 10) * (paths @ voices + 1e-7), (7, 1, 1))))
    assert found.speaks.tolist() == [True, True, True, False]
    assert found.gain[:3] - found.gain[0] == pytest.approx(gains[:3] - gains[0], abs=0.1)
    assert 10 * np.log10(found.coupling[2, 1, 0]) == pytest.approx(bleed + gains[1] - gains[0], abs=0.1)
