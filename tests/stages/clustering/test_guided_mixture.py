"""The mixture model of guided source separation, against its equations in float64."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from unbraid.stages.clustering.kernels.guided_mixture import guided_posterior


def plain(x, allowed, iterations):
    """(class, time) for one bin (channel, time), with no whitening."""
    z, posterior, q = x / np.linalg.norm(x, axis=0), allowed / allowed.sum(axis=0), 1
    for iteration in range(iterations):
        shapes = np.einsum("kt,it,jt->kij", posterior / q, z, z.conj())
        q = np.einsum("it,kij,jt->kt", z.conj(), np.linalg.inv(shapes), z).real
        posterior = posterior.mean(axis=1)[:, None] / (np.linalg.det(shapes).real[:, None] * q ** len(x))
        posterior *= allowed if iteration < iterations - 1 else 1
        posterior /= posterior.sum(axis=0)
    return posterior


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    channels=st.sampled_from([2, 3, 7, 12]),
    iterations=st.sampled_from([1, 4]),
    level=st.sampled_from([1e-8, 1, 1e4]),
    first=st.integers(0, 300),
)
def test_it_matches_the_equations(channels, iterations, level, first):
    random = np.random.default_rng(first)

    def normal(*shape):
        return random.standard_normal((*shape, 2)) @ [1, 1j]

    allowed = np.zeros((3, 500), bool)
    allowed[0, 20:200], allowed[1, 170:400], allowed[2] = True, True, True
    speech = normal(3, 2, 500) * allowed[:2] * random.random((2, 500)) ** 2
    spectrum = normal(3, channels, 2) @ speech + 0.2 * normal(3, channels, 500)
    wanted = slice(first, min(first + 250, 500))
    found = guided_posterior(np.complex64(level * spectrum), allowed, iterations, wanted)
    expected = [plain(x, allowed, iterations)[:, wanted] for x in spectrum]
    np.testing.assert_allclose(found, expected, atol=5e-3)
