"""Starting or joining a Dask cluster, and checking that its workers can do the work."""

import contextlib
import functools
import hashlib
import json
import logging
import os
import sys
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.machinery import ModuleSpec
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unbraid import pipeline, stages
from unbraid.pipeline import InputError
from unbraid.pipeline.execution import available_cores, machine_memory
from unbraid.pipeline.planning import BASE_MEMORY
from unbraid.pipeline.storage import Location

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
_KILLED_AT = 0.95  # The share of its memory limit at which Dask restarts a worker.
# These decide the numbers in a result, or whether a task can be unpickled at all.
_LIBRARIES = ("unbraid", "numpy", "scipy", "numba", "xarray", "dask", "distributed")
_SLURM_TASK = ("SLURM_JOB_ID", "SLURM_STEP_ID", "SLURM_PROCID")

_LOCAL_SETTINGS = {
    "distributed.scheduler.allowed-failures": 1,  # Each failure costs a worker's restart.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


class WorkerMismatchError(InputError):
    """A worker differs from the driver, so nothing that it computes can be trusted."""


@contextlib.contextmanager
def connect(scheduler: str) -> Iterator["Client"]:
    """A client of the scheduler at this address, or of the one that wrote this file."""
    from distributed import Client

    is_file = Path(scheduler).is_file() or ":" not in scheduler
    address = _address_in(Path(scheduler)) if is_file else scheduler
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        yield client


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator["Client"]:
    """A client of new worker processes on loopback. They end with this process, however it ends."""
    import dask
    from distributed import Client, LocalCluster

    _start_quiet_resource_tracker()
    with (
        dask.config.set(_LOCAL_SETTINGS),
        _main_script_hidden(),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            memory_limit=None,  # Tasks are planned to fit. Dask would pause a worker that is near its limit.
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def check_workers(client: "Client", inputs: Sequence[Location], folder: Location | None) -> None:
    """Wait for a worker; then refuse a cluster that runs other code, or cannot see `inputs` or `folder`."""
    from unbraid.workflows.separation.whole_jobs import scale_by_whole_jobs  # It loads Dask.

    scale_by_whole_jobs(client.cluster)
    _wait_for_a_worker(client)
    try:
        client.run_on_scheduler(installed_versions)  # It unpickles every task.
        reports = _ask_workers(client, _installation)
    except (ImportError, AttributeError) as error:
        raise WorkerMismatchError(
            f"The cluster's scheduler and workers need the same version of unbraid as here: {error}."
        ) from error
    here = _installation()
    for address, there in reports.items():
        compare_versions(here, there, f"Worker {address}")
    with _marker_in(folder) if folder else contextlib.nullcontext() as marker:
        shown = {file: file for file in inputs if file.stamp()} | ({marker: folder} if marker else {})
        for address, unseen in _ask_workers(client, _unseen, list(shown)).items():
            for file, cause in unseen.items():
                raise InputError(
                    f"Worker {address} cannot see {shown[file]}{cause}. Workers read and write the audio "
                    "themselves: use a shared file system, mounted at the same path, or a URL."
                )


def memory_of_a_task(client: "Client") -> int:
    """The bytes with which to plan a task so that it fits on every worker, beside those of its other threads.

    Like any plan's limit it includes `BASE_MEMORY`, which a worker's threads need only once between them.
    """
    _wait_for_a_worker(client)
    workers = client.scheduler_info(n_workers=-1)["workers"]
    allowances = {a: each for a, each in _ask_workers(client, _allowance).items() if a in workers}
    sharing = Counter((workers[address]["host"], task) for address, (_, task) in allowances.items())
    shares = []
    for address, (memory, task) in allowances.items():
        worker = workers[address]
        share = memory // sharing[worker["host"], task]
        limit = int(_KILLED_AT * (worker["memory_limit"] or 0)) or share
        if task:  # Dask's own limit knows nothing of the other tasks of a Slurm step.
            limit = min(limit, share)
        shares.append(min(limit, BASE_MEMORY + (limit - BASE_MEMORY) // worker["nthreads"]))
    return min(shares, default=None) or memory_of_a_task(client)  # The last one may just have left.


def default_workers(memory_limit: int | None = None) -> int:
    """Processes for this machine: one for each core, as far as there is memory for them."""
    return max(min(available_cores(), machine_memory() // (memory_limit or 2 * BASE_MEMORY)), 1)


def _wait_for_a_worker(client: "Client") -> None:
    """An adaptive cluster starts a worker only when a task is waiting for one."""
    if not client.nthreads():
        logging.getLogger("unbraid").info("Waiting for the cluster's first worker.")
        client.submit(int, key=f"first-worker-{uuid.uuid4().hex}").result()


def _ask_workers(client: "Client", function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """By address, the answer of each worker that does not leave meanwhile."""
    answers = client.run(function, *arguments, on_error="return")
    for answer in answers.values():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
    return {address: answer for address, answer in answers.items() if not isinstance(answer, OSError)}


@functools.cache
def installed_versions() -> dict[str, str]:
    """The versions on which driver and workers must agree."""
    return {name: version(name) for name in _LIBRARIES} | {"Python": "{}.{}".format(*sys.version_info)}


def compare_versions(driver: Mapping[str, str], worker: Mapping[str, str], who: str) -> None:
    """Raise `WorkerMismatchError` if they differ."""
    differences = [
        f"{name} {worker.get(name)} (here {own})" for name, own in driver.items() if worker.get(name) != own
    ]
    if differences:
        raise WorkerMismatchError(
            f"Version mismatch. {who} has {', '.join(differences)}. Install the same versions everywhere."
        )


def _installation() -> dict[str, str]:
    """The versions and a digest of the source, since two commits can share a version number."""
    hasher = hashlib.sha256()
    for package in (pipeline.__path__[0], stages.__path__[0], Path(__file__).parents[1]):
        for file in sorted(Path(package).rglob("*.py")):
            hasher.update(file.read_bytes())
    return installed_versions() | {"unbraid source": hasher.hexdigest()[:8]}


def _allowance() -> tuple[int, str]:
    """The bytes that this worker shares with others of its host, and their Slurm task, if any."""
    return machine_memory(), " ".join(os.environ.get(name, "") for name in _SLURM_TASK).strip()


def _unseen(files: Sequence[Location]) -> dict[Location, str]:
    unseen = {}
    for file in files:
        try:
            if not file.exists():
                unseen[file] = ""
        except Exception as error:  # Such as missing credentials, for which each store has its own type.
            unseen[file] = f" ({error})"
    return unseen


@contextlib.contextmanager
def _marker_in(folder: Location) -> Iterator[Location]:
    """A new file, to tell a shared folder from a local one of the same name. It makes no folder."""
    while folder.is_local and not folder.is_folder():
        folder = Location(str(Path(folder.url).parent))
    marker = folder / f".marker.{uuid.uuid4().hex[:12]}.unbraid-partial"
    marker.write(b"")
    try:
        yield marker
    finally:
        marker.remove()


def _address_in(file: Path) -> str:
    """Dask would wait for ever for a scheduler file that is missing."""
    deadline = time.monotonic() + _CONNECT_SECONDS
    while True:
        try:
            return str(json.loads(file.read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() > deadline:  # Until then, the scheduler may be starting.
                raise InputError(
                    f"{file} is neither a Dask scheduler file nor an address such as tcp://host:8786."
                ) from error
        time.sleep(0.1)


def _start_quiet_resource_tracker() -> None:
    """It frees the workers' semaphores after an interruption, and would print that they leaked."""
    from multiprocessing import resource_tracker

    sys.warnoptions.append("ignore:resource_tracker")  # It takes these for its own command line.
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()


@contextlib.contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Keep new processes from running the user's script again. Its classes travel by value anyway."""
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
