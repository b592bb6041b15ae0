"""Separation by a masked beamformer."""

from dataclasses import dataclass
from typing import Annotated

import xarray as xr

from unbraid.pipeline import Between, InputError, Stage
from unbraid.pipeline.stage import Outputs
from unbraid.stages.localisation.kernels.diffuse import masked_beams
from unbraid.stages.variables import COHERENCE, MIXING, POSTERIOR, SEPARATED, SPECTRUM


@dataclass(frozen=True, kw_only=True)
class MaskBeams(Stage):
    """An MVDR beamformer against diffuse noise for each source, with the posterior as a post-filter.

    echo: the share of what the beam rejects that the source gets back, since much of it is the source's own
        reverberation. 0 is the driest; 1 is a plain soft mask.
    """

    name: str = "beams"
    echo: Annotated[float, Between(0, 1)] = 0.5

    requires = (SPECTRUM, POSTERIOR, MIXING, COHERENCE)
    provides = (SEPARATED,)
    split = "time"
    footprint = 2.0

    def check(self, outline: xr.Dataset) -> None:
        if outline.sizes["channel"] != 2:
            raise InputError(
                f"Stage {self.name} works on exactly two channels, not {outline.sizes['channel']}."
            )

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, posterior, mixing, coherence = (variable.array(data) for variable in self.requires)
        return self.label(masked_beams(spectrum, posterior, mixing, coherence, self.echo))
