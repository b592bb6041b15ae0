import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from unbraid.stages.counting.kernels.gains import Gains, onset_gains
from unbraid.stages.counting.kernels.level_places import find_level_places
from unbraid.stages.counting.kernels.onsets import SIDE, Onsets, microphone_pairs, onset_delays, weigh_onsets
from unbraid.stages.counting.kernels.places import find_places
from unbraid.stages.counting.kernels.support import chance_support

STEP = 31.25


@given(st.floats(-8e-4, 8e-4), st.sampled_from([1, -1]))
def test_the_delay_of_a_plane_wave_is_recovered_with_either_polarity(lead, polarity):
    signal = np.random.default_rng(0).standard_normal((257, 5, 2)) @ [1, 1j]
    turn = polarity * np.exp(2j * np.pi * STEP * np.arange(257) * lead)[:, None]
    spectrum = np.stack([signal, signal * turn], axis=1).astype(np.complex64)
    delay, error, strength, *_ = onset_delays(spectrum, np.ones((257, 5), "f4"), STEP)
    np.testing.assert_allclose(delay, lead, atol=2e-6)
    assert error.max() < 2e-6 and strength.min() > 0.9


def test_unrelated_channels_have_no_strength_and_a_dead_one_no_error():
    spectrum = (np.random.default_rng(0).standard_normal((257, 3, 50, 2)) @ [1, 1j]).astype(np.complex64)
    spectrum[:, 2] = 0
    _, error, strength, *_ = onset_delays(spectrum, np.ones((257, 50), "f4"), STEP)
    assert strength.max() < 0.01
    assert error.any(axis=1).tolist() == [2 not in pair for pair in microphone_pairs(3)]


def test_only_new_sound_has_weight():
    spectrum = np.full((257, 2, 100), 1e-3, np.complex64)
    spectrum[..., 40:] = 1
    assert np.flatnonzero(weigh_onsets(spectrum, STEP)[0].sum(axis=0)).tolist() == [40, 41]


def test_the_correlation_is_that_of_the_equation():
    random = np.random.default_rng(0)
    spectrum = (random.standard_normal((257, 2, 4, 2)) @ [1, 1j]).astype(np.complex64)
    spectrum[:, 1] += spectrum[:, 0]
    weights = random.uniform(size=(257, 4)).astype("f4")
    weights[0] = 0
    found = onset_delays(spectrum, weights, STEP)
    lags = (np.round(found.delay[0] * 32000) + np.arange(-SIDE, SIDE + 1)[:, None]) / 32000
    turned = np.angle(spectrum[:, 1] / spectrum[:, 0])[:, None] - np.multiply.outer(
        2 * np.pi * STEP * np.arange(257), lags
    )
    plain = np.einsum("ft,flt->lt", weights, np.cos(turned))
    np.testing.assert_allclose(found.correlation[0] / 127, plain / plain[SIDE], atol=0.02)


def test_the_swells_of_steady_noise_are_no_onsets():
    spectrum = (np.random.default_rng(0).standard_normal((257, 1, 200, 2)) @ [1, 1j]).astype(np.complex64)
    spectrum[..., 100] *= 10
    over_noise = weigh_onsets(spectrum.repeat(2, axis=1), STEP)[1]
    assert over_noise[100] == 1 and np.median(over_noise) == 0


def places_of(time, delay, strength=0.5, lobe=None, **changes):
    """The count, delays and owners for onsets 3 µs off `delay` (pair, onset), with a side lobe at `lobe`."""
    delay = delay + np.random.default_rng(0).normal(0, 3e-6, delay.shape)
    correlation = np.zeros((len(delay), 2 * SIDE + 1, len(time)), np.int8)
    if lobe is not None:
        correlation[:, SIDE + lobe - 2 : SIDE + lobe + 3] = 125
    ones = np.ones(delay.shape)
    onsets = Onsets(delay, 3e-6 * ones, strength * ones[0], correlation, 100 * ones)
    options = {"tolerance": 5e-6, "sway": 0.22, "share": 0.02} | changes
    support, centres, owner = find_places(time, onsets, 5, **options)
    return np.count_nonzero(support > chance_support(len(time))), centres, owner


def on_a_ring(degrees):
    """(pair, ...): the delays across a ring of 20 cm."""
    return 5.8e-4 * np.cos(np.radians(np.subtract.outer([0, 60, 120], degrees)))


def test_places_are_recovered_in_order_of_support():
    true = np.repeat([0, 1, 2], [200, 60, 20])
    count, centres, owner = places_of(np.arange(280) / 32, on_a_ring([0, 40, 200])[:, true])
    assert count == 3 and np.array_equal(owner, true)
    assert centres[:, :3] == pytest.approx(on_a_ring([0, 40, 200]), abs=1e-5)


@pytest.mark.parametrize("leans", [False, True])
def test_a_talker_who_sways_or_leans_is_one_place(leans):
    time = np.arange(1920) / 32
    degrees = 5 * (np.sign(np.sin(time)) if leans else np.sin(time)) + 30 * (time > 30)
    assert places_of(time, on_a_ring(degrees))[0] == 2
    assert places_of(time, on_a_ring(degrees), sway=0)[0] > 3


def test_a_trail_is_one_place_though_the_size_of_the_array_is_not_seen():
    time = np.arange(1920) / 32
    assert places_of(time, 4e-5 * np.abs(time[None] % 4 - 2))[0] == 1


def test_a_side_lobe_is_no_place():
    time = np.arange(640) / 32
    delay = on_a_ring(0 * time) - 5 / 32000 * (time > 15)
    assert (places_of(time, delay)[0], places_of(time, delay, lobe=5)[0]) == (2, 1)


@pytest.mark.parametrize(("second_peak", "count"), [(0, 2), (55, 1)])
def test_a_weak_place_is_an_echo_if_it_shows_in_all_of_a_strong_ones_onsets(second_peak, count):
    weak, ones = np.arange(640) % 160 < 20, np.ones((1, 640))
    correlation = np.zeros((1, 2 * SIDE + 1, 640), np.int8)
    correlation[0, SIDE] = 127
    correlation[0, SIDE + np.where(weak, -9, 9), np.arange(640)] = second_peak
    onsets = Onsets((2e-4 + 9 / 32000 * weak) * ones, 3e-6 * ones, 0.5 * ones[0], correlation, 100 * ones)
    found = find_places(np.arange(640) / 32, onsets, 5, tolerance=5e-6, sway=0.22, share=0.02)
    assert np.count_nonzero(found.support > chance_support(640)) == count


def test_in_an_hour_five_seconds_of_talk_count_but_not_more_of_echo_or_a_knock():
    time = np.arange(3600 * 8) / 8 + np.tile([0, -0.1], 3600 * 4)  # In twos, like a syllable's frames.
    degrees, strength = np.zeros(len(time)), np.full(len(time), 0.5)
    degrees[1::100], strength[1::100] = 90, 0.2
    degrees[8000:8002], strength[8000:8002] = 180, 1
    assert places_of(time, on_a_ring(degrees), strength)[0] == 1
    degrees[20000:20040] = 270
    count, centres, _ = places_of(time, on_a_ring(degrees), strength)
    assert count == 2 and centres[:, 1] == pytest.approx(on_a_ring(270), abs=1e-5)


def panned(degrees):
    """(2, ...): the gains of a source at that angle, where 0 is all left and 90 all right."""
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


@given(st.floats(-90, 90))
def test_an_onset_has_the_gains_of_the_source_that_holds_most_bins(degrees):
    signal = np.random.default_rng(0).standard_normal((257, 1, 3, 2)) @ [1, 1j]
    gains = panned(degrees + 40 * (np.arange(257) % 3 == 0)).T[..., None]
    found = onset_gains((signal * gains).astype(np.complex64), np.ones((257, 3), "f4"), STEP)
    np.testing.assert_allclose(np.abs(panned(degrees) @ found.gain), 1, atol=1e-5)
    np.testing.assert_allclose(found.strength, 2 / 3, atol=0.01)


def test_spaced_microphones_give_no_gains():
    turned = np.exp(2j * np.pi * STEP * np.outer(np.arange(257), [0, 3e-4]))[..., None]
    assert onset_gains(turned.astype(np.complex64), np.ones((257, 1), "f4"), STEP).strength < 0.1


@pytest.mark.parametrize(("hertz", "count"), [([3000, 3000], 2), ([1000, 5000], 1)])
def test_two_levels_are_one_talker_if_each_has_frequencies_of_its_own(hertz, count):
    random, which = np.random.default_rng(0), np.arange(320) // 16 % 2
    gains = panned(30 + 20 * which + random.normal(0, 2, 320))
    onsets = Gains(gains, np.full(320, 0.5), np.take(hertz, which) * random.uniform(0.8, 1.2, 320))
    found = find_level_places(np.arange(320) / 32, onsets, np.zeros((1, 320)), 5, 0.02)
    assert np.count_nonzero(found.support > chance_support(320)) == count
