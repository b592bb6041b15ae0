"""Detection of the cells in which one source sounds alone."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Stage
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.stages.clustering.kernels.single_source import find_cells
from unbraid.stages.transform.stft import framing_of
from unbraid.stages.variables import CELL_TRANSFER, NOISE, PURITY, SINGLE_SOURCE, SPECTRUM


@dataclass(frozen=True, kw_only=True)
class FindSingleSourceCells(Stage):
    """Single-source test for each cell (a bin over a few frames), with its relative transfer function.

    segment: frames in a cell.
    noise_db: the RMS level of white noise in each channel, in dB of full scale. With none, it is estimated
        in each bin.
    source_threshold: the likelihood ratio of one source against noise alone must be above this.
    mixture_threshold: that of several sources against one must be below this, for each microphone but one.
    """

    name: str = "cells"
    segment: Annotated[int, Between(2, 1000)] = 6
    noise_db: Annotated[float | None, Between(-700, 700)] = None
    source_threshold: Annotated[float, Between(0)] = 10.0
    mixture_threshold: Annotated[float, Between(0)] = 30.0

    requires = (SPECTRUM,)
    provides = (SINGLE_SOURCE, PURITY, CELL_TRANSFER, NOISE)
    split = "frequency"
    footprint = 1.5

    def check(self, outline: xr.Dataset) -> None:
        if outline.sizes["channel"] < 2:
            raise InputError(f"Stage {self.name} compares channels, so it takes at least two.")
        if outline.sizes["time"] < self.segment:
            raise InputError(
                f"The recording has {outline.sizes['time']} frames, fewer than {self.name}.segment "
                f"({self.segment}). Use a longer recording, or shorter frames or segments."
            )

    def axes(self, outline: xr.Dataset) -> Axes:
        count = outline.sizes["time"] // self.segment
        centres = outline["time"].values[: count * self.segment].reshape(count, -1).mean(axis=1)
        return {"segment": xr.Variable("segment", centres, {"units": "s"})}

    def scratch(self, outline: xr.Dataset) -> int:
        return 80 * outline.sizes["channel"] ** 2 * outline.sizes["time"] // self.segment

    def compute(self, data: xr.Dataset) -> Outputs:
        cells = find_cells(
            SPECTRUM.array(data),
            length=self.segment,
            noise=self._noise_in_a_bin(data),
            source_threshold=self.source_threshold,
            mixture_threshold=self.mixture_threshold,
        )
        return self.label(*cells)

    def _noise_in_a_bin(self, data: xr.Dataset) -> float | None:
        if self.noise_db is None:
            return None
        gain = np.sum(framing_of(data).analysis_window().astype(np.float64) ** 2)
        return float(gain * 10 ** (self.noise_db / 10) * 4.0 ** data.attrs.get("level_exponent", 0))
