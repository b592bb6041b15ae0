"""The shared GCC-PHAT, onset weights and noise floor, against their equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from unbraid.stages.numerics.gcc_phat import correlate, find_peaks, phase_transform
from unbraid.stages.numerics.onsets import onset_weights
from unbraid.stages.numerics.steady import noise_floor


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


@pytest.mark.parametrize("first_bin", [1, 5])
def test_the_correlation_is_the_weighted_sum_of_cosines(first_bin):
    cross = noise(np.random.default_rng(0), 2, 3, 20)
    turns = np.outer(first_bin + np.arange(20), np.fft.fftfreq(96))
    expected = (cross @ np.exp(2j * np.pi * turns)).real
    np.testing.assert_allclose(correlate(cross, 96, first_bin), expected, atol=1e-4)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(delay=st.floats(-40, 40), sign=st.sampled_from([1, -1]), reach=st.sampled_from([None, 100]))
def test_a_delay_is_read_alike_from_an_inverted_microphone(delay, sign, reach):
    rng = np.random.default_rng(1)
    sound = noise(rng, 12, 257)
    later = sign * sound * np.exp(-2j * np.pi * np.arange(257) * delay / 512) + 0.7 * noise(rng, 12, 257)
    found = find_peaks(phase_transform(later) * phase_transform(sound).conj(), 1024, reach)
    np.testing.assert_allclose(found.lag / 2, delay, atol=0.15)
    assert (found.height > 0.5 * 257).all()
    assert (found.correlation.max(axis=1) > -found.correlation.min(axis=1)).all()


def test_a_stronger_peak_out_of_reach_is_passed_over():
    waves = np.exp(-2j * np.pi * np.outer([200, -7], np.arange(257)) / 1024)
    cross = ([3, 1] @ waves)[None]
    assert [round(find_peaks(cross, 1024, reach).lag[0]) for reach in (None, 50)] == [200, -7]


def test_a_dead_microphone_gives_no_peak():
    found = find_peaks(phase_transform(np.zeros((3, 33), np.complex64)), 64)
    assert not found.height.any()
    assert np.isfinite(found.lag).all()


@pytest.mark.parametrize("frames", [1, 3, 30])
def test_onset_weights_follow_their_equation(frames):
    rng = np.random.default_rng(2)
    power, floor = rng.exponential(size=(5, frames)).astype(np.float32), rng.uniform(0, 0.3, (5, 1))
    expected = np.zeros(power.shape)
    for f, t in np.ndindex(power.shape):
        if t >= 3:
            old = max(floor[f, 0], power[f, t - 2], power[f, t - 3])
            expected[f, t] = max(1 - 1.5 * old / power[f, t], 0)
    np.testing.assert_allclose(onset_weights(power, (2, 3), floor, margin=1.5), expected, atol=1e-6)
    assert not onset_weights(np.zeros_like(power), (1,)).any()


def test_the_noise_floor_passes_over_silence_and_is_the_same_in_bands():
    power = np.random.default_rng(3).exponential(size=(6, 3000)).astype(np.float32)
    power[:, :1500], power[4, :2400], power[5] = 1e-30, 0, 0
    floor = noise_floor(power)
    np.testing.assert_allclose(floor[:5], -np.log(0.9), rtol=0.4)
    assert floor[5] == 0
    np.testing.assert_array_equal(floor, np.concatenate([noise_floor(row[None]) for row in power]))
