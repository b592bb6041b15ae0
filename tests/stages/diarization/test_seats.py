"""Arrivals and the seats that they come from."""

import numpy as np
import pytest
from conversations import converse

from unbraid.stages.diarization.find_seats import MeasureArrivals
from unbraid.stages.diarization.kernels.arrivals import pairs_of
from unbraid.stages.diarization.kernels.seats import find_seats


def leads(azimuth, channels=4):
    """(..., pair), on the ring of `converse`."""
    each = 0.1 / 343 * np.cos(np.radians(azimuth)[..., None] - 2 * np.pi * np.arange(channels) / channels)
    first, second = pairs_of(channels).T
    return each[..., second] - each[..., first]


def seats_of(delays):
    """From delays (moment, pair) that are all clear, and equal levels."""
    levels = np.full((4, len(delays)), 0.5)
    return find_seats(delays.T.astype(np.float32), levels, np.full(len(delays), 15.0), 0.1, 48)


def test_distances_do_not_depend_on_who_speaks_most():
    delays = np.array([[0.0], [3e-4], [-3e-4]])  # The first faces a pair of microphones.
    even, dominated = (seats_of(np.repeat(delays, n, axis=0)) for n in ([32, 31, 30], [80, 11, 10]))
    np.testing.assert_allclose(dominated.distances, even.distances)


def test_a_walker_is_followed_from_seat_to_seat_but_an_answer_is_not():
    walk = seats_of(leads(np.concatenate([[20] * 30, np.arange(20, 120, 9), [120] * 20])))
    assert np.all(walk.of_arrival >= 0)
    assert set(walk.walked_from) == {-1, 0}
    assert np.all(seats_of(leads(np.repeat([20, 120], 30))).walked_from == -1)


@pytest.mark.parametrize("inverted", range(4))
def test_an_inverted_microphone_changes_no_delay(inverted):
    recording = converse([(0, 0.5, 3, 70)], 3)[0]
    recording["audio"][inverted] *= -1
    found = MeasureArrivals()(recording)
    clear = (found["arrival_strength"].values > 6) & (found["moment"].values > 0.6)
    assert clear.sum() > 15
    assert np.abs(found["arrival_delay"].values.T[clear] - leads(70)).max() < 2e-5


def test_arrivals_have_the_true_delays_and_noise_has_none():
    found = MeasureArrivals()(converse([(0, 2, 5, 70)], 6)[0])
    strength, moment = found["arrival_strength"].values, found["moment"].values
    speech = (moment > 2.1) & (moment < 4.8)
    assert strength[speech].min() > 6 > strength[moment < 1.7].max()
    assert np.abs(found["arrival_delay"].values.T[speech] - leads(70)).max() < 1e-5


def test_sixteen_talkers_in_an_hour_with_a_rare_one_and_stray_arrivals():
    random = np.random.default_rng(0)
    talkers = random.permutation(np.append(random.integers(15, size=20_000), [15] * 40))
    delays = leads(22.5 * talkers + random.normal(0, 1.5, talkers.size))
    stray = random.random(talkers.size) < 0.03
    delays[stray] = random.uniform(-2e-3, 2e-3, delays[stray].shape)
    seats = seats_of(delays).of_arrival
    assert seats.max() + 1 == len(set(zip(seats[~stray], talkers[~stray], strict=True))) == 16
    assert np.all(seats[stray] == -1)
