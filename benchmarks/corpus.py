"""What the corpus runner costs: against a bare loop, on two workers, at the start, on a rerun, to drive.

python benchmarks/corpus.py DATA [--parts throughput start rerun driver] [--recordings 300] [--rows 100000]
"""

import argparse
import itertools
import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

import soundfile
from distributed import Client, LocalCluster
from processes import UNBRAID, judge, measure

from unbraid.pipeline.storage import Location
from unbraid.workflows import separate_corpus
from unbraid.workflows.corpus.attempt import Attempt
from unbraid.workflows.corpus.journal import latest_rows

BARE_LOOP = """
import json, pathlib, sys, soundfile
from unbraid.workflows import separate
for row in map(json.loads, open(sys.argv[1])):
    audio, rate = soundfile.read(row["path"], dtype="float32")
    images = separate(audio.T, row["sources"], sample_rate=rate, method=sys.argv[3], workers=1)["images"]
    folder = pathlib.Path(sys.argv[2], row["id"])
    folder.mkdir(parents=True)
    for number, image in enumerate(images.values, 1):
        soundfile.write(folder / f"source_{number}.wav", image.T, rate, "FLOAT")
"""

# The command, in a process that cannot open audio.
WITHOUT_AUDIO = """
import os, soundfile
soundfile.SoundFile.__init__ = lambda *args, **kwargs: os._exit(99)
from unbraid.workflows.cli import main
main()
"""


def write_manifest(file: Path, recordings: list[dict], count: int) -> Path:
    """`count` rows that go round `recordings`."""
    rows = zip(range(count), itertools.cycle(recordings))
    file.write_text("".join(json.dumps({"id": f"{n // 1000}/{n}"} | row) + "\n" for n, row in rows))
    return file


def throughput(scenes: list[dict], scratch: Path, options: argparse.Namespace) -> None:
    out = scratch / "out"
    warm_up = write_manifest(scratch / "warm.jsonl", scenes, min(len(scenes), options.recordings))
    manifest = write_manifest(scratch / "corpus.jsonl", scenes, options.recordings)
    corpus = (UNBRAID, "corpus", manifest, "--out", out, "--method", options.method, "--workers")
    commands = {
        "warm-up": (sys.executable, "-c", BARE_LOOP, warm_up, out, options.method),
        "bare loop": (sys.executable, "-c", BARE_LOOP, manifest, out, options.method),
        "one worker": (*corpus, 1),
        "two workers": (*corpus, 2),
    }
    seconds = {}
    for name, command in commands.items():
        cost = measure(*command)
        shutil.rmtree(out)
        seconds[name] = cost.seconds
        print(f"{name}: {cost.seconds:.1f} s, {cost.cpu_seconds:.1f} s of CPU, {cost.memory / 1e6:.0f} MB")
    label = f"{options.recordings} recordings:"
    judge(f"{label} speed-up of two workers", seconds["one worker"] / seconds["two workers"], at_least=1.7)
    judge(f"{label} one worker / bare loop", seconds["one worker"] / seconds["bare loop"], at_most=1.3)


def start(scenes: list[dict], scratch: Path, options: argparse.Namespace) -> None:
    out, manifest = scratch / "out", write_manifest(scratch / "corpus.jsonl", scenes, options.rows)
    seen = {}

    def ten_are_done() -> bool:
        # A worker makes a recording's folder once it has read the audio.
        if (out / "0").exists():
            seen.setdefault("work", time.perf_counter())
        return len(list(out.glob("0/*/result.json"))) >= min(10, options.rows)

    started = time.perf_counter()
    command = UNBRAID, "corpus", manifest, "--out", out, "--method", options.method, "--workers", 2
    cost = measure(*command, until=ten_are_done)
    judge(f"{options.rows} rows: seconds until a worker has read audio", seen["work"] - started, at_most=10)
    judge(f"{options.rows} rows: peak memory of the driver, MB", cost.own_memory / 1e6, at_most=500)
    time.sleep(1)  # The workers notice that the driver is gone.


def rerun(scenes: list[dict], scratch: Path, options: argparse.Namespace) -> None:
    """A rerun looks at no audio, so the shortest recordings and the quickest method serve."""
    audio = soundfile.read(scenes[0]["path"], start=32_000, frames=8_000)[0][::2, :2]
    for number in range(options.finished):
        file = scratch / "audio" / str(number // 1000) / f"{number}.wav"
        file.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(file, audio, 8_000)
    quick = "--method", "binwise", "--set", "stft.frame=0.016", "--set", "align.centroids=1"
    arguments = "corpus", scratch / "audio", "--out", scratch / "out", "--sources", 2, *quick
    first = measure(UNBRAID, *arguments)
    print(f"first run: {options.finished / first.seconds:.0f} half-second recordings a second")
    results = (scratch / "out" / "results.jsonl").read_bytes()
    cost = measure(sys.executable, "-c", WITHOUT_AUDIO, *arguments)
    if cost.children or (scratch / "out" / "results.jsonl").read_bytes() != results:
        raise RuntimeError("The rerun started workers or changed the results.")
    print(f"rerun: no audio opened, {cost.cpu_seconds:.1f} s of CPU, {cost.own_memory / 1e6:.0f} MB")
    judge(f"{options.finished} finished recordings: seconds for a rerun", cost.seconds, at_most=30)


def imitate_the_work(row: dict, seconds: float) -> None:
    """On a worker: from now on, each recording takes `seconds` of sleep and gives this row."""

    def start(attempt: Attempt, _versions: dict) -> dict:
        time.sleep(seconds)
        return json.loads(json.dumps(row)) | {"id": attempt.entry.id, "request": attempt.digest}

    Attempt.start = start


def driver(scenes: list[dict], scratch: Path, options: argparse.Namespace) -> None:
    """The CPU time of this process, which is driver and scheduler, from the manifest to the last export.

    No small machine keeps 100 workers busy, so theirs sleep for as long as a clip of 10 s takes.
    """
    settings = {"n_workers": 2, "threads_per_worker": 50, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        asked = {"method": options.method, "client": client, "memory_limit": 2_000_000_000}
        separate_corpus(write_manifest(scratch / "one.jsonl", scenes, 1), out=scratch / "one", **asked)
        [row] = latest_rows(Location.of(scratch / "one"))
        del row["finished"]
        client.run(imitate_the_work, row, 0.15)
        manifest = write_manifest(scratch / "corpus.jsonl", scenes, options.clips)
        started, cpu = time.perf_counter(), time.process_time()
        done = len(separate_corpus(manifest, out=scratch / "out", **asked).done)
        seconds, each = time.perf_counter() - started, (time.process_time() - cpu) / done
    print(f"{done} clips of 150 ms on 100 threads: {seconds:.1f} s; a core would feed {0.15 / each:.0f}")
    judge(f"{done} clips: ms of driver and scheduler for each", 1e3 * each, at_most=0.7)


def main() -> None:
    parts = {part.__name__: part for part in (throughput, start, rerun, driver)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder that holds scenes/")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--method", default="refined")
    parser.add_argument("--recordings", type=int, default=300, help="for throughput")
    parser.add_argument("--rows", type=int, default=100_000, help="for start")
    parser.add_argument("--finished", type=int, default=10_000, help="for rerun")
    parser.add_argument("--clips", type=int, default=20_000, help="for driver")
    parser.add_argument("--scratch", help="where to write; the system's temporary folder by default")
    options = parser.parse_args()
    scenes = [
        {"path": str(file.with_name("mix.flac")), "sources": json.loads(file.read_text())["sources"]}
        for file in sorted(options.data.resolve().glob("scenes/*/*/scene.json"))
    ]
    if not scenes:
        parser.error(f"{options.data} holds no scenes")
    for name in options.parts:
        with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
            parts[name](scenes, Path(scratch), options)


if __name__ == "__main__":
    main()
