"""Separation on the assumption that few sources sound at each point."""

from dataclasses import dataclass
from typing import Annotated, Literal

import xarray as xr

from unbraid.pipeline import Between, Stage
from unbraid.pipeline.stage import Outputs
from unbraid.stages.filtering.kernels.sparse import best_projection, sparsest_solution
from unbraid.stages.numerics.demixing import images_of, unit_columns
from unbraid.stages.variables import MIXING, SEPARATED, SPECTRUM


@dataclass(frozen=True, kw_only=True)
class DemixSparsely(Stage):
    """Sparse demixing (binary masking or l0 minimisation): few mixing vectors explain each point.

    kind: "binary" keeps only the point's projection on the nearest vector. "l0" solves for as many sources
        as there are channels, and takes the set whose solution is sparsest.
    loading: limits the gain of "l0" where vectors are nearly alike.
    """

    name: str = "demix"
    kind: Literal["binary", "l0"] = "binary"
    loading: Annotated[float, Between(1e-12, 1)] = 1e-6

    requires = (SPECTRUM, MIXING)
    provides = (SEPARATED,)
    split = "frequency"

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, mixing = SPECTRUM.array(data), unit_columns(MIXING.array(data))
        if self.kind == "binary":
            return self.label(images_of(best_projection(spectrum, mixing), mixing))
        return self.label(images_of(sparsest_solution(spectrum, mixing, self.loading), mixing))
