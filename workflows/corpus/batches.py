"""Several short recordings as one task, since a task costs the driver and the scheduler milliseconds."""

import collections
import itertools
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from unbraid.workflows.corpus.attempt import Attempt
from unbraid.workflows.corpus.journal import Row

SECONDS_OF_A_BATCH = 5.0
_MOST_IN_A_BATCH = 200


@dataclass(frozen=True)
class Report:
    """What became of a batch."""

    outcomes: list[Row | Attempt]
    """Of its first attempts. The others were not made."""
    seconds: float


def separate_batch(attempts: Sequence[Attempt], versions: Mapping[str, str]) -> Report:
    """On a worker. It stops early if they prove slower than was thought, so that other workers can help."""
    started, outcomes = time.perf_counter(), list[Row | Attempt]()
    for attempt in attempts:
        try:
            outcomes.append(attempt.start(versions))
        except Exception:
            if not outcomes:
                raise
            break  # Keep the rows. A fault of the whole run, such as a full disk, will come up again.
        if isinstance(outcomes[-1], Attempt) or time.perf_counter() - started > 2 * SECONDS_OF_A_BATCH:
            break
    return Report(outcomes, time.perf_counter() - started)


class Batches:
    """Deals attempts into batches, by how long the last ones took."""

    def __init__(self, attempts: Iterator[Attempt]) -> None:
        self._attempts = attempts
        self._waiting = collections.deque[Attempt]()
        self._singles = collections.deque[Attempt]()
        self._size = 1
        self.is_timed = False
        """Whether any batch has ended. Until then each holds one attempt."""

    def take(self, slots: int) -> list[Attempt]:
        """The next batch; empty if nothing is left. The last ones shrink, so that all slots end together."""
        if self._singles:
            return [self._singles.popleft()]
        ahead = (slots + 1) * self._size
        self._waiting += itertools.islice(self._attempts, max(ahead - len(self._waiting), 0))
        size = max(math.ceil(len(self._waiting) / (slots + 1)), self._size // 8)
        return [self._waiting.popleft() for _ in range(min(size, self._size, len(self._waiting)))]

    def learn(self, batch: Sequence[Attempt], report: Report) -> None:
        """Take back the attempts that were not made, and size the next batches."""
        made, self.is_timed = len(report.outcomes), True
        self._waiting.extendleft(reversed(batch[made:]))
        fitting = made * SECONDS_OF_A_BATCH / (report.seconds + 1e-9)
        if isinstance(report.outcomes[-1], Attempt):  # Only its header was read, and the next may be as long.
            fitting = min(fitting, made)
        self._size = max(int(min(fitting, _MOST_IN_A_BATCH)), 1)

    def split(self, batch: Sequence[Attempt]) -> None:
        """Deal these again, each as a batch of its own."""
        self._singles += batch
