"""A user's own speaker embedding in place of ours: the samples that it is given, and the example."""

import json
import runpy
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import soundfile
from conversations import converse, si_sdr

from unbraid import stages
from unbraid.pipeline import Pipeline
from unbraid.pipeline.storage import Location
from unbraid.workflows import get_method, open_run
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.methods.recipe import Recipe
from unbraid.workflows.separation.job import Job, Resources

# Two talkers share a loudspeaker, so only their voices tell them apart.
SHARED = [(k, 0.3 + 3.4 * n, 3.3 + 3.4 * n, at) for n, (k, at) in enumerate([(0, 20), (1, 20), (2, 200)] * 3)]
SECONDS = 31.0


@pytest.fixture(scope="module")
def example(repository):
    return runpy.run_path(str(repository / "examples/own_voices.py"))


@pytest.mark.parametrize("rate", [8000, 44_100])
def test_the_streams_hold_each_seats_own_sound_in_step(rate):
    recording, alone = converse([(0, 0.2, 9.9, 20), (1, 3.0, 8.0, 140)], 10.01, rate=rate)
    follow = stages.FollowSeats(audio=True, window_length=5.0)
    found = Pipeline([stages.MeasureArrivals(), stages.FindSeats(), follow])(recording)
    streams = found["stream_audio"].transpose("stream", "time", "offset").values
    seats, hop = found["stream_seat"].transpose("stream", "time").values, streams.shape[2]
    assert 0 <= streams[0].size - recording.sizes["sample"] < hop
    window = follow.grain(recording) * hop
    assert 3.5 * rate < window < 7.5 * rate, "The seam must lie where both speak."

    # The beams imitate the microphone at which a talker is loudest, and converse gives microphone 0.
    hertz = np.fft.rfftfreq(alone.shape[1], 1 / rate)
    for voice, azimuth, start in zip(alone, (20, 140), (1.0, 4.0), strict=True):
        leads = 0.1 / 343 * np.cos(np.radians(azimuth) - np.pi / 2 * np.arange(4))
        shifts = np.exp(2j * np.pi * (leads - leads[0])[:, None] * hertz) * (hertz < 7000)
        images = np.fft.irfft(np.fft.rfft(voice) * shifts, len(voice))
        seat = seats[:, round(start * rate / hop)]
        seat = seat[0] if start == 1.0 else seat[seat != seats[0, round(rate / hop)]][0]
        heard = (streams * (seats == seat)[..., None]).sum(axis=0).ravel()
        for span in (slice(window - rate // 2, window), slice(window, window + rate // 2)):
            mixture = recording["audio"].values[0, span]
            found = max(si_sdr(image[span], heard[span]) for image in images)
            assert found > max(si_sdr(voice[span], mixture), 0) + 2
        if start == 1.0:  # Alone, in the last window.
            span = slice(round(8.5 * rate), round(9.8 * rate))
            assert max(si_sdr(image[span], heard[span]) for image in images) > 13


def test_the_embedding_decides_who_is_who(example):
    @dataclass(frozen=True, kw_only=True)
    class Deaf(example["EmbedVoices"]):
        def embed(self, samples, rate):
            return np.random.default_rng(0).standard_normal((len(samples), example["FEATURES"]))

    measuring = stages.MeasureVoice(), stages.MeasureArrivals(), stages.FindSeats()
    followed = Pipeline([*measuring, stages.FollowSeats(audio=True)])(converse(SHARED, SECONDS)[0])
    counts = [
        int(Pipeline([describe, stages.CountTalkers()])(followed)["source_count"])
        for describe in (example["EmbedVoices"](), Deaf())
    ]
    assert counts == [3, 2]


def test_memory_does_not_grow_with_the_samples_of_a_long_meeting(example):
    def peak(hours, *own):
        method = get_method("meeting", 4)
        for stage in own:
            method = method.swap(stage.name, stage)
        recording = Recording("", 48_000, hours * 3600 * 48_000, tuple(range(4)))
        resources = Resources(keep="models", memory_limit=2 * 10**9)
        return Job(recording, Recipe.of(method=method), 4, Location.of("unused"), resources).plan.peak_memory

    own = stages.FollowSeats(audio=True), example["EmbedVoices"]()
    assert peak(3, *own) < peak(3) + 200e6  # The streams alone are 4 GB.


def test_the_example_runs_from_a_workflow_file(cli, repository, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(repository / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    soundfile.write("meeting.wav", converse(SHARED, SECONDS)[0]["audio"].values.T, 8000, "FLOAT")
    workflow = cli("methods", "meeting", "--toml").stdout.replace("audio = false", "audio = true")
    (tmp_path / "mine.toml").write_text(workflow.replace("DescribeVoices", "examples.own_voices:EmbedVoices"))
    options = "--workflow", "mine.toml", "--sources", "auto", "--keep", "models", "--workers", 1
    done = cli("separate", "meeting.wav", *options, "--out", "out")
    assert done.exit_code == 0, done.stderr

    speakers = [turn["speaker"] for turn in json.loads((tmp_path / "out/turns.json").read_text())]
    assert len(set(speakers)) == 3 and speakers == speakers[:3] * 3
    run = open_run("out")
    assert run["describe"].sizes["feature"] == 24 and "voices" in run.pictures("describe")
