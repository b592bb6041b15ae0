"""A rerun replaces and deletes only what a record of unbraid's has by name and checksum."""

import contextlib
import hashlib
import itertools
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.exports import check_replaceable, write_exports
from unbraid.workflows.corpus.journal import write_plan
from unbraid.workflows.io.audio.output_format import OutputFormat
from unbraid.workflows.io.own_files import RECORD, OwnFiles

AUDIO = np.random.default_rng(0).uniform(-0.5, 0.5, (1, 16_000)).astype(np.float32)
QUICK = "--method", "binwise", "--workers", 1


def write_audio(own, name, gain=1.0):
    output = OutputFormat(name.rpartition(".")[2])
    with own.replacing() as new, output.writer(new.file(name), 8000, *AUDIO.shape) as append:
        append(output.encode(gain * AUDIO, 1.0))
    return new.checksums[name]


@pytest.fixture
def own(tmp_path):
    return OwnFiles(Location.of(tmp_path))


@pytest.mark.parametrize("name", ["a.wav", "turns/a.flac"])
@pytest.mark.parametrize("place", ["files", "a URL"])
def test_the_checksum_is_that_of_the_finished_file(tmp_path, name, place):
    own = OwnFiles(Location.of(tmp_path if place == "files" else f"memory:/{tmp_path}"))
    assert write_audio(own, name) == OwnFiles(own.folder).checksum(name)
    own.remove([name])
    assert own.folder.files() == [RECORD] and own.names() == []


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
@pytest.mark.parametrize("kept", [0, 3, 50, 100, 600, -1])
def test_our_own_truncated_audio_is_replaced(own, tmp_path, name, kept):
    checksum = write_audio(own, name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:kept])
    assert own.foreign([name]) == []
    assert write_audio(own, name) == checksum


EDITS = {
    "softer": ["-af", "volume=0.5"],
    "shorter": ["-t", "0.5"],
    "cut as it is": ["-t", "0.5", "-c", "copy"],
}


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
@pytest.mark.parametrize("edit", EDITS)
def test_edited_audio_is_neither_replaced_nor_deleted(own, tmp_path, name, edit):
    write_audio(own, name)
    command = ["ffmpeg", "-v", "error", "-i", tmp_path / name, *EDITS[edit], "-f", name[2:], "-"]
    (tmp_path / name).write_bytes(theirs := subprocess.run(command, capture_output=True, check=True).stdout)
    with pytest.raises(InputError, match=f"{name} was changed since"):
        write_audio(own, name)
    own.remove([name])
    assert (tmp_path / name).read_bytes() == theirs
    assert {file.name for file in tmp_path.iterdir()} == {name, RECORD}


def test_a_text_with_its_last_lines_deleted_was_edited(own, tmp_path):
    own.write("speakers.rttm", b"one\ntwo\n")
    for text in ("one\n", ""):
        (tmp_path / "speakers.rttm").write_text(text)
        assert own.foreign(["speakers.rttm"]) == ["speakers.rttm"]


@pytest.mark.parametrize("renames", range(4))
def test_a_kill_between_any_two_renames_leaves_every_file_known(own, tmp_path, monkeypatch, renames):
    def rewrite(content):
        with own.replacing() as new:
            new.write("a", content)
            new.write("b/c", content)

    own.write("a", b"old")
    replace = Path.replace
    for content in (b"second", b"third"):
        made = itertools.count()
        with monkeypatch.context() as patch, contextlib.suppress(ZeroDivisionError):
            patch.setattr(Path, "replace", lambda *p, n=made: replace(*p) if next(n) < renames else 1 / 0)
            rewrite(content)
        assert OwnFiles(own.folder).foreign(["a", "b/c"]) == []
    rewrite(b"last")
    (tmp_path / "a").write_bytes(b"old")
    assert own.foreign(["a", "b/c"]) == ["a"]


def test_the_record_keeps_its_format_and_names_nothing_outside(tmp_path):
    (folder := tmp_path / "out").mkdir()
    for file in (tmp_path / "x", folder / "x"):
        file.write_text("123456789")
    (folder / RECORD).write_text('{"format_version": 1, "files": {"x": ["e3069283"], "../x": ["e3069283"]}}')
    OwnFiles(Location.of(folder)).remove(["x", "../x"])
    assert (tmp_path / "x").exists() and not (folder / "x").exists()


@pytest.mark.parametrize("edited", [False, True])
def test_an_earlier_releases_folder_is_known_by_its_result_and_receipts(own, tmp_path, edited):
    listed = {"source_1.wav": write_audio(own, "source_1.wav")}
    listed["speakers.rttm"] = own.write("speakers.rttm", b"theirs" if edited else b"ours")
    (tmp_path / RECORD).unlink()
    (tmp_path / ".speakers.rttm.sha256").write_text(hashlib.sha256(b"ours").hexdigest())
    (tmp_path / "result.json").write_text(json.dumps({"unbraid_version": "0.2", "checksums": listed}))
    shutil.copy(tmp_path / "source_1.wav", tmp_path / "source_2.wav")
    names, theirs = [*listed, "source_2.wav"], ["speakers.rttm"] * edited + ["source_2.wav"]
    assert own.foreign(names) == theirs
    with own.replacing(outdated=[own.folder / "result.json"]) as new:
        new.write("other", b"")
    assert own.foreign(names) == theirs


def test_audio_without_any_record_is_replaced_only_by_the_same(own, tmp_path):
    write_audio(own, "a.wav")
    (tmp_path / RECORD).unlink()
    own.check(["a.wav"])
    with pytest.raises(InputError, match="not written by unbraid"):
        write_audio(own, "a.wav", 0.5)
    write_audio(own, "a.wav")
    assert own.names() == ["a.wav"]


def test_copies_and_edits_survive_the_command(cli, mixture_file, tmp_path):
    def run(sources):
        return cli("separate", mixture_file, "--out", out, "--sources", sources, *QUICK)

    out = tmp_path / "out"
    run(3)
    shutil.copy(out / "source_3.wav", out / "source_9.wav")
    (out / "turns").mkdir()
    (partial := out / "turns" / ".a.flac.0123456789ab.unbraid-partial").touch()
    assert run(2).exit_code == 0 and not partial.exists()
    assert sorted(file.stem for file in out.glob("*.wav")) == ["source_1", "source_2", "source_9"]
    (out / "source_2.wav").write_bytes((out / "source_2.wav").read_bytes()[:-40] + bytes(40))
    before = {file: file.read_bytes() for file in out.iterdir() if file.is_file()}
    refused = run(2)
    assert refused.exit_code == 2 and "source_2.wav was changed since" in refused.stderr
    assert before == {file: file.read_bytes() for file in before}


def test_shards_know_each_others_exports_and_spare_an_edited_one(tmp_path):
    write_plan(out := Location.of(tmp_path), {})
    (tmp_path / "wav.scp").write_text("by an earlier release\n")
    for shard in (1, 2, 1):
        check_replaceable(out)
        write_exports(out, (shard, 2))
    assert (tmp_path / ".unbraid/earlier/wav.scp").read_text() == "by an earlier release\n"
    (tmp_path / "wav.scp").write_text("mine\n")
    for call in (check_replaceable, write_exports):
        with pytest.raises(InputError, match=r"wav\.scp was changed since"):
            call(out)
    assert (tmp_path / "wav.scp").read_text() == "mine\n"
