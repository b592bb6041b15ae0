"""The space in which directions are clustered."""

from dataclasses import dataclass
from typing import Annotated

import xarray as xr

from unbraid.pipeline import Between, InputError, Stage
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.stages.clustering.kernels.whitening import direction_whitening
from unbraid.stages.variables import SPECTRUM, WHITENING


@dataclass(frozen=True, kw_only=True)
class Whiten(Stage):
    """Spatial whitening of each bin by principal components, keeping only the strongest directions.

    directions: how many to keep at most. Too many let noise in. With only as many as there are sources, a
        loud talker's echoes can take the place of a quiet talker.
    """

    name: str = "whiten"
    directions: Annotated[int, Between(2, 16)] = 16

    requires = (SPECTRUM,)
    provides = (WHITENING,)
    split = "frequency"

    def check(self, outline: xr.Dataset) -> None:
        if outline.sizes["channel"] < 2:
            raise InputError(f"Stage {self.name} needs at least two channels.")

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"direction": min(self.directions, outline.sizes["channel"])}

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(direction_whitening(SPECTRUM.array(data), self.directions))
