"""Who speaks when, as a guide says."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import cell_axis
from unbraid.stages.variables import ACTIVE, AUDIO

MAX_TALKERS = 16
TalkerCount = Annotated[int, Between(1, MAX_TALKERS)]
Guide = tuple[tuple[int, float, float], ...]
"""For each turn: the speaker, counted from 0, and the start and the end in seconds."""

_CELL_SECONDS = 0.01


@dataclass(frozen=True, kw_only=True)
class MarkTurns(Stage):
    """Marks the cells of 10 ms that a guide's turns touch. `time` is the start of a cell.

    guide: for each turn, the speaker (counted from 0), the start and the end (seconds).
    """

    name: str = "guide"
    sources: TalkerCount
    guide: Guide

    requires = (AUDIO,)
    provides = (ACTIVE,)

    def check(self, outline: xr.Dataset) -> None:
        seconds = outline.sizes["sample"] / sample_rate_of(outline)
        for turn in self.guide:
            speaker, start, end = turn
            if not 0 <= speaker < self.sources:
                raise InputError(f"The guide's turn {turn} must have a speaker from 0 to {self.sources - 1}.")
            if not 0 <= start < min(end, seconds) or not math.isfinite(end):
                raise InputError(
                    f"The guide's turn {turn} must start before it ends, within the audio's {seconds:g} s."
                )

    def axes(self, outline: xr.Dataset) -> Axes:
        return {**cell_axis("time", outline, _cell(outline)), "source": self.sources}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"sample": slice(0, 1)}  # Only the length of the audio matters.

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        cell, rate = _cell(data), sample_rate_of(data)
        active = np.zeros((self.sources, -(-piece.sizes["sample"] // cell)), bool)
        for speaker, start, end in self.guide:
            active[speaker, round(start * rate) // cell : -(-round(end * rate) // cell)] = True
        return self.label(active)


def _cell(data: xr.Dataset) -> int:
    return max(round(_CELL_SECONDS * sample_rate_of(data)), 1)
