"""Shows a run's progress: a bar on a terminal, plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from unbraid.workflows.cli.command import say

if TYPE_CHECKING:
    from unbraid.pipeline import Progress

_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def stage_progress() -> Iterator["Callable[[Progress], None]"]:
    """A listener for the stages of one run."""
    if not sys.stderr.isatty():
        yield _Lines()
        return
    from rich import progress as bars
    from rich.console import Console

    columns = bars.TextColumn("{task.description}", markup=False), bars.BarColumn(), bars.TimeElapsedColumn()
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("reading", total=None)

        shares: dict[int, float] = {}

        def show(event: "Progress") -> None:
            shares[event.position] = event.done / event.pieces if event.pieces else 1.0
            completed = sum(shares.values())
            bar.update(task, description=f"{_title(event):<20}", total=event.stages, completed=completed)

        yield show


class _Lines:
    """A line when a stage ends, and now and then while a long one runs."""

    def __init__(self) -> None:
        self.last = time.monotonic()

    def __call__(self, event: "Progress") -> None:
        if event.status != "running":
            say(f"{_title(event)}: {event.status} in {event.seconds:.2f} s")
        elif time.monotonic() - self.last > _SECONDS_BETWEEN_LINES:
            say(f"{_title(event)}: {event.done} of {event.pieces} pieces")
        else:
            return
        self.last = time.monotonic()


def _title(event: "Progress") -> str:
    return f"[{event.position}/{'?' if event.early else event.stages}] {event.stage}"
