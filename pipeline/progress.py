"""What a run tells its caller as it goes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Progress:
    """The state of one stage. Sent when it starts, after each piece, and when it ends.

    Stages overlap, so the events of several may alternate.
    """

    stage: str
    position: int
    """The stage's place in the run, from 1 to `stages`."""
    stages: int
    status: Literal["running", "computed", "reused"]
    done: int
    """Finished pieces, with those found in the store."""
    pieces: int
    seconds: float
    """Time spent on this stage in this run, summed over the workers."""
    early: bool = False
    """The run is still looking at its input, and what it finds may change `stages`."""


Listener = Callable[[Progress], None]
