"""Separation by time-frequency masks."""

from dataclasses import dataclass
from typing import Literal

import xarray as xr

from unbraid.pipeline import Stage
from unbraid.pipeline.stage import Outputs
from unbraid.stages.numerics.masking import apply_masks, winners
from unbraid.stages.variables import POSTERIOR, SEPARATED, SPECTRUM


@dataclass(frozen=True, kw_only=True)
class Mask(Stage):
    """Time-frequency masking of the spectrum by the posterior, binary or soft.

    kind: "binary" gives the whole point to the likeliest source; "soft" weights it by the posterior.
    """

    name: str = "mask"
    kind: Literal["binary", "soft"] = "binary"

    requires = (SPECTRUM, POSTERIOR)
    provides = (SEPARATED,)
    split = "time"  # Any split would do. This one hands the inverse STFT whole frames, in few files.
    footprint = 2.0

    def compute(self, data: xr.Dataset) -> Outputs:
        posterior = POSTERIOR.array(data)
        masks = winners(posterior) if self.kind == "binary" else posterior
        return self.label(apply_masks(SPECTRUM.array(data), masks))
