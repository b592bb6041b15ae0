"""Separation by the multichannel Wiener filter."""

from dataclasses import dataclass

import xarray as xr

from unbraid.pipeline import Stage
from unbraid.pipeline.stage import Outputs
from unbraid.stages.covariance.kernels.wiener import wiener_filter
from unbraid.stages.variables import COVARIANCE, SEPARATED, SPECTRUM, VARIANCE


@dataclass(frozen=True, kw_only=True)
class WienerFilter(Stage):
    """Multichannel Wiener filter of the full-rank model. The images add up to the mixture."""

    name: str = "wiener"

    requires = (SPECTRUM, COVARIANCE, VARIANCE)
    provides = (SEPARATED,)
    split = "time"  # Any split would do. This one hands the inverse STFT whole frames, in few files.
    footprint = 2.0

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(wiener_filter(SPECTRUM.array(data), COVARIANCE.array(data), VARIANCE.array(data)))
