"""Causal tracking of the sources' delays over time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

import unbraid.stages.variables as v
from unbraid.pipeline import Between, InputError, Stage
from unbraid.pipeline.stage import Axes, Flow, Outputs
from unbraid.pipeline.variable import Array
from unbraid.stages.localisation.kernels.delay_tracking import DelayTracker
from unbraid.stages.localisation.line_array import Line
from unbraid.stages.transform.stft import framing_of, sample_rate_of

_BLOCK = 4096  # Frames that are transposed for the kernel at a time.


@dataclass(frozen=True, kw_only=True)
class TrackDelays(Stage):
    """On-line direction-of-arrival tracking, by k-means on a buffer of the latest delay estimates.

    It uses no later frame. `delay` and `direction_deg` are the medians over a source's active frames.

    sources: how many there are.
    microphones: their positions, in a line.
    memory: seconds of sound that the buffer holds.
    adaptation: seconds that a delay takes to go 63% of the way to its cluster.
    threshold_db: a source is active above this power, relative to the mixture's over the last two seconds.
    directions: degrees at which the sources start, if they are roughly known. With none, evenly spread.
    """

    name: str = "track"
    sources: v.SourceCount
    microphones: v.Positions | None = None
    memory: Annotated[float, Between(0, 60)] = 0.6
    adaptation: Annotated[float, Between(0.001)] = 0.2
    threshold_db: Annotated[float, Between(-200, 20)] = -30.0
    directions: tuple[Annotated[float, Between(0, 180)], ...] | None = None

    requires = (v.INSTANT_DELAY, v.INSTANT_WEIGHT, v.INSTANT_MAGNITUDE)
    provides = (v.DELAY_TRACK, v.ACTIVE, v.DELAY, v.DIRECTION)
    footprint = 1.5

    def check(self, outline: xr.Dataset) -> None:
        Line.of(self.microphones, self.name)
        if self.directions is not None and len(self.directions) != self.sources:
            raise InputError(
                f"{self.name}.directions holds {len(self.directions)} for {self.sources} sources."
            )

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"source": self.sources}

    def compute(self, data: xr.Dataset) -> Outputs:
        tracker = self.tracker(data.sizes["estimate"], framing_of(data).hop / sample_rate_of(data))
        estimates = [variable.array(data).T for variable in self.requires]
        shape = (data.sizes["time"], self.sources)
        tracks, active = np.empty(shape, np.float32), np.empty(shape, np.bool_)
        for first in range(0, len(tracks), _BLOCK):
            block = slice(first, first + _BLOCK)
            tracks[block], active[block] = tracker.advance(*(part[block] for part in estimates))
        delay = np.array(
            [np.median(d[on] if on.any() else d) for d, on in zip(tracks.T, active.T, strict=True)]
        )
        return self.label(tracks.T, active.T, delay, Line.of(self.microphones, self.name).degrees(delay))

    def stream(self, outline: xr.Dataset) -> Flow:
        tracker = self.tracker(outline.sizes["estimate"], framing_of(outline).hop / sample_rate_of(outline))
        line = Line.of(self.microphones, self.name)

        def advance(new: Mapping[str, Array]) -> dict[str, Array]:
            tracks, active = tracker.advance(*(new[variable.name].T for variable in self.requires))
            # The direction is given for each new frame or, if there is none, as it stands.
            directions = line.degrees(tracks.T.astype(np.float64) if len(tracks) else tracker.delays[:, None])
            return {v.DELAY_TRACK.name: tracks.T, v.ACTIVE.name: active.T, v.DIRECTION.name: directions}

        return Flow(advance)

    def tracker(self, estimates: int, hop: float) -> DelayTracker:
        """The state that a stream carries from block to block. `hop` is in seconds."""
        even = 1 - (2 * np.arange(self.sources) + 1) / self.sources
        return DelayTracker(
            start=even if self.directions is None else np.cos(np.radians(self.directions)),
            travel=Line.of(self.microphones, self.name).travel,
            estimates=estimates,
            hop=hop,
            memory=self.memory,
            adaptation=self.adaptation,
            threshold=10 ** (self.threshold_db / 10),
        )
