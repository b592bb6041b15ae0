"""Counts each stage's pieces and time, and tells the listener."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from unbraid.pipeline.planning.steps import Step
from unbraid.pipeline.progress import Listener, Progress


@dataclass
class Tally:
    """Of one stage. A streamed stage has the pieces of the tasks that it is fused into."""

    pieces: int = 0
    done: int = 0
    seconds: float = 0.0
    compile_seconds: float = 0.0
    worked: bool = False
    announced: bool = False


@dataclass
class Meter:
    """Stages end in any order, and are reported as ended in that of the plan."""

    steps: Sequence[Step]
    """The kept steps that are reported."""
    names: Sequence[str]
    """Of the stages that are still to come, for their positions."""
    listener: Listener | None
    early: bool = False
    before: int = 0
    """How many stages the earlier phases of the run have counted."""
    tallies: dict[str, Tally] = field(default_factory=dict)
    ended: dict[str, Progress] = field(default_factory=dict)

    def expect(self, step: Step, pieces: int, missing: int) -> None:
        for each in (*step.fused, step):
            tally = self.tallies.setdefault(each.name, Tally())
            tally.pieces += pieces
            tally.done += pieces - missing
            tally.worked |= missing > 0

    def count(self, step: Step, seconds: Mapping[str, tuple[float, float]]) -> bool:
        """Take in a finished task. Returns whether it was the step's last."""
        self._announce(step)
        for each in (*step.fused, step):
            tally = self.tallies[each.name]
            spent, compiling = seconds.get(each.name, (0.0, 0.0))
            tally.done += 1
            tally.seconds += spent
            tally.compile_seconds += compiling
            self._send(each.name, "running")
        return self._is_over(step)

    def report(self) -> None:
        """Tell of the stages that have ended, up to the first that has not."""
        for step in (step for step in self.steps if step.name not in self.ended):
            if not self._is_over(step):
                return self._announce(step)
            for each in (*step.fused, step):
                if each.name not in self.ended and self._is_over(each):
                    status: Literal["computed", "reused"]
                    status = "computed" if self.tallies[each.name].worked else "reused"
                    self.ended[each.name] = self._send(each.name, status)

    def _is_over(self, step: Step) -> bool:
        return self.tallies[step.name].done == self.tallies[step.name].pieces

    def _announce(self, step: Step) -> None:
        for each in (*step.fused, step):
            if not self.tallies[each.name].announced:
                self.tallies[each.name].announced = True
                self._send(each.name, "running")

    def _send(self, name: str, status: Literal["running", "computed", "reused"]) -> Progress:
        tally, position = self.tallies[name], self.before + self.names.index(name) + 1
        stages = self.before + len(self.names)
        event = Progress(name, position, stages, status, tally.done, tally.pieces, tally.seconds, self.early)
        if self.listener:
            self.listener(event)
        return event
