"""How much of this machine a process may use, under cgroups (containers, systemd) and Slurm."""

import contextlib
import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

_PROCESS = Path("/proc/self")


def machine_memory() -> int:
    """Bytes that this process may use: the least of the machine's, its cgroups' and its Slurm job's.

    The tasks of a Slurm step share those equally.
    """
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for group in _cgroups("memory"):
        # Above memory.high a process is not killed, but all but stopped.
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(group / name)
    # Slurm may enforce its limit by polling, with no cgroup. It counts in MiB, and 0 is the whole node.
    per_core = _slurm("MEM_PER_CPU") * (_slurm("CPUS_ON_NODE") or available_cores())
    limits.append((_slurm("MEM_PER_NODE") or per_core) << 20)
    if _slurm("JOB_ID"):  # Outside a batch script, srun tells its tasks in no other way.
        limits.append(resource.getrlimit(resource.RLIMIT_RSS)[0])
    return min(limit for limit in limits if limit > 0) // _tasks_on_this_node()


def available_cores() -> int:
    """The cores that this process may use: the least of its affinity, its CPU quota and its Slurm task's."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _cgroups("cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        with contextlib.suppress(ValueError, ZeroDivisionError):  # With no quota there is only a period.
            quota, period = (number for name in names for number in _numbers(group / name))
            limits.append(math.ceil(quota / period))
    limits.append(_slurm("CPUS_PER_TASK") or math.ceil(_slurm("CPUS_ON_NODE") / _tasks_on_this_node()))
    return min(limit for limit in limits if limit > 0)


def _tasks_on_this_node() -> int:
    """Of the Slurm step, or 1. "2(x3),1" is three nodes with two tasks and a fourth with one."""
    node = _slurm("NODEID")
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        if (node := node - int(nodes or 1)) < 0:
            return max(int(tasks), 1)
    return 1


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, whose limits bind it too."""
    paths = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _text(_PROCESS / "mountinfo").splitlines():
        mount, _, source = line.partition(" - ")
        kind, options = source.partition(" ")[0], source.rpartition(" ")[2].split(",")
        if kind in paths and (kind == "cgroup2" or controller in options):
            # A container mounts only its own part of the tree, which `root` names.
            root, folder = (Path(_unescaped(field)) for field in mount.split(" ")[3:5])
            below = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else Path()
            yield from (folder / part for part in (below, *below.parents))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _numbers(file: Path) -> list[int]:
    """Those that set a limit: not "max" or -1."""
    return [int(word) for word in _text(file).split() if word.isdecimal()]


def _slurm(name: str) -> int:
    """0 if it is not set."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0
