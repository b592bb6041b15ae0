"""The rank-1 model: each source reaches the microphones through one transfer function in each bin."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.stages.covariance.kernels.rank_one import LEAST_NOISE, filter_in_noise, fit_rank_one
from unbraid.stages.covariance.kernels.room_models import outer_products, with_unit_diagonal_mean
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.variables import (
    COVARIANCE,
    LOG_LIKELIHOOD,
    MIXING,
    NOISE_POWER,
    SEPARATED,
    SPECTRUM,
    VARIANCE,
    Iterations,
    classes,
)


@dataclass(frozen=True, kw_only=True)
class RankOneEM(Stage):
    """EM for the rank-1 convolutive model with steady noise: mixing vectors and variances, bin by bin.

    iterations: of EM.
    noise: the share of a bin's power that is first taken for noise. With little, the vectors hardly move.
    aligned: whether it works on sources, or on components that are aligned later.
    """

    name: str = "model"
    iterations: Iterations = 10
    noise: Annotated[float, Between(LEAST_NOISE, 1)] = 0.01
    aligned: bool = True

    split = "frequency"

    @property
    def requires(self) -> tuple[Variable, ...]:
        return classes(self.aligned, SPECTRUM, MIXING, VARIANCE)

    @property
    def provides(self) -> tuple[Variable, ...]:
        return classes(self.aligned, MIXING, COVARIANCE, VARIANCE, NOISE_POWER, LOG_LIKELIHOOD)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"iteration": self.iterations + 1, "other_channel": outline.sizes["channel"]}

    def scratch(self, outline: xr.Dataset) -> int:
        sizes = outline.sizes
        return 8 * (2 * sizes["channel"] + sizes["source" if self.aligned else "component"]) * sizes["time"]

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, mixing, variance = (variable.array(data) for variable in self.requires)
        mixing, *rest = fit_rank_one(spectrum, mixing, variance, self.iterations, self.noise)
        return self.label(mixing, outer_products(mixing), *rest)


@dataclass(frozen=True, kw_only=True)
class RankOneFilter(Stage):
    """Multichannel Wiener filter of the rank-1 model. What it takes for noise is left out."""

    name: str = "wiener"

    requires = (SPECTRUM, MIXING, VARIANCE, NOISE_POWER)
    provides = (SEPARATED,)
    split = "time"

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(filter_in_noise(*(variable.array(data) for variable in self.requires)))


@dataclass(frozen=True, kw_only=True)
class StartFromMixing(Stage):
    """Initialises either covariance model from mixing vectors, with equal shares of each point's power.

    spread: the power that comes from all around, relative to that along the vector. FullRankEM needs some.
    aligned: whether it works on sources, or on components that are aligned later.
    """

    name: str = "start"
    spread: Annotated[float, Between(0, 100)] = 0.01
    aligned: bool = True

    split = "frequency"
    footprint = 2.0

    @property
    def requires(self) -> tuple[Variable, ...]:
        return classes(self.aligned, SPECTRUM, MIXING)

    @property
    def provides(self) -> tuple[Variable, ...]:
        return classes(self.aligned, MIXING, COVARIANCE, VARIANCE)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"other_channel": outline.sizes["channel"]}

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, mixing = (variable.array(data) for variable in self.requires)
        covariance, gain = with_unit_diagonal_mean(outer_products(mixing.astype(np.complex128)), self.spread)
        variance = np.repeat(mean_power(spectrum)[:, None] / mixing.shape[1], mixing.shape[1], axis=1)
        return self.label(mixing / np.sqrt(np.where(gain > 0, gain, 1))[..., None], covariance, variance)
