"""--sync for devices that drop or insert samples, and for devices at different sample rates."""

import json

import numpy as np
import pytest
import soundfile
import xarray as xr
from scipy.signal import fftconvolve, resample_poly

from unbraid.pipeline import InputError, Pipeline
from unbraid.pipeline.storage import Location
from unbraid.stages.preparation import Synchronise
from unbraid.workflows import separate
from unbraid.workflows.io.audio.reader import AudioFile
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.audio.resampled import at_rate
from unbraid.workflows.separation.preparation import prepare

RATE = 8000


def conversation(order, *, echoes=0.03, bleed=1.0, delays=(40, -24, 8)):
    """Two microphones (2, sample) that hear turns of 3 s. Talkers 0 and 1 are nearest to 0 and 1."""
    random = np.random.default_rng(0)
    samples = 3 * RATE * len(order)
    syllables = np.interp(np.arange(samples), np.arange(0, samples, 800), random.random(samples // 800) ** 3)
    audio = 1e-4 * random.standard_normal((2, samples))
    for talker in set(order):
        voice = (
            0.1 * random.standard_normal(samples) * syllables * np.repeat(np.equal(order, talker), 3 * RATE)
        )
        for channel, delay in enumerate((max(-delays[talker], 0), max(delays[talker], 0))):
            response = echoes * random.standard_normal(2000) * np.exp(-np.arange(2000) / 400)
            response = np.r_[np.zeros(delay), 1, response] / (1 + delay / 100)
            audio[channel] += fftconvolve(voice, response)[:samples] * (1 if channel == talker else bleed)
    return np.float32(audio)


def with_steps(signal, steps):
    """At each time in seconds, so many samples are inserted, or dropped if negative."""
    for time, size in sorted(steps, reverse=True):
        place = round(time * RATE)
        signal = np.r_[signal[:place], np.zeros(max(size, 0)), signal[place + max(-size, 0) :]]
    return signal


@pytest.fixture
def files(tmp_path):
    def write(*devices, rates=(RATE,) * 3):
        paths = [tmp_path / f"{name}.wav" for name in "abc"[: len(devices)]]
        for path, device, rate in zip(paths, devices, rates, strict=False):
            soundfile.write(path, np.transpose(device), rate, "FLOAT")
        return paths

    return write


def prepared(paths, *, sync):
    """The preparation, and the audio that the method would see."""
    opened = Recording.of(paths)
    audio = ("channel", "sample"), np.hstack(list(opened.blocks()))
    data = xr.Dataset({"audio": audio}, attrs={"sample_rate": opened.sample_rate})
    found = prepare(lambda stages: Pipeline(stages).run(data, workers=1), opened, sync=sync, screens=False)
    return found, Pipeline(found.before).run(data, workers=3).load("audio")["audio"].values


def dropouts(found, device=1):
    return [(d["time"], -d["lost_seconds"] * RATE) for d in found.summary["devices"][device]["dropouts"]]


def test_several_dropouts_are_named_and_mended(files):
    audio = conversation([0, 1, 2, 0, 1, 0, 2, 1] * 3)
    steps = [(7.7, -80), (16.1, -2), (25.0, 128), (38.3, -2048), (52.6, -12_000), (65.0, -17)]
    paths = files(audio[0], with_steps(audio[1], steps))
    found, _ = prepared(paths, sync=False)
    [warning] = (each for each in found.warnings if "dropped samples" in each)
    assert "b.wav lost 10 ms at 7.7 s" in warning and "a.wav lost 16 ms" in warning and "--sync" in warning
    assert found.out_of_step
    np.testing.assert_allclose(dropouts(found), steps, atol=0.1)

    found, seen = prepared(paths, sync=True)
    shift = round(found.summary["devices"][1]["offset_seconds"] * RATE)
    expected = np.roll(audio[1], shift if abs(shift) >= 24 else 0)
    np.testing.assert_array_equal(seen[0], audio[0])
    assert np.count_nonzero(seen[1] != expected) < sum(abs(size) for _, size in steps) + 0.7 * RATE


@pytest.mark.parametrize("echoes", [0, 0.03])
@pytest.mark.parametrize("order", [[0, 0, 1, 1], [0, 1, 0, 1, 2, 2], [2, 0, 1]])
def test_a_new_talker_is_no_dropout(files, order, echoes):
    assert not dropouts(prepared(files(*conversation(order, echoes=echoes)), sync=False)[0])


def test_without_echoes_two_talkers_show_a_dropout(files):
    audio = conversation([0, 1] * 4, echoes=0)
    found, _ = prepared(files(audio[0], with_steps(audio[1], [(13, -50)])), sync=False)
    np.testing.assert_allclose(dropouts(found), [(13, -50)], atol=0.1)


def test_without_echoes_one_talker_shows_a_dropout_that_no_path_explains(files):
    audio = conversation([2] * 4, echoes=0)
    found, _ = prepared(files(audio[0], with_steps(audio[1], [(5, -80)])), sync=False)
    np.testing.assert_allclose(dropouts(found), [(5, -80)], atol=0.1)


def test_the_files_of_one_device_are_mended_alike_under_drift(files, make_mixture):
    audio = make_mixture(3, 3, 16.0).audio
    fast = resample_poly(audio[1:], 10_001, 10_000, axis=1)
    found, _ = prepared(files(audio[0], *(with_steps(row, [(9, -300)]) for row in fast)), sync=True)
    [sync] = (stage for stage in found.before if isinstance(stage, Synchronise))
    assert sync.steps[1] == sync.steps[2] and sync.clocks[1] == sync.clocks[2]
    assert sync.clocks[1][1] == pytest.approx(1e-4, abs=3e-6)
    np.testing.assert_allclose(dropouts(found), [(9, -300)], atol=0.1)


def test_close_microphones_are_set_between_their_wearers_delays(files):
    audio = conversation([0, 1] * 3, bleed=0.1, delays=(48, -48))
    found, seen = prepared(files(audio[0], audio[1, 4000:]), sync=True)
    assert found.summary["devices"][1]["offset_seconds"] == pytest.approx(0.5, abs=1e-4)
    np.testing.assert_array_equal(seen[1, 8000:], audio[1, 8000:])


def test_mending_does_not_depend_on_the_pieces():
    audio = np.float32(np.random.default_rng(0).standard_normal((2, 200_000)))
    data = xr.Dataset({"audio": (("channel", "sample"), audio)}, attrs={"sample_rate": RATE})
    steps = (), ((50_000, -30_000), (120_000, 7))
    stage = Synchronise(clocks=((0, 0), (5, 0)), samples=200_000, steps=steps)
    expected = np.r_[audio[1, 5:50_005], np.zeros(30_000), audio[1, 50_005:90_005], audio[1, 90_012:170_012]]
    for workers in (1, 5):
        np.testing.assert_array_equal(
            Pipeline([stage]).run(data, workers=workers).load("audio").audio[1], expected
        )


@pytest.mark.parametrize(("own", "wanted"), [(44_100, 16_000), (8000, 48_000), (48_000, 44_100)])
def test_a_resampled_file_keeps_its_time_wherever_it_is_read(files, own, wanted):
    def tones(rate):
        time = np.arange(3 * rate) / rate
        return np.sin(2 * np.pi * np.outer([440, 3500], time)) * np.sin(np.pi * time / 3) ** 2

    file = at_rate(AudioFile.probe(Location.of(*files(tones(own), rates=[own]))), wanted)
    whole = file.read()
    np.testing.assert_allclose(whole, tones(wanted), atol=1e-3)
    np.testing.assert_array_equal(np.hstack(list(file.blocks(999, 12_345, 40_001))), whole[:, 12_345:40_001])


def test_another_rate_and_a_dropout_through_the_command(cli, files, make_mixture, tmp_path):
    mixture = make_mixture(3, 4, 8.0)
    other = np.array([with_steps(row, [(5, -160)]) for row in mixture.audio[2:]])
    paths = files(mixture.audio[:2], resample_poly(other, 441, 160, axis=1), rates=(RATE, 22_050))
    with pytest.raises(InputError, match=r"b\.wav has a sample rate of 22050 Hz.*use --sync"):
        separate(paths, 3)
    said = cli("separate", *paths, "--sources", 3, "--method", "binwise", "--sync", "--out", tmp_path / "out")
    assert said.exit_code == 0 and "lost 20 ms at 5.0 s" in said.stderr
    summary = json.loads((tmp_path / "out/result.json").read_text())
    assert [device["sample_rate"] for device in summary["preparation"]["devices"]] == [RATE, 22_050]
    written = np.array([soundfile.read(path)[0].T for path in sorted(tmp_path.glob("out/source_*"))])
    one_clock = separate(mixture.audio, 3, sample_rate=RATE, method="binwise").images.values

    def sdr(estimates):
        errors = np.sum((mixture.images[:, None, 0] - estimates[None, :, 0]) ** 2, axis=-1).min(axis=1)
        return np.mean(10 * np.log10(np.sum(mixture.images[:, 0] ** 2, axis=-1) / errors))

    assert sdr(written) > sdr(one_clock) - 1
