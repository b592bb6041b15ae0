"""The base class of every step of a method."""

from dataclasses import dataclass, replace

import xarray as xr

from unbraid.pipeline.execution import call
from unbraid.pipeline.protocol import Axes, Flow, Outputs, Piece, StageProtocol, Window

__all__ = ["Axes", "Flow", "Outputs", "Piece", "Stage", "Window"]


@dataclass(frozen=True, kw_only=True)
class Stage(StageProtocol):
    """One step of an algorithm: a frozen set of parameters, and a call from Dataset to Dataset.

    A subclass is a frozen dataclass whose fields are its parameters. It sets `requires`, `provides` and
    `split`, and defines `compute`; most need no more. The planning methods (`axes`, `check`, `halo`,
    `window`, ...) get an outline of the inputs: true sizes, coordinates and attributes, but no values.
    """

    def __call__(self, data: xr.Dataset) -> xr.Dataset:
        """`data` with this stage's outputs in place of what they supersede. Lazy if `data` is."""
        return call([replace(self, recall=())], data)
