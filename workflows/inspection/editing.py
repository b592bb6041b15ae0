"""Runs the rest of a stored pipeline from one stage's edited output.

The stages up to the edited one are replaced by copies of their stored values. So `recall` still finds them,
and a new store is a whole run, which can be inspected and edited like any other.
"""

import functools
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from unbraid.pipeline import InputError, Piece, Pipeline, Stage, StoreError, Variable
from unbraid.pipeline.execution import Source
from unbraid.pipeline.planning import INPUT, Axis, Layout, index_of, wire
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import ALIGNED, PERMUTATION, Array
from unbraid.stages import variables as vocabulary
from unbraid.workflows.inspection.stored import COPY_OF, StoredRun, StoredStage
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.audio.scan import Scan, scan
from unbraid.workflows.methods.registry import stage_type
from unbraid.workflows.separation.outcome import at_input_level


@dataclass(frozen=True, kw_only=True)
class StoredCopy(Stage):
    """Provides what a stage of another run provided, with `edits` in place of or beside it."""

    original: StoredStage = field(repr=False)
    edits: xr.Dataset = field(default_factory=xr.Dataset, repr=False)

    @property
    def provides(self) -> tuple[Variable, ...]:
        edited = {str(name): _variable(self.original, values) for name, values in self.edits.items()}
        return tuple((self.original.variables | edited).values())

    @property
    def split(self) -> str | None:
        chunks, sizes = self.original.finished().record["chunks"], self.original.sizes
        shared = [dim for dim in sizes if all(dim in variable.dims for variable in self.provides)]
        return max(shared, key=lambda dim: (sizes[dim] / chunks[dim], sizes[dim]), default=None)

    @property
    def parameters(self) -> dict[str, Any]:
        first = self.original.description
        edited = sorted({*first.get("edited", ()), *map(str, self.edits)})
        return {COPY_OF: {key: first[key] for key in ("type", "module", "parameters")} | {"edited": edited}}

    def identity(self) -> Any:
        return [self.original.entry["fingerprint"], Source.of(self.edits).fingerprint()]

    def axes(self, outline: xr.Dataset) -> Axes:
        both = (self.edits, self.original.layout.outline())
        sizes = {str(dim): size for data in both for dim, size in data.sizes.items()}
        return sizes | {str(dim): data[dim].variable for data in both for dim in data.coords}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        part = {self.split: piece.span} if self.split else {}
        return {
            variable.name: self.edits[variable.name].isel(part)
            if variable.name in self.edits
            else variable.label(self.original.array(variable.name)[index_of(variable, part)])
            for variable in self.provides
        }


def edited_pipeline(
    run: StoredRun,
    name: str,
    edits: xr.Dataset | xr.DataArray | None,
    method: Pipeline | None,
    settings: Mapping[str, Any],
) -> Pipeline:
    """Copies of the stages up to `name`, then the others as they were, or as `method` has them."""
    stage = run[name]
    if name == INPUT:
        raise InputError("To start from other audio, give it to separate().")
    position = run.steps.index(stage)
    copies: list[Stage] = [
        _rebuild(s)
        if s.state == "dropped" and s is not stage and run.store
        else StoredCopy(name=s.name, recall=s.finished().record["recall"], original=s)
        for s in run.steps[: position + 1]
    ]
    edited = copies.pop()
    assert isinstance(edited, StoredCopy)
    copies.append(edited := edited if edits is None else replace(edited, edits=_checked(run, stage, edits)))
    if method is None:
        rest = [_rebuild(later) for later in run.steps[position + 1 :]]
    else:
        rest = list(method.stages[method.stages.index(method[name]) + 1 :])
    later = {step.name for step in rest}
    for target in {key.partition(".")[0] for key in settings} - later:
        if any(target in (copy.name, copy.name.rstrip("0123456789")) for copy in copies):
            rounds = sorted(step for step in later if step.rstrip("0123456789") == target)
            remedy = (
                f"Name the rounds that do: {', '.join(rounds)}."
                if rounds
                else "Continue from an earlier one."
            )
            raise InputError(f"Stage {target} does not come after {name}, so it will not run. {remedy}")
    pipeline = Pipeline([*copies, *_carrying_back(edited, rest), *rest]).with_settings(settings)
    _check_used(pipeline, edited)
    return pipeline


def _carrying_back(edited: StoredCopy, rest: list[Stage]) -> list[Stage]:
    """The inverse of an edited STFT, where later stages would read the unedited audio again."""
    if vocabulary.SPECTRUM.name not in edited.edits or not edited.original.is_built_in:
        return []
    inverse = _rebuild(edited.original).inverse()
    if not isinstance(inverse, Stage):
        return []
    is_read = any(set(inverse.provides) & set(stage.requires) for stage in rest)
    return [inverse] if is_read and inverse.name not in [stage.name for stage in rest] else []


def _check_used(pipeline: Pipeline, edited: StoredCopy) -> None:
    """Refuse edits that cannot change the result. A whole Dataset may carry some that no stage reads."""
    wiring = wire(pipeline.stages)
    outputs = [
        o for links in wiring.links.values() for link in links for o in (link.origin, link.permutation)
    ]
    last = wiring.current[pipeline.stages[-1].name]
    has_images = any(output.variable.name == vocabulary.IMAGES.name for output in last)
    outputs += [o for o in last if not has_images or o.variable.dims in ((ALIGNED,), vocabulary.IMAGES.dims)]
    used = {output.variable.name for output in outputs if output and output.provider == edited.name}
    names = set(map(str, edited.edits))
    unused = names - used - (edited.original.variables.keys() if names & used else set())
    if unused:
        remedy = f"They read: {', '.join(sorted(used))}." if used else "They read nothing of that stage."
        if vocabulary.COUNT.name in unused:
            remedy = "Separate again, and give the number of sources."
        raise InputError(f"No stage after {edited.name} reads {', '.join(sorted(unused))}. {remedy}")


def stored_input(run: StoredRun) -> Source:
    """The run's input, to be copied chunk by chunk."""
    stage = run[INPUT]
    if stage.state == "dropped":
        return _scanned_again(run).source
    fingerprint = functools.partial(str, stage.entry["fingerprint"])
    return Source(
        stage.layout, functools.partial(_fill, stage), fingerprint, stage.finished().record["chunks"]
    )


def stored_recording(run: StoredRun) -> Recording:
    """The run's input, as a recording that can be separated into a folder."""
    stage = run[INPUT]
    if stage.state == "dropped":
        return _scanned_again(run).recording
    if vocabulary.AUDIO.name not in stage.variables or not run.recording:
        raise InputError(f"{run.location} did not start from audio, so there is none to write.")
    audio = stage.array(vocabulary.AUDIO.name)[slice(None), slice(None)]
    return Recording.of(at_input_level(audio, run.level_exponent), run.recording["sample_rate"])


def _scanned_again(run: StoredRun) -> Scan:
    """A long input is not kept with the models, so it is read from its files, if they are unchanged."""
    if not run.result or not run.result["input"]["files"]:
        raise StoreError(f"{run.location} does not hold its input. Run again with --keep all.")
    given = run.result["input"]
    start, rate = given.get("start", 0), given["sample_rate"]
    part = {
        "channels": given.get("selected"),
        "start": start / rate,
        "end": (start + given["samples"]) / rate,
    }
    found = scan(Recording.of(given["files"], **part))
    if found.digest != given["sha256"]:
        raise InputError(f"{found.recording.name} has changed since {run.location} was made from it.")
    return found


def _fill(stage: StoredStage, targets: Mapping[str, Any]) -> None:
    step = stage.finished().record["chunks"].get("sample", 1)
    for name, variable in stage.variables.items():
        for start in range(0, stage.sizes["sample"] if "sample" in variable.dims else 1, step):
            index = index_of(variable, {"sample": slice(start, start + step)})
            targets[name][index] = stage.array(name)[index]


def _rebuild(stage: StoredStage) -> Stage:
    """The stage as it ran. A store is data, so no module is imported just because it names one."""
    found = getattr(sys.modules.get(stage.description["module"]), stage.kind, None)
    if not (isinstance(found, type) and issubclass(found, Stage)):
        try:
            found = stage_type(stage.kind)
        except InputError:
            raise InputError(
                f"Stage {stage.name} is a {stage.kind} from {stage.description['module']}, which is not "
                "imported. Import it, or pass the Pipeline as `method`."
            ) from None
    try:
        return found(name=stage.name, recall=stage.entry["recall"], **stage.parameters)
    except TypeError as error:
        raise InputError(
            f"Stage {stage.name} has changed ({error}). Pass the Pipeline as `method`."
        ) from error


def _variable(stage: StoredStage, values: xr.DataArray) -> Variable:
    """The description of an edited array: the stored or the built-in one, if it has those dimensions."""
    built_in = [value for value in vars(vocabulary).values() if isinstance(value, Variable)]
    for known in (*stage.variables.values(), *built_in, *(variable.unaligned for variable in built_in)):
        if known.name == values.name and set(known.dims) == set(values.dims):
            return known
    return Variable.describing(str(values.name), values.variable)


def _same_labels(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second) if second.dtype.kind == "f" else np.array_equal(first, second))


def _checked(run: StoredRun, stage: StoredStage, edits: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A copy of `edits` in memory, with the run's own coordinates."""
    if isinstance(edits, xr.DataArray) and edits.name is not None:
        edits = edits.to_dataset()
    if not isinstance(edits, xr.Dataset):
        raise InputError('The edits must be a Dataset, or a DataArray with a name such as "posterior".')
    axes: dict[str, Axis] = {}
    for provider in (*run.current(stage).values(), stage):
        if provider is stage or provider.state != "dropped":
            axes |= dict(provider.layout.axes)
    for dim, size in edits.sizes.items():
        axis = axes.get(str(dim))
        if axis is not None and axis.size != size:
            raise InputError(f"The edits have {size} along {dim}, where the run has {axis.size}.")
        if (
            axis
            and axis.values is not None
            and dim in edits.coords
            and not _same_labels(edits[dim].values, axis.values)
        ):
            raise InputError(
                f"The edits have another {dim} coordinate than the run. Take the run's, or none."
            )
    used = {str(dim): axes[str(dim)] for dim in edits.sizes if dim in axes}
    copies = {name: values.variable.compute().copy() for name, values in edits.items()}
    checked = xr.Dataset(copies, Layout((), used, {}).outline().coords)
    for name, values in checked.items():
        if values.dtype.kind not in "biufc" or not np.isfinite(values).all():
            raise InputError(f"The edited {name} must hold finite numbers only.")
        if values.dtype.kind == "c" and np.dtype(_variable(stage, values).dtype).kind != "c":
            raise InputError(f"The edited {name} is complex, and must be real.")
        if name == vocabulary.REFERENCE_CHANNEL.name and not 0 <= values < run.recording["channels"]:
            raise InputError(f"The edited {name} must be from 0 to {run.recording['channels'] - 1}.")
        if name == PERMUTATION and ALIGNED in values.dims:
            order = np.sort(values.transpose(..., ALIGNED).values)
            if wrong := np.count_nonzero((order != np.arange(order.shape[-1])).any(axis=-1)):
                raise InputError(
                    f"The edited permutation must hold each of 0 to {order.shape[-1] - 1} once in every bin, "
                    f"and in {wrong} it does not."
                )
    return checked
