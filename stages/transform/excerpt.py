"""A bounded sample of a long recording, from which to learn."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array, labelled
from unbraid.stages.transform.sampling import spread_frames
from unbraid.stages.variables import SPECTRUM

# Neighbouring frames are kept together, so that later stages can tell how long a talker holds the floor.
_RUN = 32


@dataclass(frozen=True, kw_only=True)
class Excerpt(Stage):
    """Subsamples a long spectrum: short runs of frames from all over it. A later stage can `recall` all.

    frames: how many at most. A recording with no more than that is kept whole.
    """

    name: str = "excerpt"
    frames: Annotated[int, Between(_RUN)] = 8192

    requires = (SPECTRUM,)
    provides = (SPECTRUM,)
    split = "time"

    def axes(self, outline: xr.Dataset) -> Axes:
        time = outline.variables["time"]
        return {"time": labelled(("time",), time.values[self._chosen(outline)], time.attrs)}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"time": span if outline.sizes["time"] <= self.frames else self._chosen(outline)[span]}

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(SPECTRUM.array(data))

    def _chosen(self, outline: xr.Dataset) -> Array:
        frames = outline.sizes["time"]
        return np.arange(frames)[spread_frames(frames, self.frames, _RUN)]
