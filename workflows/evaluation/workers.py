"""Many small calls, in this process or on Dask, with their progress."""

import contextlib
import functools
import itertools
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass
from typing import TYPE_CHECKING

from unbraid.pipeline import InputError
from unbraid.pipeline.execution import reuse_freed_memory, single_threaded_blas
from unbraid.workflows.corpus.journal import Journal, Row
from unbraid.workflows.separation.cluster import default_workers, local_cluster

if TYPE_CHECKING:
    from distributed import Client

_LOG = logging.getLogger("unbraid")


@dataclass
class Workers:
    """The caller's cluster, or processes that start when they are first needed and end with `stack`."""

    stack: contextlib.ExitStack
    count: int | None
    client: "Client | None"
    memory_limit: int | None = None

    def __post_init__(self) -> None:
        if self.count is not None and (self.client or not isinstance(self.count, int) or self.count < 1):
            raise InputError(f"Give a client, or a number of workers from 1; not workers={self.count!r}.")

    @functools.cached_property
    def processes(self) -> int:
        return self.count or default_workers(self.memory_limit)

    def started(self) -> "Client":
        """The cluster."""
        self.client = self.client or self.stack.enter_context(local_cluster(self.processes))
        return self.client

    def map(self, calls: Sequence[Callable[[], Row]], worth_a_cluster: int) -> Iterator[Row]:
        """Their results as they end. Fewer than `worth_a_cluster` start none."""
        if not self.client and (self.processes == 1 or len(calls) < worth_a_cluster):
            yield from map(_call, calls)
            return
        client, waiting = self.started(), iter(calls)
        tasks, window = client.get_executor(pure=False), 2 * max(sum(client.nthreads().values()), 1) + 1
        running = {tasks.submit(_call, call) for call in itertools.islice(waiting, window)}
        try:
            while running:
                ended, running = wait(running, return_when=FIRST_COMPLETED)
                running |= {tasks.submit(_call, call) for call in itertools.islice(waiting, len(ended))}
                yield from (future.result() for future in ended)
        finally:
            for future in running:
                future.cancel()


def _call(call: Callable[[], Row]) -> Row:
    reuse_freed_memory()
    with single_threaded_blas():
        return call()


def now_and_then(
    outcomes: Iterator[Row], total: int, verb: str, journals: Sequence[Journal]
) -> Iterator[Row]:
    """The same outcomes. Between them, and however they end, it saves `journals` and tells the progress."""
    saved = logged = time.monotonic()
    try:
        for count, outcome in enumerate(outcomes, 1):
            yield outcome
            if (now := time.monotonic()) > saved + 1:
                for journal in journals:
                    journal.save()
                saved = now
            if now > logged + 10:
                _LOG.info("%d of %d recordings %s.", count, total, verb)
                logged = now
    finally:
        for journal in journals:
            journal.save()
