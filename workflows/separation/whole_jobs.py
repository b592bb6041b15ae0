"""Adaptive scaling for a cluster whose batch jobs each start several workers.

Dask counts workers, and cancels a whole job to be rid of one. Wanting one worker of eight, it cancels each
job that has not started within seconds. Nor does it replace such a job when that is lost.
"""

import math
from typing import Any

from distributed import Adaptive

_PATIENCE = 60
"""Seconds for which a job may be idle, as between a run's checks and its work."""


def scale_by_whole_jobs(cluster: Any) -> None:
    """Mend the scaling of such a cluster, within the limits that it was given. Leave any other alone."""
    scaling = getattr(cluster, "_adaptive", None)  # Dask has no public way to tell whether it adapts.
    is_stock = type(scaling) is Adaptive and scaling.state in ("starting", "running")
    if scaling and is_stock and _workers_of_a_job(cluster) > 1:
        cluster.adapt(
            Adaptive=_WholeJobs,
            minimum=scaling.minimum,
            maximum=scaling.maximum,
            wait_count=max(scaling.wait_count, math.ceil(_PATIENCE / scaling.interval)),
            worker_key=_job_of,
        )


class _WholeJobs(Adaptive):
    _started: frozenset[str] = frozenset()

    async def recommendations(self, target: int) -> dict[str, Any]:
        present = {_job_of(name) for name in self.observed}
        self._started |= present
        if lost := [name for name in self.plan if _job_of(name) in self._started - present]:
            self._started = frozenset(present)
            return {"status": "down", "workers": lost}
        size = _workers_of_a_job(self.cluster)
        return await super().recommendations(size * math.ceil(target / size))


def _workers_of_a_job(cluster: Any) -> int:
    return len((getattr(cluster, "new_spec", None) or {}).get("group", [""]))


def _job_of(worker: Any) -> str:
    """A worker is named after its job, with a dash and a number."""
    return str(getattr(worker, "name", worker)).rpartition("-")[0]
