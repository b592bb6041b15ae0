"""The end of a run that gives audio."""

from dataclasses import dataclass

import xarray as xr

from unbraid.pipeline import Stage
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.stages.variables import AUDIO, IMAGES


@dataclass(frozen=True, kw_only=True)
class AudioAsImages(Stage):
    """Passes the audio on as one source, so that it is written, scored and drawn like any other result."""

    name: str = "output"

    requires = (AUDIO,)
    provides = (IMAGES,)
    split = "sample"
    footprint = 1.0

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"source": 1}

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(AUDIO.array(data)[None])
