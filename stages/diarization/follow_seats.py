"""How much each seat is heard, also under louder talkers."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Piece, Variable
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.clustering.kernels.local_mixture import fit_local_mixture
from unbraid.stages.clustering.local_masks import LocalMixture
from unbraid.stages.diarization.find_seats import ARRIVAL_SEAT, SEAT_DELAY
from unbraid.stages.numerics.patches import widened
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.numerics.steady import noise_floor
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import (
    bins_below,
    cell_axis,
    cells_at,
    low_spectrum,
    parts_of,
    speech_framing,
)
from unbraid.stages.variables import AUDIO

SEAT_SHARE = Variable(
    "seat_share", ("seat", "time"), "float32", "1", "share of the speech band that a seat fills"
)

_SPEECH_BAND = (90, 4500)


@dataclass(frozen=True, kw_only=True)
class FollowSeats(LocalMixture):
    """How much of the speech band each seat fills, in cells of 16 ms. `time` is the start of a cell.

    An angular mixture learns each seat from its arrivals, and so finds it also under louder talkers.

    window_length, context, memory, iterations: as for MaskTurns.
    reach: seconds around a seat's arrivals in which it is expected.
    elsewhere: how likely it is in the rest of the window, by comparison. 0 is faster, and misses more asides.
    """

    name: str = "follow"
    iterations: Annotated[int, Between(2, 1000)] = 8
    reach: Annotated[float, Between(0.1, 60)] = 3.0
    elsewhere: Annotated[float, Between(0, 1)] = 0.2

    requires = (AUDIO, ARRIVAL_SEAT, SEAT_DELAY)
    provides = (SEAT_SHARE,)
    split = "time"
    footprint = 1.5

    def axes(self, outline: xr.Dataset) -> Axes:
        return cell_axis("time", outline, speech_framing(outline).hop)

    def grain(self, outline: xr.Dataset) -> int:
        return self._hops(outline, outline.sizes["sample"])

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return self._read(outline, span, "moment")

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, first, samples = AUDIO.array(data), piece.first("sample"), piece.sizes["sample"]
        framing, rate = speech_framing(data), sample_rate_of(data)
        band = slice(*(bins_below(hertz, framing, rate) for hertz in _SPEECH_BAND))
        shares = np.zeros((data.sizes["seat"], piece.span.stop - piece.span.start), np.float32)
        for part in parts_of(piece.span, self._hops(data, samples)):
            frames = self._frames(data, samples, part)
            centres = (np.arange(frames.start, frames.stop) - 1) * framing.hop
            arrivals = ARRIVAL_SEAT.array(data)[cells_at(data, "moment", centres)]
            seats = np.unique(arrivals[arrivals >= 0])
            if not seats.size:
                continue
            start, spectrum = arrivals == seats[:, None], low_spectrum(audio, first, framing, frames, band)
            guide = np.maximum(widened(start, self.reach * rate / framing.hop), self.elsewhere)
            patches, posterior = fit_local_mixture(
                spectrum, rate / framing.length, start, guide, self._blocks(data), self.iterations
            )
            inside = slice(part.start + 1 - frames.start, part.stop + 1 - frames.start)
            clear = _above_noise(spectrum)[:, inside]
            for k, seat in enumerate(seats):
                place = slice(part.start - piece.span.start, part.stop - piece.span.start)
                shares[seat, place] = (patches.spread(posterior, k + 1)[:, inside] * clear).mean(axis=0)
        return self.label(shares)


def _above_noise(spectrum: Array) -> Array:
    """(frequency, time): 0 for a point near the steady noise, and 1 for one far above it."""
    power = mean_power(spectrum) + np.float32(1e-36)
    return np.asarray(np.maximum(1 - 3 * noise_floor(power) / power, 0))
