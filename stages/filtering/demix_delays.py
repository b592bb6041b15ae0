"""Separation of plane waves whose delays change over time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import xarray as xr

from unbraid.pipeline import Between, InputError, Stage
from unbraid.pipeline.stage import Flow, Outputs
from unbraid.pipeline.variable import Array
from unbraid.stages.localisation.geometry import check_microphones
from unbraid.stages.localisation.kernels.plane_waves import demix
from unbraid.stages.localisation.line_array import Line, bin_width
from unbraid.stages.variables import DELAY_TRACK, SEPARATED, SPECTRUM, Positions


@dataclass(frozen=True, kw_only=True)
class DemixDelays(Stage):
    """Null-steering beamformers: the pseudo-inverse of the mixing matrix that each frame's delays give.

    microphones: their positions, in a line. There must be as many as sources, and one more is better.
    shrinkage: at each point, a source under this share of the strongest one's magnitude is taken for an
        echo and removed. 0 suits a room without echoes; 1 keeps only the strongest.
    """

    name: str = "demix"
    microphones: Positions | None = None
    shrinkage: Annotated[float, Between(0, 1)] = 0.5

    requires = (SPECTRUM, DELAY_TRACK)
    provides = (SEPARATED,)
    split = "time"
    footprint = 1.5

    @cached_property
    def _line(self) -> Line:
        return Line.of(self.microphones, self.name)

    def check(self, outline: xr.Dataset) -> None:
        Line.of(check_microphones(self.microphones, outline, self.name), self.name)
        sources, channels = outline.sizes["source"], outline.sizes["channel"]
        if sources > channels:
            raise InputError(
                f"Stage {self.name} needs at least as many microphones as sources, and has {channels} for "
                f"{sources}. The default method has no such limit."
            )

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum, delays = SPECTRUM.array(data), DELAY_TRACK.array(data).T
        return self.label(self.demix(spectrum, bin_width(data), delays, data.sizes["channel"]))

    def stream(self, outline: xr.Dataset) -> Flow:
        # A stream that wants only the first microphone says so, which saves the work on the others.
        step, heard_at = bin_width(outline), outline.attrs.get("heard_at") or outline.sizes["channel"]

        def advance(new: Mapping[str, Array]) -> dict[str, Array]:
            return {SEPARATED.name: self.demix(new[SPECTRUM.name], step, new[DELAY_TRACK.name].T, heard_at)}

        return Flow(advance)

    def demix(self, spectrum: Array, step: float, delays: Array, heard_at: int) -> Array:
        """On bare arrays, as a stream needs it."""
        return demix(spectrum, step, delays, self._line.offsets, self.shrinkage, heard_at)
