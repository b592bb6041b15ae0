"""The checks that stages make of the microphone positions they are given."""

import numpy as np
import xarray as xr

from unbraid.pipeline import InputError
from unbraid.stages.localisation.kernels.steered_power import WIDEST, has_azimuth
from unbraid.stages.variables import Positions


class MissingGeometryError(InputError):
    """A stage needs the positions, and none were given."""


def distinct_positions(microphones: Positions | None, stage: str) -> Positions:
    """`microphones`, or an error unless there are two or more, each in a place of its own."""
    if microphones is None:
        raise MissingGeometryError(
            f"Stage {stage} needs the geometry: give --spacing METRES or --microphones FILE."
        )
    if len(microphones) < 2:
        raise InputError(f"Stage {stage} needs at least two microphones.")
    if len(set(microphones)) < len(microphones):
        raise InputError(f"Stage {stage} was given two microphones at the same position.")
    return microphones


def check_microphones(microphones: Positions | None, outline: xr.Dataset, stage: str) -> Positions:
    """`microphones`, or an error unless they are distinct and there is one for each channel."""
    channels = outline.sizes["channel"]
    if microphones is not None and len(microphones) != channels:
        raise InputError(f"Stage {stage} has {len(microphones)} microphones for {channels} channels.")
    return distinct_positions(microphones, stage)


def check_azimuth(microphones: Positions | None, outline: xr.Dataset, stage: str, remedy: str) -> None:
    """Raise `InputError`, ending in `remedy`, unless the array can tell a talker's direction."""
    if not has_azimuth(np.array(check_microphones(microphones, outline, stage))):
        raise InputError(
            f"Stage {stage} needs microphones within {WIDEST:g} m of each other, and not in an upright "
            f"line. {remedy}"
        )
