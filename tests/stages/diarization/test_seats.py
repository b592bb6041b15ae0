"""Arrivals and the seats that they come from."""

import numpy as np
from conversations import converse

from unbraid.stages.diarization.find_seats import MeasureArrivals
from unbraid.stages.diarization.kernels.arrivals import pairs_of
from unbraid.stages.diarization.kernels.seats import find_seats


def leads(azimuth, channels=4):
    """(..., pair), on the ring of `converse`."""
    each = 0.1 / 343 * np.cos(np.radians(azimuth)[..., None] - 2 * np.pi * np.arange(channels) / channels)
    first, second = pairs_of(channels).T
    return each[..., second] - each[..., first]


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
    _, seats = find_seats(delays.T.astype(np.float32), np.full(talkers.size, 15.0), 0.1, 48)
    assert seats.max() + 1 == len(set(zip(seats[~stray], talkers[~stray], strict=True))) == 16
    assert np.all(seats[stray] == -1)
