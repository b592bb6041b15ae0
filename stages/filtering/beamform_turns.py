"""The beams of guided source separation, as published: one for each turn and each bin."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.stages.filtering.kernels.beamforming import close_beam, turn_beam
from unbraid.stages.transform.stft import frames_in
from unbraid.stages.transform.talker_channels import (
    has_close_microphone,
    talker_channels,
    with_talker_channels,
)
from unbraid.stages.transform.turn_frames import turn_frames
from unbraid.stages.transform.windows import shifted
from unbraid.stages.variables import ACTIVE_CELLS, POSTERIOR, REFERENCE_CHANNEL, SEPARATED, SPECTRUM

_AROUND_CLOSE = 10.0
"""Seconds. A turn at a close microphone holds little but the talker, whom its beam would cancel."""


@dataclass(frozen=True, kw_only=True)
class BeamformTurns(Stage):
    """A mask-based MVDR beamformer for each turn (Souden's), with blind analytic normalisation.

    For a talker with a close microphone, the beam also learns from the frames around the turn, and keeps that
    microphone's level and timbre.

    loading: added to the interference's diagonal, relative to its mean. More makes wider, gentler beams.
    """

    name: str = "beams"
    loading: Annotated[float, Between(1e-12, 1000)] = 1e-8

    requires = (SPECTRUM, POSTERIOR, ACTIVE_CELLS, REFERENCE_CHANNEL)
    provides = (SEPARATED,)
    split = "frequency"
    footprint = 1.5

    def reads(self, available: Collection[str]) -> tuple[Variable, ...]:
        return with_talker_channels(self.requires, available)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"channel": 1}

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, posterior = SPECTRUM.array(data), POSTERIOR.array(data)
        channels, is_close = talker_channels(data), has_close_microphone(data)
        beams = np.zeros(posterior.shape, np.complex64)
        for talker, turn in turn_frames(data):
            reach = frames_in(data, _AROUND_CLOSE) if is_close[talker] else 0
            around = slice(max(turn.start - reach, 0), turn.stop + reach)
            mask = np.fmin(np.fmax(posterior[:, talker, around], 0), 1)
            design = close_beam if is_close[talker] else turn_beam
            beam = design(spectrum[..., around], mask, channels[talker], self.loading)
            beams[:, talker, turn] = beam[:, shifted(turn, around.start)]
        return self.label(beams[:, :, None])
