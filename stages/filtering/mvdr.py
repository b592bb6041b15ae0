"""Separation by fixed beams that are designed from masks."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.stages.filtering.kernels.beamforming import (
    apply_beams,
    best_reference,
    masked_covariance,
    mvdr_filters,
)
from unbraid.stages.variables import (
    BACKGROUND,
    BEAM,
    COVARIANCE,
    INTERFERENCE,
    POSTERIOR,
    REFERENCE_CHANNEL,
    SEPARATED,
    SPECTRUM,
)


@dataclass(frozen=True, kw_only=True)
class MaskCovariances(Stage):
    """Mask-based spatial covariance matrices of each source and of its interference.

    exponent: of the mask and of its complement. Above 1, doubtful points count for little in either.
    """

    name: str = "covariances"
    exponent: Annotated[float, Between(0.1, 10)] = 2.0

    requires = (SPECTRUM, POSTERIOR)
    provides = (COVARIANCE, INTERFERENCE)
    split = "frequency"

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"other_channel": outline.sizes["channel"]}

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, masks = SPECTRUM.array(data), POSTERIOR.array(data).clip(0, 1)
        return self.label(*(masked_covariance(spectrum, each**self.exponent) for each in (masks, 1 - masks)))


@dataclass(frozen=True, kw_only=True)
class DesignMVDR(Stage):
    """Minimum variance distortionless response (MVDR) beamformers, from the masks' spatial covariances.

    reference: that microphone, counted from 0. With none, the one that gives the cleanest beams. It serves
        all bands and sources, since a change from band to band would colour the sound.
    loading: added to the interference's diagonal, relative to its mean. More makes wider, gentler beams.
    """

    name: str = "mvdr"
    reference: Annotated[int, Between(0)] | None = None
    loading: Annotated[float, Between(1e-6, 1000)] = 1e-5

    requires = (COVARIANCE, INTERFERENCE)
    provides = (BEAM, REFERENCE_CHANNEL)
    footprint = 6.0

    def check(self, outline: xr.Dataset) -> None:
        if (self.reference or 0) >= outline.sizes["channel"]:
            raise InputError(
                f"There is no reference channel {self.reference} for stage {self.name}; the channels count "
                f"from 0 to {outline.sizes['channel'] - 1}."
            )

    def compute(self, data: xr.Dataset) -> Outputs:
        covariances = COVARIANCE.array(data), INTERFERENCE.array(data)
        filters = mvdr_filters(*covariances, self.loading)
        reference = best_reference(filters, *covariances) if self.reference is None else self.reference
        return self.label(filters[..., reference], np.asarray(reference))


@dataclass(frozen=True, kw_only=True)
class Beamform(Stage):
    """Applies the beamformers' weights to the spectrum. Each source comes out as one channel.

    floor: the beam is multiplied by the source's mask, but by no less than this. 1 keeps the filter linear.
        Less removes more of the other talkers where they outnumber the microphones, and distorts more.
    """

    name: str = "beamform"
    floor: Annotated[float, Between(0, 1)] = 1.0

    provides = (SEPARATED,)
    split = "time"

    @property
    def requires(self) -> tuple[Variable, ...]:
        return (SPECTRUM, BEAM) if self.floor == 1 else (SPECTRUM, BEAM, POSTERIOR)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"channel": 1}

    def compute(self, data: xr.Dataset) -> Outputs:
        beams = apply_beams(SPECTRUM.array(data), BEAM.array(data))
        if self.floor < 1:
            beams *= np.maximum(POSTERIOR.array(data), np.float32(self.floor))
        return self.label(beams[:, :, None])


@dataclass(frozen=True, kw_only=True)
class NoiseAtReference(Stage):
    """Keeps only the beams' reference channel of the noise."""

    name: str = "beam_noise"

    requires = (BACKGROUND, REFERENCE_CHANNEL)
    provides = (BACKGROUND,)
    split = "sample"

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"channel": 1}

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(BACKGROUND.array(data)[None, int(data.variables[REFERENCE_CHANNEL.name])])
