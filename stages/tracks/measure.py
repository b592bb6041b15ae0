"""Measuring close microphones: their levels over time, and from those who wears which."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.tracks.kernels.bands import Bands, short_framing
from unbraid.stages.tracks.kernels.calibration import Calibration, calibrate
from unbraid.stages.transform.kernels.fourier import stft
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import cell_axis, check_channels, clipped
from unbraid.stages.variables import (
    AUDIO,
    BAND_FLOOR,
    BAND_POWER,
    COUPLING,
    GAIN,
    OWN_CHANNEL,
    SPEAKS,
    TWIN,
    VOICE_LEVEL,
)

CALIBRATION = (SPEAKS, TWIN, GAIN, VOICE_LEVEL, COUPLING, BAND_FLOOR)
"""In the order of the fields of `Calibration`."""


def calibration_in(data: xr.Dataset) -> Calibration:
    """What `FindWearers` provided."""
    return Calibration(*(variable.array(data) for variable in CALIBRATION))


def bands_of(data: xr.Dataset) -> Bands:
    """The octave bands, in frames of 64 ms."""
    return Bands(short_framing(sample_rate_of(data)), sample_rate_of(data))


@dataclass(frozen=True, kw_only=True)
class InCells(Stage):
    """Measures each cell of 32 ms, in a frame that is twice as long."""

    split = "time"
    footprint = 7.0

    def axes(self, outline: xr.Dataset) -> Axes:
        return cell_axis("time", outline, bands_of(outline).framing.hop)

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        hop = bands_of(outline).framing.hop
        return {"sample": clipped(slice((span.start - 1) * hop, (span.stop + 1) * hop), outline)}

    @staticmethod
    def powers(signals: Array, bands: Bands, piece: Piece) -> Array:
        """(frequency, signal, time). The signals are taken as half a hop early, which centres the frames."""
        first = piece.first("sample") - bands.framing.hop // 2
        return bands.power(stft(signals, first, bands.framing, piece.span))


@dataclass(frozen=True, kw_only=True)
class MeasureBands(InCells):
    """Each channel's power in octave bands, every 32 ms."""

    name: str = "bands"

    requires = (AUDIO,)
    provides = (BAND_POWER,)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {**super().axes(outline), "octave": bands_of(outline).count}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        bands = bands_of(data)
        return self.label(bands.pooled_exactly(self.powers(AUDIO.array(data), bands, piece)))


@dataclass(frozen=True, kw_only=True)
class FindWearers(Stage):
    """Calibrates close microphones: whose wearers speak, the gains, the noise, and the bleed between them.

    ignored: channels that are nobody's microphone, such as a mix of the others. They stay as they are.
    """

    name: str = "wearers"
    ignored: tuple[int, ...] = ()

    requires = (BAND_POWER,)
    provides = (*CALIBRATION, OWN_CHANNEL)
    footprint = 4.0

    def check(self, outline: xr.Dataset) -> None:
        check_channels(self.name, outline)

    def axes(self, outline: xr.Dataset) -> Axes:
        return dict.fromkeys(("source", "other_source"), outline.sizes["channel"])

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(*calibrate(BAND_POWER.array(data), self.ignored), np.arange(data.sizes["channel"]))
