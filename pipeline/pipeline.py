"""A list of stages, checked and run as one."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from unbraid.pipeline.errors import InputError, WiringError, unknown_name
from unbraid.pipeline.execution import Runner, Source, call, check_dataset, make_budget, make_executor
from unbraid.pipeline.planning import BEFORE, Keep, make_plan, wire
from unbraid.pipeline.progress import Listener
from unbraid.pipeline.result import Result
from unbraid.pipeline.stage import Stage
from unbraid.pipeline.storage import Location

if TYPE_CHECKING:
    from distributed import Client


class Pipeline:
    """Stages in order. Making one checks that each stage can be fed by those before it."""

    def __init__(self, stages: Iterable[Stage]) -> None:
        self.stages = tuple(stages)
        if not self.stages:
            raise InputError("A pipeline needs at least one stage.")
        wire(self.stages)

    def __iter__(self) -> Iterator[Stage]:
        return iter(self.stages)

    def __getitem__(self, name: str) -> Stage:
        """The stage of that name."""
        by_name = {stage.name: stage for stage in self}
        if name not in by_name:
            raise unknown_name("stage", name, by_name)
        return by_name[name]

    def __repr__(self) -> str:
        return "Pipeline([\n" + "".join(f"    {stage!r},\n" for stage in self) + "])"

    def with_settings(self, settings: Mapping[str, Any]) -> "Pipeline":
        """The same stages with parameters changed, as in `{"mask.kind": "soft"}`.

        Where no stage has the name, it stands for its numbered repeats: `prior` for `prior1`, `prior2`, ...
        """
        if not settings:
            return self
        stages = {stage.name: stage for stage in self}
        changes: dict[str, dict[str, Any]] = {name: {} for name in stages}
        for key, value in settings.items():
            name, _, parameter = key.partition(".")
            if not parameter:
                raise InputError(f"A setting is named STAGE.PARAMETER, as in stft.frame; {key!r} is not.")
            repeats = [other for other in stages if re.fullmatch(rf"{re.escape(name)}\d+", other)]
            for stage in [self[name]] if name in stages or not repeats else map(stages.__getitem__, repeats):
                if parameter not in stage.parameters:
                    raise unknown_name(f"parameter of {stage.name} called", parameter, stage.parameters)
                changes[stage.name][parameter] = value
        return Pipeline(stage.replace(**changes[name]) for name, stage in stages.items())

    def insert(self, stage: Stage, *, after: str | None = None, before: str | None = None) -> "Pipeline":
        """A new pipeline, with `stage` after or before the stage of that name.

        Raises `WiringError` if what it changes would be replaced before any stage reads it.
        """
        if (after is None) == (before is None):
            raise InputError("Say where the stage goes: either after or before the stage of some name.")
        position = self._position(after) + 1 if after is not None else self._position(str(before))
        inserted = Pipeline([*self.stages[:position], stage, *self.stages[position:]])
        if stage.name in wire(inserted.stages).unread_edits():
            raise WiringError(
                f"Stage {stage.name} would have no effect there: no later stage reads its "
                f"{' or '.join(variable.name for variable in stage.provides)}. Put it before one that does."
            )
        return inserted

    def remove(self, name: str) -> "Pipeline":
        """A new pipeline, without the stage of that name."""
        position = self._position(name)
        return Pipeline([*self.stages[:position], *self._recalling(position, {BEFORE + name: None})])

    def swap(self, name: str, stage: Stage) -> "Pipeline":
        """A new pipeline, with `stage` in place of the stage of that name."""
        position = self._position(name)
        later = self._recalling(position, {name: stage.name, BEFORE + name: BEFORE + stage.name})
        return Pipeline([*self.stages[:position], stage, *later])

    def __call__(self, data: xr.Dataset) -> xr.Dataset:
        """The variables that are current after the last stage: computed here, or lazy if `data` is lazy."""
        return call(self.stages, data)

    def run(
        self,
        data: xr.Dataset | Source,
        *,
        store: str | os.PathLike[str] | Location | None = None,
        until: str | None = None,
        keep: Keep | None = None,
        workers: int | None = None,
        client: "Client | None" = None,
        memory_limit: int | None = None,
        progress: Listener | None = None,
    ) -> Result:
        """Run the stages, piece by piece. The result does not depend on any option but `until`.

        store: a folder or URL that keeps each stage, and from which a later run resumes.
        until: the name of the last stage to run.
        keep: "all" stages, or only the "models": what is learned, while what is merely applied to blocks of
            time is streamed. By default a store keeps all, and a run without one the models.
        workers: threads to use; all cores by default.
        client: a Dask cluster to use instead. Its workers must see `store` under the same name.
        memory_limit: bytes for all threads together, or for each task on a cluster.
        progress: called with a `Progress` at each step.
        """
        executor = make_executor(workers, client)
        if not isinstance(data, Source):
            check_dataset(self.stages, data)
        source = data if isinstance(data, Source) else Source.of(data)
        budget = make_budget(executor, memory_limit, stored=store is not None, keep=keep)
        plan = make_plan(self.stages, source.layout, budget, until=until or None)
        return Runner.of(source, None if store is None else Location.of(store), executor, progress).run(plan)

    def _position(self, name: str) -> int:
        return [stage.name for stage in self].index(self[name].name)

    def _recalling(self, position: int, renamed: Mapping[str, str | None]) -> list[Stage]:
        """The stages after `position`, with these names in their `recall` changed or dropped."""
        return [
            stage.replace(recall=tuple(filter(None, (renamed.get(name, name) for name in stage.recall))))
            if renamed.keys() & stage.recall
            else stage
            for stage in self.stages[position + 1 :]
        ]
