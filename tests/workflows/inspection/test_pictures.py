"""The pictures say what is so."""

import os
import shutil
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
import soundfile
import xarray as xr
from matplotlib.colors import to_rgb

from unbraid import stages
from unbraid.pipeline import InputError, Pipeline, Stage, Variable
from unbraid.stages.variables import POSTERIOR, SPECTRUM
from unbraid.workflows import open_run, separate
from unbraid.workflows.inspection.colours import source_colour
from unbraid.workflows.inspection.sound import Sound
from unbraid.workflows.inspection.stored import StoredRun


def labels(figure):
    return [text.get_text() for text in figure.axes[-1].get_legend().get_texts()]


def true_directions(folder, mixture):
    """Of source 1 and source 2."""
    first = soundfile.read(folder / "source_1.wav")[0].T
    return (30, 150) if np.sum((mixture.images - first) ** 2, axis=(1, 2)).argmin() == 0 else (150, 30)


def test_phases_and_directions_are_those_of_each_numbered_source(finished, mixture):
    run, truth = open_run(finished), true_directions(finished, mixture)
    found = [int(label.split()[-1].rstrip("°")) for label in labels(run.plot("directions"))]
    assert found == pytest.approx(truth, abs=6)
    for index, dots in enumerate(run.plot("phase").axes[0].collections):
        frequency, phase = np.asarray(dots.get_offsets()).T
        expected = 2 * np.pi * frequency * 0.04 / 343 * np.cos(np.radians(truth[index]))
        assert np.median(np.abs(phase - expected)) < 0.3
        assert tuple(dots.get_facecolor()[0, :3]) == to_rgb(source_colour(index))


def test_azimuths_around_a_planar_array(cli, tmp_path):
    places = 0.04 * np.array([[1, 0, 0], [-0.5, 0.87, 0], [-0.5, -0.87, 0]])
    np.savetxt(tmp_path / "places.csv", places, delimiter=",")
    lead = places[:, :2] @ [np.cos(np.radians(250)), np.sin(np.radians(250))] / 343
    noise = np.fft.rfft(np.random.default_rng(0).normal(0, 0.1, 8000))
    audio = np.fft.irfft(noise * np.exp(2j * np.pi * lead[:, None] * np.arange(4001)))
    soundfile.write(tmp_path / "one.wav", audio.T, 8000)
    options = "--method", "binwise", "--microphones", tmp_path / "places.csv", "--out", tmp_path / "out"
    assert cli("separate", tmp_path / "one.wav", "--sources", 1, *options).exit_code == 0
    assert labels(open_run(tmp_path / "out").plot("directions")) == ["Source 1: 250°"]


@dataclass(frozen=True, kw_only=True)
class Reverse(Stage):
    requires = provides = (POSTERIOR,)

    def compute(self, data):
        return {"posterior": data.posterior.isel(source=slice(None, None, -1))}


def test_a_source_keeps_its_colour_when_a_later_stage_reorders_them(mixture, tmp_path):
    first = [stages.STFT(), stages.ClusterBins(sources=2), stages.AlignByActivity()]
    method = Pipeline([*first, Reverse(), stages.Mask(), stages.InverseSTFT()])
    separate(mixture.audio, 2, sample_rate=8000, method=method, store=tmp_path / "store")
    run = open_run(tmp_path / "store")
    aligned, reversed_, masked = (
        run.plot(name, stage=stage).axes[0].images[0].get_array().astype(float)
        for name, stage in [("aligned", "align"), ("classes", "reverse"), ("classes", "mask")]
    )
    assert np.array_equal(aligned, reversed_)
    assert np.abs(aligned - masked).mean() < 10
    # Source 1 is blue, so the picture is bluest when source 1 has most of the energy.
    energy = (run["istft"].images.values[run.order, 0].reshape(2, 30, -1) ** 2).sum(axis=-1)
    blueness = (aligned[..., 2] - aligned[..., 0]).mean(axis=0)
    share = np.interp(run["stft"].time[2:-1], np.arange(30) / 10 + 0.05, energy[0] / energy.sum(axis=0))
    assert np.corrcoef(np.resize(blueness, share.size), share)[0, 1] > 0.5


def test_sdr_by_band_shows_a_swapped_band(finished, references, tmp_path):
    align = open_run(finished)["align"].load()
    align.permutation[:, 256:] = align.permutation.values[::-1, 256:]
    open_run(finished).continue_from("align", align, store=tmp_path / "new")
    figure = open_run(tmp_path / "new").plot("sdr_by_band", references=references)
    for line in figure.axes[0].lines[::2]:
        centres, sdr = line.get_data()
        low, high = sdr[(centres > 500) & (centres < 1600)], sdr[centres > 2500]
        assert max(low.min() - high.max(), high.min() - low.max()) > 5


@dataclass(frozen=True, kw_only=True)
class Mine(Stage):
    requires = (SPECTRUM,)
    provides = (
        Variable("gain", ("time", "frequency"), units="$\\nonsense{$"),
        Variable("tilt", ("channel", "frequency"), "complex64"),
        Variable("loud", ("time",), "bool"),
        Variable("score", ("source",)),
        Variable("total", ()),
    )

    def axes(self, outline):
        return {"source": 2}

    def compute(self, data):
        level = abs(data.spectrum).mean("channel")
        return {
            "gain": level.where(level > 0.1),
            "tilt": data.spectrum.mean("time"),
            "loud": level.mean("frequency") > 0.5,
            "score": xr.Variable("source", [3.0, 4.0]),
            "total": level.sum(),
        }


def test_a_users_stage_gets_a_picture_for_any_shape(mixture, tmp_path):
    Pipeline([stages.STFT(), Mine()]).run(mixture.dataset(), store=tmp_path / "store")
    run = open_run(tmp_path / "store")
    assert run.pictures("mine") == ["gain", "tilt", "loud", "score"]
    figures = {variable.name: run.plot(variable.name) for variable in Mine.provides}
    for figure in figures.values():
        figure._repr_png_()
    assert {name: (f.axes[0].get_xlabel(), f.axes[0].get_ylabel()) for name, f in figures.items()} == {
        "gain": ("Time (s)", "Frequency (Hz)"),
        "tilt": ("Frequency (Hz)", "tilt (dB)"),
        "loud": ("Time (s)", "loud"),
        "score": ("Source", "score"),
        "total": ("", ""),
    }
    assert figures["total"].axes[0].texts[0].get_text() == f"total = {float(run['mine'].total):.4g}"
    assert [bar.get_height() for bar in figures["score"].axes[0].patches] == [3, 4]


def test_unknown_pictures_are_refused_with_the_known_ones(finished):
    run = open_run(finished)
    for name, options, message in [
        ("confidense", {}, "Did you mean 'confidence'"),
        ("confidence", {"stage": "mask"}, "Choose from: classes, separated"),
        ("spectrogram", {"source": 0}, "no source 0"),
        ("sdr_by_band", {}, "needs `references`"),
    ]:
        with pytest.raises(InputError, match=message):
            run.plot(name, **options)


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*silence")
def test_digital_silence_gets_a_page(tmp_path):
    separate(np.zeros((2, 4000)), 2, sample_rate=8000, method="binwise", store=tmp_path / "store")
    open_run(tmp_path / "store").report(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text().count("<audio") == 3


def test_a_long_run_is_shown_by_its_busiest_excerpt_without_being_loaded(make_mixture, tmp_path):
    images = np.tile(make_mixture(seconds=20).images, 20)
    images[1, :, : 300 * 8000] = images[1, :, 320 * 8000 :] = 0
    method = [
        stages.STFT(overlap=0.25),
        stages.ClusterBins(sources=2, iterations=5),
        stages.AlignByActivity(),
    ]
    method = Pipeline([*method, stages.Mask(), stages.InverseSTFT()])
    separate(images.sum(axis=0), 2, sample_rate=8000, method=method, store=tmp_path / "store", workers=1)
    run = open_run(tmp_path / "store")
    assert run.plot("spectrogram", start=50).axes[0].get_xlim() == (50, 70)
    assert run.plot("activity").axes[0].get_xlim() == (0, 400)
    tracemalloc.start()
    limits = run.plot("classes", stage="mask").axes[0].get_xlim()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert limits == pytest.approx((300, 320), abs=6)
    assert peak < run["mask"].nbytes


def test_colour_bars_have_units(finished):
    run = open_run(finished)
    found = [run.plot(name).axes[1].get_ylabel() for name in ("spectrogram", "level", "cues")]
    assert found == ["Level (dB re peak)", "Level (dB re peak)", "Phase difference (rad)"]


def test_faults_clocks_and_every_stage_are_drawn(cli, conversation, tmp_path):
    audio = conversation[1].audio.copy()
    audio[0] = 0
    soundfile.write(tmp_path / "a.wav", audio[:2].T, 8000)
    soundfile.write(tmp_path / "b.wav", np.pad(audio[2:, 800:], ((0, 0), (0, 2000))).T, 8000)
    options = "--sources", 2, "--method", "meeting", "--sync", "--workers", 1, "--out", tmp_path / "out"
    assert cli("separate", tmp_path / "a.wav", tmp_path / "b.wav", *options).exit_code == 0
    run = open_run(tmp_path / "out")
    assert [name for name in run.stages if not run.pictures(name)] == []
    assert ((3, 0), "silent") in [
        ((round(t.get_position()[0]), t.get_position()[1]), t.get_text())
        for t in run.plot("channels").axes[0].texts
    ]
    assert labels(run.plot("clocks"))[1].startswith("2: +100.")
    after = run.plot("channel_audio", stage="repair").axes[0]
    assert [label.get_text() for label in after.get_yticklabels()] == ["1", "2", "3"]
    assert [label.get_text() for label in run.plot("timeline").axes[0].get_yticklabels()] == [
        "source_1",
        "source_2",
    ]
    run.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert all(
        text in page for text in (">silent<", ">100.", 'data-picture="removed"', 'data-picture="arrivals"')
    )


def test_located_talkers_and_the_noise_under_them(conversation, tmp_path):
    audio = conversation[1].audio + np.random.default_rng(1).normal(0, 0.01, (4, 48_000)).astype(np.float32)
    separate(audio, 2, sample_rate=8000, store=tmp_path / "store", workers=1)
    run = open_run(tmp_path / "store")
    assert [name for name in run.stages if not run.pictures(name)] == []
    assert np.median(run.plot("noise_floor").axes[0].lines[0].get_ydata()) == pytest.approx(-40, abs=3)
    across = sorted(np.diff(line.get_ydata()).mean() for line in run.plot("talker_delays").axes[0].lines)
    assert across == pytest.approx([-101, 101], abs=10)  # 4 cm, at 30 and 150 degrees


def test_the_mixture_comes_from_the_input_file_until_that_changes(cli, mixture, mixture_file, tmp_path):
    options = "--sources", 2, "--method", "binwise", "--channels", "1,0", "--start", 0.5, "--format", "flac16"
    cli("separate", mixture_file, *options, "--out", tmp_path / "out", "--workers", 1)
    shutil.rmtree(tmp_path / "out" / "stages.zarr")
    sound = Sound(StoredRun.open(tmp_path / "out"))
    assert np.array_equal(sound.mixture, mixture.audio[::-1, 4000:])
    assert np.array_equal(sound.audio.at(1, np.array([5, 19_000])), mixture.audio[0, [4005, 23_000]])
    os.utime(mixture_file, (2**32, 2**32))
    sound = Sound(StoredRun.open(tmp_path / "out"))
    assert sound.audio is None
    np.testing.assert_allclose(sound.mixture, mixture.audio[::-1, 4000:], atol=1e-4)
