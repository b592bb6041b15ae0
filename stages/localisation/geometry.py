"""The checks that stages make of the microphone positions they are given."""

import xarray as xr

from unbraid.pipeline import InputError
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
