"""`unbraid compare`, from the command to its page."""

import csv
import html
import json
import re
from collections import Counter
from urllib.parse import unquote

import numpy as np
import pytest
import scipy.stats
import soundfile

from unbraid.workflows import compare, evaluate, get_method, separate

SCENES = ("one", "=2+2", "<b>#3 50%")
VARIANTS = ("binwise mask.kind=binary", "binwise mask.kind=soft")


@pytest.fixture(scope="module")
def root(make_mixture, tmp_path_factory):
    root = tmp_path_factory.mktemp("compared")
    for seed, name in enumerate(SCENES):
        (folder := root / "scenes" / name).mkdir(parents=True)
        mixture = make_mixture(seconds=1, seed=seed)
        for stem, audio in zip(("mix", "image_1", "image_2"), (mixture.audio, *mixture.images), strict=True):
            soundfile.write(folder / f"{stem}.wav", audio.T, 8000, "FLOAT")
    return root


@pytest.fixture(scope="module")
def run(root, cli, cluster):
    def run(out, *flags, status=0, corpus="scenes"):
        given = root / corpus, "--references", root / "scenes", "--method", "binwise"
        result = cli("compare", *given, "--out", out, "--scheduler", cluster.scheduler.address, *flags)
        assert result.exit_code == status, result.stderr
        return result

    return run


@pytest.fixture(scope="module")
def printed(root, run):
    return run(root / "out", "--set", "mask.kind=binary,soft").stdout


def computed(folder):
    stages = json.loads((folder / "result.json").read_text())["stages"]
    return {stage["name"] for stage in stages if stage["status"] == "computed"}


def test_the_table_is_that_of_separate_runs(root, printed):
    def sdr(scene, kind):
        found = separate(scene / "mix.wav", 2, method="binwise", settings={"mask.kind": kind})
        return float(evaluate(sorted(scene.glob("image_*")), found).sdr.mean())

    binary, soft = ([sdr(root / "scenes" / name, kind) for name in SCENES] for kind in ("binary", "soft"))
    expected = [
        np.mean(soft),
        np.mean(soft) - np.mean(binary),
        *scipy.stats.ttest_rel(soft, binary).confidence_interval(),
    ]
    with (root / "out/comparison.csv").open(newline="") as file:
        row = next(
            row for row in csv.DictReader(file) if (row["variant"], row["metric"]) == (VARIANTS[1], "sdr")
        )
    found = [float(row[name]) for name in ("mean", "difference", "difference_low", "difference_high")]
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert "{} {:.2f} {:+.2f} {:+.2f} to {:+.2f}".format(VARIANTS[1], *expected) in " ".join(printed.split())


@pytest.mark.parametrize("flags", [[], ["--keep", "models"]], ids=["in memory", "through stores"])
def test_shared_stages_are_computed_once(root, run, tmp_path, flags):
    run(
        tmp_path,
        "--set",
        "mask.kind=binary,soft",
        "--set",
        "align.centroids=1,3",
        "--end",
        0.9,
        *flags,
        corpus="scenes/one",
    )
    folders = sorted(tmp_path.glob("binwise*/mix"))
    counts = Counter(stage for folder in folders for stage in computed(folder))
    assert (counts["cluster"], counts["align"], counts["mask"]) == (1, 2, 4)
    for folder in folders:
        parameters = json.loads((folder / "result.json").read_text())["parameters"]
        settings = {
            "mask.kind": parameters["mask"]["kind"],
            "align.centroids": parameters["align"]["centroids"],
        }
        alone = separate(root / "scenes/one/mix.wav", 2, method="binwise", settings=settings, end=0.9)
        written = soundfile.read(folder / "source_1.wav", dtype="float32")[0].T
        np.testing.assert_array_equal(written, alone["images"][0])
        assert (folder / "stages.zarr").exists() == bool(flags)
    if flags:  # A later comparison borrows from an earlier one.
        run(tmp_path, "--set", "align.centroids=2", "--end", 0.9, *flags, corpus="scenes/one")
        assert {"align", "cluster"} & computed(tmp_path / "binwise/mix") == {"align"}


def test_a_rerun_does_nothing_again(root, printed, run):
    before = {file: file.stat().st_mtime_ns for file in (root / "out").rglob("*.wav")}
    again = run(root / "out", "--set", "mask.kind=binary", "--set", "mask.kind=soft")
    assert (again.stdout, len(before)) == (printed, 12)
    assert "Skipped 3 that were scored already" in again.stderr
    assert before == {file: file.stat().st_mtime_ns for file in before}


def test_every_link_leads_to_a_file_and_names_stay_text(root, printed):
    pages, reached = [root / "out/index.html", *(root / "out/recordings").iterdir()], set()
    for page in pages:
        assert "<b>#3" not in page.read_text()
        for link in re.findall(r'(?:href|src)="(?!#|data:)([^"]+)"', page.read_text()):
            reached.add((page.parent / unquote(html.unescape(link))).resolve(strict=True))
    assert len(pages) == 4 and reached >= {*pages, *(root / "out").rglob("*.wav")}
    assert ",'=2+2/mix," in (root / "out/scores.csv").read_text()


def test_without_references_and_with_a_failure(root, cluster, tmp_path):
    paths = [root / "scenes/one/mix.wav", root / "scenes/=2+2/mix.wav", "absent.wav"]
    (tmp_path / "list.csv").write_text("id,path\n" + "".join(f"{n},{path}\n" for n, path in enumerate(paths)))
    methods = {"../mine": get_method("binwise", sources=2), "=theirs": "binwise"}
    found = compare(tmp_path / "list.csv", 2, out=tmp_path / "out", methods=methods, client=cluster)
    assert "There are no references" in repr(found) and "2 recordings of 3" in repr(found)
    assert "There are no references" in (tmp_path / "out/index.html").read_text()
    assert [each[:2] for each in found.failed] == [("../mine", "2"), ("=theirs", "2")]
    assert list(found.table["metric"]) == ["quality"] * 2 and found.table["difference"][1] == 0
    assert sorted(file.name for file in tmp_path.iterdir()) == ["list.csv", "out"]


def test_a_wrong_count_is_shown(run, tmp_path):
    printed = run(tmp_path, "--sources", 3, corpus="scenes/one").stdout
    assert "binwise has the wrong number of sources in 1 recording." in printed


def test_beams_and_images_are_scored_at_one_microphone(run, tmp_path):
    run(tmp_path, "--method", "mvdr", "--set", "mvdr.reference=1", corpus="scenes/one")
    rows = [json.loads(line) for line in (tmp_path / "scores.jsonl").read_text().splitlines()]
    assert {(row["variant"], row["channel"]) for row in rows} == {("binwise", 1), ("mvdr", 1)}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--set", "mask.kind=soft,hard"], "binwise mask.kind=hard: "),
        (["--set", "mask.knid=soft"], "knid"),
        (["--set", "delays.band=[1,2],[3,4]"], "binwise delays.band=[1,2]: "),
        (["--set", "mask"], "is not STAGE.PARAM=VALUE"),
        (["--method", "tdoa"], "tdoa: "),
        (["--metric", "pesq"], "must be one of sdr"),
        (["--target", "dry"], "cannot be scored"),
    ],
)
def test_refusals_come_before_any_work(run, tmp_path, flags, message):
    assert message in run(tmp_path / "out", *flags, status=2).stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["index.html", "comparison.csv"])
def test_other_files_are_not_overwritten(run, tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert "was not written by unbraid" in run(tmp_path, status=2).stderr
    assert (tmp_path / name).read_text() == "mine"


def test_edited_tables_and_pages_are_not_replaced(run, tmp_path):
    run(tmp_path)
    page = next((tmp_path / "recordings").iterdir())
    for file in (page, *(tmp_path / name for name in ("index.html", "comparison.csv", "scores.csv"))):
        written = file.read_bytes()
        file.write_bytes(written + b"my notes")
        assert f"{file.name} was changed since" in run(tmp_path, status=2).stderr
        assert file.read_bytes().endswith(b"my notes")
        file.write_bytes(written)
    run(tmp_path)
