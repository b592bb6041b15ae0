"""`--keep models` gives the files of `--keep all`, from a far smaller store."""

import json
import os

import numpy as np
import pytest

from unbraid.pipeline.execution import Executor
from unbraid.pipeline.storage import Location
from unbraid.workflows import open_run, separate
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.methods.recipe import Recipe
from unbraid.workflows.separation import job as jobs

pytestmark = pytest.mark.filterwarnings("ignore:.*doubtful")

# A small excerpt and short segments make three seconds go the way of an hour.
LONG = {"excerpt.frames": 32, "refilter.segment": 1}


@pytest.fixture
def run(cli, mixture_file, tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "_SHORT_INPUT", 0)

    def run(keep, *more, out=None):
        out = tmp_path / (out or keep)
        settings = [f"--set={key}={value}" for key, value in LONG.items()]
        result = cli("separate", mixture_file, "--sources", 2, "--out", out, "--keep", keep, *settings, *more)
        assert result.exit_code == 0, result.stderr
        return json.loads((out / "result.json").read_text())

    return run


def computed(summary):
    return [stage["name"] for stage in summary["stages"] if stage["status"] == "computed"]


@pytest.mark.parametrize("more", [(), ("--noise", "--rttm", "--dereverb")], ids=["plain", "options"])
def test_the_files_are_the_same_and_a_rerun_does_nothing(run, tmp_path, more):
    assert run("models", *more)["checksums"] == run("all", *more)["checksums"]
    stages = open_run(tmp_path / "models").stages
    assert {stages[name] for name in ("input", "stft", "share", "wiener", "refilter")} == {"dropped"}
    assert stages["refine3"] == "done"
    assert computed(run("models", *more)) == []
    assert open_run(tmp_path / "models").verify() == []


def test_a_lost_file_is_made_again_from_the_models(run, cli, tmp_path):
    first = run("models")
    (tmp_path / "models/source_2.wav").unlink()
    again = run("models")
    assert again["checksums"] == first["checksums"]
    assert "refilter" in computed(again) and "refine3" not in computed(again)
    assert run("models", "--format", "flac")["checksums"].keys() == {"source_1.flac", "source_2.flac"}
    assert cli("inspect", tmp_path / "models", "--report", tmp_path / "report.html").exit_code == 0


def test_a_run_of_models_can_be_continued(run, mixture_file, tmp_path):
    run("models")
    opened = open_run(tmp_path / "models")
    expected = separate(mixture_file, 2, settings=LONG)["images"]
    np.testing.assert_array_equal(opened.continue_from("align2")["images"][opened.order], expected)


def test_a_file_that_changes_while_it_is_streamed_is_refused(mixture_file, tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "_SHORT_INPUT", 0)
    monkeypatch.setattr("unbraid.workflows.io.audio.scan._KEPT_VALUES", 0)
    with pytest.raises(ValueError, match="changed while it was being read"):
        options = {"store": tmp_path / "store", "keep": "models"}
        separate(mixture_file, 2, **options, progress=lambda _: os.utime(mixture_file, (1, 1)))


def test_a_large_store_is_announced(cli, mixture_file, tmp_path, monkeypatch):
    def says(*more):
        return (
            "--keep models" in cli("separate", mixture_file, "--sources", 2, "--out", tmp_path, *more).stderr
        )

    assert not says("--until", "stft")
    monkeypatch.setattr(jobs, "_LARGE_STORE", 1000)
    assert says("--until", "stft") and not says("--until", "stft", "--keep", "models")


def test_an_hour_needs_little_more_than_its_input_and_output(tmp_path):
    hour = Recording("hour", 16000, 3600 * 16000, (0, 1, 2, 3))

    def plan(store, keep=None):
        return jobs.Job(hour, Recipe.of(), 3, store, jobs.Resources(Executor(2), 10**12, keep=keep)).plan

    audio = 4 * hour.channels * hour.samples
    assert plan(None).peak_memory < 1.4 * (audio + 3 * audio)
    assert plan(Location.of(tmp_path), "models").disk < plan(Location.of(tmp_path)).disk / 4


def test_a_meeting_that_stores_its_spectrum_is_announced_whatever_is_kept(
    cli, mixture_file, tmp_path, monkeypatch
):
    (guide := tmp_path / "guide.rttm").write_text(
        f"SPEAKER {mixture_file.stem} 1 0 1 <NA> <NA> A <NA> <NA>\n"
    )

    def says(method):
        options = ("--guide", guide, "--method", method, "--keep", "models")
        result = cli("separate", mixture_file, *options, "--out", tmp_path / method)
        assert result.exit_code == 0
        return "GB of disk while it runs" in result.stderr

    assert not says("gss")
    monkeypatch.setattr(jobs, "_LARGE_STORE", 1000)
    assert says("gss") and not says("meeting")
