"""A meeting's `masked` can be read and edited under the stage `masks`, though the next stage makes it.

One stage, MaskTurns, used to do the work of both, and users' programs ask for the signals by its name.
"""

import numpy as np
import xarray as xr

from unbraid.pipeline import InputError
from unbraid.stages.variables import MASKED, POSTERIOR
from unbraid.workflows.inspection.lazy import open_stage
from unbraid.workflows.inspection.stored import StoredRun, StoredStage

Edits = xr.Dataset | xr.DataArray | None


def masking_stage(run: StoredRun, name: str) -> StoredStage | None:
    """The finished stage that applies the masks of the stage `name`, if that is a ClassifyTurns."""
    if run[name].kind != "ClassifyTurns":
        return None
    following = run.stages[run.stages.index(run[name]) + 1 :][:1]
    return next((each for each in following if MASKED.name in each.variables and each.state == "done"), None)


def where_edited(run: StoredRun, name: str, edits: Edits) -> tuple[str, Edits]:
    """The stage to continue from, and its share of the `edits` that were given for the stage `name`."""
    masking = masking_stage(run, name)
    if masking is None:
        return name, edits
    if isinstance(edits, xr.DataArray):
        return masking.name if edits.name == MASKED.name else name, edits
    if edits is None:
        return masking.name if run[name].state == "dropped" else name, None
    if MASKED.name not in edits:
        return name, edits
    if POSTERIOR.name not in edits or _is_as_stored(edits[POSTERIOR.name], run[name]):
        return masking.name, edits.drop_dims(POSTERIOR.dims[1:], errors="ignore")
    if not _is_as_stored(edits[MASKED.name], masking):
        raise InputError(
            "Edit the posterior or the masked signals, not both: the one is made from the other."
        )
    return name, edits.drop_dims(MASKED.dims[1:])


def _is_as_stored(values: xr.DataArray, stage: StoredStage) -> bool:
    return bool(np.array_equal(values, open_stage(stage)[values.name]))
