"""The sources' delays between two microphones, in diffuse noise."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import xarray as xr

import unbraid.stages.variables as v
from unbraid.pipeline import Between, InputError, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.localisation.geometry import check_microphones
from unbraid.stages.localisation.kernels.delay_em import fit_from_two_starts
from unbraid.stages.localisation.kernels.diffuse import diffuse_coherence
from unbraid.stages.localisation.line_array import Line
from unbraid.stages.transform.sampling import spread_frames


@dataclass(frozen=True, kw_only=True)
class FitDelays(Stage):
    """Time difference of arrival (TDOA) of each source at two channels, by EM in diffuse noise.

    sources: how many there are.
    microphones: their positions.
    variant: "A" keeps each bin's analytical update, "B" averages it over all bins and "C" over `band`.
        "search" tries every whole degree instead.
    band: Hz. The starting delays come from this band too.
    iterations: of EM.
    coherence: the most that the noise's coherence may be. Near 1, beams amplify unequal microphones.
    frames: at most this many, spread over the recording, are used.
    """

    name: str = "delays"
    sources: v.SourceCount
    microphones: v.Positions | None = None
    variant: Literal["A", "B", "C", "search"] = "C"
    band: tuple[float, float] = (200.0, 3000.0)
    iterations: v.Iterations = 15
    coherence: Annotated[float, Between(0, 0.9999)] = 0.9
    frames: Annotated[int, Between(16)] = 1024

    requires = (v.SPECTRUM,)
    provides = (v.DELAY, v.DIRECTION, v.BIN_DELAY, v.MIXING, v.NOISE, v.COHERENCE, v.SHARE, v.LOG_LIKELIHOOD)
    footprint = 6.0

    def check(self, outline: xr.Dataset) -> None:
        if outline.sizes["channel"] != 2:
            raise InputError(
                f"Stage {self.name} works on exactly two channels, and the recording has "
                f"{outline.sizes['channel']}. Give two of them, or use another method."
            )
        Line.of(check_microphones(self.microphones, outline, self.name), self.name)
        if not self._in_band(outline).any():
            raise InputError(f"{self.name}.band, {self.band[0]:g} to {self.band[1]:g} Hz, holds no bin.")

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"source": self.sources, "iteration": self.iterations + 1}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"time": spread_frames(outline.sizes["time"], self.frames)}

    def compute(self, data: xr.Dataset) -> Outputs:
        line, frequency = Line.of(self.microphones, self.name), data["frequency"].values
        coherence = diffuse_coherence(frequency, line.travel, self.coherence)
        fit = fit_from_two_starts(
            v.SPECTRUM.array(data),
            frequency,
            line.travel,
            coherence=coherence,
            sources=self.sources,
            variant=self.variant,
            band=self._in_band(data),
            iterations=self.iterations,
        )
        delay = fit.bin_delay if self.variant == "A" else fit.delay
        mixing = np.exp(2j * np.pi * (frequency[:, None] * delay)[..., None] * line.offsets)
        directions, noise = line.degrees(fit.delay), np.sqrt(fit.noise)
        return self.label(
            fit.delay, directions, fit.bin_delay, mixing, noise, coherence, fit.weight, fit.log_likelihood
        )

    def _in_band(self, data: xr.Dataset) -> Array:
        frequency = data["frequency"].values
        return np.asarray((frequency > max(self.band[0], 0)) & (frequency < self.band[1]))
