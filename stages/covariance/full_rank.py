"""Fitting the full-rank model: each source has a spatial covariance in each bin and a power at each point."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.stages.covariance.kernels.full_rank import fit_full_rank, fit_variances, model_from_shares
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.numerics.probabilities import combine
from unbraid.stages.variables import (
    COVARIANCE,
    LOG_LIKELIHOOD,
    POSTERIOR,
    PRIOR,
    SPECTRUM,
    VARIANCE,
    Iterations,
    classes,
)


@dataclass(frozen=True, kw_only=True)
class StartFromPosterior(Stage):
    """Initialises the full-rank model from masks, which share out each point's power.

    aligned: whether it works on sources, or on components that are aligned later.
    covariances: whether to learn them too. Without that, frames are independent and a long recording streams.
    """

    name: str = "start"
    aligned: bool = True
    covariances: bool = True

    footprint = 2.0

    @property
    def split(self) -> str:
        return "frequency" if self.covariances else "time"

    @property
    def requires(self) -> tuple[Variable, ...]:
        return classes(self.aligned, SPECTRUM, POSTERIOR)

    @property
    def provides(self) -> tuple[Variable, ...]:
        return classes(self.aligned, *((COVARIANCE, VARIANCE) if self.covariances else (VARIANCE,)))

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"other_channel": outline.sizes["channel"]} if self.covariances else {}

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, posterior = (variable.array(data) for variable in self.requires)
        if self.covariances:
            return self.label(*model_from_shares(spectrum, posterior))
        return self.label(posterior * mean_power(spectrum)[:, None])


@dataclass(frozen=True, kw_only=True)
class LearnCovariances(Stage):
    """Mask-based spatial covariance of each source, weighted by its posterior and its prior."""

    name: str = "covariance"

    requires = (SPECTRUM, POSTERIOR, PRIOR)
    provides = (COVARIANCE,)
    split = "frequency"
    footprint = 2.0

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"other_channel": outline.sizes["channel"]}

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, evidence, prior = (variable.array(data) for variable in self.requires)

        return self.label(model_from_shares(spectrum, combine(evidence, prior) ** 2)[0])


@dataclass(frozen=True, kw_only=True)
class FullRankEM(Stage):
    """EM for the full-rank spatial covariance model (the local Gaussian model), bin by bin.

    iterations: of EM.
    aligned: whether it works on sources, or on components that are aligned later.
    """

    name: str = "model"
    iterations: Iterations = 10
    aligned: bool = True

    split = "frequency"
    footprint = 2.0

    @property
    def requires(self) -> tuple[Variable, ...]:
        return classes(self.aligned, SPECTRUM, COVARIANCE, VARIANCE)

    @property
    def provides(self) -> tuple[Variable, ...]:
        return classes(self.aligned, COVARIANCE, VARIANCE, LOG_LIKELIHOOD)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"iteration": self.iterations + 1}

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, covariance, variance = (variable.array(data) for variable in self.requires)
        return self.label(*fit_full_rank(spectrum, covariance, variance, self.iterations))


@dataclass(frozen=True, kw_only=True)
class FitVariances(Stage):
    """EM for the source variances of the local Gaussian model, with the spatial covariances held fixed.

    iterations: of EM, which starts from equal shares of the point's power.
    """

    name: str = "variance"
    iterations: Iterations = 10

    requires = (SPECTRUM, COVARIANCE)
    provides = (VARIANCE,)
    split = "time"

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, covariance = SPECTRUM.array(data), COVARIANCE.array(data)
        gain = np.einsum("fkmm->f", covariance).real / spectrum.shape[1]
        share = mean_power(spectrum) / np.maximum(gain, np.float32(1e-20))[:, None]
        start = np.repeat(share[:, None], covariance.shape[1], axis=1)
        return self.label(fit_variances(spectrum, covariance, start, self.iterations))
