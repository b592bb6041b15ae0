"""`unbraid separate` and `unbraid methods`, run in this process."""

import json

import numpy as np
import pytest
import soundfile

from unbraid.workflows import separate
from unbraid.workflows.methods import METHODS

BINWISE = ("STFT", "ClusterBins", "AlignByActivity", "Mask", "InverseSTFT")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def run(cli, mixture_file, out):
    def run(*options, audio=mixture_file):
        method = () if "--workflow" in options else ("--method", "binwise")
        return cli("separate", audio, "--sources", 2, "--out", out, *method, *options)

    return run


def computed(out):
    stages = json.loads((out / "result.json").read_text())["stages"]
    assert all(stage["status"] in ("computed", "reused") and stage["seconds"] >= 0 for stage in stages)
    return [stage["name"] for stage in stages if stage["status"] == "computed"]


def sources(out):
    return [path.read_bytes() for path in sorted(out.glob("source_*.wav"))]


def test_it_writes_what_the_function_returns_unclipped(run, mixture, out, tmp_path):
    soundfile.write(tmp_path / "loud.wav", 100 * mixture.audio.T, 8000, "FLOAT")
    result = run(audio=tmp_path / "loud.wav")
    assert result.stdout.split() == [str(out / "source_1.wav"), str(out / "source_2.wav")]
    images = separate(tmp_path / "loud.wav", 2, method="binwise")["images"].values
    assert images.max() > 1
    for path, image in zip(result.stdout.split(), images, strict=True):
        assert (soundfile.info(path).subtype, soundfile.info(path).samplerate) == ("FLOAT", 8000)
        np.testing.assert_array_equal(soundfile.read(path, dtype="float32")[0].T, image)


def test_it_resumes_and_recomputes_only_what_changed(run, out):
    log = run().stderr
    assert computed(out) == ["survey", "screen", "stft", "cluster", "align", "mask", "istft"]
    assert "[4/7] cluster: computed" in log
    assert not {"\x1b", "\r"} & set(log)
    first = sources(out)
    assert "7 of 7 stages reused" in run().stderr
    assert (computed(out), sources(out)) == ([], first)
    run("--set", "mask.kind=soft")
    assert computed(out) == ["mask", "istft"]
    assert sources(out) != first


def test_lost_outputs_and_chunks_come_back(run, out):
    run()
    first = sources(out)
    (out / "source_1.wav").write_bytes(first[0][:-100])
    (out / "source_2.wav").unlink()
    (out / "stages.zarr/istft/images/c/0/0/1").unlink()
    run()
    assert (computed(out), sources(out)) == (["istft"], first)


def test_fewer_sources_leave_no_stale_file(run, out):
    run("--sources", 3)
    run()
    assert len(sources(out)) == 2


def test_a_cluster_writes_the_same_files(run, out, cluster, tmp_path):
    run("--workers", 1)
    assert run("--scheduler", cluster.scheduler.address, "--out", tmp_path / "far").exit_code == 0
    assert sources(tmp_path / "far") == sources(out)


@pytest.mark.parametrize("name", ["source_2.wav", "result.json", "stages.zarr/notes.txt", "stages.zarr"])
def test_someone_elses_file_is_not_overwritten(run, out, name):
    (out / name).parent.mkdir(parents=True)
    (out / name).write_text("mine")
    assert run().exit_code == 2
    assert {path: path.read_text() for path in out.rglob("*") if path.is_file()} == {out / name: "mine"}


def test_someone_elses_files_beside_the_outputs_stay(run, out):
    out.mkdir()
    for name in ("notes.txt", "source_3.wav"):
        (out / name).write_text("mine")
    assert run().exit_code == 0
    assert run("--set", "cluster.sources=3").exit_code == 2
    assert (out / "notes.txt").read_text() == (out / "source_3.wav").read_text() == "mine"


def test_an_output_used_as_input_is_not_overwritten(run, out):
    run()
    first = sources(out)
    result = run(audio=out / "source_1.wav")
    assert (result.exit_code, sources(out)) == (2, first)
    assert "is an input" in result.stderr


def saving(change, rate=8000):
    return lambda path, audio: soundfile.write(path, change(audio).T, rate, "FLOAT")


BAD_FILES = {
    "No such file": lambda path, audio: path.unlink(),
    "0 bytes": lambda path, audio: path.write_bytes(b""),
    "not audio": lambda path, audio: path.write_text("<html>Not found</html>" * 50),
    "truncated": lambda path, audio: path.write_bytes(path.read_bytes()[:100_000]),
    "empty": saving(lambda x: x[:, :0]),
    "mono": saving(lambda x: x[0]),
    "identical": saving(lambda x: x[[0, 0]]),
    "too short": saving(lambda x: x[:, :100]),
    "NaN": saving(lambda x: np.where(x == x.max(), np.nan, x)),
    "34 channels": saving(lambda x: np.tile(x, (17, 1))),
    "192000 Hz": saving(lambda x: x, 192000),
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_bad_file_gets_one_line_and_no_output(run, mixture, mixture_file, out, cause):
    BAD_FILES[cause](mixture_file, mixture.audio)
    result = run()
    [line] = result.stderr.splitlines()
    assert cause in line.partition(str(mixture_file))[2]
    assert (result.exit_code, result.stdout, out.exists()) == (2, "", False)


def test_a_warning_is_shown_and_recorded(run, mixture, mixture_file, out):
    saving(lambda x: x * [[1], [0]])(mixture_file, mixture.audio)
    assert "Warning" in run().stderr
    assert "channel 1 is silent" in json.loads((out / "result.json").read_text())["warnings"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--method", "binwize"), "Did you mean 'binwise'"),
        (("--set", "clustre.seed=1"), "Did you mean 'cluster'"),
        (("--set", "cluster.iteration=1"), "Did you mean 'iterations'"),
        (("--set", "mask.kind=sofft"), "Did you mean 'soft'"),
        (("--until", "allign"), "Did you mean 'align'"),
        (("--sorces", 2), "--sources"),
        (("--set", "stft.frame=2048"), "stft.frame must be from 0.004 to 2"),
        (("--set", "stft.frame"), "STAGE.PARAM=VALUE"),
        (("--sources", 9), "from 1 to 8"),
        (("--spacing", 0.1, "--microphones", "m.csv"), "not both"),
        (("--microphones", "absent.csv"), "cannot be read"),
    ],
)
def test_a_bad_option_is_explained(run, out, options, message):
    result = run(*options)
    assert message in result.stderr
    assert (result.exit_code, out.exists()) == (2, False)


def test_a_failure_leaves_the_earlier_result_and_a_traceback_only_on_request(run, out, monkeypatch):
    def files():
        return {path.name: path.read_bytes() for path in out.iterdir() if path.is_file()}

    run()
    before = files()
    assert before.keys() == {"source_1.wav", "source_2.wav", "result.json", ".unbraid-files.json"}
    assert (run("--set", "mask.kind=soft", "--until", "cluster").exit_code, files()) == (0, before)
    monkeypatch.setattr("unbraid.stages.Mask.compute", lambda self, data: 1 / 0)
    result = run("--set", "mask.kind=soft")
    assert (result.exit_code, files()) == (1, before)
    assert "In stage mask" in result.stderr
    assert "Traceback" not in result.stderr
    assert "Traceback" in run("--set", "mask.kind=soft", "--debug").stderr


def test_control_characters_in_a_name_are_shown_not_obeyed(run, tmp_path):
    assert r"a\x1b[2Jb.wav" in run(audio=tmp_path / "a\x1b[2Jb.wav").stderr


def test_a_workflow_is_the_method_that_it_spells_out(run, out, workflow):
    run()
    path = workflow(*BINWISE)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert run("--workflow", path).exit_code == 0
    assert computed(out) == []
    run("--workflow", path, "--set", "align.local=false")
    assert computed(out) == ["align", "mask", "istft"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected [[stage]] tables"),
        ("[[stage]\n", "not valid TOML"),
        ('[[stages]]\ntype = "STFT"', "Did you mean 'stage'"),
        ("[[stage]]\nframe = 0.1", "stage 1: It needs a line"),
        ('[[stage]]\ntype = "stft"', "Did you mean 'STFT'"),
        ('[[stage]]\ntype = "STFT"\nfrane = 0.1', "Did you mean 'frame'"),
        ('[[stage]]\ntype = "STFT"\nframe = "long"', "must be a number"),
        ('[[stage]]\ntype = "STFT"', "never provide images"),
        ('[[stage]]\ntype = "Mask"', "needs spectrum"),
        ('[[stage]]\ntype = "Gaet"', "Did you mean 'Gate'"),
        ('[[stage]]\ntype = "Broken"', "cannot be loaded"),
        ('[[stage]]\ntype = "NoStage"', "no subclass of Stage"),
    ],
)
def test_a_bad_workflow_is_explained(run, out, plugin, tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    result = run("--workflow", tmp_path / "bad.toml")
    assert message in result.stderr
    assert (result.exit_code, out.exists()) == (2, False)


def test_methods_lists_stages_parameters_and_registered_stages(cli, plugin):
    listing = cli("methods").stdout
    assert all(f"\n{name}" in f"\n{listing}" for name in METHODS)
    assert all(text in listing for text in ("frame=0.128", "sources=N", "kind=binary", "Gate"))
    assert "Dirichlet prior" in cli("methods", "binwise").stdout
    assert "Did you mean 'binwise'" in cli("methods", "bnwise").stderr


def test_listed_defaults_can_be_given_back(cli, run, out):
    run()
    rows = [line.split() for line in cli("methods", "binwise").stdout.split("\n\n")[0].splitlines()[1:]]
    settings = [f"--set={row[0]}.{pair}" for row in rows for pair in row[2:] if pair != "sources=N"]
    assert len(settings) > 10
    assert run(*settings).exit_code == 0
    assert computed(out) == []
