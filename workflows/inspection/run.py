"""The Python entry point for looking into a run."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from unbraid.pipeline import InputError, Pipeline, Progress, Result
from unbraid.pipeline.errors import unknown_name
from unbraid.pipeline.execution import make_executor
from unbraid.pipeline.storage import Location
from unbraid.stages.variables import IMAGES
from unbraid.workflows.inspection import wording
from unbraid.workflows.inspection.editing import edited_pipeline, stored_input, stored_recording
from unbraid.workflows.inspection.lazy import open_stage
from unbraid.workflows.inspection.masked import masking_stage, where_edited
from unbraid.workflows.inspection.sound import Sound
from unbraid.workflows.inspection.stored import StoredRun
from unbraid.workflows.inspection.view import View
from unbraid.workflows.io.result_file import STORE
from unbraid.workflows.methods.recipe import Recipe
from unbraid.workflows.separation.job import Job, Resources
from unbraid.workflows.separation.outcome import at_input_level, per_source_variables
from unbraid.workflows.separation.output_folder import run_into

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run:
    """A stored run, as it stood when `open_run` opened it. Nothing that it does changes the run."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._run = StoredRun.open(path)
        self._sounds: dict[float | None, Sound] = {}

    @property
    def stages(self) -> dict[str, str]:
        """The state of the input and of each stage: done, unfinished, pending, damaged or dropped."""
        return {stage.name: stage.state for stage in self._run.stages}

    @property
    def order(self) -> list[int]:
        """The index along the outputs' `source` of source 1, source 2, ...: loudest first."""
        return list(self._sound(None).order)

    def __getitem__(self, stage: str) -> xr.Dataset:
        """What a stage provides. Values are read, and their checksums verified, when they are used."""
        masking = masking_stage(self._run, stage)
        if masking is None:
            return open_stage(self._run[stage])
        if self._run[stage].state == "dropped":
            return open_stage(masking)
        return open_stage(self._run[stage]).assign(open_stage(masking))

    def __repr__(self) -> str:
        return "\n".join(wording.table(self._run))

    def _repr_html_(self) -> str:
        from unbraid.workflows.inspection import html

        return html.render("notebook.html", run=self._run)

    def verify(self) -> list[str]:
        """Read everything, and describe each array or file that fails its checksums. Empty if all is well."""
        return self._run.problems()

    def pictures(self, stage: str | None = None) -> list[str]:
        """The names of a stage's pictures in the report, or of those that belong to no stage."""
        from unbraid.workflows.inspection.pictures import catalogue

        sound = self._sound(None)
        if stage is not None:
            return [kind.name for kind in catalogue.of_stage(View(sound, self._run[stage]))]
        kinds = (catalogue.SPECTROGRAM, *catalogue.OVERVIEW, catalogue.SDR_BY_BAND)
        return [kind.name for kind in kinds if kind.applies(sound)]

    def plot(
        self,
        picture: str,
        *,
        stage: str | None = None,
        source: int | None = None,
        references: Any = None,
        start: float | None = None,
    ) -> "Figure":
        """One picture of the report.

        picture: a name that `pictures` lists, or that of any stored variable.
        stage: by default, the last one that has such a picture.
        source: for "spectrogram", the number of a source, from 1; with none, the mixture.
        references: for "sdr_by_band", the true sources, as `evaluate` takes them.
        start: seconds at which the excerpt of a long recording begins.
        """
        from unbraid.workflows.inspection.pictures import catalogue
        from unbraid.workflows.inspection.references import Scored

        sound = self._sound(start)
        known = self.pictures() if stage is None else []
        if picture in known and picture == catalogue.SPECTROGRAM.name:
            if source is not None and not 1 <= source <= sound.sources:
                raise InputError(
                    f"There is no source {source}: the run has {sound.sources}, numbered from 1."
                )
            return catalogue.SPECTROGRAM.figure(sound, None if source is None else source - 1)
        if picture in known and picture == catalogue.SDR_BY_BAND.name:
            if references is None:
                raise InputError(f"The picture {picture} needs `references`.")
            return catalogue.SDR_BY_BAND.figure(sound, Scored.of(sound, references))
        if picture in known:
            return next(kind for kind in catalogue.OVERVIEW if kind.name == picture).figure(sound)
        if stage is not None:
            self._run[stage].finished()
        for stored in [self._run[stage]] if stage else reversed(self._run.stages):
            view = View(sound, stored)
            defaults = [
                catalogue.of_variable(view, name) for name in stored.variables if stored.state == "done"
            ]
            for kind in (*catalogue.of_stage(view), *defaults):
                if kind.name == picture:
                    return kind.figure(view)
                known.append(kind.name)
        raise unknown_name("picture", picture, dict.fromkeys(known))

    def report(
        self, file: str | os.PathLike[str], *, references: Any = None, start: float | None = None
    ) -> None:
        """Write one HTML page that needs no other file and no network. The options are those of `plot`."""
        from unbraid.workflows.inspection import page_file
        from unbraid.workflows.inspection.page import run_page

        page_file.check_replaceable(target := Location.of(file))
        page_file.save(target, run_page(self._run, references, start, page=target))

    def continue_from(
        self,
        stage: str,
        edits: xr.Dataset | xr.DataArray | None = None,
        *,
        settings: Mapping[str, Any] | None = None,
        method: Pipeline | None = None,
        store: str | os.PathLike[str] | None = None,
        out: str | os.PathLike[str] | None = None,
        workers: int | None = None,
        memory_limit: int | None = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> xr.Dataset:
        """Run the stages after `stage` again, as if it had provided `edits`.

        edits: variables that replace the stage's own or are added to them, on the run's axes.
        settings: parameters of the later stages to change, as in `{"mask.kind": "soft"}`.
        method: a Pipeline whose stages after `stage` are run in place of the stored run's.
        store: a new store, which `open_run` opens as a whole run. With none, nothing is written.
        out: or a new output folder, with the audio files, result.json and a store, as the command writes it.
        workers, memory_limit, progress: see `Pipeline.run`.

        Returns `images` as `separate` does, but in the order of the store's `source`, which edits refer to.
        """
        if store is not None and out is not None:
            raise InputError("Give a store or an output folder, not both. The folder holds a store.")
        own, target = self._run.store, store if out is None else out
        if target is not None and own is not None:
            new, old = (f"{place.resolved()}/" for place in (Location.of(target), own))
            if new.startswith(old) or old.startswith(new):
                raise InputError(f"{target} overlaps the run that is being edited. Choose another folder.")
        stage, edits = where_edited(self._run, stage, edits)
        pipeline = edited_pipeline(self._run, stage, edits, method, settings or {})
        if out is None:
            options: dict[str, Any] = {"workers": workers, "memory_limit": memory_limit, "progress": progress}
            result = pipeline.run(stored_input(self._run), store=store, **options)
        else:
            resources = Resources(make_executor(workers, None), memory_limit, progress)
            result = _continue_into(Location.of(out), self._run, pipeline, resources)
        if IMAGES.name not in result.variables:
            return result.load()
        separated = result.load(IMAGES.name, *per_source_variables(result))
        separated[IMAGES.name].data = at_input_level(separated[IMAGES.name].data, self._run.level_exponent)
        separated.attrs.pop("level_exponent", None)
        return separated

    def _sound(self, start: float | None) -> Sound:
        if start not in self._sounds:
            self._sounds = {None: self._sounds[None]} if None in self._sounds else {}
            self._sounds[start] = Sound(self._run, start)
        return self._sounds[start]


def _continue_into(folder: Location, run: StoredRun, pipeline: Pipeline, resources: Resources) -> Result:
    sources = next((s.sizes["source"] for s in reversed(run.steps) if IMAGES.name in s.variables), None)
    if sources is None:
        raise InputError(f"{run.location} has no images yet, so there is no audio to write. Finish it first.")
    recipe = Recipe(pipeline, {}, rttm="rttm" in (run.result or {}), is_prepared=True)
    job = Job(stored_recording(run), recipe, sources, folder / STORE, resources)
    return run_into(folder, job)[0].result


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open the output folder of a separation, or a store, finished or not. It reads no values yet."""
    return Run(path)
