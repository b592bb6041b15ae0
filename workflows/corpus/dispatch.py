"""Feeds a cluster a bounded window of batches. All tasks are submitted from here, none from a task."""

import functools
import logging
import queue
import threading
import time
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from unbraid.pipeline import Progress
from unbraid.pipeline.execution import Executor
from unbraid.workflows.corpus.attempt import Attempt, StoppedError
from unbraid.workflows.corpus.batches import Batches, Report, separate_batch
from unbraid.workflows.corpus.journal import Row
from unbraid.workflows.separation.cluster import installed_versions

if TYPE_CHECKING:
    from distributed import Client

_SLOTS_FOR_A_RECORDING = 8
"""A long recording is cut up for at most this many workers; a larger cluster takes more recordings."""
_MOST_LONG_RECORDINGS = 256
_SECONDS_BETWEEN_COUNTS = 2
_BATCHES_FOR_A_SLOT = 3
"""Queued or running. An adaptive cluster asks for a slot for each 5 s of work that it sees, so it triples."""
_SECONDS_WITHOUT_WORKERS = 60
_CRASH = "Its worker died each time that it ran, also alone. The usual cause is too little memory."


@dataclass(frozen=True)
class _Share(Executor):
    """One long recording's part of the cluster."""

    @property
    def slots(self) -> int:
        return self.workers


class Dispatcher:
    """Runs attempts on the cluster of `client`."""

    def __init__(self, client: "Client") -> None:
        self._client = client
        self._tasks = client.get_executor(pure=False)
        # These threads compute nothing: each submits one long recording's pieces and waits for them.
        self._threads = ThreadPoolExecutor(_MOST_LONG_RECORDINGS)
        self._running: dict[Future[Any], list[Attempt]] = {}
        self._ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._long: list[Attempt] = []
        self._stopped = threading.Event()
        self._slots, self._counted = 1, -float("inf")
        self._last_worker_seen = time.monotonic()

    def run(self, attempts: Iterator[Attempt]) -> Generator[Row | None, None, None]:
        """Each attempt's row as it ends, and None in every second in which none does."""
        suspects: list[Attempt] = []
        try:
            yield from self._drain(attempts, suspects)
            # Dask blames a worker's death on every task that it held. Alone, only the guilty one dies again.
            for suspect in suspects:
                guilty: list[Attempt] = []
                yield from self._drain(iter([suspect]), guilty)
                yield from (attempt.failure(_CRASH) for attempt in guilty)
        finally:
            self._stopped.set()
            for future in self._running:
                future.cancel()
            self._threads.shutdown(wait=False)

    def _drain(self, attempts: Iterator[Attempt], blamed: list[Attempt]) -> Iterator[Row | None]:
        from distributed import KilledWorker

        batches = Batches(attempts)
        while self._fill(batches):
            try:
                future = self._ended.get(timeout=1)
            except queue.Empty:
                yield None
                continue
            batch = self._running.pop(future)
            try:
                result = future.result()
            except KilledWorker:
                if len(batch) > 1:
                    batches.split(batch)  # Those that were finished are found so, and not computed again.
                else:
                    blamed += batch
                continue
            except CancelledError as error:
                raise _lost_scheduler() from error
            self._check_connection()  # Or the loss would be taken for a recording's failure.
            if isinstance(result, Report):
                batches.learn(batch, result)
            for outcome in result.outcomes if isinstance(result, Report) else [result]:
                if isinstance(outcome, Attempt):
                    self._long.append(outcome)
                else:
                    yield outcome

    def _fill(self, batches: Batches) -> bool:
        """Top up the window, and tell whether anything is running."""
        self._check_connection()
        if time.monotonic() - self._counted > _SECONDS_BETWEEN_COUNTS:  # Workers come and go.
            self._count_slots()
        most_long = long_recordings_at_once(self._slots)
        while self._long and sum(bool(batch[0].recording) for batch in self._running.values()) < most_long:
            share = _Share(min(self._slots, _SLOTS_FOR_A_RECORDING), self._client)
            attempt = self._long.pop(0)
            future = self._threads.submit(attempt.continue_in_pieces, share, self._stop_if_asked)
            self._watch(future, [attempt])
        window = (_BATCHES_FOR_A_SLOT if batches.is_timed else 1) * self._slots + 1
        while len(self._running) + len(self._long) < window and (batch := batches.take(self._slots)):
            call = functools.partial(separate_batch, batch, installed_versions())
            self._watch(self._tasks.submit(call), batch)
        return bool(self._running)

    def _watch(self, future: Future[Any], batch: list[Attempt]) -> None:
        self._running[future] = batch
        future.add_done_callback(self._ended.put)

    def _count_slots(self) -> None:
        threads = sum(self._client.nthreads().values())
        self._slots, self._counted = max(threads, 1), time.monotonic()
        if threads:
            self._last_worker_seen = self._counted
        elif self._counted - self._last_worker_seen > _SECONDS_WITHOUT_WORKERS:
            self._last_worker_seen = float("inf")  # Say it once.
            logging.getLogger("unbraid").warning(
                "The cluster has lost all its workers. The run goes on when one joins; or stop it, and run "
                "the same command again."
            )

    def _stop_if_asked(self, _: Progress) -> None:
        if self._stopped.is_set():
            raise StoppedError("The run has stopped.")

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise _lost_scheduler()


def long_recordings_at_once(slots: int) -> int:
    """One more than fill the cluster, to use the time of the steps that are not split."""
    return min(1 + -(-slots // _SLOTS_FOR_A_RECORDING), _MOST_LONG_RECORDINGS)


def _lost_scheduler() -> StoppedError:
    return StoppedError("The scheduler is gone or cancelled the work. Run the same command again to resume.")
