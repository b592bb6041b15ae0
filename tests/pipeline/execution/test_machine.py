"""Limits as the kernel's cgroup documentation and Slurm's sbatch manual lay them out."""

import os

import pytest

from unbraid.pipeline.execution import machine

V2 = "30 23 0:26 {root} {mount} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "31 23 0:27 {root} {mount}/memory rw - cgroup cgroup rw,memory\n"
    "32 23 0:28 {root} {mount}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
)
IN_V1 = "5:memory:/job/step\n4:cpu,cpuacct:/job/step\n3:cpuset:/other\n0::/\n"


@pytest.fixture
def limits(tmp_path, monkeypatch):
    """The memory and cores of a process on a machine with 64 cores."""
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def limits(cgroup="", mounts="", root="/", files=None):
        (tmp_path / "cgroup").write_text(cgroup)
        (tmp_path / "mountinfo").write_text(mounts.format(root=root, mount=f"{tmp_path}/c\\040g"))
        for name, text in (files or {}).items():
            (tmp_path / "c g" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "c g" / name).write_text(text + "\n")
        return machine.machine_memory(), machine.available_cores()

    return limits


def test_version_2_with_the_limit_on_a_parent(limits):
    files = {"job/step/memory.max": "max", "job/step/cpu.max": "max 100000"}
    assert limits("0::/job/step\n", V2, files=files) == limits()
    files |= {"job/memory.max": "5000", "job/cpu.max": "250000 100000"}
    assert limits("0::/job/step\n", V2, files=files) == (5000, 3)
    assert limits("0::/job/step\n", V2, files={"job/step/memory.high": "4000"}) == (4000, 3)


@pytest.mark.parametrize(("root", "job"), [("/", "job/"), ("/job", "")], ids=["host", "container"])
def test_version_1(limits, root, job):
    files = {
        f"memory/{job}step/memory.limit_in_bytes": "9223372036854771712",
        f"memory/{job}memory.limit_in_bytes": "5000",
        f"cpu,cpuacct/{job}step/cpu.cfs_quota_us": "-1",
        f"cpu,cpuacct/{job}step/cpu.cfs_period_us": "100000",
        f"cpu,cpuacct/{job}cpu.cfs_quota_us": "50000",
        f"cpu,cpuacct/{job}cpu.cfs_period_us": "100000",
    }
    assert limits(IN_V1, V1, root, files) == (5000, 1)


def test_slurm_without_cgroups(limits, monkeypatch):
    whole, _ = limits()
    for name, value, expected in (
        ("MEM_PER_NODE", "0", (whole, 64)),
        ("CPUS_ON_NODE", "8", (whole, 8)),
        ("MEM_PER_CPU", "10", (80 << 20, 8)),
        ("CPUS_PER_TASK", "4", (80 << 20, 4)),
        ("MEM_PER_NODE", "100", (100 << 20, 4)),
        ("STEP_TASKS_PER_NODE", "2(x3),4,5", (50 << 20, 4)),
        ("NODEID", "3", (25 << 20, 4)),
        ("CPUS_PER_TASK", "", (25 << 20, 2)),
    ):
        monkeypatch.setenv(f"SLURM_{name}", value)
        assert limits() == expected
