"""Where a run's kept results live. This one is memory; `checkpoints` has the store."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from unbraid.pipeline.execution.held import Buffer
from unbraid.pipeline.execution.meter import Tally
from unbraid.pipeline.execution.source import Source
from unbraid.pipeline.execution.task import Arrays, Done, Target
from unbraid.pipeline.planning import INPUT, Index, Layout, Plan, index_of
from unbraid.pipeline.planning.plan import still_needed
from unbraid.pipeline.planning.steps import Step
from unbraid.pipeline.protocol import StageProtocol
from unbraid.pipeline.storage import Group, Record
from unbraid.pipeline.storage.chunks import Sums
from unbraid.pipeline.variable import Array

Spare = Callable[[Mapping[str, Record]], Collection[str]]
"""Given a store's entries, names the stages that the caller will not read. They run only if others do."""


@dataclass(frozen=True)
class Phase:
    """One plan's place in a run; see `Runner.run`."""

    final: bool = True
    expected: Sequence[StageProtocol] = ()
    spare: Spare | None = None


@dataclass(frozen=True)
class Work:
    """What is left to do of a kept step."""

    pieces: int
    missing: list[slice]
    target: Target | None = None
    """With none, the pieces come back as the tasks' values."""


@dataclass
class Home:
    """What a runner asks of the place for its results. It serves all phases of a run."""

    source: Source
    arrays: Arrays = field(default_factory=dict)
    groups: dict[str, Group] = field(default_factory=dict)

    def open(self, plan: Plan, phase: Phase) -> contextlib.AbstractContextManager[None]:
        """Make ready for a phase."""
        raise NotImplementedError

    def prepare_input(self, plan: Plan) -> Callable[[], Done] | None:
        """Put the input in `arrays`. Returns the task that has yet to write it, if any."""
        raise NotImplementedError

    def prepare(self, steps: list[Step]) -> dict[str, Work]:
        """Put the steps in `arrays`, and say what is missing of each."""
        raise NotImplementedError

    def take(self, step: Step | None, span: slice, done: Done) -> None:
        """Note a finished task: of a step, or of the input."""

    def finish(self, step: Step, tally: Tally) -> None:
        """Note that a step is whole."""

    def close(self, plan: Plan, tallies: Mapping[str, Tally]) -> None:
        """Note that the phase is over."""


@dataclass
class Memory(Home):
    """Holds each result until its last reader has ended."""

    is_shared: bool = True
    """Whether the tasks run in this process."""
    _plan: Plan = field(init=False)
    _left: set[Step] = field(default_factory=set)
    _final: bool = True

    @contextlib.contextmanager
    def open(self, plan: Plan, phase: Phase) -> Iterator[None]:
        self._plan, self._final = plan, phase.final
        yield

    def prepare_input(self, plan: Plan) -> None:
        if plan.budget.streams_input:
            self.arrays[INPUT] = dict(self.source.arrays or {})
        elif INPUT not in self.arrays:
            self.source.fill(buffers := _buffers(self.source.layout))
            self.arrays[INPUT] = buffers

    def prepare(self, steps: list[Step]) -> dict[str, Work]:
        self._left, work = set(steps), {}
        needed = still_needed(self._plan.steps, self._plan.current, ())
        for step in steps:
            if self.is_shared or step.name in needed or not self._final:
                self.arrays[step.name] = _buffers(step.made)
            spans = step.spans(step.piece)
            target = _Buffers(self.arrays[step.name]) if self.is_shared else None
            work[step.name] = Work(len(spans), spans, target)
        return work

    def take(self, step: Step | None, span: slice, done: Done) -> None:
        for variable in step.made.variables if step and done.arrays else ():
            assert step
            index = index_of(variable, {step.stage.split or "": span})
            self.arrays[step.name][variable.name][index] = done.arrays[variable.name]

    def finish(self, step: Step, tally: Tally) -> None:
        self._left.remove(step)
        if self._final:
            needed = still_needed(self._plan.steps, self._plan.current, self._left)
            for name in step.sources - needed - {left.name for left in self._left}:
                for buffer in self.arrays.pop(name, {}).values():
                    if isinstance(buffer, Buffer):
                        buffer.values = None  # The graph's tasks still refer to the buffer.


@dataclass(frozen=True)
class _Buffers:
    buffers: Mapping[str, Buffer]

    def write(self, pieces: Mapping[str, tuple[Index, Array]]) -> dict[str, Sums]:
        for name, (index, values) in pieces.items():
            self.buffers[name][index] = values
        return {}

    def finished(self, indices: Mapping[str, Index]) -> None:
        return None


def _buffers(layout: Layout) -> dict[str, Any]:
    return {variable.name: Buffer(layout.shape(variable), variable.dtype) for variable in layout.variables}
