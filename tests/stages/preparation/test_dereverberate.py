"""WPE against its equations, and the stage on reverberant, short and silent input."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from unbraid.pipeline import InputError, Pipeline
from unbraid.stages.preparation import Dereverberate
from unbraid.stages.preparation.kernels.prediction import FLOOR, late_reverberation

RATE = 8000


def plain_wpe(x, taps, delay, rounds, early_taps):
    """What is subtracted from one bin (channel, time), in float64."""
    x = x.astype(complex)
    past = np.vstack([np.pad(x, ((0, 0), (delay + k, 0)))[:, : x.shape[1]] for k in range(taps)])
    floor, y = FLOOR * np.sum(np.abs(past) ** 2, axis=0) / taps, x
    for number, chosen in enumerate(rounds, 1):
        used = past if number == len(rounds) else past[: early_taps * len(x)]
        weighted = (used / np.maximum(np.sum(np.abs(y) ** 2, axis=0), floor))[:, chosen]
        filters = np.linalg.solve(weighted @ used[:, chosen].conj().T, weighted @ x[:, chosen].conj().T)
        y = x - filters.conj().T @ used
    return x - y


def decibels(error, signal):
    return 10 * np.log10(np.sum(np.abs(error) ** 2) / np.sum(np.abs(signal) ** 2) + 1e-30)


def dereverberated(audio, workers=1, **parameters):
    data = xr.Dataset({"audio": (("channel", "sample"), np.float32(audio))}, attrs={"sample_rate": RATE})
    return Pipeline([Dereverberate(**parameters)]).run(data, workers=workers).load("audio")["audio"].values


@pytest.fixture(scope="module")
def room(make_mixture):
    """One talker at four microphones: with no echo, and with a tail from 50 to 200 ms."""
    direct = make_mixture(1, 4, 8.0).audio
    tails = 0.04 * np.random.default_rng(0).standard_normal((4, 1600)) * np.exp(-np.arange(1600) / 800)
    tails[:, :400] = 0
    return direct, direct + [np.convolve(direct[0], tail)[: direct.shape[1]] for tail in tails]


@given(
    channels=st.sampled_from([1, 2, 3, 5, 8, 9]),
    taps=st.integers(1, 7),
    draft=st.sampled_from([0.4, 1]),
    delay=st.integers(1, 3),
    scale=st.sampled_from([1e-7, 1, 1e6]),
    seed=st.integers(0, 99),
)
def test_the_kernel_follows_the_equations(channels, taps, draft, delay, scale, seed):
    random = np.random.default_rng(seed)
    x = random.standard_normal((channels, 601, 2)) @ [1, 1j] * (0.1 + random.random(601) ** 2)
    x[:, 3:] += 0.7 * x[::-1, :-3]
    rounds = [np.arange(0, 601, 2)] * 2 + [np.arange(601)]
    early_taps = int(np.ceil(draft * taps))
    late = late_reverberation(np.complex64(scale * x), taps, delay, rounds, early_taps) / scale
    assert decibels(late - plain_wpe(x, taps, delay, rounds, early_taps), x) < -60


def test_the_tail_is_removed(room):
    direct, heard = room
    assert decibels(dereverberated(heard) - direct, direct) < decibels(heard - direct, direct) - 6


def test_nothing_is_taken_out_above_the_highest_frequency(room):
    direct, heard = room
    result = dereverberated(heard, highest=3000, draft=0.5)
    direct, heard, result = (np.fft.rfft(each) for each in (direct, heard, result))
    low, high = np.s_[:, : 1000 * 8], np.s_[:, 3100 * 8 :]
    assert decibels((result - heard)[high], heard[high]) < -50
    assert decibels((result - direct)[low], (heard - direct)[low]) < -6


def test_only_a_channel_that_no_other_hears_is_left_alone(room):
    heard = np.pad(room[1][:2], [(0, 0), (0, 16000)])
    audio = np.vstack([heard, np.pad(room[1][0, :16000], (64000, 0))])
    unchanged = (dereverberated(audio, isolation=30) == np.float32(audio)).all(axis=1)
    assert unchanged.tolist() == [False, False, True]


@pytest.mark.parametrize("seconds", [0.5, 1.5, 8])
def test_sound_with_no_echo_is_kept_however_short(make_mixture, seconds):
    audio = make_mixture(3, 4, seconds).audio
    assert decibels(dereverberated(audio) - audio, audio) < -9


@pytest.mark.parametrize("value", [0, 0.25])
def test_a_constant_stretch_stays_and_does_not_poison_the_rest(room, value):
    direct, heard = room
    spoiled = np.insert(heard, [30000] * 16000, value, axis=1)
    result = dereverberated(spoiled)
    np.testing.assert_array_equal(result[:, 30200:45800], np.float32(value))
    rest = np.s_[:, 48000:]
    error = decibels(result[rest] - direct[:, 32000:], direct)
    assert error < decibels((dereverberated(heard) - direct)[:, 32000:], direct) + 1.5


@pytest.mark.parametrize("gains", [[1, 0, 1, 1], [0, 0, 0, 0]])
def test_dead_and_repeated_channels_stay_finite(room, gains):
    audio = room[1][[0, 1, 2, 2], :16000] * np.c_[gains]
    result = dereverberated(audio)
    assert np.isfinite(result).all()
    assert not result[1].any()
    assert result.std() <= audio.std()


def test_blocks_do_not_depend_on_the_pieces(room):
    audio = room[1][:, :50001]
    np.testing.assert_array_equal(*(dereverberated(audio, workers, block=2.5) for workers in (1, 3)))


def test_too_long_a_filter_is_refused(room):
    with pytest.raises(InputError, match="give 204 at most"):
        dereverberated(room[1][[0, 1, 2, 3, 0]], taps=250)
