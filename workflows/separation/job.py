"""One recording through one recipe: the part that the Python function, the command and a corpus share."""

import contextlib
import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

from unbraid.pipeline import InputError, Result, Stage, Variable
from unbraid.pipeline.execution import Executor, Runner, Source, make_budget
from unbraid.pipeline.planning import INPUT, Budget, Keep, Layout, Plan, make_plan
from unbraid.pipeline.progress import Listener
from unbraid.pipeline.storage import Location, Record
from unbraid.stages.variables import (
    ACTIVE,
    AUDIO,
    BACKGROUND,
    IMAGES,
    POSTERIOR,
    REFERENCE_CHANNEL,
    SEPARATED,
    SPECTRUM,
)
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.audio.scan import Scan, scan
from unbraid.workflows.io.geometry import geometry_warnings
from unbraid.workflows.io.guides import RecordingGuide
from unbraid.workflows.io.sources import SourcesAsked
from unbraid.workflows.methods.assembly import Assembly, assemble
from unbraid.workflows.methods.counting import counting_stages
from unbraid.workflows.methods.found import Found
from unbraid.workflows.methods.kinds import kind_of
from unbraid.workflows.methods.recipe import Recipe
from unbraid.workflows.separation.counting import Count
from unbraid.workflows.separation.outcome import Outcome
from unbraid.workflows.separation.preparation import Preparation, prepare
from unbraid.workflows.separation.windows import AudioWindows, stamps_of

# What is read of a result, besides the values that hold one number for each source.
_RESULTS = (IMAGES.name, BACKGROUND.name, ACTIVE.name, REFERENCE_CHANNEL.name)
# Samples, over all channels, up to which a store keeps the input even with `--keep models`.
_SHORT_INPUT = 4_000_000
_LARGE_STORE = 5e9


def _ignore(warning: str) -> None:
    """The outcome lists the warnings all the same."""


@dataclass
class Carried:
    """What jobs on one recording, run one after another in memory, hand on: its samples and their stages."""

    scan: Scan | None = None
    runner: Runner | None = None


@dataclass(frozen=True)
class Resources:
    """What a job may use. None of it changes the result."""

    executor: Executor = field(default_factory=Executor)
    memory_limit: int | None = None
    progress: Listener | None = None
    keep: Keep | None = None
    shared: tuple[Location, ...] = ()
    """Other stores of the same recording, whose stages need not be computed again."""
    carried: Carried | None = None
    """The same without stores."""


@dataclass(frozen=True)
class Job:
    """A separation that has passed every check that needs no samples."""

    recording: Recording
    recipe: Recipe
    sources: SourcesAsked | None
    store: Location | None
    resources: Resources
    until: str | None = None
    guide: RecordingGuide | None = None
    on_warning: Callable[[str], None] = _ignore
    """Called with a warning as soon as it is known, as the outcome may be hours away."""
    counted: bool = False
    """Whether `sources` stands in for a count."""

    def __post_init__(self) -> None:
        limits, channels = self.recipe.limits, self.recording.channels
        if not self.recipe.sync:
            self.recording.check_one_rate()
        if self.guide and self.sources != len(self.guide.speakers):
            object.__setattr__(self, "guide", _overruling(self.guide, self.sources))
            object.__setattr__(self, "sources", len(self.guide.speakers))
        elif not self.guide:
            self.recipe.check_unguided()
        if channels > limits.channels:
            raise InputError(
                f"{self.recording.name}: {channels} channels, and the limit is 2 to {limits.channels}. "
                "Choose some with --channels, or use --method meeting."
            )
        if not limits.needs_sources:
            asked, own = self.sources, min(channels, limits.sources)
            object.__setattr__(self, "sources", own)
            if asked not in (None, "auto", own):
                self.on_warning(f"{self.recipe.name} gives {own} output(s), not {asked}. Drop --sources.")
        if self.largest is not self:
            return
        images = [output for output in self.plan.current if output.variable.name == IMAGES.name]
        if not self.until and [str(output.variable) for output in images] != [str(IMAGES)]:
            raise InputError(f"The stages never provide {IMAGES}. End them with InverseSTFT, or in audio.")
        for output in images:
            axis = self.plan.layouts[output.provider].axes.get("source")
            if axis and axis.size != self.sources:
                raise InputError(f"The stages give {axis.size} sources, but {self.sources} were asked for.")

    @property
    def largest(self) -> "Job":
        """This job, or for "auto" the one with the most sources that passes the checks."""
        return self._largest_counted if self.sources == "auto" else self

    @functools.cached_property
    def stages(self) -> list[Stage]:
        """Those of a healthy recording. For "auto", like the plan, those of the `largest` job."""
        return self.largest._planned.stages

    @functools.cached_property
    def plan(self) -> Plan:
        """The shapes, memory and disk."""
        if self.sources == "auto":
            return self.largest.plan
        return self._plan(self.stages, self.recording.layout, self.until)

    @functools.cached_property
    def scan(self) -> Scan:
        """The samples, checked. With a cluster and a store, only the workers read them."""
        executor, carried, _ = self.resources.executor, self.resources.carried or Carried(), self._stamps
        if executor.client and self.store and self.recording.files:
            return executor.call(functools.partial(scan, self.recording, keep=False))
        carried.scan = carried.scan or Executor().call(functools.partial(scan, self.recording))
        return carried.scan

    def gives(self, variable: Variable) -> bool:
        """Whether one of the stages provides it."""
        return any(variable in stage.provides for stage in self.stages)

    def run(self, is_written: Callable[[Mapping[str, Record], Sequence[str]], bool] | None = None) -> Outcome:
        """Run the stages, or resume them.

        is_written: tells from the store's entries and the warnings so far whether the files are up to date.
        """
        warned: list[str] = []

        def warn(*warnings: str) -> None:
            warned.extend(warnings)
            for warning in warnings:
                self.on_warning(warning)

        job = self.largest
        replaced = self.scan.channel_warnings if job._planned.screens else ()  # Screening knows better.
        warn(*(each for each in self.scan.warnings if each not in replaced))
        warn(*geometry_warnings(self.recipe.positions_in(self.recording)))
        warn(*(self.guide.warnings if self.guide else ()))
        self._warn_of_disk()
        runner = self._runner()
        prepared = job._prepare(runner)
        warn(*prepared.warnings)
        found = prepared.added_to(job._known)
        outcome = functools.partial(Outcome, self.scan, self.recipe, self.guide, runner, prepared)
        assembly, count = job._assemble(found), None
        if self.sources == "auto":
            counting = [*assembly.prepare, *assembly.count]
            if self.until in [stage.name for stage in counting]:
                return outcome(self.plan, self._observe(runner, counting, self.until), tuple(warned))
            count = Count.of(self._observe(runner, counting))
            warn(*count.warnings(self.recording.name))
            assembly = job._assemble(replace(found, count=count.sources))
        stages, layout = assembly.stages, runner.home.source.layout
        until = None if self.until == assembly.separate[-1].name else self.until
        is_planned = stages == job.stages and layout.attrs == job.plan.layouts[INPUT].attrs
        plan = job.plan if is_planned else self._plan(stages, layout, until)
        warn(*(_no_effect(name) for name in plan.wiring.unread_edits(_RESULTS) if not until))
        saved = saved_as_audio(plan)
        result = runner.run(
            plan, spare=lambda entries: saved if saved and is_written and is_written(entries, warned) else ()
        )
        return outcome(plan, result, tuple(warned), count)

    def _runner(self) -> Runner:
        use, carried = self.resources, self.resources.carried or Carried()
        carried.runner = carried.runner or Runner.of(
            self._source(), self.store, use.executor, use.progress, use.shared, retains=bool(use.carried)
        )
        return carried.runner

    def _prepare(self, runner: Runner) -> Preparation:
        planned, recording = self._planned, self.recording
        if not planned.looks:
            return Preparation((), tuple(range(recording.channels)), recording.samples)

        def observe(stages: Sequence[Stage]) -> Result:
            return self._observe(runner, planned.named(stages))

        return prepare(
            observe,
            recording,
            sync=self.recipe.sync,
            screens=planned.screens,
            tracks=self.recipe.gives_tracks,
        )

    @property
    def _known(self) -> Found:
        """What is known before any sample is read."""
        count = self.sources if isinstance(self.sources, int) and self.counted else None
        return Found(self.recipe.positions_in(self.recording), self.guide.rows if self.guide else None, count)

    @functools.cached_property
    def _planned(self) -> Assembly:
        return self._assemble(self._known)

    def _assemble(self, found: Found) -> Assembly:
        return assemble(self.recipe, "auto" if self.counted else self.sources, found)

    def _warn_of_disk(self) -> None:
        if not self.store or self.plan.disk <= _LARGE_STORE:
            return
        name, kept = self.recording.name, self.plan.kept
        size = f"{'up to ' * (self.sources == 'auto')}{self.plan.disk / 1e9:.1f} GB of disk"
        # A stage that is split by frequency needs the whole spectrum on disk, whatever is kept afterwards.
        if self.recipe.is_meeting and any(step.stage.split == "frequency" for step in kept):
            self.on_warning(
                f"{name}: {self.recipe.name} takes {size} while it runs, as it stores the whole spectrum. "
                "--method meeting with --keep models takes far less."
            )
        elif self.plan.budget.keep == "all":
            self.on_warning(
                f"{name}: keeping every stage takes {size}. With --keep models it takes far less, and less "
                "time."
            )

    def _observe(self, runner: Runner, stages: Sequence[Stage], until: str | None = None) -> Result:
        """An early phase, whose findings decide the stages that follow."""
        plan = self._plan(stages, runner.home.source.layout, until, read_again=True)
        return runner.run(plan, final=False, expected=self.stages)

    def _plan(self, stages: Sequence[Stage], layout: Layout, until: str | None, **options: Any) -> Plan:
        return make_plan(stages, layout, self._budget, until=until, results=_RESULTS, **options)

    @functools.cached_property
    def _budget(self) -> Budget:
        use, recording = self.resources, self.recording
        keep = use.keep or self.recipe.limits.keep
        budget = make_budget(use.executor, use.memory_limit, stored=self.store is not None, keep=keep)
        at_hand = recording.seekable and all(file.location.is_local for file in recording.files)
        if self.store:
            is_long = recording.channels * recording.samples > _SHORT_INPUT
            streams = at_hand and budget.keep == "models" and is_long and bool(recording.files)
        else:
            streams = at_hand and not use.executor.client
        return replace(budget, streams_input=streams)

    @functools.cached_property
    def _stamps(self) -> tuple[str | None, ...]:
        return stamps_of(self.recording) if self._budget.streams_input else ()

    def _source(self) -> Source:
        windows = AudioWindows(self.scan.recording, self.scan.exponent, self._stamps)
        return replace(self.scan.source, arrays={AUDIO.name: windows})

    @functools.cached_property
    def _largest_counted(self) -> "Job":
        """The count is limited to what the method takes, so that nothing is refused once work has begun."""
        allowed = counting_stages(self.recipe.kind, self.recipe.settings)[-1].parameters
        if "fewest" not in allowed:
            return replace(self, sources=allowed["most"], counted=True)
        counts = range(min(allowed["fewest"], allowed["most"]), allowed["most"] + 1)
        most, fewest = self._first_usable(counts[::-1]), self._first_usable(counts)
        recipe = replace(
            self.recipe, settings={**self.recipe.settings, "count.fewest": fewest, "count.most": most}
        )
        try:
            return replace(self, recipe=recipe, sources=most, counted=True)
        except InputError as error:
            raise InputError(f"{error} That is for {most} sources; a lower count.most needs less.") from error

    def _first_usable(self, counts: range) -> int:
        """Memory plays no part, as it must not change the result."""
        unlimited = replace(self.resources, memory_limit=sys.maxsize)
        for sources in counts:
            with contextlib.suppress(InputError):
                replace(self, sources=sources, counted=True, resources=unlimited)
                return sources
        replace(self, sources=min(counts), counted=True, resources=unlimited)  # Raises the cause.
        return min(counts)


def _overruling(guide: RecordingGuide, asked: SourcesAsked | None) -> RecordingGuide:
    if asked in (None, "auto"):
        return guide
    warning = (
        f"{guide.recording}: the guide has {len(guide.speakers)} speakers, not {asked}. The guide holds."
    )
    return replace(guide, warnings=(*guide.warnings, warning))


def saved_as_audio(plan: Plan) -> list[str]:
    """The stages that a store of models does without, once their signals are in the audio files."""
    signals = {str(IMAGES), str(BACKGROUND)}
    if kind_of(cast(Sequence[Stage], plan.wiring.stages)) == "turns":
        # Stages that are split by frequency cannot be streamed, and an hour of their results is 13 GB.
        signals |= {str(SPECTRUM), str(POSTERIOR), str(SEPARATED)}
    kept = plan.kept if plan.budget.keep == "models" and len(plan.steps) == len(plan.wiring.stages) else []
    return [step.name for step in kept if set(map(str, step.stage.provides)) <= signals]


def _no_effect(stage: str) -> str:
    return f"Stage {stage} has no effect on the output: no later stage reads what it changes."
