"""The live method, on a stream and on a file."""

import itertools
import json
import pickle
from dataclasses import dataclass
from importlib import import_module

import numpy as np
import pytest
import soundfile
from conversations import converse, si_sdr
from hypothesis import given, settings
from hypothesis import strategies as st

from unbraid import stages
from unbraid.pipeline import InputError, Stage
from unbraid.pipeline.planning import Axis, Budget, Layout, make_plan
from unbraid.stages.variables import AUDIO, IMAGES
from unbraid.workflows import Stream, get_method, separate
from unbraid.workflows.cli.pace import Pace
from unbraid.workflows.io.audio import pcm

RATE = 8000
TURNS = [(0, 0.5, 2.5, 20), (1, 2.0, 4.5, 140), (0, 4.0, 6.0, 20)]
RING = [(0.1, 0, 0), (0, 0.1, 0), (-0.1, 0, 0), (0, -0.1, 0)]
FLAGS = ["stream", "--sources", 3, "--rate", RATE, "--format", "f32le"]


def talk(turns=TURNS, seconds=7, **options):
    data, talkers = converse(turns, seconds, **options)
    return data["audio"].values, talkers


def streamed(audio, **options):
    """The outputs (output, sample) and the events."""
    stream = Stream(**{"sources": 3, "channels": len(audio), "sample_rate": RATE} | options)
    first, events = stream.process(audio), stream.events
    return np.concatenate([first, stream.flush()], axis=-1)[:, 0], events + stream.events


def between(signal, start, end):
    return signal[..., round(start * RATE) : round(end * RATE)]


@pytest.fixture(scope="module")
def scene():
    audio, talkers = talk()
    return audio, talkers, *streamed(audio, method="live", microphones=RING)


def test_each_talker_has_one_output_from_their_first_word_and_the_spare_is_silent(scene):
    _, talkers, outputs, _ = scene
    assert min(si_sdr(talkers[k], outputs[k]) for k in (0, 1)) > 10
    for talker, start, _, _ in TURNS:
        assert si_sdr(*(between(each[talker], start, start + 0.15) for each in (talkers, outputs))) > 5
    assert not outputs[2].any() and not between(outputs[1], 0, 1.5).any()


def test_events_bound_the_sound_and_give_its_direction(scene):
    *_, outputs, events = scene
    assert [event["time"] for event in events] == sorted(event["time"] for event in events)
    for output, azimuth in enumerate((20, 140)):
        own, is_open = [event for event in events if event["output"] == output], np.zeros(7 * RATE, bool)
        for event in own:
            is_open[round(event["time"] * RATE) :] = event["active"]
            assert event["talker"] == output and abs(event["azimuth_deg"] - azimuth) < 5
        spoken = sum(end - start for talker, start, end, _ in TURNS if talker == output)
        assert not outputs[output, ~is_open].any() and not own[-1]["active"]
        assert spoken - 0.2 < is_open.sum() / RATE < spoken + 2


@settings(max_examples=4)
@given(cuts=st.lists(st.integers(0, 24000), max_size=30), step=st.sampled_from([100, 1536, 24000]))
def test_block_sizes_change_no_bit_and_the_latency_holds(scene, cuts, step):
    audio, _, outputs, events = scene
    stream = Stream(sources=3, channels=4, sample_rate=RATE, method="live", microphones=RING)
    found, told, lag = [], [], 0
    for block in np.split(audio[:, :24000], sorted([*cuts, *range(0, 24000, step)]), axis=1):
        found.append(stream.process(block)[:, 0])
        told, lag = told + stream.events, lag + block.shape[1] - found[-1].shape[1]
        assert 0 <= lag <= stream.latency <= 0.35 * RATE
    np.testing.assert_array_equal(np.concatenate(found, axis=1), outputs[:, : 24000 - lag])
    assert told and told == events[: len(told)]


@pytest.mark.parametrize("where", ["memory", "store", "cluster"])
def test_a_file_gives_the_samples_of_the_stream_in_its_order(scene, where, tmp_path, request):
    audio = scene[0] * np.where(np.arange(7 * RATE) < 2 * RATE, np.float32(0.1), 1)[None]
    audio = np.ascontiguousarray(audio[:, : 4 * RATE + 77])  # The first to speak is the quieter one.
    options = {} if where == "memory" else {"store": tmp_path / "store"}
    options |= {"client": request.getfixturevalue("cluster")} if where == "cluster" else {"workers": 2}
    found = separate(audio, 3, sample_rate=RATE, method="live", microphones=RING, **options)
    np.testing.assert_array_equal(found["images"].values[:, 0], streamed(audio)[0])
    np.testing.assert_allclose(found["azimuth_deg"], [20, 140, np.nan], atol=5)


@pytest.mark.parametrize(
    ("channels", "rate", "latency"), [(2, 8000, 0.35), (16, 8000, 0.35), (3, 44100, 0.35), (4, 8000, 0.1)]
)
def test_any_array_rate_and_latency(channels, rate, latency):
    audio, talkers = talk(seconds=4, channels=channels, rate=rate)
    outputs, _ = streamed(audio, sample_rate=rate, settings={"live.latency": latency})
    assert min(si_sdr(talkers[k], outputs[k]) for k in (0, 1)) > 5


def test_a_fan_holds_no_output():
    audio, talkers = talk([(0, 2, 5, 20)], 6)
    fan = 0.004 * np.random.default_rng(1).standard_normal(audio.shape[1] + 4).astype(np.float32)
    outputs, _ = streamed(audio + np.array([fan[shift:][: 6 * RATE] for shift in (0, 2, 4, 2)]))
    assert not outputs[1:].any() and not between(outputs, 0, 1.5).any()
    assert si_sdr(talkers[0], outputs[0]) > 10


def spoil(audio, fault):
    """From the first second on."""
    audio, later = audio.copy(), np.s_[RATE:]
    if fault == "silence":
        audio[:, RATE : 2 * RATE] = 0
    elif fault == "clipping":
        audio[:, RATE : 2 * RATE] = np.clip(1000 * audio[:, RATE : 2 * RATE], -1, 1)
    elif fault == "huge":
        audio[:, RATE] = 1e24
    elif fault == "dead":
        audio[2, later] = 0
    elif fault in ("hiss", "roar"):
        level = audio.std() * (1 if fault == "hiss" else 30)
        audio[2, later] = level * np.random.default_rng(0).standard_normal(audio.shape[1] - RATE)
    elif fault == "inverted":
        audio[2] *= -1
    elif fault == "moved":
        audio[:, :RATE] = np.roll(audio[:, :RATE], 2, axis=0)
    return audio


@pytest.mark.filterwarnings("ignore:The stream's channel 2")
@pytest.mark.parametrize(
    "fault", ["silence", "clipping", "huge", "dead", "hiss", "roar", "inverted", "moved"]
)
def test_recovers_from(fault):
    audio, talkers = talk([(0, 0.3, 4, 20), (1, 4, 6, 140), (0, 6, 9, 20), (1, 6.5, 9, 140)], 9)
    outputs, _ = streamed(spoil(audio, fault), sources=2)
    assert np.isfinite(outputs).all()
    talkers, outputs = between(talkers, 7, 9), between(outputs, 7, 9)
    assert max(min(map(si_sdr, talkers, outputs[::way])) for way in (1, -1)) > 8


def test_the_last_microphone_is_passed_on_with_a_warning():
    audio, _ = talk([(0, 0.3, 4, 20)], 4, channels=2)
    audio[0, RATE:] = 0
    with pytest.warns(UserWarning, match="channel 0 is silent"):
        outputs, _ = streamed(audio)
    np.testing.assert_allclose(between(outputs.sum(axis=0), 2, 4), between(audio[1], 2, 4), atol=1e-6)
    with pytest.warns(UserWarning):
        assert "s, channel 0 is silent" in str(separate(audio, 2, sample_rate=RATE, method="live").warnings)


def test_the_state_does_not_grow():
    audio, _ = talk([(k, 0.2 + k, 1.2 + k, 90 * k) for k in range(3)], 3.5, channels=3)
    second = converse([(0, 0, 1, 0)], 1, channels=3)[0]
    flow, sizes = stages.SeparateLive(sources=1).stream(second), []
    for turn in range(10):
        flow.advance({"audio": np.roll(audio, turn, axis=0), "reference_channel": 0})
        sizes.append(len(pickle.dumps(flow)))
    assert max(sizes[5:]) < 1.02 * max(sizes[:5])


@dataclass(frozen=True, kw_only=True)
class Louder(Stage):
    requires, provides, split = (IMAGES,), (IMAGES,), "sample"

    def compute(self, data):
        return self.label(2 * IMAGES.array(data))


def test_a_pipeline_or_a_workflow_file_streams_as_the_name_does(scene, cli, tmp_path):
    audio, _, outputs, _ = scene
    own = get_method("live", 3).insert(Louder(), after="outputs")
    np.testing.assert_array_equal(streamed(audio, method=own)[0], 2 * outputs)
    (tmp_path / "live.toml").write_text(cli("methods", "live", "--toml").stdout)
    np.testing.assert_array_equal(streamed(audio, workflow=tmp_path / "live.toml")[0], outputs)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "meeting"}, "cannot run on a stream"),
        ({"method": "refined"}, "cannot run on a stream"),
        ({"microphones": RING}, "--method live"),
        ({"select": "2-4"}, "no channel 4"),
        ({"channels": 17}, "--select"),
        ({"sources": 17}, "from 1 to 16"),
        ({"settings": {"live.tapz": 2}}, "taps"),
    ],
)
def test_refuses(options, words):
    with pytest.raises(InputError, match=words):
        Stream(**{"sources": 2, "channels": 4, "sample_rate": RATE} | options)


def test_a_day_long_file_needs_little_more_memory_than_an_hour():
    def peak(hours):
        axes = {"channel": Axis(8), "sample": Axis(hours * 3600 * 16000)}
        budget = Budget(10**10, stored=True, keep="models", streams_input=True)
        return make_plan(
            get_method("live", 4), Layout((AUDIO,), axes, {"sample_rate": 16000}), budget
        ).peak_memory

    assert peak(1) <= peak(24) < 10**9


def test_no_noise_is_written(scene):
    with pytest.raises(InputError, match="Drop --noise"):
        separate(scene[0], 2, sample_rate=RATE, method="live", noise=True)


def test_the_command_selects_channels_and_adds_events(scene, cli, tmp_path):
    audio, _, outputs, events = scene
    (log := tmp_path / "events.jsonl").write_text('{"earlier": true}\n')
    (tmp_path / "ring.json").write_text(json.dumps(RING))
    usb = np.concatenate([audio.mean(axis=0, keepdims=True), audio, np.full_like(audio[:1], np.nan)])
    options = "--channels", 6, "--select", "1-4", "--method", "live", "--microphones", tmp_path / "ring.json"
    ran = cli(*FLAGS, *options, "--events", log, input=usb.T.tobytes())
    np.testing.assert_array_equal(pcm.decode(ran.stdout_bytes, "f32le", 3), outputs)
    assert list(map(json.loads, log.read_text().splitlines())) == [{"earlier": True}, *events]
    for bad in (["--events", tmp_path], ["--events", "-"], ["--images"]):
        assert cli(*FLAGS, "--channels", 4, *bad, input=b"").exit_code == 2


def test_the_command_says_when_it_falls_behind(scene, cli, monkeypatch):
    data, clock = scene[0][:, :RATE].T.tobytes(), itertools.count(step=2.0)
    monkeypatch.setattr(import_module("unbraid.workflows.cli.stream"), "monotonic", lambda: next(clock))
    assert "behind real time" in cli(*FLAGS, "--channels", 4, input=data).stderr


def test_pace_names_the_cause_and_does_not_repeat_itself():
    pace = Pace()
    assert not any(pace.note(0.1, 0.5 * (n % 10 == 0), 0) for n in range(100))
    said = list(filter(None, (pace.note(0.1, 0.01, 0.2) for _ in range(60))))
    assert len(said) == 3 and "reads the output" in said[0]
    assert list(filter(None, (pace.note(1, 0.1, 0) for _ in range(20)))) == ["Caught up with the input."]


def test_separate_writes_the_outputs_and_their_directions(scene, cli, tmp_path):
    audio, _, outputs, _ = scene
    soundfile.write(tmp_path / "mix.wav", audio.T, RATE, "FLOAT")
    (tmp_path / "ring.json").write_text(json.dumps(RING))
    options = "--method", "live", "--sources", 3, "--microphones", tmp_path / "ring.json", "--rttm"
    assert cli("separate", tmp_path / "mix.wav", *options, "--out", tmp_path / "out").exit_code == 0
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    written = [soundfile.read(tmp_path / "out" / s["file"], dtype="float32")[0] for s in result["sources"]]
    np.testing.assert_array_equal(written, outputs)
    assert [s["azimuth_deg"] and round(s["azimuth_deg"], -1) for s in result["sources"]] == [20, 140, None]
    assert len((tmp_path / "out" / "speakers.rttm").read_text().splitlines()) == 3 and not result["warnings"]
