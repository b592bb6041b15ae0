"""After any fault, a rerun gives what an undisturbed run gives. The processes and the disk are real."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import threading
import time
from dataclasses import dataclass

import numpy as np
import psutil
import pytest

from unbraid import stages
from unbraid.pipeline import Pipeline
from unbraid.pipeline.storage.location import Location
from unbraid.workflows import corpus_status, separate_corpus
from unbraid.workflows.io.audio.writer import flac_writer

COUNT = 24


@pytest.fixture(scope="module")
def recordings(make_mixture, tmp_path_factory):
    folder = tmp_path_factory.mktemp("many")
    for seed in range(COUNT):
        make_mixture(seconds=2, seed=seed).write(folder / f"{seed:02}.wav")
    return folder


@pytest.fixture(scope="module")
def undisturbed(make_corpus, recordings, tmp_path_factory):
    corpus = make_corpus(recordings, tmp_path_factory.mktemp("undisturbed"))
    corpus.run()
    return corpus.content()


@pytest.fixture
def corpus(make_corpus, recordings, undisturbed, tmp_path):
    return make_corpus(recordings, tmp_path / "out")


@pytest.fixture
def start(executable):
    """Starts the command, and waits until it has finished a recording."""
    processes = []

    def start(corpus, *flags):
        process = subprocess.Popen([executable, *corpus.arguments(*flags)], stderr=subprocess.PIPE, text=True)
        processes.append(process)
        corpus.wait_for(lambda: any(corpus.out.glob("*/result.json")), process)
        return process

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture
def small_disk(tmp_path):
    """A file system of 1 MB."""
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True, check=False).returncode:
        pytest.skip("this user may not mount a small file system")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def workers_of(process):
    children = psutil.Process(process.pid).children()
    return [child for child in children if "spawn_main" in " ".join(child.cmdline())]


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


def test_a_killed_worker_is_replaced(corpus, start, undisturbed):
    process = start(corpus, "--workers", 1)
    [worker] = workers_of(process)
    corpus.wait_for(lambda: len(corpus.finished()) >= 3, process)
    worker.suspend()
    # While the run stands still: its state can be read, it listens on loopback only, and it has the folder.
    corpus.wait_for(lambda: corpus_status(corpus.out).done, process)
    state = corpus_status(corpus.out)
    assert state.pending and len(state.done) + len(state.pending) == COUNT
    sockets = [each for one in (psutil.Process(process.pid), worker) for each in one.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    assert "in use by another run" in corpus.run(status=1).stderr
    worker.kill()
    assert process.wait(240) == 0
    assert corpus.content() == undisturbed


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143)])
def test_a_stopped_driver_leaves_no_worker_and_no_lock(corpus, start, undisturbed, number, status):
    process = start(corpus, "--workers", 1)
    [worker] = workers_of(process)
    process.send_signal(number)
    said = process.communicate(timeout=60)[1]  # It ends when the workers do, as they share the pipe.
    assert process.returncode == status
    assert number == signal.SIGKILL or said.endswith("run the same command again to resume.\n")
    deadline = time.monotonic() + 10
    while is_alive(worker):
        assert time.monotonic() < deadline
    finished = corpus.finished().keys()
    assert len(finished) < COUNT and not corpus.redone() & finished
    assert corpus.content() == undisturbed


def test_a_killed_driver_of_a_cluster_that_lives_on(corpus, start, undisturbed, cluster):
    process = start(corpus, "--scheduler", cluster.scheduler.address)
    process.kill()
    process.wait()
    corpus.run()
    assert corpus.content() == undisturbed


def test_a_task_left_by_a_killed_driver_is_waited_for(corpus, undisturbed):
    with contextlib.ExitStack() as held:
        held.enter_context(Location.of(corpus.out / "00").locked())
        threading.Timer(0.5, held.close).start()
        corpus.run()
    assert corpus.content() == undisturbed


def test_a_full_disk(corpus, small_disk, undisturbed, tmp_path):
    corpus.out = small_disk / "out"
    said = corpus.run(status=1).stderr
    assert "No space left on device. Free some disk space" in said and "Failed" not in said
    assert 0 < len(corpus.finished()) < COUNT
    subprocess.run(["mount", "-o", "remount,size=64m", small_disk], check=True)
    corpus.run()
    assert corpus.content() == undisturbed


def test_a_flac_file_that_does_not_fit_is_not_kept(small_disk):
    noise = np.random.default_rng(0).integers(-30000, 30000, (2, 400_000), np.int16)
    with (
        pytest.raises(OSError, match="No space"),
        flac_writer(Location.of(small_disk / "a.flac"), 8000, 2, 16) as add,
    ):
        add(noise)
    assert not list(small_disk.iterdir())


def test_a_recording_that_kills_its_worker_fails_alone(make_mixture, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    @dataclass(frozen=True, kw_only=True)
    class Crashing(stages.STFT):
        def compute_piece(self, data, piece):
            if data.attrs["sample_rate"] == 16000:
                os.kill(os.getpid(), signal.SIGKILL)
            return stages.STFT.compute_piece(self, data, piece)

    for name in "abcdefgh":  # After the first two they go in batches, and d lies in the middle of one.
        make_mixture(seconds=1, sample_rate=16000 if name == "d" else 8000).write(tmp_path / f"{name}.wav")
    monkeypatch.setattr("unbraid.workflows.corpus.batches.SECONDS_OF_A_BATCH", 1000)
    rest = stages.ClusterBins(sources=2), stages.AlignByActivity(), stages.Mask(), stages.InverseSTFT()
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=1, scheduler_kwargs={"allowed_failures": 0}, **loopback) as local,
        Client(local, set_as_default=False) as client,
    ):
        state = separate_corpus(
            tmp_path, 2, out=tmp_path / "out", method=Pipeline([Crashing(), *rest]), client=client
        )
    assert [row["id"] for row in state.done] == list("abcefgh")
    assert "worker died" in state.failed[0]["error"]


def test_a_long_recording_is_split_and_resumes_from_its_store(
    make_corpus, make_mixture, executable, cluster, cli, tmp_path
):
    (tmp_path / "audio").mkdir()
    file = make_mixture(channels=4, seconds=64, sample_rate=16000).write(tmp_path / "audio/long.wav")
    quick = "--set", "cluster.iterations=3", "--set", "stft.overlap=0.5"
    corpus = make_corpus(file.parent, tmp_path / "out")
    with subprocess.Popen(
        [executable, *corpus.arguments(*quick, "--scheduler", cluster.scheduler.address)]
    ) as process:
        try:
            corpus.wait_for((corpus.out / "long/stages.zarr/cluster").exists, process)
        finally:
            process.kill()
    corpus.run(*quick)
    summary = json.loads((corpus.out / "long/result.json").read_text())
    assert [summary["stages"][index]["status"] for index in (0, -1)] == ["reused", "computed"]
    assert not (corpus.out / "long/stages.zarr").exists()
    cli("separate", file, "--sources", 2, "--method", "binwise", "--out", tmp_path / "alone", *quick)
    assert (corpus.out / "long/source_1.wav").read_bytes() == (tmp_path / "alone/source_1.wav").read_bytes()
