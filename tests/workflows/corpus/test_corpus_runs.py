"""The corpus command on a real cluster: what it writes, and what a rerun does."""

import gzip
import json
import os
import shutil

import numpy as np
import pytest
import soundfile

from unbraid.workflows import corpus_status, separate, separate_corpus

IDS = {"a/mix", "b/mix", "café 1"}


def samples(file):
    return soundfile.read(file, dtype="float32", always_2d=True)[0].T


def test_each_folder_is_what_separate_writes(corpus, cli, tmp_path):
    corpus.run()
    flags = "--sources", 2, "--method", "binwise", "--out", tmp_path / "alone"
    cli("separate", corpus.audio / "b/mix.wav", *flags)
    files = {file.name: file.read_bytes() for file in (corpus.out / "b/mix").glob("[!.]*")}
    summary = json.loads(files.pop("result.json"))
    assert files == {file.name: file.read_bytes() for file in (tmp_path / "alone").glob("*.wav")}
    assert corpus.rows().keys() == IDS
    row = corpus.rows()["b/mix"]
    assert (row["status"], row["error"], row["duration"], row["sources"]) == ("done", None, 1.0, 2)
    assert (row["seconds"], row["quality"]) == (summary["seconds"], summary.get("quality"))


def test_manifests_of_the_separated_audio(corpus):
    corpus.run("--format", "flac", "--reference-channel", 1)
    lines = (corpus.out / "wav.scp").read_text().splitlines()
    files = dict(line.split(maxsplit=1) for line in lines)
    assert len(files) == 6 and lines == sorted(lines)
    assert files["café%201-source_2"] == f"{corpus.out}/café 1/source_2.flac"
    with gzip.open(corpus.out / "recordings.jsonl.gz") as manifest:
        assert {row["id"]: row for row in map(json.loads, manifest)} == {
            key: {
                "id": key,
                "sources": [{"type": "file", "channels": [0], "source": file}],
                "sampling_rate": 8000,
                "num_samples": 8000,
                "duration": 1.0,
                "channel_ids": [0],
            }
            for key, file in files.items()
        }
    assert {samples(file).shape for file in files.values()} == {(1, 8000)}


def test_lhotse_loads_the_manifest(request):
    lhotse = pytest.importorskip("lhotse", reason="lhotse needs torch; the test above checks the fields")
    corpus = request.getfixturevalue("corpus")
    corpus.run()
    recordings = lhotse.load_manifest(corpus.out / "recordings.jsonl.gz").to_eager()
    lhotse.validate(recordings, read_data=True)
    assert np.array_equal(
        recordings["a/mix-source_1"].load_audio(), samples(corpus.out / "a/mix/source_1.wav")
    )


def test_a_manifest_selects_channels_time_and_sources(corpus, make_mixture, cluster, tmp_path):
    mixture = make_mixture(channels=3, seconds=2)
    mixture.write(tmp_path / "three.wav")
    (tmp_path / "m.csv").write_text("id,path,sources,channels,start,end\npart,three.wav,3,2 0,0.5,1.5\n")
    state = separate_corpus(tmp_path / "m.csv", out=corpus.out, method="binwise", client=cluster)
    assert ([row["id"] for row in state.done], state.failed, state.pending) == (["part"], [], [])
    expected = separate(mixture.audio[[2, 0], 4000:12000], 3, sample_rate=8000, method="binwise")["images"]
    assert np.array_equal([samples(corpus.out / "part" / name) for name in state.done[0]["files"]], expected)


def test_a_bad_recording_fails_alone_and_is_retried(corpus, cli):
    (corpus.audio / "bad.wav").write_text("no audio")
    assert "bad.wav: not audio" in corpus.run(status=1).stderr
    assert {name for name, row in corpus.rows().items() if row["status"] == "done"} == IDS
    assert "not audio" in corpus.rows()["bad"]["error"]
    assert "bad-source" not in (corpus.out / "wav.scp").read_text()
    shown = cli("status", corpus.out).stdout
    assert "3 done, 1 failed, 0 pending" in shown and "bad.wav: not audio" in shown
    shutil.copy(corpus.audio / "a/mix.wav", corpus.audio / "bad.wav")
    assert corpus.redone() == {"bad"}
    assert json.loads(cli("status", corpus.out, "--json").stdout) == {
        "done": 4,
        "failed": 0,
        "pending": 0,
        "errors": {},
        "doubtful": [],
    }


def test_a_rerun_redoes_what_changed_and_nothing_else(corpus):
    assert corpus.redone() == IDS
    (corpus.audio / "a/mix.wav").touch()
    changed, before = corpus.audio / "b/mix.wav", (corpus.audio / "b/mix.wav").stat()
    changed.write_bytes((corpus.audio / "café 1.wav").read_bytes())
    os.utime(changed, ns=(before.st_atime_ns, before.st_mtime_ns))  # The same size and date.
    assert corpus.redone() == {"b/mix"}
    assert corpus.redone("--set", "mask.kind=binary") == set()  # The default.
    assert corpus.redone("--set", "mask.kind=soft") == IDS
    assert corpus.redone("--set", "mask.kind=soft", "--format", "flac16") == IDS
    assert not list(corpus.out.rglob("source_*.wav"))


def test_a_rerun_of_finished_work_opens_no_audio_and_starts_no_worker(corpus, cli, monkeypatch):
    corpus.run()
    expected = corpus.content()
    monkeypatch.delattr("soundfile.SoundFile.__init__")
    monkeypatch.delattr("distributed.LocalCluster")
    assert cli(*corpus.arguments()).exit_code == 0
    assert corpus.content() == expected


def test_damage_is_repaired(corpus):
    corpus.run()
    expected = corpus.content()
    flipped = bytearray((corpus.out / "a/mix/source_1.wav").read_bytes())
    flipped[-9] ^= 1
    (corpus.out / "a/mix/source_1.wav").write_bytes(flipped)
    (corpus.out / "b/mix/source_2.wav").unlink()
    assert corpus.redone() == {"a/mix", "b/mix"}
    for page in corpus.out.glob(".unbraid/*/*.jsonl"):
        page.write_bytes(page.read_bytes()[:50])
    assert corpus.redone() == set()
    assert corpus.content() == expected


def test_stages_are_kept_on_request(corpus):
    corpus.run()
    corpus.run("--keep-stages")
    assert len(list(corpus.out.rglob("stages.zarr/istft/zarr.json"))) == 3
    assert corpus.redone("--keep-stages") == set()
    assert corpus.redone() == set()
    assert not list(corpus.out.rglob("stages.zarr"))


@pytest.mark.parametrize("first", [0, 1])
def test_shards_fill_one_folder(corpus, first):
    done = corpus.redone("--shard", f"{first}/2")
    state = corpus_status(corpus.out)
    assert {row["id"] for row in state.done} == done == corpus.rows().keys()
    assert set(state.pending) == IDS - done != set()
    assert corpus.redone("--shard", f"{first + 1}/2") == IDS - done
    assert corpus.rows().keys() == IDS


def test_other_parameters_make_old_results_pending(corpus):
    corpus.run()
    corpus.run("--shard", "1/3", "--set", "mask.kind=soft")
    assert corpus_status(corpus.out).pending == ["b/mix", "café 1"]
    assert list(corpus.rows()) == ["a/mix"]


def test_commands_run_only_with_the_flag_and_must_succeed(corpus, tmp_path):
    good, mark = corpus.audio / "a/mix.wav", tmp_path / "ran"
    listing = tmp_path / "wav.scp"
    listing.write_text(
        f"file {good}\npiped cat {good} |\nlate touch {mark}; cat {good}; echo oops >&2; exit 3 |\n"
        f"early (cat {good}; false) | cat |\ntext echo hello |\n"
    )
    assert "--allow-commands" in corpus.run(listing=listing, status=2).stderr
    assert "leave out 4" in corpus.run("--allow-commands", "--dry-run", listing=listing).stdout
    assert not mark.exists() and not corpus.out.exists()
    corpus.run("--allow-commands", listing=listing, status=1)
    rows = corpus.rows()
    assert "exit status 3: oops" in rows["late"]["error"] and "exit status 1" in rows["early"]["error"]
    assert rows["text"]["error"].startswith("The output of `echo hello`: not audio")
    assert (corpus.out / "piped/source_1.wav").read_bytes() == (corpus.out / "file/source_1.wav").read_bytes()
    assert not list(corpus.out.glob(".unbraid/piped/*"))
    shutil.copy(corpus.audio / "b/mix.wav", good)
    assert corpus.redone("--allow-commands", listing=listing, status=1) == {"file", "piped"}


def test_grouped_files_must_be_single_channels(corpus, mixture):
    for number, channel in enumerate(mixture.audio, 1):
        soundfile.write(corpus.audio / f"S02_U05.CH{number}.wav", channel, 8000, "FLOAT")
        mixture.write(corpus.audio / f"take_{number}.wav")
    corpus.run("--group-channels", status=1)
    assert "has 2 channel(s), and is listed with 1" in corpus.rows()["take"]["error"]
    images = [samples(file) for file in (corpus.out / "S02_U05").glob("source_?.wav")]
    assert np.allclose(sum(images), mixture.audio, atol=1e-5)


def test_dry_run(corpus, cli):
    shown = cli(*corpus.arguments("--dry-run", "--workers", 4)).stdout
    assert not corpus.out.exists()
    assert "Recordings   3\n" in shown and "0.0008 hours" in shown and "GB for 4" in shown
    corpus.run()
    written = sum(file.stat().st_size for file in corpus.out.rglob("*") if file.is_file())
    assert float(shown.split("Disk")[1].split()[0]) * 1000 == pytest.approx(written, rel=0.1)
    refused = cli(*corpus.arguments("--dry-run", "--memory-limit", "100MB"))
    assert refused.exit_code == 1 and "3 would fail" in refused.stdout and "needs 0." in refused.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--shard", "3/2"], "no shard 3/2"),
        (["--set", "mask.kin=soft"], "Did you mean 'kind'"),
        (["--sources", "0"], "from 1 to 16"),
        (["--memory-limit", "100MB"], "A worker needs 0."),
    ],
)
def test_bad_requests_are_refused_before_any_work(corpus, flags, message):
    assert message in corpus.run(*flags, status=2).stderr
    assert not corpus.out.exists()


def test_files_of_others_are_never_overwritten(corpus, cli):
    (corpus.out / "a/mix").mkdir(parents=True)
    for name in ("wav.scp", "a/mix/source_1.wav"):
        (corpus.out / name).write_text("mine")
    assert "wav.scp was not written by unbraid" in corpus.run(status=2).stderr
    assert cli("status", corpus.out).exit_code == 2
    (corpus.out / "wav.scp").unlink()
    corpus.run(status=1)
    assert (corpus.out / "a/mix/source_1.wav").read_text() == "mine"
    assert "would be overwritten" in corpus.run(listing=corpus.out / "wav.scp", status=2).stderr


def test_outputs_inside_the_corpus_are_not_taken_for_recordings(corpus):
    corpus.out = corpus.audio / "separated"
    assert (corpus.redone(), corpus.redone()) == (IDS, set())


def test_a_method_without_its_geometry_is_refused_before_any_work(cli, mixture_file, tmp_path):
    result = cli("corpus", mixture_file.parent, "--sources", 2, "--method", "tdoa", "--out", tmp_path / "out")
    assert (result.exit_code, "--spacing" in result.stderr, (tmp_path / "out").exists()) == (2, True, False)


@pytest.mark.parametrize(
    ("rate", "samples", "message"),
    [(16000, 24000, "listed with 16000 Hz"), (8000, 8000, "listed with 8000."), (8000, 24010, None)],
)
def test_audio_must_be_as_lhotse_lists_it(cli, mixture_file, tmp_path, rate, samples, message):
    source = {"type": "file", "channels": [0, 1], "source": str(mixture_file)}
    row = {"id": "a", "sources": [source], "sampling_rate": rate, "num_samples": samples}
    (tmp_path / "recordings.jsonl").write_text(json.dumps(row))
    result = cli(
        "corpus", tmp_path / "recordings.jsonl", "--sources", 2, "--out", tmp_path / "out", "--dry-run"
    )
    assert (message in result.output) if message else "listed" not in result.output


def test_the_options_select_where_a_row_does_not(corpus, make_mixture, tmp_path):
    make_mixture(channels=3, seconds=2).write(tmp_path / "x.wav")
    listing = tmp_path / "m.csv"
    listing.write_text("id,path,channels,end\nplain,x.wav,,\nown,x.wav,1-2,0.75\n")
    for keep in ((), ("--keep", "models")):
        corpus.run("--channels", "2,0", "--start", 1, *keep, listing=listing)
    for name, part in {
        "plain": {"channels": [2, 0], "start": 1},
        "own": {"channels": [1, 2], "end": 0.75},
    }.items():
        expected = separate(tmp_path / "x.wav", 2, method="binwise", **part).images[0]
        np.testing.assert_array_equal(samples(corpus.out / name / "source_1.wav"), expected)
        assert (corpus.out / name / "stages.zarr").is_dir()


def test_warnings_are_shown_with_their_recording(corpus, cli):
    soundfile.write(corpus.audio / "b/mix.wav", samples(corpus.audio / "b/mix.wav").T + 0.2, 8000)
    for said in (corpus.run().stderr, cli("status", corpus.out).stdout):
        assert any(line.startswith("Warning: b/mix: ") and "DC offset" in line for line in said.splitlines())
