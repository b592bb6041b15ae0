"""The direction of whoever holds each output of a live separation."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Piece, Stage
from unbraid.pipeline.stage import Axes, Flow, Outputs, Window
from unbraid.pipeline.variable import Array, labelled
from unbraid.stages.localisation.geometry import check_azimuth
from unbraid.stages.localisation.kernels.steered_power import places_around
from unbraid.stages.variables import (
    ACTIVE,
    AZIMUTH,
    AZIMUTH_STRENGTH,
    AZIMUTH_TRACK,
    HOLDER_DELAY,
    SPEED_OF_SOUND,
    Positions,
)

_HOPS = 32
"""In a segment: half a second."""


@dataclass(frozen=True, kw_only=True)
class LocateHolders(Stage):
    """The azimuth that best fits the delays of each output's talker, in every half second that they speak.

    A line of microphones gives the mirror image that lies from 0 to 180 degrees anticlockwise of it.

    microphones: x, y and z of each, in metres.
    """

    name: str = "directions"
    microphones: Positions | None = None

    requires = (HOLDER_DELAY, ACTIVE)
    provides = (AZIMUTH_TRACK, AZIMUTH_STRENGTH)
    split = "segment"

    def check(self, outline: xr.Dataset) -> None:
        check_azimuth(self.microphones, outline, self.name, "The separation needs no geometry: leave it out.")

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"segment": labelled(("segment",), outline["time"].values[::_HOPS], {"units": "s"})}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"time": slice(span.start * _HOPS, min(span.stop * _HOPS, outline.sizes["time"]))}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        delays = HOLDER_DELAY.array(data)
        active = ACTIVE.array(data) & np.isfinite(delays).any(axis=1)
        azimuths, strengths = np.zeros((2, len(active), piece.span.stop - piece.span.start), np.float32)
        for source, segment in np.ndindex(azimuths.shape):
            hops = segment * _HOPS + np.flatnonzero(active[source, segment * _HOPS :][:_HOPS])
            if hops.size and np.isfinite(azimuth := self._azimuth(delays[source, :, hops[-1]])):
                azimuths[source, segment], strengths[source, segment] = azimuth, hops.size / _HOPS
        return self.label(azimuths, strengths)

    def stream(self, outline: xr.Dataset) -> Flow:
        known: dict[int, tuple[bytes, float]] = {}  # By output. A talker's place changes only with a block.

        def advance(new: Mapping[str, Array]) -> dict[str, Array]:
            delays = new[HOLDER_DELAY.name]
            azimuths = np.empty((len(delays), delays.shape[2]))
            for source, hop in np.ndindex(azimuths.shape):
                own = delays[source, :, hop]
                if source not in known or known[source][0] != own.tobytes():
                    known[source] = own.tobytes(), self._azimuth(own)
                azimuths[source, hop] = known[source][1]
            return {AZIMUTH.name: azimuths}

        return Flow(advance)

    def _azimuth(self, delays: Array) -> float:
        """Degrees, from delays (channel,) that are NaN where they are not known."""
        places = places_around(self.microphones)
        paths = SPEED_OF_SOUND * (delays[places.pairs[:, 0]] - delays[places.pairs[:, 1]])
        known = np.isfinite(paths)
        if not known.any():
            return np.nan
        return float(
            places.azimuths[np.square(places.paths[known] - paths[known, None]).sum(axis=0).argmin()]
        )
