"""The manual's recipes on a real Slurm, whose jobs take six seconds to start and are pre-empted.

It runs on one node, in namespaces that have only loopback. That needs root, and Debian's slurmctld, slurmd,
slurm-client, munge and iproute2.
"""

import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from unbraid.pipeline.storage import Location
from unbraid.workflows import corpus_status

PROGRAMS = "slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter"
UNSHARE = "unshare", "--net", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child"
COUNT = 6

SETTINGS = """
ClusterName=test
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket={folder}/munge,cred_expire=10
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
Prolog={folder}/prolog
KillWait=2
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName=localhost CPUs=8 RealMemory={megabytes}
PartitionName=main Nodes=ALL Default=YES
PartitionName=urgent Nodes=ALL PriorityTier=2
"""
# Slurm resolves no name unless there is an address besides 127.0.0.1. All ends when the input is closed.
DAEMONS = """
ip link set lo up && ip address add 127.0.0.2/8 dev lo && hostname localhost &&
munged --force --key-file=$PWD/key --socket=$PWD/munge --pid-file=$PWD/munge.pid --log-file=$PWD/munge.log \
    --seed-file=$PWD/seed && slurmctld && slurmd && echo up && read line
"""


class Slurm:
    """Runs commands beside the daemons, in `folder`."""

    def __init__(self, folder, megabytes):
        self.folder, own = folder, folder / "slurm"
        (own / "spool").mkdir(parents=True)
        (own / "slurm.conf").write_text(SETTINGS.format(folder=own, megabytes=megabytes))
        (own / "key").write_bytes(os.urandom(64))
        (own / "prolog").write_text('#!/bin/sh\n[ "$SLURM_JOB_PARTITION" = urgent ] || /bin/sleep 6\n')
        (own / "key").chmod(0o600)
        (own / "prolog").chmod(0o700)
        self.environment = {name: value for name, value in os.environ.items() if "SLURM" not in name}
        self.environment["SLURM_CONF"] = str(own / "slurm.conf")
        self.environment["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.processes = [
            subprocess.Popen([*UNSHARE, "sh", "-c", DAEMONS], cwd=own, env=self.environment, **pipes)
        ]
        assert self.processes[0].stdout.readline() == b"up\n"

    def start(self, *command):
        inside = ["nsenter", "--net", "--uts", f"--target={self.processes[0].pid}", *map(str, command)]
        options = {"cwd": self.folder, "env": self.environment, "stdout": subprocess.PIPE, "text": True}
        self.processes.append(subprocess.Popen(inside, **options))
        return self.processes[-1]

    def run(self, *command):
        process = self.start(*command)
        said = process.communicate(timeout=300)[0]
        assert process.returncode == 0
        return said

    def pre_empt_at_work(self, out, done="*"):
        """Take the whole node once work has begun. A lock on the last recording keeps it from ending."""
        with Location.of(out / str(COUNT - 1)).locked():
            wait_until(lambda: any(out.glob(f"{done}/result.json")))
            assert self.run("squeue", "--noheader", "--states=running")
            self.run("srun", "--partition=urgent", "--exclusive", "--mem=0", "true")
        assert corpus_status(out).pending

    def close(self):
        for process in self.processes:
            process.kill()
            process.communicate()


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(1)


@pytest.fixture
def start_slurm(tmp_path_factory, make_mixture):
    """`start_slurm(megabytes)`, in a folder that holds list.csv."""
    if not all(map(shutil.which, PROGRAMS)) or subprocess.run([*UNSHARE, "true"], check=False).returncode:
        pytest.skip("needs Slurm, and the right to make namespaces")
    folder, started = tmp_path_factory.mktemp("slurm"), []  # A socket's path must be short.
    for seed in range(COUNT):
        make_mixture(sources=3, seconds=1, seed=seed).write(folder / f"{seed}.wav")
    (folder / "list.csv").write_text("path\n" + "".join(f"{seed}.wav\n" for seed in range(COUNT)))
    yield lambda megabytes: started.append(Slurm(folder, megabytes)) or started[-1]
    for slurm in started:
        slurm.close()


@pytest.fixture
def recipe(repository):
    """`recipe(word, out)` is the manual's block of code that holds the word, with another output folder."""
    blocks = re.findall(r"```\w+\n(.*?)```", (repository / "docs/clusters.md").read_text(), re.DOTALL)
    return lambda word, out: next(b for b in blocks if word in b).replace("/shared/separated", str(out))


def test_the_job_array(start_slurm, recipe):
    slurm = start_slurm(17_000)
    out = slurm.folder / "out"
    (slurm.folder / "job.sh").write_text(recipe("#SBATCH", out))
    slurm.run("sbatch", "--array=1-2", "job.sh")
    slurm.pre_empt_at_work(out, done="[13]")  # Of the second shard, which the lock holds up.
    wait_until(lambda: not slurm.run("squeue", "--noheader"))
    assert "Restarts=1" in slurm.run("scontrol", "show", "job")
    assert len(corpus_status(out).done) == len((out / "results.jsonl").read_text().splitlines()) == COUNT


@pytest.mark.parametrize("job", ["cores=1", "cores=2, processes=2"], ids=["as printed", "two workers a job"])
def test_dask_jobqueue(start_slurm, recipe, job):
    pytest.importorskip("dask_jobqueue")
    slurm = start_slurm(2100)
    script = recipe("SLURMCluster", out := slurm.folder / "out")
    assert "cores=1" in script
    if job != "cores=1":
        script = script.replace("cores=1", job).replace(", wait_count=60", "")
    driver = slurm.start(sys.executable, "-c", script)
    slurm.pre_empt_at_work(out)
    assert f"{COUNT} done, 0 failed, 0 pending" in driver.communicate(timeout=300)[0]
    assert slurm.run("scontrol", "show", "job").count("JobName=dask-worker") <= 5


@pytest.mark.parametrize("memory", ["--mem=800M", "--mem-per-cpu=100M"])
def test_the_tasks_of_a_step_share_its_memory(start_slurm, repository, memory):
    slurm = start_slurm(17_000)
    machine = repository / "pipeline/execution/machine.py"  # By itself it loads at once.
    script = f"exec(open({str(machine)!r}).read()); print(machine_memory() >> 20, available_cores())"
    said = slurm.run("srun", "--partition=urgent", "-n", 8, memory, sys.executable, "-c", script)
    assert said.splitlines() == ["100 1"] * 8
