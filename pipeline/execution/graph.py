"""Builds the one Dask graph of a run, stored, in memory or lazy alike.

A key is (STAGES-TOKEN, piece), and a task depends on the pieces that lie under its windows.
"""

import bisect
import functools
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from unbraid.pipeline.execution.executor import Graph, Key
from unbraid.pipeline.execution.held import Pieces
from unbraid.pipeline.execution.task import Arrays, Done, Inflow, Target, Task
from unbraid.pipeline.planning import Index, Output, take
from unbraid.pipeline.planning.steps import Part, Step
from unbraid.pipeline.variable import Array, Variable


@dataclass
class _Making:
    """The tasks that make a variable."""

    dim: str | None
    spans: list[slice]
    keys: list[Key]

    def under(self, window: Mapping[str, slice | Array]) -> range:
        wanted = window.get(self.dim or "", slice(None))
        if not isinstance(wanted, slice):
            wanted = slice(wanted[0], wanted[-1] + 1) if len(wanted) else slice(0, 0)
        first = bisect.bisect_right(self.spans, wanted.start or 0, key=lambda span: span.stop)
        if wanted.stop is None:
            return range(first, len(self.spans))
        return range(first, bisect.bisect_left(self.spans, wanted.stop, key=lambda span: span.start))


@dataclass
class GraphBuilder:
    """Tasks read what is in `arrays` from there, once it is written. All else flows along the edges."""

    arrays: Arrays = field(default_factory=dict)
    is_local: bool = False
    """Every task will run once, in this process."""
    graph: Graph = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    _making: dict[tuple[str, str], _Making] = field(default_factory=dict)

    def key(self, name: str, number: int) -> Key:
        return f"{name}-{self.token}", number

    def add_step(self, step: Step, spans: list[slice], target: Target | None = None) -> list[Key]:
        """A task for each span."""
        name = "+".join(each.name for each in (*step.fused, step))
        keys = [self.key(name, number) for number in range(len(spans))]
        for number, span in enumerate(spans):
            task, needed = self._task(step.parts(span), step.sources, target)
            if step.stage.carries and number:
                task = replace(task, before=len(needed), runs_once=self.is_local)
                needed.append(keys[number - 1])
            self.graph[keys[number]] = task, needed
        self.declare(step.name, step.made.variables, step.stage.split, spans, keys)
        return keys

    def add_whole(self, name: str, variables: Iterable[Variable], make: Callable[[], Done]) -> Key:
        """One task that needs no other, and provides `variables` under that name."""
        key = self.key(name, 0)
        self.graph[key] = (functools.partial(_without_inputs, make), [])
        self.declare(name, variables, None, [slice(0, 1)], [key])
        return key

    def declare(
        self, name: str, variables: Iterable[Variable], dim: str | None, spans: list[slice], keys: list[Key]
    ) -> None:
        """Say which tasks make which spans of a provider's variables."""
        self._making |= {(name, variable.name): _Making(dim, spans, keys) for variable in variables}

    def _task(self, parts: list[Part], sources: set[str], target: Target | None) -> tuple[Task, list[Key]]:
        wanted: dict[Output, set[int]] = {}
        for part in parts:
            for output in (output for link in part.links for output in link.outputs):
                if making := self._making.get((output.provider, output.variable.name)):
                    wanted.setdefault(output, set()).update(making.under(part.piece.window))
        places: dict[Key, int] = {}
        inflows = []
        for output, numbers in wanted.items():
            making = self._making[output.provider, output.variable.name]
            flows = output.provider not in self.arrays
            # Even an empty window needs one piece, for its shape.
            chosen = sorted(numbers) or [0] * flows
            pieces = [(making.spans[n], places.setdefault(making.keys[n], len(places))) for n in chosen]
            inflows += [Inflow(output, making.dim, tuple(pieces))] * flows
        arrays = {name: self.arrays[name] for name in sources if name in self.arrays}
        return Task(parts, arrays, tuple(inflows), target), list(places)


@dataclass(frozen=True, eq=False)
class StreamedArray:
    """A variable of a streamed stage. The part that is asked for is computed then."""

    step: Step
    variable: Variable
    arrays: Arrays

    @property
    def shape(self) -> tuple[int, ...]:
        return self.step.made.shape(self.variable)

    def __getitem__(self, index: Index) -> Any:
        step, axis = self.step, self.variable.order.index(self.step.stage.split or "")
        others = (*index[:axis], slice(None), *index[axis + 1 :])
        pieces = []
        for whole in step.covering([index[axis]]) or [slice(0, step.grain)]:
            for start in range(whole.start, whole.stop, step.piece):
                span = slice(start, min(start + step.piece, whole.stop))
                made = Task(step.parts(span), self.arrays)([]).arrays[self.variable.name]
                pieces.append((span, take(made, others)))
        return Pieces(axis, pieces)[tuple(index[n] if n == axis else slice(None) for n in range(len(index)))]


def _without_inputs(make: Callable[[], Done], _: list[Any]) -> Done:
    return make()
