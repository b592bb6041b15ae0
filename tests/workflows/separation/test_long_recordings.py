"""A long recording keeps to its memory limit, and its talkers keep their files."""

import re
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from unbraid.pipeline.execution.executor import Executor
from unbraid.pipeline.storage.location import Location
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.methods.recipe import Recipe
from unbraid.workflows.separation.job import Job, Resources

# A process of its own, as a child's peak starts at that of its parent.
PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def test_the_least_memory_is_enough_and_a_silent_talker_keeps_a_file(
    repository, cli, executable, mixture_file, tmp_path
):
    """Four minutes, whose stages hold twice the limit. One talker is silent for the middle two."""
    voices = [
        soundfile.read(repository / f"examples/image_{n}.flac", dtype="float32")[0].T for n in (1, 2, 3)
    ]
    random = np.random.default_rng(0)
    turns = [[np.roll(voice, random.integers(112_000), axis=1) for voice in voices] for _ in range(36)]
    minutes = np.split(np.concatenate(turns, axis=2), 4, axis=2)
    minutes[1][0] = minutes[2][0] = 0
    soundfile.write(
        tmp_path / "long.wav", np.hstack([each.sum(axis=0) for each in minutes]).T, 16000, "FLOAT"
    )
    cli("separate", mixture_file, "--sources", 2, "--out", tmp_path / "warm")  # Compiling takes memory.
    out = tmp_path / "out"
    command = "separate", tmp_path / "long.wav", "--sources", 3, "--out", out, "--workers", 1

    refused = cli(*command, "--memory-limit", "410MB")
    assert refused.exit_code == 2 and not out.exists()
    needed = re.search(r"needs ([\d.]+) GB", refused.stderr)[1]
    arguments = [sys.executable, "-c", PEAK, executable, *map(str, command), "--memory-limit", f"{needed}GB"]
    peak = int(subprocess.check_output(arguments))
    assert peak < float(needed) * 1e9

    estimates = np.array([soundfile.read(out / f"source_{n}.wav", dtype="float32")[0].T for n in (1, 2, 3)])
    parts = np.split(estimates, 4, axis=2)
    errors = np.array(
        [np.square(i[:, None] - p).sum(axis=(2, 3)) for i, p in zip(minutes, parts, strict=True)]
    )
    files = errors.argmin(axis=2)  # (minute, talker)
    assert (files == files[0]).all() and len(set(files[0])) == 3
    speaking = np.square(minutes[0][0]).sum()
    assert errors[:, 0, files[0, 0]].max() < 0.3 * speaking


@pytest.mark.parametrize("method", ["refined", "binwise"])
def test_three_hours_are_planned_within_the_limit(method, tmp_path):
    recording = Recording("meeting", 16000, 3 * 3600 * 16000, (0, 1, 2, 3))
    resources = Resources(Executor(2), memory_limit=10**9)
    plan = Job(recording, Recipe.of(method=method), 3, Location.of(tmp_path), resources).plan
    assert plan.peak_memory <= 10**9 < recording.channels * recording.samples * 4
