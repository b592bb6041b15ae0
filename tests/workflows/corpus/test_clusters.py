"""Joining a cluster, what is checked at the start, the window of tasks, and object stores."""

import io
import json
import os
import shutil
import time

import dask
import fsspec
import numpy as np
import pytest
import soundfile
from distributed import Client, LocalCluster

from unbraid.pipeline import InputError, UnbraidError
from unbraid.pipeline.planning.plan import BASE_MEMORY
from unbraid.pipeline.storage.location import Location
from unbraid.workflows import corpus_status, separate, separate_corpus
from unbraid.workflows.corpus.attempt import Attempt
from unbraid.workflows.separation.cluster import memory_of_a_task

IN_THIS_PROCESS = {
    "processes": False,
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": "127.0.0.1:0",
}


def _work_in_this_process(attempt, versions):
    """A task is pickled, which would copy what a test's own function holds."""
    return attempt.work(versions)


@pytest.fixture
def threads():
    """A cluster inside this process, which a test may harm."""
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),  # Closing looks for a lost scheduler.
        LocalCluster(n_workers=1, threads_per_worker=1, **IN_THIS_PROCESS) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def test_a_scheduler_file(corpus, cli, cluster, tmp_path, monkeypatch):
    file = tmp_path / "scheduler.json"
    monkeypatch.setattr("unbraid.workflows.separation.cluster._CONNECT_SECONDS", 0)
    missing = cli(*corpus.arguments("--scheduler", file))
    assert missing.exit_code == 2 and "neither a Dask scheduler file nor an address" in missing.stderr
    monkeypatch.undo()
    file.write_text(json.dumps({"type": "Scheduler", "address": cluster.scheduler.address}))
    assert cli(*corpus.arguments("--scheduler", file)).exit_code == 0
    flags = "--sources", 2, "--method", "binwise", "--out", tmp_path / "one", "--scheduler", file
    assert cli("separate", corpus.audio / "a/mix.wav", *flags).exit_code == 0
    assert (tmp_path / "one/source_1.wav").read_bytes() == (corpus.out / "a/mix/source_1.wav").read_bytes()


def test_a_version_mismatch_is_reported_at_the_start(corpus, cli, cluster, monkeypatch):
    from unbraid.workflows.separation.cluster import installed_versions

    monkeypatch.setitem(installed_versions(), "unbraid", "0.0.1")
    assert "(here 0.0.1)" in corpus.run(status=2).stderr
    flags = (
        "--sources",
        2,
        "--method",
        "binwise",
        "--out",
        corpus.out,
        "--scheduler",
        cluster.scheduler.address,
    )
    assert "Version mismatch" in cli("separate", corpus.audio / "a/mix.wav", *flags).stderr
    assert not corpus.out.exists()


def test_a_worker_that_joins_later_is_checked_too(corpus, monkeypatch):
    monkeypatch.setattr("unbraid.workflows.corpus.dispatch.installed_versions", lambda: {"numpy": "1.0"})
    assert "A worker that joined later has numpy" in corpus.run(status=2).stderr
    assert not corpus.finished()


@pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="needs Linux's /proc")  # noqa: PTH112
def test_paths_that_workers_cannot_see(corpus, cluster, tmp_path, monkeypatch):
    """/proc/self/cwd is another folder for each process, as /tmp is for each host."""
    monkeypatch.chdir(tmp_path)
    private = "/proc/self/cwd"
    assert f"cannot see {private}/audio/a/mix.wav" in corpus.run(listing=f"{private}/audio", status=2).stderr
    with pytest.raises(InputError, match=f"cannot see {private}/store"):
        separate(corpus.audio / "a/mix.wav", 2, method="binwise", store=f"{private}/store", client=cluster)
    corpus.out = f"{private}/out"
    assert f"cannot see {private}/out" in corpus.run(status=2).stderr
    assert [file.name for file in tmp_path.iterdir()] == ["audio"]


def test_recordings_go_in_a_bounded_window_of_batches_and_fail_alone(threads, tmp_path):
    from distributed import SchedulerPlugin

    class Watch(SchedulerPlugin):
        most, keys = 0, frozenset()

        def transition(self, key, *args, **kwargs):
            self.keys |= {key}
            self.most = max(self.most, len(threads.cluster.scheduler.tasks))

    threads.cluster.scheduler.add_plugin(watch := Watch())
    (tmp_path / "m.csv").write_text("path\n" + "".join(f"{number}.wav\n" for number in range(900)))
    state = separate_corpus(tmp_path / "m.csv", 2, out=tmp_path / "out", method="binwise", client=threads)
    assert 1 < watch.most < 9 < len(watch.keys) < 90
    assert [f"/{row['id']}.wav" in row["error"] for row in state.failed] == [True] * 900


def test_a_lost_scheduler_fails_no_recording(threads, corpus, monkeypatch):
    def close_the_scheduler(*args, **kwargs):
        threads.loop.add_callback(threads.cluster.scheduler.close)
        time.sleep(1)

    monkeypatch.setattr("unbraid.workflows.corpus.attempt.open_recording", close_the_scheduler)
    with pytest.raises(UnbraidError, match="The scheduler is gone"):
        separate_corpus(corpus.audio, 2, out=corpus.out, method="binwise", client=threads)
    assert len(corpus_status(corpus.out).pending) == 3


def test_an_adaptive_cluster_starts_from_no_workers_and_grows(tmp_path, monkeypatch):
    def work(attempt, versions):
        time.sleep(0.2)
        sizes.append(len(local.scheduler.workers))
        return attempt.failure("") | {"status": "done", "seconds": 0.2, "duration": 1, "stamp": None}

    sizes = []
    monkeypatch.setattr(Attempt, "start", _work_in_this_process)
    monkeypatch.setattr(Attempt, "work", work, raising=False)
    (tmp_path / "m.csv").write_text("path\n" + "".join(f"{number}.wav\n" for number in range(60)))
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **IN_THIS_PROCESS) as local,
        Client(local, set_as_default=False) as client,
    ):
        local.adapt(minimum=0, maximum=3, interval="200ms", wait_count=10)
        state = separate_corpus(tmp_path / "m.csv", 2, out=tmp_path / "out", method="binwise", client=client)
    assert len(state.done) == 60 and sizes[0] == 1 and max(sizes) > 1


def test_a_workers_threads_share_its_base_memory():
    with (
        LocalCluster(n_workers=1, threads_per_worker=8, memory_limit="2GB", **IN_THIS_PROCESS) as local,
        Client(local, set_as_default=False) as client,
    ):
        assert memory_of_a_task(client) == BASE_MEMORY + (1_900_000_000 - BASE_MEMORY) // 8


def test_a_bad_url_fails_alone_and_is_pending_while_it_is_retried(threads, corpus, monkeypatch):
    listing = corpus.audio / "m.csv"
    listing.write_text("id,path\na,nonsense://a.wav\nb,http://[/b.wav\nc,a/mix.wav\n")
    options = {"out": corpus.out, "method": "binwise", "client": threads}
    state = separate_corpus(listing, 2, **options)
    assert [row["id"] for row in state.failed] == ["a", "b"] and len(state.done) == 1
    seen = []
    monkeypatch.setattr(Attempt, "start", _work_in_this_process)
    watch = lambda attempt, _: seen.append(corpus_status(corpus.out)) or attempt.failure("again")  # noqa: E731
    monkeypatch.setattr(Attempt, "work", watch, raising=False)
    separate_corpus(listing, 2, **options)
    assert (seen[0].pending, seen[0].failed) == (["a", "b"], [])


@pytest.fixture
def s3(monkeypatch):
    """A bucket on a mock server, on loopback."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    fsspec.get_filesystem_class("s3").clear_instance_cache()
    store = fsspec.filesystem("s3", use_listings_cache=False)
    store.mkdir("bucket")
    yield store
    store.rm("bucket", recursive=True)  # All mock servers of a process share their content.
    store.clear_instance_cache()
    server.stop()


def test_a_corpus_on_s3(s3, threads, corpus):
    shutil.rmtree(corpus.audio / "b")
    s3.put(str(corpus.audio), "bucket/audio", recursive=True)
    options = {"out": "s3://bucket/out", "method": "binwise", "client": threads, "format": "flac"}
    first = separate_corpus("s3://bucket/audio", 2, **options)
    corpus.run("--format", "flac")
    assert [row["id"] for row in first.done] == ["a/mix", "café 1"]
    assert s3.cat("bucket/out/café 1/source_1.flac") == (corpus.out / "café 1/source_1.flac").read_bytes()
    assert b" s3://bucket/out/a/mix/source_1.flac\n" in s3.cat("bucket/out/wav.scp")

    s3.pipe("bucket/list.csv", "id,path\na/mix,audio/a/mix.wav\ncafé 1,audio/café 1.wav\n".encode())
    s3.copy("bucket/audio/café 1.wav", "bucket/audio/a/mix.wav")
    second = separate_corpus("s3://bucket/list.csv", 2, **options)
    assert second.done[1] == first.done[1]
    assert s3.cat("bucket/out/a/mix/source_1.flac") == s3.cat("bucket/out/café 1/source_1.flac")


def test_a_store_on_s3_resumes(s3, cli, mixture, mixture_file):
    s3.put(str(mixture_file), "bucket/mix.wav")
    command = (
        "separate",
        "s3://bucket/mix.wav",
        "--sources",
        2,
        "--method",
        "binwise",
        "--out",
        "s3://bucket/one",
    )
    assert cli(*command, "--until", "cluster").exit_code == 0
    assert "4 of 7 stages reused" in cli(*command).stderr
    images = [soundfile.read(io.BytesIO(s3.cat(f"bucket/one/source_{n}.wav")))[0].T for n in (1, 2)]
    assert mixture.sdr(images) > 5


def test_a_small_file_costs_one_request_and_a_refusal_is_no_missing_file(s3, monkeypatch):
    requests, call = [], type(s3)._call_s3

    async def watched(self, method, *args, **options):
        requests.append(method)
        if "secret" in options.get("Key", ""):
            raise PermissionError("Forbidden")  # As s3fs passes on a 403.
        return await call(self, method, *args, **options)

    monkeypatch.setattr(type(s3), "_call_s3", watched)
    Location.of("s3://bucket/small").write(b"a", np.arange(3))
    assert requests == ["put_object"]
    large = Location.of("simplecache::s3://bucket/large")
    large.write(bytes(9 << 20), b"end")
    with pytest.raises(ZeroDivisionError), large.writing() as file:
        file.write(bytes(9 << 20))
        raise ZeroDivisionError
    assert large.read() == bytes(9 << 20) + b"end"
    with pytest.raises(InputError, match=r"secret\.wav: cannot be read: Access denied"):
        separate("s3://bucket/secret.wav", 2)
