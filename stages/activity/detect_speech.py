"""Who speaks when, judged from the separated signals."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.stages.activity.kernels.activity import cell_energies, find_speech
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.variables import ACTIVE, ENERGY, IMAGES

_CELL_SECONDS = 0.02

Seconds = Annotated[float, Between(0, 60)]
Decibels = Annotated[float, Between(0, 200)]


@dataclass(frozen=True, kw_only=True)
class MeasureEnergy(Stage):
    """Short-time energy of each image in the speech band, in frames of 20 ms that start at `time`."""

    name: str = "energy"

    requires = (IMAGES,)
    provides = (ENERGY,)
    split = "time"
    footprint = 4.0

    def axes(self, outline: xr.Dataset) -> Axes:
        starts = np.arange(0, outline.sizes["sample"], _cell(outline)) / sample_rate_of(outline)
        return {"time": xr.Variable("time", starts, {"units": "s"})}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        cell = _cell(outline)
        return {"sample": slice(span.start * cell, min(span.stop * cell, outline.sizes["sample"]))}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        return self.label(cell_energies(IMAGES.array(data), _cell(data), sample_rate_of(data)))


@dataclass(frozen=True, kw_only=True)
class DetectSpeech(Stage):
    """Voice activity detection by energy, on each separated source. Several may speak at once.

    depth: dB below a source's own loud moments at which it counts as silent.
    leakage: dB below the loudest source of the moment at which it counts as that one's leakage.
    pause: seconds. Shorter gaps are bridged.
    shortest: seconds. Shorter turns are dropped.
    """

    name: str = "speech"
    depth: Decibels = 25.0
    leakage: Decibels = 10.0
    pause: Seconds = 0.3
    shortest: Seconds = 0.1

    requires = (ENERGY,)
    provides = (ACTIVE,)
    footprint = 12.0

    def compute(self, data: xr.Dataset) -> Outputs:
        pause, shortest = (round(seconds / _CELL_SECONDS) for seconds in (self.pause, self.shortest))
        return self.label(find_speech(ENERGY.array(data), self.depth, self.leakage, pause, shortest))


def _cell(data: xr.Dataset) -> int:
    return max(round(_CELL_SECONDS * sample_rate_of(data)), 1)
