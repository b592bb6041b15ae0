"""From a covariance model to the posterior that alignment and masks take."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Stage, Variable
from unbraid.pipeline.stage import Outputs
from unbraid.stages.covariance.kernels.wiener import wiener_filter
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.variables import COVARIANCE, POSTERIOR, SPECTRUM, VARIANCE, classes

_BAND = 16  # Bins whose images are held at once.


@dataclass(frozen=True, kw_only=True)
class PowerShare(Stage):
    """Ratio masks from the model: each class's share of the Wiener filter's output power, as a posterior.

    aligned: whether it works on sources, or on components that are aligned later.
    """

    name: str = "share"
    aligned: bool = True

    split = "time"
    footprint = 2.0

    @property
    def requires(self) -> tuple[Variable, ...]:
        return classes(self.aligned, SPECTRUM, COVARIANCE, VARIANCE)

    @property
    def provides(self) -> tuple[Variable, ...]:
        return classes(self.aligned, POSTERIOR)

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, covariance, variance = (variable.array(data) for variable in self.requires)
        shares = np.empty_like(variance)
        for first in range(0, len(shares), _BAND):
            band = slice(first, first + _BAND)
            images = wiener_filter(spectrum[band], covariance[band], variance[band])
            power = mean_power(images.reshape(-1, *images.shape[2:])).reshape(shares[band].shape)
            power += np.float32(1e-36)  # Silence is shared out evenly.
            shares[band] = power / power.cumsum(axis=1)[:, -1:]  # Summed in one order, however it is cut.
        return self.label(shares)
