"""Separation by a mixing matrix in each bin."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Stage, Variable
from unbraid.pipeline.stage import Outputs
from unbraid.stages.numerics.demixing import apply_rows, images_of, loading_for, pseudo_inverse, unit_columns
from unbraid.stages.numerics.masking import apply_masks, winners
from unbraid.stages.variables import MIXING, MIXING_ERROR, SEPARATED, SPECTRUM


@dataclass(frozen=True, kw_only=True)
class Demix(Stage):
    """Linear demixing: the regularised pseudo-inverse of each bin's mixing matrix, or else a binary mask.

    kind: "inverse" applies its inverse, or its pseudo-inverse if there are more microphones than sources.
        "mask" gives each point to the source whose transfer function fits it best. "auto" takes the mask
        only for more sources than microphones.
    loading: limits the gain of the inverse where transfer functions are nearly alike. With none, it follows
        each bin's `mixing_error`, so the inverse is exact without echoes and cautious with them.
    """

    name: str = "demix"
    kind: Literal["auto", "inverse", "mask"] = "auto"
    loading: Annotated[float | None, Between(1e-12, 1)] = None

    provides = (SEPARATED,)
    split = "time"
    footprint = 2.0

    @property
    def requires(self) -> tuple[Variable, ...]:
        return (SPECTRUM, MIXING) if self.loading else (SPECTRUM, MIXING, MIXING_ERROR)

    def check(self, outline: xr.Dataset) -> None:
        sources, channels = outline.sizes["source"], outline.sizes["channel"]
        if self.kind == "inverse" and sources > channels:
            raise InputError(
                f"No inverse gets {sources} sources from {channels} channels. Set {self.name}.kind to mask."
            )

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, mixing = SPECTRUM.array(data), unit_columns(MIXING.array(data))
        if self.kind == "mask" or data.sizes["source"] > data.sizes["channel"]:
            return self.label(apply_masks(spectrum, winners(np.abs(apply_rows(mixing.conj(), spectrum)))))
        loading = self.loading or loading_for(MIXING_ERROR.array(data))
        return self.label(images_of(apply_rows(pseudo_inverse(mixing, loading), spectrum), mixing))
