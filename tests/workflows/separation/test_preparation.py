"""Channel screening, --sync and --dereverb, from the input to the outputs."""

import json
import warnings

import numpy as np
import pytest
import soundfile
import xarray as xr
from screened import findings, prepared

from unbraid.pipeline import InputError
from unbraid.stages import Dereverberate
from unbraid.workflows import separate

RATE = 8000
SAMPLES = 6 * RATE
QUICK = {"method": "binwise", "sample_rate": RATE}
NOISE = np.random.default_rng(1).standard_normal(SAMPLES)
TIME = np.arange(SAMPLES) / RATE


@pytest.fixture(scope="module")
def talk(make_mixture):
    """Three talkers at four microphones, each of which has a little noise of its own."""
    images = make_mixture(3, 4, 6.0).images
    return images, np.float32(
        images.sum(axis=0) + 3e-4 * np.random.default_rng(0).standard_normal((4, SAMPLES))
    )


def spoiled(audio, channel, values, during=slice(None)):
    result = audio.copy()
    result[channel, during] = np.broadcast_to(values, audio.shape[1])[during]
    return result


def separated(recording, sources=3, **options):
    """The result, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = separate(recording, sources, **QUICK | options)
    return result, " ".join(str(warning.message) for warning in caught)


def sdr(images, result):
    """Of the worst talker, at channel 0."""
    errors = np.sum((images[:, None, 0] - result["images"].values[None, :, 0]) ** 2, axis=-1).min(axis=1)
    return np.min(10 * np.log10(np.sum(images[:, 0] ** 2, axis=-1) / errors))


def files(folder, *devices):
    paths = [folder / f"{name}.wav" for name in "abcd"[: len(devices)]]
    for path, device in zip(paths, devices, strict=True):
        soundfile.write(path, np.transpose(device), RATE, "FLOAT")
    return paths


def on_another_clock(audio, offset, ppm):
    """As recorded by a device that starts `offset` seconds later, and is `ppm` fast."""
    fine = np.fft.irfft(np.fft.rfft(audio), 32 * audio.shape[1]) * 32
    times = np.arange(offset * RATE, audio.shape[1], 1 / (1 + ppm * 1e-6))
    return np.array([np.interp(32 * times, np.arange(len(row)), row) for row in fine])


@pytest.mark.parametrize(
    ("sources", "channels", "seconds", "rate"),
    [
        (1, 2, 3, 8000),
        (1, 4, 3, 16000),
        (2, 3, 3, 8000),
        (3, 8, 2, 44100),
        (4, 32, 3, 8000),
        (2, 3, 0.5, 8000),
    ],
)
def test_healthy_channels_of_unequal_gain_are_left_alone(make_mixture, sources, channels, seconds, rate):
    audio = (
        make_mixture(sources, channels, seconds, rate).audio
        * np.float32(np.geomspace(1, 0.03, channels))[:, None]
    )
    audio = np.insert(audio, [len(audio.T) // 2] * (rate // 2), 0, axis=1)
    found, seen = prepared(audio, rate)
    assert not found.warnings
    assert [stage.name for stage in found.before] == ["survey", "screen"]
    np.testing.assert_array_equal(seen, audio)


def test_real_recordings_are_healthy_and_their_spoiled_copies_are_not(shared_data):
    for path in [*shared_data.glob("scenes/*/*/mix.flac"), *shared_data.glob("live/*/mix.flac")]:
        assert not findings(path, 16000), path
    expected = {
        "muted": [(3, "hiss", "left out")],
        "static": [(3, "static", "left out")],
        "turns_to_static": [(3, "static", "left out")],
        "stops_early": [(2, "silent", "filled in"), (3, "silent", "filled in")],
        "processed_and_loopback": [(0, "processed", "left out"), (5, "silent", "left out")],
    }
    assert {
        name: findings(shared_data / f"faults/channels/{name}.flac", 16000) for name in expected
    } == expected


WHOLE = {
    "silent": lambda x: 0.01,
    "hiss": lambda x: 1e-4 * NOISE,
    "static": lambda x: 0.1 * NOISE,
    "hum": lambda x: 0.1 * np.sin(2 * np.pi * 60 * TIME) + 1e-4 * NOISE,
    "copy": lambda x: -0.5 * x[0],
    "processed": lambda x: x[[0, 1, 3]].mean(axis=0) * (1.2 + np.sin(9 * TIME)),
    "late": lambda x: np.roll(x[2], 700),
}


@pytest.mark.parametrize("kind", WHOLE)
def test_a_faulty_channel_is_named_and_left_out(talk, kind):
    audio = spoiled(talk[1], 2, WHOLE[kind](talk[1]))
    found, seen = prepared(audio)
    assert findings(audio) == [(2, kind, "left out")]
    assert len(found.warnings) == 1
    assert "channel 2 " in found.warnings[0]
    np.testing.assert_array_equal(seen, talk[1][[0, 1, 3]])


def test_a_plain_mix_and_a_delayed_copy_are_found(talk):
    audio = talk[1]
    assert findings(np.vstack([audio.mean(axis=0), audio])) == [(0, "processed", "left out")]
    assert findings(np.vstack([audio, np.roll(audio[1], 3)])) == [(4, "copy", "left out")]


@pytest.mark.parametrize("channels", [2, 4])
@pytest.mark.parametrize("kind", ["silent", "hiss", "static", "hum"])
def test_a_stretch_is_placed_in_time(talk, kind, channels):
    audio = spoiled(talk[1][:channels], 1, WHOLE[kind](None), slice(19000, 37000))
    [finding] = prepared(audio)[0].summary["findings"]
    assert (finding["channel"], finding["fault"]) == (1, kind)
    [(start, stop)] = finding["times"]
    assert 19000 / RATE - 0.3 < start <= 19000 / RATE
    assert 37000 / RATE <= stop < 37000 / RATE + 0.3


@pytest.mark.parametrize(("copy", "original"), [(0, 1), (1, 0), (3, 1)])
def test_a_stretch_that_is_copied_is_blamed_on_the_right_channel(talk, copy, original):
    audio = spoiled(talk[1], copy, talk[1][original], slice(20000, 40000))
    assert findings(audio) == [(copy, "copy", "left out")]


@pytest.mark.parametrize(
    ("channels", "faulty", "share", "action"),
    [
        (4, 1, 0.05, "left out"),
        (3, 1, 0.05, "filled in"),
        (3, 1, 0.2, "left out"),
        (4, 2, 0.2, "filled in"),
        (4, 2, 0.7, "left out"),
    ],
)
def test_a_channel_is_left_out_where_the_array_can_spare_it(talk, channels, faulty, share, action):
    audio = talk[1][:channels].copy()
    audio[:faulty, : round(share * SAMPLES)] = 0
    assert findings(audio) == [(channel, "silent", action) for channel in range(faulty)]


def test_brief_faults_are_filled_in_whatever_the_pieces(talk):
    clean = np.tile(talk[1], 4)
    audio = spoiled(spoiled(clean, 0, 0, slice(65000, 66000)), 3, np.tile(NOISE, 4), slice(130500, 132000))
    found, seen = prepared(audio)
    assert findings(audio) == [(0, "silent", "filled in"), (3, "static", "filled in")]
    assert np.sum((seen - clean)[0] ** 2) < 0.2 * np.sum(clean[0, 65000:66000] ** 2)
    assert np.sum((seen - clean)[3] ** 2) < 0.2 * np.sum(clean[3, 130500:132000] ** 2)
    np.testing.assert_array_equal(seen[1:3], clean[1:3])
    np.testing.assert_array_equal(seen, prepared(audio, workers=3)[1])
    assert found.channels == (0, 1, 2, 3)


def test_outputs_keep_all_channels_and_equal_those_without_the_faulty_one(talk):
    images, audio = talk[0], spoiled(talk[1], 1, NOISE, slice(30000, None))
    result, said = separated(audio)
    without, _ = separated(audio[[0, 2, 3]])
    assert "channel 1 holds static from 3." in said
    np.testing.assert_array_equal(result["images"][:, [0, 2, 3]], without["images"])
    np.testing.assert_allclose(result["images"].sum("source"), audio, atol=1e-5)
    sound = np.s_[:, 1:, :29000]
    assert (
        sdr(images[sound], result.isel(channel=slice(1, None), sample=slice(29000))) > sdr(images, result) - 3
    )


def test_faults_are_named_by_the_files_own_channels_and_times(talk):
    audio = spoiled(talk[1], 3, 0, slice(4 * RATE, None))
    assert "channel 3 is silent from 3.9" in separated(audio, channels=[3, 0, 1], start=1)[1]


def test_a_faulty_reference_channel_is_warned_of(talk):
    found, _ = prepared(spoiled(talk[1], 1, 0.1 * NOISE))
    assert "faulty for 100.0%" in found.reference_warnings(1)[0]
    assert not found.reference_warnings(0)


def test_with_noise_the_fault_goes_to_the_noise(talk):
    audio = spoiled(talk[1], 1, 0.1 * NOISE)
    result, _ = separated(audio, noise=True)
    assert not result["images"][:, 1].any()
    np.testing.assert_allclose(result["images"].sum("source") + result["noise"], audio, atol=1e-5)


def test_beams_count_their_reference_among_all_channels(talk):
    audio = spoiled(talk[1], 0, 0.1 * NOISE)
    result, _ = separated(audio, method="mvdr", settings={"mvdr.reference": 2})
    without, _ = separated(audio[1:], method="mvdr", settings={"mvdr.reference": 1})
    assert int(result["reference_channel"]) == 2
    np.testing.assert_array_equal(result["images"], without["images"])


def test_a_stereo_file_with_one_bad_channel_is_kept_with_a_warning(talk):
    audio = spoiled(talk[1][:2], 0, 0.1 * NOISE)
    result, said = separated(audio)
    assert "channel 0 holds static" in said
    assert "too few channels" in said
    np.testing.assert_allclose(result["images"].sum("source"), audio, atol=1e-4)


def test_screening_can_be_turned_off_and_changes_no_healthy_run(talk, tmp_path):
    off, events = {"screen.enabled": False}, []
    assert "static" not in separated(spoiled(talk[1], 1, 0.1 * NOISE), settings=off)[1]
    separated(talk[1], settings=off, store=tmp_path / "store")
    separated(talk[1], store=tmp_path / "store", progress=events.append)
    assert {event.stage for event in events if event.status != "reused"} == {"survey", "screen"}


@pytest.mark.parametrize(
    ("key", "message"), [("dereverb.taps", "--dereverb"), ("repair.kept", "cannot be set")]
)
def test_settings_that_could_have_no_effect_are_refused(talk, key, message):
    with pytest.raises(InputError, match=message):
        separated(talk[1], settings={key: 1})


def test_a_file_that_ends_early_is_filled_in(talk, tmp_path):
    images, audio = talk
    result, said = separated(files(tmp_path, audio[:2], audio[2:, :-9000]))
    assert said.count("b.wav is 9000 samples shorter") == 1
    assert sdr(images, result) > sdr(images, separated(audio[:2])[0]) - 1
    np.testing.assert_allclose(result["images"].sum("source")[2:, -9000:], 0, atol=1e-6)


def test_files_on_one_clock_are_left_alone(talk, tmp_path):
    for sync in (False, True):
        found, seen = prepared(files(tmp_path, *talk[1]), sync=sync)
        assert not found.warnings
        np.testing.assert_array_equal(seen, talk[1])


@pytest.mark.parametrize(("offset", "ppm"), [(0.08, 0), (0, 60), (1.9, -200)])
def test_offset_and_drift_are_named_and_measured(talk, tmp_path, offset, ppm):
    found, _ = prepared(files(tmp_path, talk[1][:2], on_another_clock(talk[1][2:], offset, ppm)))
    [warning] = (each for each in found.warnings if "--sync" in each)
    assert ("an offset" in warning, "a drift" in warning) == (bool(offset), bool(ppm))
    assert found.out_of_step
    device = found.summary["devices"][1]
    assert device["offset_seconds"] == pytest.approx(offset, abs=1e-3)
    assert device["drift_ppm"] == pytest.approx(ppm, abs=2)


def test_a_minute_of_offset_is_found_past_a_dead_first_device(make_mixture, tmp_path):
    audio = make_mixture(2, 2, 80.0).audio
    paths = files(tmp_path, 0.01 * np.resize(NOISE, (1, 30 * RATE)), audio[:1, 59 * RATE :], audio[1:])
    found, seen = prepared(paths, sync=True)
    assert found.summary["devices"][2]["offset_seconds"] == pytest.approx(-59, abs=1e-3)
    assert found.channels == (1, 2)
    assert seen.shape == (2, 21 * RATE)
    assert any("59.00 s of" in warning for warning in found.warnings)


def test_files_of_different_recordings_are_called_so(talk, make_mixture, tmp_path):
    found, _ = prepared(files(tmp_path, talk[1][:2], make_mixture(3, 2, 6.0, seed=5).audio))
    [warning] = found.warnings
    assert "share no sound, so they are not one recording" in warning


def test_sync_through_the_command(cli, talk, tmp_path):
    images, audio = talk[0][..., 4000:], talk[1]
    paths = files(tmp_path, audio[:2, 4000:], on_another_clock(audio[2:], 0, 150))
    out = tmp_path / "out"
    assert (
        cli("separate", *paths, "--sources", 3, "--method", "binwise", "--sync", "--out", out).exit_code == 0
    )
    device = json.loads((out / "result.json").read_text())["preparation"]["devices"][1]
    assert (round(device["offset_seconds"], 2), round(device["drift_ppm"], -1)) == (-0.5, 150)
    written = np.array([soundfile.read(path)[0].T for path in sorted(out.glob("source_*"))])
    assert written.shape == images.shape
    result = {"images": xr.DataArray(written)}
    assert sdr(images, result) > sdr(images, separated(audio[:, 4000:])[0]) - 1


def test_sync_of_one_file_says_that_it_did_nothing(talk):
    assert "only one file" in prepared(talk[1], sync=True)[0].warnings[0]


def test_outputs_add_up_to_the_dereverberated_input(talk):
    audio = talk[1] + 0.5 * np.roll(talk[1][::-1], 700, axis=1)
    dry = Dereverberate()(xr.Dataset({"audio": (("channel", "sample"), audio)}, attrs={"sample_rate": RATE}))
    assert dry["audio"].std() < 0.95 * audio.std()
    np.testing.assert_allclose(
        separated(audio, dereverb=True)[0]["images"].sum("source"), dry["audio"], atol=1e-5
    )
