"""Delays at single points of the spectrum."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import xarray as xr

from unbraid.pipeline import Between, InputError, Stage
from unbraid.pipeline.stage import Axes, Flow, Outputs
from unbraid.pipeline.variable import Array
from unbraid.stages.localisation.geometry import check_microphones
from unbraid.stages.localisation.kernels.instant_delays import instant_delays, usable_bins
from unbraid.stages.localisation.line_array import Line, bin_width
from unbraid.stages.variables import INSTANT_DELAY, INSTANT_MAGNITUDE, INSTANT_WEIGHT, SPECTRUM, Positions


@dataclass(frozen=True, kw_only=True)
class InstantDelays(Stage):
    """Narrow-band delay estimates from phase differences below spatial aliasing: each frame's best.

    microphones: their positions, in a line.
    estimates: how many to keep of each frame.
    """

    name: str = "instant"
    microphones: Positions | None = None
    estimates: Annotated[int, Between(1, 256)] = 16

    requires = (SPECTRUM,)
    provides = (INSTANT_DELAY, INSTANT_WEIGHT, INSTANT_MAGNITUDE)
    split = "time"
    footprint = 1.5

    @cached_property
    def _line(self) -> Line:
        return Line.of(self.microphones, self.name)

    def check(self, outline: xr.Dataset) -> None:
        line = self._line
        check_microphones(self.microphones, outline, self.name)
        if len(usable_bins(outline.sizes["frequency"], bin_width(outline), line.travel, line.offsets)) < 3:
            raise InputError(
                f"Stage {self.name} finds almost no bin below spatial aliasing: the microphones are too far "
                "apart for frames this short. Use closer microphones, a longer stft.frame, or another method."
            )

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"estimate": self.estimates}

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(*(part.T for part in self.estimate(SPECTRUM.array(data), bin_width(data))))

    def stream(self, outline: xr.Dataset) -> Flow:
        step = bin_width(outline)

        def advance(new: Mapping[str, Array]) -> dict[str, Array]:
            parts = self.estimate(new[SPECTRUM.name], step)
            return {variable.name: part.T for variable, part in zip(self.provides, parts, strict=True)}

        return Flow(advance)

    def estimate(self, spectrum: Array, step: float) -> tuple[Array, Array, Array]:
        """The stage's computation on bare arrays, which a stream also uses."""
        return instant_delays(spectrum, step, self._line.travel, self._line.offsets, self.estimates)
