"""At which microphone the outputs of a meeting are heard."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Piece, Stage
from unbraid.pipeline.stage import Axes, Flow, Outputs, Window
from unbraid.stages.filtering.kernels.hearing import OCTAVES, clarity_by_channel, octave_powers
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import cell_axis, cells_at, check_channels, clipped
from unbraid.stages.variables import (
    ACTIVE,
    AUDIO,
    CHANNEL_ADVANTAGE,
    OCTAVE_POWER,
    REFERENCE_CHANNEL,
    TALKER_CHANNEL,
)

_STEP = 0.096
"""Seconds."""


@dataclass(frozen=True, kw_only=True)
class ChooseReference(Stage):
    """Names the microphone whose timing the outputs keep.

    channel: counted from 0.
    """

    name: str = "reference"
    channel: Annotated[int, Between(0)] = 0

    requires = (AUDIO,)
    provides = (REFERENCE_CHANNEL,)

    def check(self, outline: xr.Dataset) -> None:
        check_channels(self.name, outline, self.channel)

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"sample": slice(0, 1)}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        return self.label(np.asarray(self.channel, np.int16))

    def stream(self, outline: xr.Dataset) -> Flow:
        return Flow(lambda _: {REFERENCE_CHANNEL.name: np.asarray(self.channel, np.int16)})


@dataclass(frozen=True, kw_only=True)
class MeasureOctaves(Stage):
    """Each channel's power in four octaves of the speech band, about ten times a second."""

    name: str = "octaves"

    requires = (AUDIO,)
    provides = (OCTAVE_POWER,)
    split = "step"
    footprint = 2.0

    def axes(self, outline: xr.Dataset) -> Axes:
        return {**cell_axis("step", outline, _step(outline)), "octave": len(OCTAVES) - 1}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"sample": clipped(slice(span.start * _step(outline), span.stop * _step(outline)), outline)}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        return self.label(octave_powers(AUDIO.array(data), _step(data), sample_rate_of(data)))


@dataclass(frozen=True, kw_only=True)
class ChooseTalkerChannels(Stage):
    """Chooses a reference microphone for each talker: the one with the best ratio of them to all the rest.

    `reference_channel` is the one that most talkers get.

    channel: counted from 0, the microphone for everyone. By default it is chosen.
    margin: dB by which another microphone must beat the first. On a compact array none does.
    """

    name: str = "reference"
    channel: Annotated[int, Between(0)] | None = None
    margin: Annotated[float, Between(0, 100)] = 5.0

    requires = (OCTAVE_POWER, ACTIVE)
    provides = (REFERENCE_CHANNEL, TALKER_CHANNEL, CHANNEL_ADVANTAGE)

    def check(self, outline: xr.Dataset) -> None:
        check_channels(self.name, outline, self.channel or 0)

    def compute(self, data: xr.Dataset) -> Outputs:
        starts = np.rint(data.variables["step"].values * sample_rate_of(data))
        active = ACTIVE.array(data)[:, cells_at(data, "time", starts + _step(data) // 6)]
        clarity = clarity_by_channel(OCTAVE_POWER.array(data), active)
        if self.channel is None:
            chosen = np.where(clarity.max(axis=1) > clarity[:, 0] + self.margin, clarity.argmax(axis=1), 0)
        else:
            chosen = np.full(len(active), self.channel)
        is_chosen = chosen[:, None] == np.arange(clarity.shape[1])
        advantage = clarity[is_chosen] - np.where(is_chosen, -np.inf, clarity).max(axis=1)
        return self.label(np.asarray(is_chosen.sum(axis=0).argmax()), chosen, advantage)


def _step(data: xr.Dataset) -> int:
    return max(round(_STEP * sample_rate_of(data)), 3)
