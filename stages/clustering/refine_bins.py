"""A round of bin-wise EM under a prior from the neighbouring bins."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.stages.clustering.kernels.angular_mixture import fit_angular
from unbraid.stages.clustering.kernels.plane_start import tempered
from unbraid.stages.localisation.locate_talkers import is_located, presence_prior
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.numerics.probabilities import combine
from unbraid.stages.transform.floor import is_noisy
from unbraid.stages.variables import (
    FLOOR,
    LEVEL,
    LOCATED,
    LOG_LIKELIHOOD,
    POSTERIOR,
    PRESENCE,
    PRIOR,
    SHAPE,
    SPECTRUM,
    TURN_TAKING,
    TURNS,
    WEIGHT,
    WHITENING,
)

_PRESENCE = 0.5
# Noise scatters weak points more than strong ones. Unless widened, classes come to differ by that alone.
_WIDENING = 0.1


@dataclass(frozen=True, kw_only=True)
class RefineBins(Stage):
    """Bin-wise EM for a complex angular central Gaussian mixture (cACGMM), with the prior held fixed.

    Its posterior leaves the prior out again. Otherwise every bin would agree with its neighbours, and the
    next alignment could not tell which bins are swapped.

    iterations: of EM.
    informed: allow for the noise that `floor` measured, and follow the turns that `locate` found.
    """

    name: str = "refine"
    iterations: Annotated[int, Between(1, 100_000)] = 4
    informed: bool = False

    provides = (POSTERIOR.unaligned, SHAPE.unaligned, LEVEL.unaligned, LOG_LIKELIHOOD)
    split = "frequency"

    @property
    def requires(self) -> tuple[Variable, ...]:
        return (
            SPECTRUM,
            WHITENING,
            WEIGHT,
            POSTERIOR,
            PRIOR,
            TURNS,
            *((FLOOR, LOCATED, PRESENCE, TURN_TAKING) if self.informed else ()),
        )

    def axes(self, outline: xr.Dataset) -> Axes:
        sizes = outline.sizes
        return {
            "component": sizes["source"],
            "other_direction": sizes["direction"],
            "iteration": self.iterations,
        }

    def scratch(self, outline: xr.Dataset) -> int:
        return 4 * (outline.sizes["direction"] + 3) ** 2 * outline.sizes["time"]

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, whitening, weight, evidence, prior, turns = (
            variable.array(data) for variable in self.requires[:6]
        )
        if is_located(data):
            turns = combine(turns[None], presence_prior(data, _PRESENCE)[None])[0]
        start, prior = combine(evidence, prior), combine(prior, turns[None])
        shape, evidence, likelihood = fit_angular(
            spectrum,
            whitening,
            weight,
            start,
            prior,
            self.iterations,
            _WIDENING * is_noisy(data),
        )
        if is_noisy(data):
            evidence = tempered(evidence, weight)
        level = np.vecdot(
            combine(evidence, prior), mean_power(spectrum)[:, None] / np.float32(spectrum.shape[2])
        )
        return self.label(combine(evidence, turns[None]), shape, level, likelihood)
