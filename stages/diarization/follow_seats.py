"""How much each seat is heard, also under louder talkers, and what its own separated sound is like."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Piece, Variable
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.clustering.kernels.local_mixture import fit_local_mixture
from unbraid.stages.clustering.local_masks import LocalMixture
from unbraid.stages.diarization.kernels.segments import STREAMS
from unbraid.stages.diarization.kernels.streams import choose_streams, separate_streams
from unbraid.stages.diarization.kernels.voice import (
    CEPSTRA,
    HIGHEST_SPOKEN,
    balanced_power,
    cepstra,
    find_pitch,
)
from unbraid.stages.numerics.patches import widened
from unbraid.stages.numerics.steady import noise_floor
from unbraid.stages.transform.kernels.fourier import Framing, istft
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import (
    bins_below,
    cell_axis,
    cells_at,
    low_spectrum,
    parts_of,
    speech_framing,
)
from unbraid.stages.variables import (
    ARRIVAL_SEAT,
    AUDIO,
    SEAT_DELAY,
    SEAT_SHARE,
    STREAM_AUDIO,
    STREAM_LEVEL,
    STREAM_PITCH,
    STREAM_SEAT,
    STREAM_TIMBRE,
)

_VOICE_BAND, _SPEECH_BAND = (50, 7000), (90, 4500)
"""Hz: of the streams, and of the mixture model."""
_PLACELESS = 0.5
"""Seconds: how far from any arrival a voice must be, and for how long, to get the seat with no place."""


@dataclass(frozen=True, kw_only=True)
class FollowSeats(LocalMixture):
    """Activity of each seat from a spatial mixture model (cACGMM), and beams on the two most active.

    The model learns each seat from its arrivals, and so finds it also under louder talkers. The two beams
    are the streams, from which voices are judged. Frames are 16 ms apart.

    window_length, context, memory, iterations: as for ClassifyTurns.
    reach: seconds around a seat's arrivals in which it is expected.
    elsewhere: how likely it is in the rest of the window, by comparison. 0 is faster, and misses more asides.
    audio: also provide the streams' samples, for a stage of your own that describes voices.
    """

    name: str = "follow"
    context: Annotated[float, Between(0.1, 60)] = 2.0
    iterations: Annotated[int, Between(2, 1000)] = 8
    reach: Annotated[float, Between(0.1, 60)] = 3.0
    elsewhere: Annotated[float, Between(0, 1)] = 0.2
    audio: bool = False

    version = 2
    requires = (AUDIO, ARRIVAL_SEAT, SEAT_DELAY)
    split = "time"
    footprint = 1.5

    @property
    def provides(self) -> tuple[Variable, ...]:
        described = SEAT_SHARE, STREAM_SEAT, STREAM_PITCH, STREAM_LEVEL, STREAM_TIMBRE
        return (*described, STREAM_AUDIO) if self.audio else described

    def axes(self, outline: xr.Dataset) -> Axes:
        hop = speech_framing(outline).hop
        sizes = {"stream": STREAMS, "coefficient": CEPSTRA + 1} | ({"offset": hop} if self.audio else {})
        return {**cell_axis("time", outline, hop), **sizes}

    def grain(self, outline: xr.Dataset) -> int:
        return self._hops(outline, outline.sizes["sample"])

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return self._read(outline, span, "moment")

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        parts = parts_of(piece.span, self._hops(data, piece.sizes["sample"]))
        found = zip(*(self._follow(data, piece, part) for part in parts), strict=True)
        joined = (
            np.concatenate(each, v.order.index("time")) for v, each in zip(self.provides, found, strict=True)
        )
        return self.label(*joined)

    def _frames(self, data: xr.Dataset, samples: int, hops: slice) -> slice:
        """Frame t + 1 is centred on the start of hop t. With it first, snippets start where windows do."""
        frames = super()._frames(data, samples, hops)
        return slice(frames.start + 1, frames.stop + 1)

    def _follow(self, data: xr.Dataset, piece: Piece, part: slice) -> list[Array]:
        """What it provides, over one window."""
        framing, frames = speech_framing(data), self._frames(data, piece.sizes["sample"], part)
        rate = sample_rate_of(data)
        low, high, *modelled = (bins_below(hertz, framing, rate) for hertz in _VOICE_BAND + _SPEECH_BAND)
        hertz = np.arange(low, high) * rate / framing.length
        band = slice(modelled[0] - low, modelled[1] - low)
        spectrum = low_spectrum(AUDIO.array(data), piece.first("sample"), framing, frames, slice(low, high))
        power = balanced_power(spectrum[band]) + np.float32(1e-36)
        clear = np.maximum(power - 3 * noise_floor(power), 0) / power

        arrivals = ARRIVAL_SEAT.array(data)[
            cells_at(data, "moment", np.arange(frames.start - 1, frames.stop - 1) * framing.hop)
        ]
        spoken = find_pitch(np.sqrt(power * np.maximum(clear, 0.1)), hertz[band])[0]
        spoken = (spoken > 0) & (spoken < HIGHEST_SPOKEN) & (clear.mean(axis=0) > 0.2)
        arrivals = _with_placeless(arrivals, spoken, data.sizes["seat"] - 1, rate / framing.hop)
        seats = np.unique(arrivals[arrivals >= 0])
        masks = self._masks(data, spectrum[band], arrivals == seats[:, None])
        heard = np.einsum("kft,ft->kt", masks, clear) / len(clear)
        carried = choose_streams(heard)
        streams = separate_streams(spectrum, masks, band.start, heard, carried)

        inside = slice(part.start + 1 - frames.start, part.stop + 1 - frames.start)
        shares = np.zeros((data.sizes["seat"], part.stop - part.start), np.float32)
        shares[seats] = heard[:, inside]
        outputs = [shares, np.append(seats, -1)[carried[:, inside]].astype(np.int8)]
        outputs += _described(np.abs(streams[..., inside]), hertz, band)
        return [*outputs, _samples(streams, low, frames, framing, part)] if self.audio else outputs

    def _masks(self, data: xr.Dataset, spectrum: Array, start: Array) -> Array:
        """The posterior (seat, frequency, time) of seats that arrive in the frames `start` (seat, time)."""
        framing, rate = speech_framing(data), sample_rate_of(data)
        masks = np.empty((len(start), len(spectrum), spectrum.shape[2]), np.float32)
        if len(start):
            guide = np.maximum(widened(start, self.reach * rate / framing.hop), self.elsewhere)
            patches, posterior = fit_local_mixture(
                spectrum, rate / framing.length, start, guide, self._blocks(data), self.iterations
            )
            for seat in range(len(start)):
                masks[seat] = patches.spread(posterior, seat + 1)
        return masks


def _with_placeless(arrivals: Array, spoken: Array, seat: int, frame_rate: float) -> Array:
    """`arrivals` (time,), with `seat` where a voice is `spoken` that came from no seat.

    Someone who faces a wall, or says one sentence only, is then followed all the same.
    """
    placeless = spoken & (widened((arrivals >= 0)[None], _PLACELESS * frame_rate)[0] == 0)
    return np.where(placeless, seat, arrivals) if placeless.sum() > _PLACELESS * frame_rate else arrivals


def _described(magnitude: Array, hertz: Array, band: slice) -> list[Array]:
    """The pitch, level and timbre of the streams' `magnitude` (stream, frequency, time)."""
    pitch, periodicity = (
        np.array(each) for each in zip(*(find_pitch(m, hertz) for m in magnitude), strict=True)
    )
    power = magnitude**2
    timbre = np.concatenate(
        [np.array([cepstra(each, hertz) for each in power]), periodicity[:, None]], axis=1
    )
    return [pitch, 10 * np.log10(power[:, band].sum(axis=1) + np.float32(1e-30)), timbre]


def _samples(streams: Array, low: int, frames: slice, framing: Framing, part: slice) -> Array:
    """(stream, time, offset) over the hops `part`, from spectra that start at bin `low`."""
    whole = np.pad(streams, [(0, 0), (low, framing.bins - low - streams.shape[1]), (1, 3)]).swapaxes(0, 1)
    samples = slice(part.start * framing.hop, part.stop * framing.hop)
    return istft(np.ascontiguousarray(whole), frames.start - 1, framing, samples).reshape(
        STREAMS, -1, framing.hop
    )
