"""The step between bin-wise rounds, in which bins learn from their neighbours."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Stage
from unbraid.pipeline.stage import Outputs
from unbraid.pipeline.variable import Array
from unbraid.stages.activity.find_turns import SPEECH_BAND, TURN_REACH
from unbraid.stages.activity.kernels.turns import sharpened, smooth_over_time
from unbraid.stages.numerics.probabilities import combine, smooth_across_bins
from unbraid.stages.transform.sampling import bins_in, bins_up_to
from unbraid.stages.transform.stft import frame_numbers, frames_in
from unbraid.stages.variables import POSTERIOR, PRIOR, TURN_TAKING, TURNS

Widths = tuple[Annotated[float, Between(0)], ...]
WIDTHS = (70.0, 500.0, 2000.0)

_LEAST_PRIOR = 0.001


@dataclass(frozen=True, kw_only=True)
class LocalPrior(Stage):
    """A prior for each source at each point: the posterior smoothed over frequency, with the turns.

    widths: Hz. The prior is the mean of averages of the posterior over bands of these widths.
    """

    name: str = "prior"
    widths: Widths = WIDTHS

    requires = (POSTERIOR, TURN_TAKING)
    provides = (PRIOR, TURNS)
    split = "time"

    def check(self, outline: xr.Dataset) -> None:
        if not self.widths:
            raise InputError(f"{self.name}.widths must hold at least one width.")

    def halo(self, outline: xr.Dataset) -> int:
        return frames_in(outline, TURN_REACH)

    def compute(self, data: xr.Dataset) -> Outputs:
        evidence = POSTERIOR.array(data)
        posterior = combine(evidence, smoothed(evidence, data, self.widths))
        return self.label(
            smoothed(posterior, data, self.widths), turn_prior(turn_shares(posterior, data), data)
        )


def smoothed(posterior: Array, data: xr.Dataset, widths: tuple[float, ...]) -> Array:
    """The mean of the posterior's averages over bands of `widths` Hz."""
    reaches = np.array([bins_in(data, width / 2) for width in widths], np.int64)
    return smooth_across_bins(posterior, reaches, _LEAST_PRIOR)


def turn_shares(posterior: Array, data: xr.Dataset) -> Array:
    """(source, time): the mean posterior over the speech band and about half a second."""
    broadband = posterior[: bins_up_to(data, SPEECH_BAND[1])].mean(axis=0)
    return smooth_over_time(broadband, frame_numbers(data), frames_in(data, TURN_REACH))


def turn_prior(shares: Array, data: xr.Dataset) -> Array:
    """`turn_shares` as a prior, which is flat unless the talkers take turns."""
    return sharpened(shares + 1e-6, float(data.variables[TURN_TAKING.name]) / 2)
