"""Beams, the noise source and the RTTM, through Python, the command and a corpus."""

import json
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import xarray as xr

from unbraid import stages
from unbraid.pipeline import InputError, Pipeline, StoreError
from unbraid.workflows import evaluate, open_run, separate, separate_corpus
from unbraid.workflows.methods.extras import with_extras
from unbraid.workflows.methods.mvdr import beamform

TURNS = [(0.3, 1.3), (1.6, 2.7)]
QUICK = "--sources", 2, "--method", "binwise", "--workers", 1


@pytest.fixture(scope="module")
def talk(make_mixture):
    """Two sources that take TURNS at three microphones; the second is the louder."""
    mixture = make_mixture(channels=3)
    images, random = np.zeros_like(mixture.images), np.random.default_rng(1)
    for k, (start, stop) in enumerate(TURNS):
        signal = 0.05 * (k + 1) * random.standard_normal(round((stop - start) * 8000))
        for m in range(3):
            images[k, m, round(start * 8000) + m * (1 - 2 * k) :][: len(signal)] = signal
    return replace(mixture, images=images)


@pytest.fixture
def run(cli, talk, tmp_path):
    recording = talk.write(tmp_path / 'my "talk"\t100%.v2.wav')
    return lambda *flags: cli("separate", recording, "--out", tmp_path / "out", *flags)


def with_noise(mixture, level, *, common=False):
    shape = (1, mixture.audio.shape[1]) if common else mixture.audio.shape
    return (mixture.audio + level * np.random.default_rng(0).standard_normal(shape)).astype(np.float32)


def names(folder):
    return {file.name for file in folder.iterdir() if not file.name.startswith(".")}


def test_beams_pass_each_source_as_the_reference_hears_it(talk):
    audio = with_noise(talk, 0.003)
    result = separate(audio, 2, sample_rate=8000, method="mvdr", settings={"mvdr.reference": 2})
    assert result.images.shape == (2, 1, 24000) and result.reference_channel == 2
    assert replace(talk, images=talk.images[:, 2:]).sdr(result.images) > 15
    assert replace(talk, images=talk.images[:, :1]).sdr(result.images) < 5


def test_the_mask_removes_what_two_microphones_cannot(make_mixture):
    mixture = make_mixture(sources=3)
    data = mixture.dataset().assign(images=(("source", "channel", "sample"), mixture.images))
    beams = Pipeline(beamform()).with_settings({"mvdr.reference": 0, "beam_weigh.margin": -30})
    linear, masked = (beams.with_settings({"beamform.floor": floor})(data).images for floor in (1, 0.2))
    first = replace(mixture, images=mixture.images[:, :1])
    assert first.sdr(masked) > first.sdr(linear) + 1


@pytest.mark.parametrize(
    ("common", "gain"), [(False, 2), (True, 3)], ids=["sensor noise", "noise from one direction"]
)
def test_noise_leaves_the_sources_and_all_adds_up(talk, common, gain):
    audio = with_noise(talk, 0.02, common=common)
    plain, cleaned = (separate(audio, 2, sample_rate=8000, noise=noise) for noise in (False, True))
    assert "noise" not in plain
    assert talk.sdr(cleaned.images) > talk.sdr(plain.images) + gain
    np.testing.assert_allclose(cleaned.images.sum("source") + cleaned.noise, audio, atol=1e-6)


def test_a_clean_recording_keeps_its_sources_and_its_level(mixture):
    options = {"sample_rate": 8000, "method": "binwise", "noise": True}
    usual, faint = (separate(mixture.audio * scale, 1, **options) for scale in (1, 2.0**-80))
    assert np.sum(usual.noise**2) < 0.2 * np.sum(mixture.audio**2)
    np.testing.assert_allclose(faint.noise * 2.0**80, usual.noise, atol=1e-4)


def test_an_offset_is_not_noise(talk):
    result = separate(with_noise(talk, 0.001) + 0.02, 1, sample_rate=8000, method="binwise", noise=True)
    assert abs(result.noise.mean()) < 0.002


def appended():
    chain = [*with_extras([], noise=True, rttm=True), *beamform()]
    return Pipeline([*chain, stages.NoiseAtReference()]).with_settings({"background.seconds": 4})


def test_results_do_not_depend_on_the_pieces(make_mixture, tmp_path):
    mixture = make_mixture(seconds=17)
    images = ("source", "channel", "sample"), mixture.images
    data = mixture.dataset().assign(audio=(("channel", "sample"), with_noise(mixture, 0.01)), images=images)
    whole, cut = appended().run(data, workers=1), appended().run(data, workers=3, store=tmp_path / "store")
    for name in ("images", "noise", "active", "energy", "beam"):
        xr.testing.assert_equal(whole.load(name), cut.load(name))


@pytest.mark.parametrize("gains", [(0, 0), (1, 0), (1, 1)], ids=["silent", "dead", "duplicated"])
@pytest.mark.parametrize("samples", [100, 4000])
def test_degenerate_audio_gives_finite_results(mixture, gains, samples):
    images = mixture.images[:, :1, :samples] * np.float32(gains)[:, None]
    data = replace(mixture, images=images).dataset().assign(images=(("source", "channel", "sample"), images))
    result = appended().run(data, workers=1)
    assert all(np.isfinite(result.array(name)).all() for name in ("images", "noise", "beam"))
    assert result.array("reference_channel") == 0 or gains == (1, 1)
    assert any(gains) or not result.array("active").any()


def test_the_command_writes_beams_noise_and_turns(run, talk, tmp_path):
    out = tmp_path / "out"
    done = run("--sources", 2, "--method", "mvdr", "--noise", "--rttm", "--reference-channel", 1)
    files = ["source_1.wav", "source_2.wav", "noise.wav", "speakers.rttm"]
    assert done.stdout.split() == [str(out / name) for name in files]
    summary = json.loads((out / "result.json").read_text())
    assert summary["output"]["reference_channel"] == summary["parameters"]["mvdr"]["reference"] == 1
    assert list(summary["checksums"]) == files
    assert [soundfile.info(out / name).channels for name in files[:3]] == [1, 1, 1]
    lines = [line.split() for line in (out / "speakers.rttm").read_text().splitlines()]
    assert [(len(line), line[1], line[7]) for line in lines] == [
        (10, "my%20%22talk%22%09100%25.v2", speaker) for speaker in ("source_2", "source_1")
    ]
    turns = [(float(line[3]), float(line[3]) + float(line[4])) for line in lines]
    np.testing.assert_allclose(turns, TURNS, atol=0.1)
    stored = open_run(out)
    assert stored.verify() == []
    stored.plot("spectrogram", source=1)
    stored.plot("classes", stage="masks")


def test_python_returns_the_turns_in_the_order_of_the_images(talk):
    result = separate(talk.audio, 2, sample_rate=8000, method="binwise", rttm=True)
    assert result.active.sel(time=[1.0, 2.0]).values.tolist() == [[False, True], [True, False]]
    assert [line.split()[1::6] for line in result.attrs["rttm"].splitlines()] == [
        ["recording", "source_2"],
        ["recording", "source_1"],
    ]


def test_a_reference_that_cannot_be_is_refused(run, talk):
    refused = run("--sources", 2, "--method", "mvdr", "--reference-channel", 1, "--set", "mvdr.reference=0")
    assert refused.exit_code == 2 and "only one" in refused.stderr
    with pytest.raises(InputError, match="no reference channel 3"):
        separate(talk.audio, 2, sample_rate=8000, method="mvdr", settings={"mvdr.reference": 3})


def test_stale_files_go_and_corrected_ones_stay(run, tmp_path):
    out, plain = tmp_path / "out", {"source_1.wav", "source_2.wav", "result.json", "stages.zarr"}
    run(*QUICK, "--noise", "--rttm")
    (out / "result.json").unlink()  # As if killed just before the end.
    assert run(*QUICK, "--rttm").exit_code == 0
    assert names(out) == plain | {"speakers.rttm"}
    original = (out / "speakers.rttm").read_text()
    run(*QUICK)
    assert names(out) == plain
    run(*QUICK, "--rttm")
    (out / "speakers.rttm").write_text(corrected := original.replace("source_2", "source_1"))
    assert run(*QUICK, "--rttm").exit_code == 2
    assert run(*QUICK, "--until", "stft").exit_code == 0  # Leaves no result.json to tell by.
    assert run(*QUICK).exit_code == 0
    assert (out / "speakers.rttm").read_text() == corrected


@pytest.mark.parametrize(("name", "flag"), [("noise.wav", "--noise"), ("speakers.rttm", "--rttm")])
def test_someone_elses_file_is_not_overwritten(run, tmp_path, name, flag):
    (tmp_path / "out").mkdir()
    (file := tmp_path / "out" / name).write_text(text := "SPEAKER a 1 0.500 1.000 <NA> <NA> b <NA> <NA>\n")
    refused = run(*QUICK, flag)
    assert refused.exit_code == 2 and name in refused.stderr and file.read_text() == text


def test_a_corpus_notices_the_options(talk, cluster, tmp_path):
    (tmp_path / "audio" / "day 1").mkdir(parents=True)
    talk.write(tmp_path / "audio" / "day 1" / "mix.wav")
    out = tmp_path / "out" / "day 1" / "mix"

    def written(**options):
        state = separate_corpus(tmp_path / "audio", 2, out=tmp_path / "out", client=cluster, **options)
        assert not state.failed
        return names(out) - {"source_1.wav", "source_2.wav", "result.json"}

    assert written(method="binwise") == set()
    assert written(method="binwise", rttm=True) == {"speakers.rttm"}
    assert (out / "speakers.rttm").read_text().split()[1] == "day%201/mix"
    assert written(method="mvdr", noise=True, reference_channel=2, format="flac16") >= {"noise.flac"}
    assert soundfile.info(out / "noise.flac").channels == 1 and not (out / "speakers.rttm").exists()


def test_beams_are_scored_at_their_reference_microphone(run, cli, talk, tmp_path):
    run("--sources", 2, "--method", "mvdr", "--reference-channel", 2, "--rttm")
    out, references = tmp_path / "out", [tmp_path / "first.wav", tmp_path / "second.wav"]
    for file, image in zip(references, talk.images, strict=True):
        soundfile.write(file, image.T, 8000, "FLOAT")
    estimates = sorted(out.glob("source_?.wav"))
    expected = evaluate(talk.images[:, 2], estimates).sdr.values
    command = "evaluate", "--json", "--references", *references, "--estimates", *estimates
    assert json.loads(cli(*command, "--reference-channel", 2).stdout)["sdr"] == pytest.approx(expected)
    assert "choose a reference channel" in cli(*command).stderr
    assert "there is no channel 3" in cli(*command, "--reference-channel", 3).stderr

    stored = open_run(out)
    stored.report(tmp_path / "page.html", references=references)
    assert f"{expected.mean():.1f} dB</b><span>SDR against" in (tmp_path / "page.html").read_text()
    lanes = [lane.get_paths()[0].vertices[:, 0] for lane in stored.plot("active").axes[0].collections]
    assert [[times.min(), times.max()] for times in lanes] == pytest.approx(np.array(TURNS[::-1]), abs=0.15)


def test_the_noise_of_beams_is_the_background_even_with_too_many_talkers(make_mixture):
    audio, options = with_noise(make_mixture(sources=4), 0.003), {"sample_rate": 8000, "noise": True}
    beams = separate(audio, 4, method="mvdr", settings={"mvdr.reference": 1}, **options)
    np.testing.assert_array_equal(beams.noise, separate(audio, 4, **options).noise[[1]])


def test_a_dead_reference_is_warned_of(cli, talk, tmp_path):
    dead = replace(talk, images=talk.images * np.float32([[0], [1], [1]]))
    result = cli(
        "separate", dead.write(tmp_path / "dead.wav"), *QUICK, "--reference-channel", 0, "--out", tmp_path
    )
    assert "the outputs are silent too" in result.stderr
    with pytest.warns(UserWarning, match="is silent"):  # Beams can imitate a healthy one instead.
        beams = separate(dead.audio, 2, sample_rate=8000, method="mvdr", settings={"mvdr.reference": 0})
    assert beams["reference_channel"] in (1, 2) and beams["images"].values.any()


def test_beams_of_many_channels_fit_flac(cli, make_mixture, tmp_path):
    recording = make_mixture(channels=9, seconds=1).write(tmp_path / "nine.wav")
    cli(
        "separate",
        recording,
        "--sources",
        2,
        "--method",
        "mvdr",
        "--format",
        "flac",
        "--out",
        tmp_path / "out",
    )
    assert soundfile.info(tmp_path / "out" / "source_1.flac").channels == 1


def test_a_setting_names_the_option_that_it_needs(run):
    assert "only with --rttm" in run(*QUICK, "--set", "speech.depth=20").stderr


@pytest.mark.parametrize("keep_stages", [False, True])
def test_a_corpus_keeps_a_corrected_rttm_and_its_recording(talk, cluster, tmp_path, keep_stages):
    (tmp_path / "audio").mkdir()
    talk.write(tmp_path / "audio" / "mix.wav")
    options = {"method": "binwise", "rttm": True, "keep_stages": keep_stages, "client": cluster}
    separate_corpus(tmp_path / "audio", 2, out=tmp_path / "out", **options)
    file = tmp_path / "out" / "mix" / "speakers.rttm"
    file.write_text(corrected := file.read_text().replace("source_2", "source_1"))
    assert len(separate_corpus(tmp_path / "audio", 2, out=tmp_path / "out", **options).done) == 1
    assert file.read_text() == corrected and open_run(file.parent).verify() == []
    if not keep_stages:
        with pytest.raises(StoreError, match="--keep-stages"):
            open_run(file.parent).continue_from("align")
