"""Scoring a corpus run, through the command."""

import csv
import json
import shutil

import numpy as np
import pytest
import scipy.stats
import soundfile

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows import evaluate
from unbraid.workflows.evaluation.corpus import evaluate_corpus
from unbraid.workflows.evaluation.own_results import OwnResults
from unbraid.workflows.evaluation.recording import Scoring

ASKED = {"right": 2, "few": 1, "many": 3, "=1+1": 2}


@pytest.fixture(scope="module")
def separated(make_mixture, tmp_path_factory, cli, cluster):
    """Recordings of two sources on three channels, as in LibriMix, separated with the counts `ASKED`."""
    root = tmp_path_factory.mktemp("scored")
    for seed, name in enumerate(ASKED):
        mixture = make_mixture(channels=3, seconds=1.5, seed=seed)
        for folder, audio in zip(("mix", "s1", "s2"), (mixture.audio, *mixture.images), strict=True):
            (root / "data" / folder).mkdir(parents=True, exist_ok=True)
            soundfile.write(root / "data" / folder / f"{name}.wav", audio.T, 8000, "FLOAT")
    rows = "".join(f"{name},data/mix/{name}.wav,{count}\n" for name, count in ASKED.items())
    (root / "list.csv").write_text(f"id,path,sources\n{rows}")
    options = "--method", "binwise", "--scheduler", cluster.scheduler.address
    assert cli("corpus", root / "list.csv", "--out", root / "out", *options).exit_code == 0
    return root


@pytest.fixture
def here(separated, tmp_path, monkeypatch):
    shutil.copytree(separated, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def rows_of(folder):
    return [json.loads(line) for line in (folder / "scores.jsonl").read_text().splitlines()]


def test_rows_means_and_wrong_counts(here, cli, cluster):
    result = cli("evaluate", "out", "--references", "data", "--scheduler", cluster.scheduler.address)
    assert result.exit_code == 0, result.stderr
    rows = rows_of(here / "out")
    assert {name: sorted(row["match"] for row in rows if row["id"] == name) for name in ASKED} == {
        "right": ["matched"] * 2,
        "few": ["matched", "missed"],
        "many": ["matched", "matched", "surplus"],
        "=1+1": ["matched"] * 2,
    }
    assert "too few sources in 1 (1 missed), too many in 1 (1 surplus)" in result.stdout

    means = [np.mean([r["sdr"] for r in rows if r["id"] == name and r["reference"]]) for name in ASKED]
    low, high = scipy.stats.ttest_1samp(means, 0).confidence_interval()
    assert f"SDR {np.mean(means):.2f} {low:.2f} to {high:.2f} 4" in " ".join(result.stdout.split())

    with (here / "out/scores.csv").open(newline="") as file:
        table = list(csv.DictReader(file))
    assert [row["id"] for row in table[-2:]] == ["'=1+1"] * 2
    np.testing.assert_allclose(
        [float(row["sdr"] or 0) for row in table], [r["sdr"] or 0 for r in rows], atol=1e-6
    )


@pytest.mark.parametrize("options", [{"all_channels": True}, {"reference_channel": 2}, {}])
def test_scores_are_those_of_the_files(here, options):
    found = evaluate_corpus("out/right", "data", **options).sources
    expected = evaluate(
        ["data/s1/right.wav", "data/s2/right.wav"],
        ["out/right/source_1.wav", "out/right/source_2.wav"],
        mixture="data/mix/right.wav",
        reference_channel=options.get("reference_channel"),
        estoi=True,
    )
    for name in expected.drop_vars("estimate") if options else ("sdr", "si_sdr_gain", "estoi"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-5)


def test_it_resumes_and_notices_changes(here, monkeypatch):
    scored, run = [], Scoring.run

    def watched(self):
        if self.name == "many" and len(scored) == 2:
            scored.append("stopped")
            raise KeyboardInterrupt
        scored.append(self.name)
        return run(self)

    monkeypatch.setattr(Scoring, "run", watched)
    with pytest.raises(KeyboardInterrupt):
        evaluate_corpus("out", "data")
    first = evaluate_corpus("out", "data").sources
    assert evaluate_corpus("out", "data").sources.equals(first)
    assert scored == ["right", "few", "stopped", "many", "=1+1"]
    shutil.copy("data/s1/many.wav", "data/s1/few.wav")
    shutil.copy("out/many/source_1.wav", "out/right/source_1.wav")
    assert not evaluate_corpus("out", "data").sources.equals(first)
    assert scored[5:] == ["right", "few"]


def test_faults_stay_with_their_recording(here, cli):
    (here / "data/s2/few.wav").write_text("no audio")
    soundfile.write("out/many/source_2.wav", np.zeros((12_000, 3)), 8000)
    for folder in ("s1", "s2"):  # Mono, early and a little short.
        soundfile.write(
            f"data/{folder}/right.wav", soundfile.read(f"data/{folder}/right.wav")[0][100:, 0], 8000
        )
    result = cli("evaluate", "out", "--references", "data", "--json", "--out", "scores")
    summary = json.loads(result.stdout)
    assert (result.exit_code, summary["recordings"], list(summary["failed"])) == (1, 3, ["few"])
    for words in ("s2/few.wav", "many: source_2.wav is silent", "padded", "100 samples (12.5 ms) late"):
        assert words in result.stderr
    assert [row["channel"] for row in rows_of(here / "scores")[:3]] == [0, 0, None]


def test_parts_of_files_and_mono_outputs(here, cli, cluster):
    (here / "part.csv").write_text("id,path,channels,start,end\nright,data/mix/right.wav,2 1,0.25,1.25\n")
    options = "--method", "mvdr", "--reference-channel", 1, "--scheduler", cluster.scheduler.address
    assert cli("corpus", "part.csv", "--sources", 2, "--out", "beams", *options).exit_code == 0
    found = evaluate_corpus("beams", "data")
    *true, mixture = (soundfile.read(f"data/{f}/right.wav")[0][2000:10_000, 1] for f in ("s1", "s2", "mix"))
    expected = evaluate(true, ["beams/right/source_1.wav", "beams/right/source_2.wav"], mixture=mixture)
    assert not found.warnings
    np.testing.assert_allclose(found.sources["sdr_gain"], expected["sdr_gain"], atol=1e-5)


def test_a_releases_table_is_kept_as_a_copy_and_an_edited_one_is_not_replaced(tmp_path):
    folder, table = Location.of(tmp_path), tmp_path / "scores.csv"
    (tmp_path / "state").mkdir()
    table.write_text("of an earlier release")
    for content in (b"first", b"second"):
        OwnResults.claim(folder, [table.name], "state").write([(table.name, content)])
        assert table.read_bytes() == content
    assert (tmp_path / ".unbraid/earlier/scores.csv").read_text() == "of an earlier release"
    table.write_text("id,my notes")
    with pytest.raises(InputError, match="was changed since"):
        OwnResults.claim(folder, [table.name], "state")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("data --references data", "is not the output folder"),
        ("out --references out", "holds the outputs"),
        ("out --references absent", "absent: cannot be read"),
        ("out --references data --target dry", "No recording can be scored. right: "),
        ("out --references data --out data", "scores.csv was not written by unbraid"),
        ("out --references data list.csv", "one folder or manifest"),
        ("--references data out", "DIR before --references"),
        ("--references a --estimates b --workers 2", "--workers goes with a run's folder"),
    ],
)
def test_refusals(here, cli, arguments, message):
    (here / "data/scores.csv").write_text("mine")
    result = cli("evaluate", *arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert (here / "data/scores.csv").read_text() == "mine"
