"""Screening does no harm to close microphones, and still finds their plain faults."""

import numpy as np
import pytest
from conversations import converse, wear
from screened import findings, prepared

RATE = 8000
TURNS = [(0, 0.3, 3.2), (1, 1.5, 1.9), (1, 3.0, 5.0), (2, 5.3, 7.0), (0, 7.0, 8.0), (1, 7.0, 8.0)]
NOISE = np.random.default_rng(3).standard_normal(9 * RATE)


@pytest.mark.parametrize("bleed", [-5, -15, -30, -60, -np.inf])
@pytest.mark.parametrize("channels", [3, 4], ids=["all speak", "one listens"])
def test_wearers_are_healthy_at_any_bleed(bleed, channels):
    audio, _ = wear(TURNS, 9, channels, bleed)
    assert findings(audio * np.float32([1, 0.2, 2, 0.5])[:channels, None]) == []


@pytest.mark.parametrize("bleed", [-10, -30, -60])
def test_a_monologue_with_one_back_channel_is_healthy(bleed):
    assert findings(wear([(0, 0.3, 8.5), (1, 4.0, 4.3)], 9, 2, bleed)[0]) == []


def test_listeners_with_the_very_same_bleed_are_no_copies():
    own = wear(TURNS, 9, 3, -np.inf, noise=0)[1]
    assert findings(np.float32(np.where(np.eye(3), 1, 0.01)) @ own) == []


def test_a_call_with_digital_silence_between_turns_is_healthy():
    assert findings(wear(TURNS, 9, 3, -np.inf, noise=0)[0]) == []


def test_a_listener_who_hears_nothing_is_warned_of_and_left_alone():
    audio, _ = wear([(0, 0.3, 8.5)], 9, 3, -np.inf)
    found, seen = prepared(audio)
    assert findings(audio) == [(1, "hiss", "none"), (2, "hiss", "none")]
    assert "left as it is" in found.warnings[0]
    np.testing.assert_array_equal(seen, audio)


def test_faults_of_close_microphones_are_found_and_only_the_sure_ones_treated():
    audio, _ = wear(TURNS, 9, 4, -20)
    for values, kind in ((0, "silent"), (0.1 * NOISE, "static"), (audio[:3].sum(axis=0), "processed")):
        spoiled = np.vstack([audio[:3], np.broadcast_to(values, audio.shape[1])])
        assert findings(spoiled) == [(3, kind, "left out")]
        assert "screen.enabled=false" in prepared(spoiled)[0].warnings[0]
    for values, kind in ((0 * NOISE, "silent"), (0.1 * NOISE, "static")):
        spoiled = audio.copy()
        spoiled[0, 6 * RATE :] = values[6 * RATE :]
        assert findings(spoiled) == [(0, kind, "none")]


def test_a_loud_incoherent_channel_is_found_beside_a_low_one_in_four_seconds():
    audio = converse([(0, 0.5, 3.5, 40)], 4, channels=6)[0]["audio"].values
    gusts = np.interp(np.arange(4 * RATE), np.arange(0, 4 * RATE, 800), NOISE[:40] ** 2)
    audio[0] += 0.3 * gusts * np.convolve(NOISE, np.hanning(9) / 2, "same")[: 4 * RATE]
    audio[1] *= 0.1
    assert [(channel, action) for channel, _, action in findings(audio)] == [(0, "left out")]


def test_real_headsets_calls_and_coincident_pairs_are_healthy(shared_data):
    others = [shared_data / f"faults/meetings/{name}.flac" for name in ("call", "xy", "own_microphones")]
    for path in [*shared_data.glob("people/headsets/*.flac"), *others]:
        assert findings(path, 16000) == [], path
