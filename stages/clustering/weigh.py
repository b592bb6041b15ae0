"""Which points are worth learning from."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Stage, Variable
from unbraid.pipeline.stage import Outputs
from unbraid.stages.clustering.kernels.noise_floor import REACH, weigh_points
from unbraid.stages.transform.floor import clarity, is_noisy
from unbraid.stages.variables import FLOOR, SPECTRUM, WEIGHT


@dataclass(frozen=True, kw_only=True)
class WeighPoints(Stage):
    """Speech presence weights: low for points near the noise floor, so that no class is spent on noise.

    margin: dB above a bin's quietest frames at which a point has half weight.
    informed: also ask that it stand clear of the noise that `floor` measured.
    """

    name: str = "weigh"
    margin: Annotated[float, Between(-30, 40)] = 6.0
    informed: bool = False

    provides = (WEIGHT,)
    split = "frequency"

    @property
    def requires(self) -> tuple[Variable, ...]:
        return (SPECTRUM, FLOOR) if self.informed else (SPECTRUM,)

    def halo(self, outline: xr.Dataset) -> int:
        return REACH

    def compute(self, data: xr.Dataset) -> Outputs:
        weight = weigh_points(SPECTRUM.array(data), 10 ** (self.margin / 10))
        return self.label(np.minimum(weight, clarity(data)) if is_noisy(data) else weight)
