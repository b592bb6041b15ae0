"""Posteriors under the model that `FitDelays` fitted."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Stage
from unbraid.pipeline.stage import Outputs
from unbraid.stages.localisation.kernels.diffuse import expect
from unbraid.stages.variables import COHERENCE, MIXING, NOISE, POSTERIOR, SHARE, SPECTRUM


@dataclass(frozen=True, kw_only=True)
class ClassifyInDiffuseNoise(Stage):
    """Time-frequency posteriors of plane waves in diffuse noise, under the model from `FitDelays`."""

    name: str = "classify"

    requires = (SPECTRUM, MIXING, NOISE, COHERENCE, SHARE)
    provides = (POSTERIOR,)
    split = "frequency"
    footprint = 1.5

    def scratch(self, outline: xr.Dataset) -> int:
        return 8 * (outline.sizes["source"] + 6) * outline.sizes["time"]

    def compute(self, data: xr.Dataset) -> Outputs:
        mixing = MIXING.array(data)
        turn = np.exp(1j * np.angle(mixing[..., 1] * mixing[..., 0].conj()))
        noise = np.maximum(NOISE.array(data).astype(np.float64) ** 2, 1e-100)
        return self.label(
            expect(SPECTRUM.array(data), turn, COHERENCE.array(data), noise, SHARE.array(data))[0]
        )
