"""Diarization of people who move, share a place, or sit among other sounds."""

import json

import numpy as np
import pytest
import soundfile
from click.testing import CliRunner
from conversations import converse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from unbraid import stages
from unbraid.pipeline import Pipeline
from unbraid.workflows import separate
from unbraid.workflows.cli import main

RATE = 8000
MEASURING = [stages.MeasureVoice(), stages.MeasureArrivals(), stages.FindSeats(), stages.FollowSeats()]


def in_turn(places, length=3.0):
    """Turns of (talker, azimuth) that follow each other, and the seconds that they take."""
    turns = [
        (k, 0.3 + n * (length + 0.4), 0.3 + n * (length + 0.4) + length, at)
        for n, (k, at) in enumerate(places)
    ]
    return turns, turns[-1][2] + 0.3


def diarize(recording, sources=None, described=True):
    measured = Pipeline(MEASURING + [stages.DescribeVoices()] * described)(recording)
    measured = measured if sources else stages.CountTalkers()(measured)
    return stages.JoinSeats(sources=sources or int(measured["source_count"]))(measured)


def error(found, turns):
    """The share of the speech that is missed, added or given to another, if the count is right."""
    time, active = found["time"].values, found["active"].values
    truth = np.zeros((max(turn[0] for turn in turns) + 1, len(time)), bool)
    for talker, start, end, _ in turns:
        truth[talker] |= (time >= start) & (time < end)
    assert len(active) == len(truth)
    wrong = (truth[:, None] != active).sum(axis=2)
    return wrong[linear_sum_assignment(wrong)].sum() / truth.sum()


def with_audio(recording, audio):
    return recording.drop_vars("audio").assign(audio=(("channel", "sample"), np.float32(audio)))


def from_a_place(sound, azimuth):
    """(channel, sample) on the ring of `converse`."""
    leads = 0.1 / 343 * np.cos(np.radians(azimuth) - np.pi / 2 * np.arange(4))
    shifts = np.exp(2j * np.pi * leads[:, None] * np.fft.rfftfreq(len(sound), 1 / RATE))
    return np.fft.irfft(np.fft.rfft(sound) * shifts, len(sound))


@pytest.mark.parametrize(
    "places",
    [
        [(0, 20), (1, 140), (2, 260)] * 2 + [(0, 140), (1, 260), (2, 20)] * 2,
        [(0, 20), (1, 20), (2, 200)] * 3,
        [(0, 20), (1, 200), (0, 50), (1, 200), (0, 80), (1, 200), (0, 35)],
    ],
    ids=["all move on by one seat", "two on one loudspeaker", "one speaks from many places"],
)
def test_voices_tell_who_is_who_where_places_do_not(places):
    turns, seconds = in_turn(places)
    found = diarize(converse(turns, seconds)[0])
    assert error(found, turns) < 0.1


def test_like_voices_that_answer_each_other_are_two_talkers():
    turns, seconds = in_turn([(0, 20), (0, 200)] * 3)
    assert error(diarize(converse(turns, seconds)[0]), [(n % 2, *t[1:]) for n, t in enumerate(turns)]) < 0.1


@pytest.mark.parametrize("gains", [[[1, 0.4], [0.4, 1]], [[1, 0], [0, 1]]], ids=["coincident pair", "call"])
def test_levels_alone_tell_talkers_apart(gains):
    turns, seconds = in_turn([(0, 0), (1, 0)] * 2, length=2)
    recording, voices = converse(turns, seconds, channels=1)
    noise = 1e-4 * np.random.default_rng(0).standard_normal(voices.shape)
    assert error(diarize(with_audio(recording, gains @ voices + noise)), turns) < 0.12


def other_sound(kind, samples):
    time, noise = np.arange(samples) / RATE, np.random.default_rng(1).standard_normal(samples)
    if kind == "fan":
        return 0.01 * noise
    bursts = np.maximum(np.sin(2 * np.pi * time / 2.3) - 0.6, 0)
    phase = 2 * np.pi * np.cumsum(480 * (1 + 0.05 * np.sin(9 * time)) / RATE)
    cry = sum(np.sin(n * phase) / n for n in range(1, 8)) / 3 + 0.03 * noise
    return 0.2 * bursts * (noise * np.sin(20 * time) ** 2 / 2 if kind == "clatter" else cry)


@pytest.mark.parametrize("kind", ["fan", "clatter", "cry"])
def test_what_is_not_speech_is_nobody(kind):
    turns = [(0, 0.5, 4, 20), (1, 7, 10, 140), (0, 13, 16, 20)]
    recording = converse(turns, 17)[0]
    sound = from_a_place(other_sound(kind, recording.sizes["sample"]), 260)
    assert error(diarize(with_audio(recording, recording["audio"].values + sound)), turns) < 0.1
    hiss = 1e-4 * np.random.default_rng(2).standard_normal(sound.shape)
    assert not diarize(with_audio(recording, sound + hiss))["active"].any()


def test_speech_that_comes_from_no_place_is_still_speech():
    turns = [(0, 1, 4, 0)]
    recording, voice = converse(turns, 5, channels=1)
    noise = np.random.default_rng(0).standard_normal((2, voice.shape[1]))
    assert (
        error(diarize(with_audio(recording, [voice[0], 0 * voice[0]] + noise * [[1e-4], [1.0]])), turns)
        < 0.15
    )


def test_whispers_get_turns_where_the_count_is_given_and_are_doubted(make_mixture):
    whispers = make_mixture(sources=2, channels=4, seconds=5).dataset()
    given, counted = diarize(whispers, 2), diarize(whispers)
    assert given["active"].any("time").all()
    assert not counted["active"].any()
    assert given["doubt"].sum() == counted["doubt"].sum() == 1


def test_the_released_list_of_stages_gives_the_same_turns():
    recording = converse(*in_turn([(0, 20), (1, 140)]))[0]
    assert diarize(recording, described=False)["active"].equals(diarize(recording)["active"])


@settings(max_examples=6)
@given(st.floats(-6, 7), st.integers(0, 359))
def test_level_and_bearing_do_not_matter(exponent, azimuth):
    turns, seconds = in_turn([(0, azimuth), (1, azimuth + 120)], length=2)
    recording = converse(turns, seconds)[0]
    with np.errstate(over="raise", invalid="raise"):
        found = diarize(with_audio(recording, recording["audio"].values * 10**exponent))
    assert error(found, turns) < 0.12
    assert 0 <= found["turn_confidence"].min() <= found["turn_confidence"].max() <= 1


def separated(folder, turns, seconds, sources):
    soundfile.write(folder / "talk.wav", converse(turns, seconds)[0]["audio"].values.T, RATE, "FLOAT")
    command = ["separate", str(folder / "talk.wav"), "--method", "meeting", "--out", str(folder / "out")]
    outcome = CliRunner().invoke(main, [*command, "--sources", str(sources)])
    assert outcome.exit_code == 0, outcome.output
    return [json.loads((folder / "out" / name).read_text()) for name in ("result.json", "turns.json")]


def test_too_few_sources_are_warned_of_and_the_remedy_works(tmp_path):
    turns, seconds = in_turn([(0, 20), (1, 140), (2, 260)] * 2)
    result, listed = separated(tmp_path, turns, seconds, 2)
    assert result["quality"] is None
    assert result["diarization_error"] > 0.2
    (warning,) = result["warnings"]
    assert "Two voices may be in one output" in warning
    assert "--sources 3 or auto" in warning
    assert min(turn["confidence"] for turn in listed) < 0.3 < 0.9 < max(turn["confidence"] for turn in listed)

    result, listed = separated(tmp_path, turns, seconds, 3)
    assert result["diarization_error"] < 0.1
    assert not result["warnings"]
    assert min(each["confidence"] for each in (*result["sources"], *listed)) > 0.9


@pytest.mark.parametrize(
    ("file", "talkers"),
    [
        ("people/one_who_walks.flac", 1),
        ("people/two_who_count.flac", 2),
        ("faults/meetings/xy.flac", 2),
        ("faults/meetings/call.flac", 2),
    ],
)
def test_real_recordings_are_counted(shared_data, file, talkers):
    assert separate(shared_data / file, "auto", method="meeting").sizes["source"] == talkers
