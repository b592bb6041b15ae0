"""Who speaks when, by microphone."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Piece, Stage
from unbraid.pipeline.stage import Outputs
from unbraid.stages.activity.detect_speech import Seconds
from unbraid.stages.preparation.kernels.likeness import voicing_of
from unbraid.stages.tracks.kernels.bands import speech_level
from unbraid.stages.tracks.kernels.turns import find_turns
from unbraid.stages.tracks.measure import CALIBRATION, InCells, bands_of, calibration_in
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.variables import ACTIVE, BAND_POWER, IMAGES, TRACK_LEVEL, TRACK_VOICING


@dataclass(frozen=True, kw_only=True)
class MeasureTracks(InCells):
    """Each clean track's level in the speech band and its voicing, every 32 ms."""

    name: str = "track_levels"

    requires = (IMAGES,)
    provides = (TRACK_LEVEL, TRACK_VOICING)

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        bands = bands_of(data)
        power = self.powers(np.ascontiguousarray(IMAGES.array(data)[:, 0]), bands, piece)
        voicing = voicing_of(np.moveaxis(power, 0, -1), bands.hertz, decline=0.04)
        return self.label(speech_level(bands.pooled_exactly(power)), voicing)


@dataclass(frozen=True, kw_only=True)
class DetectWearers(Stage):
    """Voice activity detection on each clean track: when its wearer speaks, back-channels included.

    pause: seconds. Shorter gaps are bridged, as in the turns that people annotate.
    shortest: seconds. Shorter turns are dropped.
    """

    name: str = "speech"
    pause: Seconds = 1.0
    shortest: Seconds = 0.1

    requires = (TRACK_LEVEL, TRACK_VOICING, BAND_POWER, *CALIBRATION)
    provides = (ACTIVE,)
    footprint = 12.0

    def compute(self, data: xr.Dataset) -> Outputs:
        cell = bands_of(data).framing.hop / sample_rate_of(data)
        measured = (
            TRACK_LEVEL.array(data),
            TRACK_VOICING.array(data) / 100,
            speech_level(BAND_POWER.array(data)),
            calibration_in(data),
        )
        return self.label(find_turns(*measured, round(self.pause / cell), round(self.shortest / cell)))
