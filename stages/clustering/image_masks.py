"""From separated signals back to masks, perhaps at another frame length."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import InputError, Piece, Stage
from unbraid.pipeline.stage import Outputs, Window
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.numerics.probabilities import combine
from unbraid.stages.transform.kernels.fourier import stft
from unbraid.stages.transform.sampling import samples_under
from unbraid.stages.transform.stft import framing_of
from unbraid.stages.variables import IMAGES, POSTERIOR, WEIGHT


@dataclass(frozen=True, kw_only=True)
class MasksFromImages(Stage):
    """Ratio masks from separated images, times each point's weight. What they leave over is noise."""

    name: str = "masks"

    requires = (IMAGES, WEIGHT)
    provides = (POSTERIOR,)
    split = "time"
    footprint = 5.0

    def check(self, outline: xr.Dataset) -> None:
        framing = framing_of(outline)
        expected = framing.bins, framing.frames(outline.sizes["sample"])
        if (outline.sizes["frequency"], outline.sizes["time"]) != expected:
            raise InputError(f"Stage {self.name} needs weights for all bins and frames of the STFT.")

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"time": span, "sample": samples_under(framing_of(outline), span, outline)}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        framing, first = framing_of(data), piece.first("sample")
        spectra = (stft(image, first, framing, piece.span) for image in IMAGES.array(data))
        powers = np.stack([mean_power(spectrum) for spectrum in spectra], axis=1)
        return self.label(combine(powers, np.ones_like(powers[:1])) * WEIGHT.array(data)[:, None])
