"""The masks of guided source separation, as published: a mixture model for each turn and each bin."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Stage
from unbraid.pipeline.stage import Outputs
from unbraid.stages.clustering.kernels.guided_mixture import guided_posterior
from unbraid.stages.transform.stft import frames_in
from unbraid.stages.transform.turn_frames import turn_frames
from unbraid.stages.transform.windows import check_channels, shifted
from unbraid.stages.variables import ACTIVE_CELLS, POSTERIOR, SPECTRUM


@dataclass(frozen=True, kw_only=True)
class GuidedMixture(Stage):
    """Time-frequency masks of guided source separation (GSS): a cACGMM for each turn, under the guide.

    Each model has a class for every talker in the turn's context, and one for noise. A talker's posterior
    comes from the model of their own turn, and is 0 between their turns.

    context: seconds on each side of a turn that its model also learns from.
    iterations: of EM. The last one is free of the guide.
    """

    name: str = "masks"
    context: Annotated[float, Between(0, 600)] = 15.0
    iterations: Annotated[int, Between(1, 1000)] = 10

    requires = (SPECTRUM, ACTIVE_CELLS)
    provides = (POSTERIOR,)
    split = "frequency"
    footprint = 1.5

    def check(self, outline: xr.Dataset) -> None:
        check_channels(self.name, outline)

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, turns, reach = SPECTRUM.array(data), turn_frames(data), frames_in(data, self.context)
        bins, _, frames = spectrum.shape
        allowed = np.zeros((data.sizes["source"] + 1, frames), bool)
        allowed[-1] = True  # The noise.
        for talker, turn in turns:
            allowed[talker, turn] = True
        posterior = np.zeros((bins, data.sizes["source"], frames), np.float32)
        for talker, turn in turns:
            around = slice(max(turn.start - reach, 0), turn.stop + reach)
            heard = np.flatnonzero(allowed[:, around].any(axis=1))
            found = guided_posterior(
                spectrum[..., around], allowed[heard, around], self.iterations, shifted(turn, around.start)
            )
            posterior[:, talker, turn] = found[:, np.searchsorted(heard, talker)]
        return self.label(posterior)
