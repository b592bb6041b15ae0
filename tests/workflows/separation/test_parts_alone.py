"""Dereverberation and beams by themselves: on bare arrays, and as a run that ends in audio."""

import json

import numpy as np
import pytest
import soundfile
import xarray as xr
from scipy.signal import fftconvolve

from unbraid import stages
from unbraid.pipeline import InputError, Pipeline
from unbraid.workflows import beamform, compare, dereverberate, open_run, separate

RATE = 8000


@pytest.fixture(scope="module")
def room(make_mixture):
    """One source at three microphones (channel, sample): with all its echoes, and with the early ones."""
    random, source = np.random.default_rng(0), make_mixture(sources=1, seconds=6).audio[:1]
    source = source * (np.arange(6 * RATE) % 4000 < 1200)
    responses = 0.1 * random.standard_normal((3, 2400)) * np.exp(-np.arange(2400) / 600)
    responses[:, 0] = 1
    return [fftconvolve(source, responses[:, :n])[:, : 6 * RATE].astype(np.float32) for n in (2400, 256)]


def snr(wanted, found):
    return 10 * np.log10(np.sum(np.abs(wanted) ** 2) / np.sum(np.abs(found - wanted) ** 2))


def pauses(audio):
    """dB of the sound in the source's pauses, all of it late echoes, beside that while it sounds."""
    phase = np.arange(6 * RATE) % 4000
    return 10 * np.log10(np.sum(audio[..., phase > 1600] ** 2) / np.sum(audio[..., phase < 1200] ** 2))


def test_dereverberate_removes_the_late_echoes_at_any_level(room):
    wet = room[0]
    dry = dereverberate(wet, RATE)
    assert pauses(dry) < pauses(wet) - 5
    np.testing.assert_array_equal(dereverberate(wet * 2.0**70, RATE), dry * 2.0**70)
    np.testing.assert_allclose(separate(wet, sample_rate=RATE, method="wpe").images[0], dry, atol=1e-4)
    assert pauses(dereverberate(wet[0], RATE, taps=30)) < pauses(wet[0])
    for samples in (np.zeros((2, 5), np.int16), np.ones(1), np.full((2, 900), -32768, np.int16)):
        assert np.isfinite(found := dereverberate(samples, RATE)).all() and found.shape == samples.shape


def test_beamform_follows_the_masks(make_mixture):
    mixture = make_mixture(channels=4)
    spectra = [
        stages.STFT()(mixture.dataset().assign(audio=(("channel", "sample"), x))) for x in mixture.images
    ]
    images = np.array([each["spectrum"].values for each in spectra])
    power = np.abs(images[:, 0]) ** 2
    spectrum, masks = images.sum(axis=0), power == power.max(axis=0)
    beams = beamform(spectrum, masks, reference_channel=2)
    assert all(snr(images[k, 2], beams[k]) > snr(images[k, 2], spectrum[2]) + 6 for k in range(2))
    np.testing.assert_allclose(beamform(spectrum, masks[1], reference_channel=2), beams[1], atol=1e-5)
    labelled = xr.DataArray(spectrum, dims=("channel", "time", "frequency")).transpose()
    np.testing.assert_array_equal(beamform(labelled, masks, reference_channel=2), beams)
    assert np.isfinite(beamform(0 * spectrum, 0 * masks)).all()


SPECTRUM, MASKS = np.ones((2, 5, 9), complex), np.ones((1, 5, 9))
REFUSED = {
    "Transpose it": lambda: dereverberate(np.zeros((8000, 2)), RATE),
    "finite": lambda: dereverberate([0, np.nan], RATE),
    "sample rate": lambda: dereverberate(np.zeros(100), 16),
    "tapz": lambda: dereverberate(np.zeros(100), RATE, tapz=3),
    "real numbers": lambda: dereverberate("mix.wav", RATE),
    "complex numbers": lambda: beamform(SPECTRUM.real, MASKS),
    "must be the same": lambda: beamform(SPECTRUM, MASKS.swapaxes(1, 2)),
    "sigmoid": lambda: beamform(SPECTRUM, -3 * MASKS),
    "no reference channel 2": lambda: beamform(SPECTRUM, MASKS, reference_channel=2),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(InputError, match=message):
        REFUSED[message]()


def test_the_command_writes_every_channel_also_a_dead_one(room, cli, tmp_path):
    wet = np.vstack([room[0], 0 * room[0][:1]])
    soundfile.write(tmp_path / "a.wav", wet.T, RATE, "FLOAT")
    assert cli("separate", tmp_path / "a.wav", "--method", "wpe", "--out", tmp_path / "out").exit_code == 0
    dry = soundfile.read(tmp_path / "out/source_1.wav")[0].T
    assert pauses(dry) < pauses(wet) - 5 and not dry[3].any()
    result = json.loads((tmp_path / "out/result.json").read_text())
    assert result["quality"] is None and ["silent" in each for each in result["warnings"]] == [True]

    open_run(tmp_path / "out").continue_from("dereverb", out=tmp_path / "again")
    assert json.loads((tmp_path / "again/result.json").read_text())["quality"] is None


def test_any_stages_that_end_in_audio_can_be_compared(room, tmp_path, cluster):
    for name, audio in zip(("in/a.wav", "references/a/image_1.wav"), room, strict=True):
        (tmp_path / name).parent.mkdir(parents=True)
        soundfile.write(tmp_path / name, audio.T, RATE, "FLOAT")
    methods = {"as it is": Pipeline([stages.STFT(), stages.Resynthesize()]), "wpe": "wpe"}
    options = {"out": tmp_path / "out", "references": tmp_path / "references", "client": cluster}
    scores = compare(tmp_path / "in", methods=methods, **options).recordings.set_index("variant")["sdr"]
    assert scores["wpe"] > scores["as it is"] + 1
