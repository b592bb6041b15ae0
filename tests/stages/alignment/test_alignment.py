"""Alignment, assignment and masks, against plain NumPy and SciPy."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from unbraid.stages import AlignByActivity
from unbraid.stages.alignment.kernels.alignment import (
    align_to_centroids,
    align_to_neighbours,
    alignment_confidence,
    standardise,
    sum_pairs,
)
from unbraid.stages.numerics.assignment import assign_all, identity_orders
from unbraid.stages.numerics.masking import winners


def shuffled_activity(sources, *, bins=60, frames=200, noise=0.5):
    """Sequences, and the order that would align them."""
    random = np.random.default_rng(sources)
    activity = random.random((sources, frames)) + noise * random.standard_normal((bins, sources, frames))
    shuffles = random.permuted(identity_orders(bins, sources), axis=1)
    shuffled = np.take_along_axis(activity, shuffles[:, :, None], axis=1).astype(np.float32)
    return standardise(shuffled), np.argsort(shuffles).astype(np.int8)


def aligned_share(order, truth):
    """The share of bins that agree on which true source is which."""
    found = np.take_along_axis(np.argsort(truth), order, axis=1)
    return np.unique(found, axis=0, return_counts=True)[1].max() / len(order)


def plain_standardise(x):
    x = x - x.mean(axis=-1, keepdims=True, dtype=np.float64)
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def best_order(references, sequences):
    return linear_sum_assignment(references @ sequences.T, maximize=True)[1]


@given(size=st.integers(1, 8), seed=st.integers(0, 99), levels=st.sampled_from([2, 1000]))
def test_the_assignment_is_the_best_and_then_stays(size, seed, levels):
    scores = np.random.default_rng(seed).integers(-levels, levels, (5, size, size)) / levels
    orders = identity_orders(5, size)
    assign_all(scores, orders)
    for score, order in zip(scores, orders, strict=True):
        assert sorted(order) == list(range(size))
        best = score[linear_sum_assignment(score, maximize=True)].sum()
        assert score[range(size), order].sum() == pytest.approx(best)
    assert assign_all(scores, orders) == 0


def test_sequences_are_standardised_and_constant_ones_are_zero():
    activity = np.random.default_rng(0).random((4, 3, 101), np.float32)
    np.testing.assert_allclose(standardise(activity), plain_standardise(activity), atol=1e-6)
    assert not standardise(np.full((1, 2, 101), 1 / 3, np.float32)).any()


def test_one_centroid_follows_the_equations():
    sequences, _ = shuffled_activity(3, noise=1.5)
    expected = identity_orders(60, 3)
    for _ in range(30):
        centroids = plain_standardise(np.take_along_axis(sequences, expected[:, :, None], 1).sum(axis=0))
        expected = np.array([best_order(centroids, rows) for rows in sequences])
    order = identity_orders(60, 3)
    align_to_centroids(sequences, order, 1)
    np.testing.assert_array_equal(order, expected)


def test_local_refinement_ends_where_no_bin_can_gain():
    sequences, _ = shuffled_activity(3, noise=1.0)
    order = identity_orders(60, 3)
    align_to_neighbours(sequences, order)
    aligned = np.take_along_axis(sequences, order[:, :, None], 1).astype(np.float64)
    for f in range(60):
        related = [
            g for g in range(60) if g != f and min(abs(g - f) - 2, abs(g - 2 * f), abs(f - 2 * g)) <= 1
        ]
        np.testing.assert_array_equal(order[f], best_order(aligned[related].sum(axis=0), sequences[f]))


@pytest.mark.parametrize("sources", [2, 3, 5])
def test_known_permutations_are_recovered(sources):
    sequences, truth = shuffled_activity(sources)
    order = identity_orders(60, sources)
    before = alignment_confidence(sequences, order).mean()
    align_to_centroids(sequences, order, 1)
    assert aligned_share(order, truth) == 1
    assert alignment_confidence(sequences, order).mean() > 2 * before


def test_several_centroids_hold_where_one_cannot():
    """In the top third, each source moves a little like the other one does below."""
    random = np.random.default_rng(0)
    low, own = random.standard_normal((2, 2, 400))
    activity = np.repeat([low, low, low[::-1] + own], 20, axis=0) + 0.3 * random.standard_normal((60, 2, 400))
    sequences, truth = standardise(activity.astype(np.float32)), identity_orders(60, 2)
    shares = []
    for centroids in (1, 3):
        order = truth.copy()
        order[44::5] = [1, 0]
        align_to_centroids(sequences, order, centroids)
        shares.append(aligned_share(order, truth))
    assert shares[0] < shares[1]


def test_each_point_has_one_winner_even_in_a_tie():
    posterior = np.random.default_rng(0).integers(0, 3, (5, 4, 37)).astype(np.float32)
    np.testing.assert_array_equal(winners(posterior), np.eye(4)[posterior.argmax(axis=1)].swapaxes(1, 2))


def test_frames_are_summed_in_pairs():
    activity = np.random.default_rng(0).random((4, 3, 41), np.float32)
    np.testing.assert_array_equal(sum_pairs(activity), activity[..., :40:2] + activity[..., 1::2])


@pytest.mark.parametrize("located", [True, False])
def test_activity_swaps_no_whole_band_of_talkers_who_were_located(located):
    first = np.random.default_rng(0).uniform(size=(200, 1)).astype("f4").repeat(96, axis=1)
    first[:, 48:] = 1 - first[:, 48:]
    data = xr.Dataset(
        {"posterior": (("component", "time", "frequency"), [first, 1 - first]), "located": located},
        {"frequency": 31.25 * np.arange(96)},
    )
    stage = AlignByActivity(rough=False, seams=True, informed=True)
    order = stage.compute(data)["permutation"].values
    assert (order[0, 5] == order[0, 90]) == located
