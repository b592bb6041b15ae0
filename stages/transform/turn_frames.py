"""A meeting's turns beside a spectrum, and back to samples."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import labelled
from unbraid.stages.transform.kernels.fourier import istft
from unbraid.stages.transform.stft import InverseSTFT, framing_of
from unbraid.stages.transform.windows import cells_over, shifted, spans_of
from unbraid.stages.variables import ACTIVE, ACTIVE_CELLS, SEPARATED


@dataclass(frozen=True, kw_only=True)
class TurnsAsCells(Stage):
    """Gives who speaks when a time axis of its own, `cell`, so that a stage can read it beside a spectrum."""

    name: str = "cells"

    requires = (ACTIVE,)
    provides = (ACTIVE_CELLS,)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"cell": labelled(("cell",), outline.variables["time"].values, {"units": "s"})}

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(ACTIVE.array(data))


@dataclass(frozen=True, kw_only=True)
class SynthesizeTurns(InverseSTFT):
    """Inverse STFT of each talker's turns. Between them, the output is zero."""

    requires = (SEPARATED, ACTIVE_CELLS)  # type: ignore[assignment]

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {**super().window(outline, span), "cell": cells_over(outline, "cell", span)}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        spectra, framing = SEPARATED.array(data), framing_of(data)
        images = np.zeros((*spectra.shape[1:3], piece.span.stop - piece.span.start), np.float32)
        for talker, marked in enumerate(ACTIVE_CELLS.array(data)):
            for turn in spans_of(data, "cell", marked, piece.span):
                frames = framing.frames_over(turn)
                own = np.ascontiguousarray(spectra[:, talker, :, shifted(frames, piece.first("time"))])
                images[talker, :, shifted(turn, piece.span.start)] = istft(own, frames.start, framing, turn)
        return self.label(images)


def turn_frames(data: xr.Dataset) -> list[tuple[int, slice]]:
    """The talker and the frames of each turn. Turns of one talker that share a frame become one."""
    framing, samples = framing_of(data), slice(0, data.variables["time"].attrs["samples"])
    turns: list[tuple[int, slice]] = []
    for talker, marked in enumerate(ACTIVE_CELLS.array(data)):
        for frames in map(framing.frames_over, spans_of(data, "cell", marked, samples)):
            joins = turns and turns[-1][0] == talker and turns[-1][1].stop > frames.start
            turns.append((talker, slice(turns.pop()[1].start, frames.stop) if joins else frames))
    return turns
