"""Where the talkers of a meeting sit, with no knowledge of the array."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.stages.diarization.kernels.arrivals import HOPS, LEAD, find_arrivals, pairs_of
from unbraid.stages.diarization.kernels.seats import find_seats
from unbraid.stages.transform.kernels.fourier import Framing
from unbraid.stages.transform.stft import FrameSeconds, sample_rate_of
from unbraid.stages.transform.windows import (
    bins_below,
    cell_axis,
    check_channels,
    clipped,
    even_part,
    low_spectrum,
    parts_of,
)
from unbraid.stages.variables import (
    ARRIVAL_DELAY,
    ARRIVAL_LEVEL,
    ARRIVAL_SEAT,
    ARRIVAL_STRENGTH,
    AUDIO,
    SEAT_DELAY,
    SEAT_DISTANCE,
    WALKED_FROM,
)

MOST_SEATS = 48
"""The last is kept for speech that seems to come from nowhere."""
_BAND = (250, 8000)
"""Hz."""
_WINDOW_MOMENTS = 160


@dataclass(frozen=True, kw_only=True)
class MeasureArrivals(Stage):
    """Time and level differences of arrival (GCC-PHAT at onsets), about eight times a second.

    frame: seconds. Delays of up to a third of it are found: by default, microphones up to 3.6 m apart.
    """

    name: str = "arrivals"
    frame: FrameSeconds = 0.032

    requires = (AUDIO,)
    version = 2
    provides = (ARRIVAL_DELAY, ARRIVAL_LEVEL, ARRIVAL_STRENGTH)
    split = "moment"

    def check(self, outline: xr.Dataset) -> None:
        check_channels(self.name, outline)

    def axes(self, outline: xr.Dataset) -> Axes:
        moments = cell_axis("moment", outline, HOPS * self._framing(outline).hop)
        return {**moments, "pair": len(pairs_of(outline.sizes["channel"]))}

    def grain(self, outline: xr.Dataset) -> int:
        return self._window_moments(outline, outline.sizes["sample"])

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"sample": clipped(self._framing(outline).samples_under(_frames(span)), outline)}

    def scratch(self, outline: xr.Dataset) -> int:
        return int(outline.sizes["channel"] * _WINDOW_MOMENTS * HOPS * _BAND[1] * self.frame * 36)

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, framing, rate = AUDIO.array(data), self._framing(data), sample_rate_of(data)
        lowest, bins = (bins_below(hertz, framing, rate) for hertz in _BAND)
        found = [
            find_arrivals(
                low_spectrum(audio, piece.first("sample"), framing, _frames(part), slice(0, bins)), lowest
            )
            for part in parts_of(piece.span, self._window_moments(data, piece.sizes["sample"]))
        ]
        delays, levels, strength = (np.concatenate(each, axis=-1) for each in zip(*found, strict=True))
        return self.label(delays * np.float32(framing.length / rate), levels, strength)

    def _framing(self, data: xr.Dataset) -> Framing:
        return Framing.nearest(self.frame, 0.5, sample_rate_of(data))

    def _window_moments(self, data: xr.Dataset, samples: int) -> int:
        """The noise floor is measured anew in each window."""
        return even_part(-(-samples // (HOPS * self._framing(data).hop)), _WINDOW_MOMENTS)


@dataclass(frozen=True, kw_only=True)
class FindSeats(Stage):
    """Clustering of the arrivals by place, into seats. A talker who sways or walks may get several.

    radius: about an angle, in radians. Talkers nearer to each other than twice this share a seat.
    """

    name: str = "seats"
    radius: Annotated[float, Between(0.005, 1)] = 0.1

    version = 2
    requires = (ARRIVAL_DELAY, ARRIVAL_LEVEL, ARRIVAL_STRENGTH)
    provides = (SEAT_DELAY, SEAT_DISTANCE, ARRIVAL_SEAT, WALKED_FROM)
    footprint = 6.0

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"seat": MOST_SEATS, "other_seat": MOST_SEATS}

    def compute(self, data: xr.Dataset) -> Outputs:
        delays, levels, strength = (variable.array(data) for variable in self.requires)
        return self.label(*find_seats(delays, levels, strength, self.radius, MOST_SEATS))


def _frames(moments: slice) -> slice:
    return slice(moments.start * HOPS - HOPS // 2 - LEAD, moments.stop * HOPS + HOPS // 2)
