"""What a corpus run asks for, and how it knows a result that still answers it."""

import contextlib
import functools
import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from unbraid.pipeline import InputError, Stage, UnbraidError
from unbraid.pipeline.errors import unknown_name
from unbraid.pipeline.execution import Executor
from unbraid.pipeline.planning import Defaults, defaults_of, digest, fingerprints, to_json, wire
from unbraid.pipeline.progress import Listener
from unbraid.pipeline.storage import Location
from unbraid.stages import MarkTurns
from unbraid.stages.localisation import MissingGeometryError
from unbraid.workflows.corpus.earlier_screening import as_screened_earlier, had_no_finding
from unbraid.workflows.corpus.first_release import first_fingerprints
from unbraid.workflows.corpus.journal import STATE, is_corpus, read_plan
from unbraid.workflows.io.audio.output_format import OutputFormat
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.manifests.entry import Entry, Pipe
from unbraid.workflows.io.manifests.pipes import pipe_stamp
from unbraid.workflows.io.result_file import RESULT, STORE
from unbraid.workflows.io.sources import SourcesAsked
from unbraid.workflows.methods import preparing
from unbraid.workflows.methods.assembly import sketch
from unbraid.workflows.methods.recipe import Recipe
from unbraid.workflows.separation.job import Carried, Job, Resources

LONG = 4_000_000
"""Samples, over all channels, beyond which a recording is split into pieces: a minute of four at 16 kHz."""

_DEFAULTS = "defaults.json"
_LENGTH_TOLERANCE = 0.5  # Seconds. Decoders disagree a little about the length of compressed audio.


@dataclass(frozen=True)
class Request:
    """The part that is the same for every recording."""

    out: Location
    recipe: Recipe
    output: OutputFormat = field(default_factory=OutputFormat)
    keep_stages: bool = False
    memory_limit: int | None = None
    """Bytes for one task."""
    keep_models: bool = False
    """Without `keep_stages`, leave a store of the models beside each recording's files."""
    shared: tuple[Location, ...] = ()
    """Other output folders of the same corpus, whose stored stages need not be computed again."""
    carried: Carried | None = None
    """In a task that makes several requests of one short recording: what they share."""

    @classmethod
    def of(
        cls,
        out: str | os.PathLike[str],
        recipe: Recipe,
        format: str | None,
        keep: str | None,
        keep_stages: bool,
        memory_limit: int | None,
    ) -> "Request":
        """From the options of `separate_corpus`."""
        if keep not in (None, "all", "models"):
            raise unknown_name("value of keep", str(keep), ("all", "models"))
        if keep_stages and keep == "models":
            raise InputError("--keep-stages means --keep all. Give it or --keep models, not both.")
        output = OutputFormat.of(format, recipe.reference_channel, of_tracks=recipe.gives_tracks)
        return cls(
            Location.of(out), recipe, output, keep_stages or keep == "all", memory_limit, keep == "models"
        )

    @property
    def keeps_store(self) -> bool:
        return self.keep_stages or self.keep_models

    def digests(self, entries: Iterable[Entry]) -> dict[str, str]:
        """By id, all that decides a result but the audio. Refuses a recipe that can work for none."""
        method, recorded = functools.cache(self._method_digests), {}
        with contextlib.suppress(UnbraidError):
            recorded = read_plan(self.out) if is_corpus(self.out) else {}
        digests = {}
        for e in entries:
            own = f"{e.channels} {e.start} {e.end}" + (f" {e.guide.digest}" if e.guide else "")
            forms = method(self._sources(e), len(e.inputs) > 1, bool(e.guide))
            today, second, first = (_short(f"{each} {own}{unplanned}") for each, unplanned in forms)
            was = recorded.get(e.id)
            # Several files now go through stages that the second release lacked: the search for dropouts.
            is_as_then = was == second != today and len(e.inputs) == 1
            stands = was == first or (is_as_then and had_no_finding(self.out / e.id))
            digests[e.id] = was if was and stands else today
        return digests

    def save_defaults(self, entries: Iterable[Entry]) -> None:
        """Record the defaults against which the digests were taken; see `defaults_of`."""
        kinds = set(map(self._sources, entries))
        stages = [stage for sources in kinds for stage in sketch(self.recipe, sources).stages]
        if (defaults := defaults_of(stages, known := self._first_defaults())) != known:
            (self.out / STATE / _DEFAULTS).write(to_json(defaults))

    def short_job(self, entry: Entry, recording: Recording) -> Job | None:
        """The job that does all of it in one task, or None if the recording is too long for that."""
        if recording.channels * recording.samples > LONG:
            return None
        if not self.keeps_store:
            try:
                job = self._job(
                    entry, recording, None, Resources(memory_limit=self.memory_limit, carried=self.carried)
                )
            except InputError:
                return None  # It may fit in pieces. Any other cause comes up again.
            held = job.plan.disk if self.carried else 0  # Stages that are handed on stay in memory.
            return job if job.plan.peak_memory + held <= job.plan.budget.memory_limit else None
        return self.stored_job(entry, recording, Executor())

    def stored_job(
        self, entry: Entry, recording: Recording, executor: Executor, progress: Listener | None = None
    ) -> Job:
        """The job that goes through the recording's store."""
        shared = tuple(out / entry.id / STORE for out in self.shared)
        resources = Resources(
            executor, self.memory_limit, progress, "all" if self.keep_stages else "models", shared
        )
        return self._job(entry, recording, self.out / entry.id / STORE, resources)

    def stamp(self, entry: Entry, inputs: str | None, files: Sequence[str]) -> str | None:
        """While this stays the same, a finished recording need not be read. `inputs` is `input_stamp`."""
        stamps = [inputs, *((self.out / entry.id / name).stamp() for name in (*files, RESULT))]
        has_store = self.keeps_store and (self.out / entry.id / STORE).exists()
        if self.keeps_store and not has_store:
            return None
        declared = entry.declared, entry.declared_rate, entry.declared_samples
        return _short(f"{stamps} {self.keep_stages} {has_store} {declared}") if all(stamps) else None

    def _job(self, entry: Entry, recording: Recording, store: Location | None, resources: Resources) -> Job:
        guide = entry.guide.turns_in(recording, entry.id) if entry.guide else None
        return Job(recording, self.recipe, self._sources(entry), store, resources, guide=guide)

    def _sources(self, entry: Entry) -> SourcesAsked | None:
        """A manifest's number says nothing to a method that needs none, or that takes it from the guide."""
        return entry.sources if self._is_told_sources else None

    @functools.cached_property
    def _is_told_sources(self) -> bool:
        return self.recipe.limits.needs_sources and not self.recipe.needs_guide

    def _first_defaults(self) -> Defaults:
        try:
            return dict(json.loads((self.out / STATE / _DEFAULTS).read() or b""))
        except (ValueError, TypeError):
            return {}

    def _method_digests(
        self, sources: SourcesAsked | None, has_devices: bool, is_guided: bool
    ) -> list[tuple[str, str]]:
        """Today's digest and the two releases', each with the versions of the stages that no sketch shows."""
        recipe, run = self.recipe, sketch(self.recipe, sources)
        self._check_geometry(sources or 2, len(recipe.microphones or "LR"))
        forms: list[list[Any]] = [
            list(fingerprints(wiring, "", defaults_of(wiring.stages, self._first_defaults())).values())
            for wiring in (wire(run.stages), wire(as_screened_earlier(run.stages)))
        ]
        forms.append(first_fingerprints(wire(run.method).stages))
        output: list[Any] = [self.output.name, self.output.reference_channel]
        output += [name for name in ("rttm", "dereverb", "sync") if getattr(recipe, name)]
        output += sorted(f"{key}={value}" for key, value in recipe.settings.items() if _prepares(key))
        output += recipe.later_options
        digests = [digest([sources, each, recipe.spacing, recipe.microphones, output]) for each in forms]

        possible: list[type[Stage]] = [MarkTurns] if is_guided else []
        if has_devices:
            possible += (*preparing.MEASURING_CLOCKS, *preparing.SCREENING)
            possible += preparing.SYNCHRONISING if recipe.sync else ()
        if has_devices or run.screens:
            possible += preparing.REPAIRING
        # Version 1 goes without saying, as it does in the digests that users have stored.
        raised = {each: f" {each.__name__} {each.version}" for each in possible if each.version > 1}
        earlier = "".join(text for each, text in raised.items() if each not in preparing.SCREENING)
        return list(zip(digests, ("".join(raised.values()), earlier, ""), strict=True))

    def _check_geometry(self, sources: SourcesAsked | None, channels: int) -> None:
        """Plan a made-up recording. Its other faults may be its own, but all would lack the geometry."""
        try:
            Job(
                Recording("", 16_000, 160_000, tuple(range(channels))),
                self.recipe,
                sources,
                None,
                Resources(),
            )
        except MissingGeometryError:
            raise
        except InputError:
            pass


def open_recording(entry: Entry, files: Sequence[Location]) -> Recording:
    """Read the headers of an entry's inputs, which are in `files`."""
    recording = Recording.from_files(files, channels=entry.channels, start=entry.start, end=entry.end)
    for file, declared in zip(recording.files, entry.declared or (), strict=False):
        if file.channels != declared:
            raise InputError(
                f"{file.location} has {file.channels} channel(s), and is listed with {declared}."
            )
    rate, lengths = recording.sample_rate, [file.samples for file in recording.files]
    if entry.declared_rate not in (None, rate):
        raise InputError(f"{recording.name} is at {rate} Hz, and is listed with {entry.declared_rate} Hz.")
    # Of files that end apart, as CHiME-6's arrays do, tools list the first, the shortest or the longest.
    shortest, longest, slack = min(lengths), max(lengths), _LENGTH_TOLERANCE * rate
    if entry.declared_samples and not shortest - slack <= entry.declared_samples <= longest + slack:
        samples = f"{shortest} to " * (shortest < longest) + f"{longest} samples"
        raise InputError(f"{recording.name} has {samples}, and is listed with {entry.declared_samples}.")
    return recording


def input_stamp(entry: Entry) -> str | None:
    """Changes whenever an input is written. None if that cannot be told without reading it."""
    stamps = [pipe_stamp(each) if isinstance(each, Pipe) else Location(each).stamp() for each in entry.inputs]
    return f"{entry.inputs} {stamps}" if all(stamps) else None


def _prepares(setting: str) -> bool:
    return setting.partition(".")[0] in preparing.NAMES


def _short(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:20]
