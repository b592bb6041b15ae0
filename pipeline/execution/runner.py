"""Carries out a plan as one graph, with its results in memory or in a store."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from unbraid.pipeline.errors import InputError
from unbraid.pipeline.execution.checkpoints import Checkpoints
from unbraid.pipeline.execution.executor import Executor, Key
from unbraid.pipeline.execution.graph import GraphBuilder, StreamedArray
from unbraid.pipeline.execution.held import Buffer
from unbraid.pipeline.execution.homes import Home, Memory, Phase, Spare, Work
from unbraid.pipeline.execution.machine import machine_memory
from unbraid.pipeline.execution.meter import Meter
from unbraid.pipeline.execution.source import Source
from unbraid.pipeline.execution.task import Arrays, Done
from unbraid.pipeline.planning import INPUT, Budget, Keep, Plan
from unbraid.pipeline.planning.steps import Step
from unbraid.pipeline.progress import Listener, Progress
from unbraid.pipeline.protocol import StageProtocol
from unbraid.pipeline.result import Result
from unbraid.pipeline.storage import Location, Store


def make_budget(
    executor: Executor, memory_limit: int | None, *, stored: bool, keep: Keep | None = None
) -> Budget:
    """What a plan may use. By default a store keeps all stages, and memory only the models."""
    if keep not in (None, "all", "models"):
        raise InputError(f'keep must be "all" or "models", not {keep!r}.')
    slots = executor.slots
    keep = keep or ("all" if stored else "models")
    return Budget(memory_limit or machine_memory(), 1 if executor.client else slots, slots, stored, keep)


@dataclass
class Runner:
    """Runs plans on one input.

    Shapes are planned before anything runs. So where they depend on the data, a run has several phases, and
    each takes over the stages that it shares with those before it.
    """

    home: Home
    executor: Executor
    listener: Listener | None = None
    retains: bool = False
    """In memory: hold a finished run's stages, so that the next run takes over those that are the same."""
    _retained: Arrays = field(default_factory=dict)
    _earlier: dict[str, tuple[Step, Progress]] = field(default_factory=dict)
    _counted: int = 0

    @classmethod
    def of(
        cls,
        source: Source,
        store: Location | None,
        executor: Executor,
        listener: Listener | None = None,
        shared: Sequence[Location] = (),
        *,
        retains: bool = False,
    ) -> "Runner":
        """`shared` are other stores, from which finished stages are borrowed."""
        if store is None:
            return cls(Memory(source, is_shared=not executor.client), executor, listener, retains)
        return cls(
            Checkpoints(source, store=Store(store), executor=executor, shared=shared), executor, listener
        )

    def run(
        self,
        plan: Plan,
        *,
        final: bool = True,
        expected: Sequence[StageProtocol] = (),
        spare: Spare | None = None,
    ) -> Result:
        """Do what is missing. Only a `final` phase discards the stored stages that are not in its plan.

        expected: for an early phase, the stages of the whole run as far as they are known.
        spare: names the stored stages that need not be made again.
        """
        if not (final and self.retains):
            return self._run(plan, Phase(final, expected, spare))
        result, arrays = self._run(plan, Phase(final=False)), self.home.arrays
        reused = {name for name, own in arrays.items() if self._retained.get(name) is own}
        for name in arrays.keys() - {INPUT, *plan.wiring.links}:
            del arrays[name]
        self._retained = dict(arrays)
        stages = (replace(s, status="reused", seconds=0.0) if s.stage in reused else s for s in result.stages)
        return replace(result, stages=tuple(stages))

    def _run(self, plan: Plan, phase: Phase) -> Result:
        self._forget_others(plan, final=phase.final)
        steps = [step for step in plan.kept if step.name not in self.home.arrays]
        names = list(plan.wiring.links)
        names += [stage.name for stage in phase.expected if stage.name not in names]
        reported = {each.name for step in steps for each in (*step.fused, step)}
        coming = [name for name in names if name in reported or name not in self._earlier]
        meter = Meter(steps, coming, self.listener, early=bool(phase.expected), before=self._counted)
        # The count goes on from phase to phase, also past stages that the last one does without.
        self._counted = self._counted + len(plan.wiring.links.keys() & coming) if phase.expected else 0
        with self.home.open(plan, phase):
            self._compute(plan, steps, meter)
            self.home.close(plan, meter.tallies)
        for step in plan.steps:
            if step.name in meter.ended or step.name not in self._earlier:
                unneeded = Progress(step.name, 0, 0, "reused", 0, 0, 0.0)
                self._earlier[step.name] = step, meter.ended.get(step.name, unneeded)
        stages = tuple(
            replace(
                self._earlier[step.name][1],
                position=names.index(step.name) + 1,
                stages=len(names),
                early=False,
            )
            for step in plan.steps
        )
        return Result(stages, plan.current, plan.layouts, self._readable(plan), dict(self.home.groups))

    @property
    def input(self) -> dict[str, Any]:
        """The input's variables, as `Result.array` would give them."""
        return _bare(self.home.arrays[INPUT])

    def _forget_others(self, plan: Plan, *, final: bool) -> None:
        """Of the earlier phases' stages, only those stay that this plan has just so, or does not name."""
        planned, valid = {step.name: step for step in plan.steps}, {INPUT}
        for name, (earlier, _) in list(self._earlier.items()):
            step = planned.get(name, None if final else earlier)
            if (
                step
                and step.providers <= valid
                and (step.stage, step.links) == (earlier.stage, earlier.links)
            ):
                valid.add(name)
            else:
                del self._earlier[name]
                self.home.arrays.pop(name, None)
                self.home.groups.pop(name, None)

    def _compute(self, plan: Plan, steps: list[Step], meter: Meter) -> None:
        home = self.home
        store_input = home.prepare_input(plan)
        at_hand = set(home.arrays)
        work = home.prepare(steps)
        builder = GraphBuilder(dict(home.arrays), is_local=not self.executor.client)
        tasks: dict[Key, tuple[Step | None, slice]] = {}
        if store_input:
            tasks[builder.add_whole(INPUT, plan.layouts[INPUT].variables, store_input)] = None, slice(0, 1)
        if self.executor.client and not plan.budget.stored:
            _send_along(builder, plan, at_hand & set().union(*(step.sources for step in steps)))
        for step in steps:
            meter.expect(step, work[step.name].pieces, len(work[step.name].missing))
            tasks |= _add(builder, step, work[step.name], is_wanted=step.name in home.arrays)

        def take(key: Key, done: Done) -> None:
            step, span = tasks[key]
            home.take(step, span, done)
            if step and meter.count(step, done.seconds):
                home.finish(step, meter.tallies[step.name])
                meter.report()

        meter.report()
        self.executor.compute(builder.graph, take, list(tasks))

    def _readable(self, plan: Plan) -> Arrays:
        arrays = {name: _bare(own) for name, own in self.home.arrays.items()}
        for step in (step for step in plan.steps if step.streamed and step.sources <= arrays.keys()):
            given = {name: arrays[name] for name in step.sources}
            arrays[step.name] = {v.name: StreamedArray(step, v, given) for v in step.made.variables}
        return arrays


def _add(builder: GraphBuilder, step: Step, work: Work, *, is_wanted: bool) -> dict[Key, tuple[Step, slice]]:
    """The step's tasks, by the key whose value the driver fetches."""
    keys = builder.add_step(step, work.missing, work.target)
    if not is_wanted:  # Its pieces stay on the cluster.
        timings = {
            builder.key("timing", n): (_timing, [key]) for n, key in enumerate(keys, len(builder.graph))
        }
        builder.graph |= timings
        keys = list(timings)
    return {key: (step, span) for key, span in zip(keys, work.missing, strict=True)}


def _timing(values: list[Done]) -> Done:
    return Done(seconds=values[0].seconds)


def _send_along(builder: GraphBuilder, plan: Plan, names: Collection[str]) -> None:
    """With no store, a cluster's tasks get all their inputs through the graph."""
    for name in names:
        done = functools.partial(Done, _bare(builder.arrays[name]))
        builder.add_whole(name, plan.layouts[name].variables, done)
    builder.arrays.clear()


def _bare(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: array.values if isinstance(array, Buffer) else array for name, array in arrays.items()}
