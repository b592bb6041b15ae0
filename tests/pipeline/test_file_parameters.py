"""A parameter that names a file stands for its content."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from unbraid import stages
from unbraid.pipeline import InputError, Pipeline, Stage, files
from unbraid.stages.variables import AUDIO
from unbraid.workflows import separate_corpus


@dataclass(frozen=True, kw_only=True)
class ByText(Stage):
    name: str = "gain"
    weights: str = "weights.txt"

    requires = provides = (AUDIO,)

    def compute(self, data):
        path = Path(self.weights)
        return {"audio": data["audio"] * float((path / "gain.txt" if path.is_dir() else path).read_text())}


@dataclass(frozen=True, kw_only=True)
class ByPath(ByText):
    weights: Path


def rewrite(file, text):
    """With the same size and the same time, as `cp -p` can leave it."""
    before = file.stat()
    file.write_text(text)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("kind", [ByText, ByPath])
@pytest.mark.parametrize(("given", "file"), [("weights.txt", "weights.txt"), ("model", "model/gain.txt")])
def test_new_weights_are_computed_with_and_the_same_are_not(
    mixture, tmp_path, monkeypatch, kind, given, file
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files, "_SETTLED_SECONDS", -1)  # Digests are remembered at once.
    Path("model").mkdir()
    Path(file).write_text("2")
    for gain, status in ((2, "computed"), (2, "reused"), (3, "computed")):
        result = Pipeline([kind(weights=given)]).run(mixture.dataset(), store="store")
        rewrite(Path(file), "2" if status == "computed" else "3")
        assert result.stages[0].status == status
        np.testing.assert_array_equal(result.load()["audio"], gain * mixture.audio)


def test_a_path_may_move_but_not_be_missing(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text("2")
    assert ByPath(weights=tmp_path / "a").identity() == ByPath(weights=str(tmp_path / "b")).identity()
    with pytest.raises(InputError, match=r"gain\.weights names .*absent, which cannot be read"):
        ByPath(weights=tmp_path / "absent").identity()


@pytest.mark.parametrize("text", ["cuda", "", ".", "..", "/", "x" * 5000, "a\0b", "~nobody-here/x"])
def test_other_text_is_only_text(text):
    assert ByText(weights=text).identity() == {"weights": text}


def test_a_corpus_is_done_again_with_new_weights(mixture, tmp_path, cluster):
    (tmp_path / "in").mkdir()
    mixture.write(tmp_path / "in/a.wav")
    weights, output, written = tmp_path / "weights.txt", tmp_path / "out/a/source_1.wav", []
    weights.touch()

    @dataclass(frozen=True, kw_only=True)
    class Local(Stage):  # It travels to the workers whole.
        weights: Path

        requires = provides = (AUDIO,)

        def compute(self, data):
            return {"audio": data["audio"] * float(self.weights.read_text())}

    for gain in "223":
        rewrite(weights, gain)
        method = Pipeline([Local(weights=weights)])
        assert separate_corpus(tmp_path / "in", out=tmp_path / "out", method=method, client=cluster).done
        written.append((output.stat().st_mtime_ns, output.read_bytes()))
    assert written[0] == written[1] and written[2][1] != written[1][1]


def test_a_bare_array_is_told_what_is_wanted(mixture):
    wanted = r'Stage stft takes an xarray Dataset, not ndarray.*"audio": \(\("channel", "sample"\), array\)'
    for call in (stages.STFT(), Pipeline([stages.STFT()]), Pipeline([stages.STFT()]).run):
        with pytest.raises(InputError, match=wanted):
            call(mixture.audio)
    with pytest.raises(InputError, match=r'not DataArray.*"spectrum".*"posterior"'):
        stages.Mask()(mixture.dataset()["audio"])
