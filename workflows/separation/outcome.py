"""What a job leaves: its result, and what is known about it."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from unbraid.pipeline import Result, UnbraidError, Variable
from unbraid.pipeline.execution import Executor, Runner
from unbraid.pipeline.planning import Plan, take
from unbraid.pipeline.variable import Array
from unbraid.stages import Dereverberate
from unbraid.stages.variables import ACTIVE, AUDIO, BACKGROUND, IMAGES, REFERENCE_CHANNEL
from unbraid.workflows.io import turns
from unbraid.workflows.io.audio.recording import BLOCK, Recording
from unbraid.workflows.io.audio.scan import Scan
from unbraid.workflows.io.guides import RecordingGuide, rttm_text
from unbraid.workflows.io.guides.turn import parse_name
from unbraid.workflows.io.recording_ids import default_id
from unbraid.workflows.io.track_names import track_names
from unbraid.workflows.methods.recipe import Recipe
from unbraid.workflows.separation import held_outputs
from unbraid.workflows.separation.counting import Count
from unbraid.workflows.separation.diarization import Diarization
from unbraid.workflows.separation.directions import NO_DIRECTIONS, Directions
from unbraid.workflows.separation.preparation import Preparation
from unbraid.workflows.separation.quality import Assessment, assess, sampled
from unbraid.workflows.separation.wearers import wearer_warnings


@dataclass(frozen=True)
class Outcome:
    """Long arrays are read where they lie, a block at a time."""

    scan: Scan
    recipe: Recipe
    guide: RecordingGuide | None
    runner: Runner
    prepared: Preparation
    plan: Plan
    result: Result
    early_warnings: tuple[str, ...]
    """Those that were known before the method ran."""
    count: Count | None = None

    @property
    def recording(self) -> Recording:
        return self.scan.recording

    @property
    def is_finished(self) -> bool:
        """Whether the last stage has run."""
        return self.has(IMAGES) and len(self.result.stages) == len(self.plan.wiring.stages)

    @property
    def executor(self) -> Executor:
        """Whoever is nearest to the arrays."""
        executor = self.runner.executor
        return executor if self.plan.budget.stored else Executor(executor.workers)

    def has(self, variable: Variable) -> bool:
        """Whether the result holds it."""
        return str(self.result.variables.get(variable.name)) == str(variable)

    @functools.cached_property
    def order(self) -> list[int]:
        """The indices along `source`, by falling energy, or as a guide, the channels or a stream are."""
        by_energy = np.argsort(-self._energies, kind="stable").tolist()
        return sorted(by_energy) if self.guide or self.recipe.kind in ("tracks", "held") else list(by_energy)

    @functools.cached_property
    def beam_channel(self) -> int | None:
        """The microphone that one-channel outputs imitate."""
        if not self.has(REFERENCE_CHANNEL):
            return None
        return int(self.result.load(REFERENCE_CHANNEL.name)[REFERENCE_CHANNEL.name])

    @functools.cached_property
    def assessment(self) -> Assessment:
        """The estimated quality of a separation."""
        if self.recipe.kind != "images":  # The estimate is fitted on clips, and would misjudge the others.
            return Assessment(None)
        arrays = [self.result.array(IMAGES.name), self._mixture()]
        arrays += [self.result.array(BACKGROUND.name)] if self.has(BACKGROUND) else []
        dereverb = any(isinstance(stage, Dereverberate) for stage in self.plan.wiring.stages)
        used = {"dereverb": dereverb, "counted": bool(self.count), "out_of_step": self.prepared.out_of_step}
        judge = functools.partial(_assess, arrays, self.prepared.channels, self.recording.sample_rate, used)
        return self.executor.call(judge)

    @property
    def is_silent(self) -> bool:
        """Whether no output holds any sound, or too little to judge."""
        return not self._energies.any() or (self.recipe.kind == "images" and self.assessment.sdr is None)

    @functools.cached_property
    def directions(self) -> Directions | None:
        """Of a meeting's talkers, if the geometry tells them."""
        return Directions.of(self.result, self.plan.wiring.stages, self.order)

    @functools.cached_property
    def track_names(self) -> tuple[str, ...]:
        """If the outputs are tracks, their names."""
        return tuple(track_names(self.recording)) if self.recipe.gives_tracks else ()

    @functools.cached_property
    def diarization(self) -> Diarization | None:
        """How sure the turns are, if the method found them itself."""
        return Diarization.of(self.result, self.order)

    @property
    def about_talkers(self) -> list[Directions | Diarization]:
        """What is known of a meeting's talkers and of each of their turns."""
        return [each for each in (self.directions, self.diarization) if each]

    def warnings(self, reference: int | None = None) -> list[str]:
        """All of them, for outputs as heard at that microphone."""
        reference = reference if self.beam_channel is None else self.beam_channel
        doubts = list(self.assessment.warnings)
        if self.diarization:
            doubts += self.diarization.warnings(
                counted=bool(self.count), channels=len(self.prepared.channels)
            )
        heard = np.count_nonzero(self._energies)
        if self.recipe.is_meeting and not self.guide and 0 < heard < len(self.order):
            doubts.append(
                f"only {heard} of {len(self.order)} talkers were heard. The last outputs are silent."
            )
        if self.recipe.is_meeting and self.recipe.positions_in(self.recording) and not self.directions:
            doubts.append(NO_DIRECTIONS)
        if self.recipe.gives_tracks:
            doubts += wearer_warnings(self.result, self.track_names)
        if self.recipe.kind == "held":
            doubts += held_outputs.doubts(self.result, self.recording)
        doubts = [f"{self.recording.name}: {doubt}" for doubt in doubts]
        poor = self.scan.reference_warnings(reference) or self.prepared.reference_warnings(reference)
        late = (
            [each for each in self.turns("").warnings if each not in self.early_warnings]
            if self.guide
            else []
        )
        return [*self.early_warnings, *late, *poor, *doubts]

    def turns(self, name: str) -> RecordingGuide:
        """Who speaks when, in the recording of that id. The source `order[0]` is speaker source_1."""
        if self.guide:
            return self.guide.within(self.prepared.samples / self.recording.sample_rate)
        active, rate = self.result.load(ACTIVE.name)[ACTIVE.name], self.recording.sample_rate
        # These times count from the start of the file, so that they can be given back as a guide.
        is_guide = self.recipe.is_meeting or self.recipe.gives_tracks
        span = self.prepared.samples / rate, self.recording.start / rate * is_guide
        return turns.found_turns(
            name, active.values[self.order], active["time"].values, *span, names=self.track_names
        )

    def dataset(self, name: str | None = None) -> xr.Dataset:
        """What `separate` returns. It reorders the result's own images, so nothing may read them later."""
        attrs: dict[str, Any] = {"sample_rate": self.recording.sample_rate, "method": self.recipe.name}
        order, sdr = self.order, self.assessment.sdr
        attrs |= {"quality": math.nan if sdr is None else sdr, "warnings": self.warnings()}
        attrs |= {"count": self.count.summary()} if self.count else {}
        if self.recipe.rttm:
            found = self.turns(recording_id(self.recording, name))
            attrs["rttm"] = rttm_text(found.recording, found.turns)
        extras = [v.name for v in (BACKGROUND, REFERENCE_CHANNEL) if self.has(v)]
        extras += [ACTIVE.name] * self.recipe.rttm + per_source_variables(self.result)
        separated = self.result.load(IMAGES.name, *extras)
        images = np.require(separated[IMAGES.name].data, requirements="W")
        for start in range(0, images.shape[-1], BLOCK):  # In place, as an hour's copy would take gigabytes.
            block = images[..., start : start + BLOCK]
            block[:] = at_input_level(block[order], self.scan.exponent)
        rest = separated.drop_vars(IMAGES.name).isel(source=order, missing_dims="ignore")
        ordered = xr.Dataset({IMAGES.name: IMAGES.label(images), **rest.data_vars}, rest.coords, attrs)
        ordered.attrs |= {"diarization_error": self.diarization.error} if self.diarization else {}
        for facts in self.about_talkers:
            talkers = [facts.of_talker(source) for source in range(len(order))]
            for key in talkers[0]:
                ordered[key] = "source", np.array([each[key] for each in talkers], float)
        if self.has(BACKGROUND):
            ordered[BACKGROUND.name].data = at_input_level(ordered[BACKGROUND.name].data, self.scan.exponent)
        speakers = self.guide.speakers if self.guide else self.track_names
        return ordered.assign_coords(speaker=("source", list(speakers))) if speakers else ordered

    def _mixture(self) -> Any:
        """The audio that the method saw; where that takes no more work, before its dereverberation."""
        makers = [stage for stage in self.plan.wiring.stages if AUDIO in stage.provides]
        is_as_recorded = all(isinstance(stage, Dereverberate) for stage in makers)
        return self.runner.input[AUDIO.name] if is_as_recorded else self.result.array(AUDIO.name)

    @functools.cached_property
    def _energies(self) -> Array:
        images = self.result.array(IMAGES.name)
        step = getattr(images, "chunks", [4 * BLOCK])[-1]
        spans = (slice(start, start + step) for start in range(0, images.shape[-1], step))
        energy = np.sum(self.executor.map(functools.partial(_energy, images, span) for span in spans), axis=0)
        if not np.isfinite(energy).all():
            raise UnbraidError(f"{self.recording.name}: a stage produced NaN or infinite values.")
        return np.asarray(energy)


def recording_id(recording: Recording, given: str | None = None) -> str:
    """Its id in RTTM, SegLST and the names of turn files: the one `given`, or else one from its files."""
    files = [file.location.url for file in recording.files]
    return default_id(files) if given is None else parse_name(given, "id")


def at_input_level(values: Array, exponent: int) -> Array:
    """Undo the scaling that `Scan.exponent` applied."""
    if not exponent:
        return values
    largest = np.finfo(np.float32).max
    return np.asarray(np.ldexp(values.astype(np.float64), -exponent).clip(-largest, largest), np.float32)


def per_source_variables(result: Result) -> list[str]:
    """The names of the variables that hold one value for each source, such as a delay."""
    return [name for name, variable in result.variables.items() if variable.dims == ("source",)]


def _energy(images: Any, span: slice) -> Array:
    block = images[slice(None), slice(None), span]
    return np.asarray(np.vecdot(block, block).sum(axis=1, dtype=np.float64))


def _assess(arrays: list[Any], channels: tuple[int, ...], rate: int, used: dict[str, Any]) -> Assessment:
    """The outputs are judged on the `channels` that the method saw."""
    wanted = sampled(arrays[0].shape[-1], rate)
    read = [take(array, (*[slice(None)] * (len(array.shape) - 1), wanted)) for array in arrays]
    images, mixture, *noise = (a[..., channels, :] if a.shape[-2] > len(channels) else a for a in read)
    return assess(images, mixture, rate, noise=noise[0] if noise else None, **used)
