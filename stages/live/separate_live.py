"""Live separation, as stages: the same objects serve a stream and, piece after piece, a file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Piece, Stage
from unbraid.pipeline.stage import Axes, Flow, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.live.kernels.separator import OVERLAP, Separator, Settings
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import cell_axis, check_channels, clipped, speech_framing
from unbraid.stages.variables import (
    ACTIVE,
    AUDIO,
    CHANNEL_IN_USE,
    HOLDER,
    HOLDER_DELAY,
    IMAGES,
    OUTPUT_HOPS,
    REFERENCE_CHANNEL,
)

MOST_OUTPUTS = 16
_MOST_CHANNELS = 16
_FILTER_LENGTH, _TAPS = 32, (3, 12)
"""Taps times channels, and the range of the taps. A longer filter learns too slowly to gain anything."""


@dataclass(frozen=True, kw_only=True)
class SeparateLive(Stage):
    """Causal dereverberation (WPE), talker tracking, masks (cACGMM) and MVDR beams, for any array.

    sources: the number of outputs. Those that nobody holds are silent.
    latency: seconds, at most, by which the output lags the input. Less takes more work, and separates worse.
    taps: how many past frames predict the echoes. By default 32 / channels, from 3 to 12. 0 leaves them in.
    radius: about an angle, in radians. Talkers nearer to each other than this share an output.
    memory: seconds of a talker's speech over which their masks and beams forget.
    floor: a beam is multiplied by its talker's mask, but by no less than this.
    """

    name: str = "live"
    sources: Annotated[int, Between(1, MOST_OUTPUTS)]
    latency: Annotated[float, Between(0.07, 0.8)] = 0.35
    taps: Annotated[int | None, Between(0, 16)] = None
    radius: Annotated[float, Between(0.05, 1)] = 0.3
    memory: Annotated[float, Between(0.5, 600)] = 4.0
    floor: Annotated[float, Between(0, 1)] = 0.2

    requires = (AUDIO, REFERENCE_CHANNEL)
    provides = (OUTPUT_HOPS, ACTIVE, HOLDER, HOLDER_DELAY, CHANNEL_IN_USE)
    split = "time"
    carries = True

    def check(self, outline: xr.Dataset) -> None:
        check_channels(self.name, outline)
        if outline.sizes["channel"] > _MOST_CHANNELS:
            raise InputError(
                f"Stage {self.name} takes up to {_MOST_CHANNELS} channels, not {outline.sizes['channel']}."
            )

    def axes(self, outline: xr.Dataset) -> Axes:
        hop = speech_framing(outline).hop
        time = cell_axis("time", outline, hop)["time"]
        time.attrs["samples"] = outline.sizes["sample"]
        return {"time": time, "source": self.sources, "hop_sample": hop}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        settings = self._settings(outline)
        samples = slice(
            span.start * settings.framing.hop, span.stop * settings.framing.hop + settings.latency
        )
        return {"sample": clipped(samples, outline)}

    def scratch(self, outline: xr.Dataset) -> int:
        """The last six seconds of the spectrum, twice, and each talker's matrices."""
        channels = outline.sizes["channel"]
        return int(513 * (8000 * channels + 40 * channels**2 * (self.sources + 4)) + 30e6)

    def stream(self, outline: xr.Dataset) -> Flow:
        settings = self._settings(outline)
        return Flow(_Feeder(settings, outline.sizes["channel"], sample_rate_of(outline)), settings.latency)

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        flow, fed, spare = piece.carried.get("state") or (self.stream(data), 0, None)
        wanted = piece.span.stop * speech_framing(data).hop + flow.latency
        audio = AUDIO.array(data)[:, fed - piece.first("sample") :]
        audio = np.pad(audio, [(0, 0), (0, wanted - fed - audio.shape[1])])  # Silence follows the end.
        made = flow.advance({AUDIO.name: audio, REFERENCE_CHANNEL.name: REFERENCE_CHANNEL.array(data)})
        arrays = [made[variable.name] for variable in self.provides]
        if spare:
            arrays = [np.concatenate(both, axis=-1) for both in zip(spare, arrays, strict=True)]
        hops = piece.span.stop - piece.span.start
        piece.carried["state"] = flow, wanted, [array[..., hops:].copy() for array in arrays]
        return self.label(*(array[..., :hops] for array in arrays))

    def _settings(self, data: xr.Dataset) -> Settings:
        framing = speech_framing(data)
        frames = max(int(self.latency * sample_rate_of(data) / framing.hop) - OVERLAP, 1)
        taps = int(np.clip(round(_FILTER_LENGTH / data.sizes["channel"]), *_TAPS))
        block = math.ceil(2 * frames / 3)  # The rest of the latency looks ahead, for the starts of words.
        return Settings(
            outputs=self.sources,
            framing=framing,
            block=block,
            lookahead=frames - block,
            taps=taps if self.taps is None else self.taps,
            radius=self.radius,
            memory=self.memory,
            floor=self.floor,
        )


class _Feeder:
    """Hands a `Separator` whole blocks, however the audio comes, and brings its output in step with that."""

    def __init__(self, settings: Settings, channels: int, rate: float) -> None:
        self._separator, self._size = (
            Separator(settings, channels, rate),
            settings.block * settings.framing.hop,
        )
        self._waiting = np.zeros((channels, 0), np.float32)
        self._lead_in = settings.lookahead + OVERLAP  # Hops of output that lie before the first sample.
        sizes = {
            "source": settings.outputs,
            "hop_sample": settings.framing.hop,
            "channel": channels,
            "time": 0,
        }
        self._nothing = [np.zeros([sizes[dim] for dim in v.order], v.dtype) for v in SeparateLive.provides]

    def __call__(self, new: Mapping[str, Array]) -> dict[str, Array]:
        audio = np.concatenate([self._waiting, new[AUDIO.name]], axis=1)
        starts = range(0, audio.shape[1] - self._size + 1, self._size)
        reference = int(new[REFERENCE_CHANNEL.name])
        blocks = [self._separator(audio[:, start : start + self._size], reference) for start in starts]
        self._waiting = audio[:, len(starts) * self._size :].copy()
        arrays = [np.concatenate(parts, axis=-1) for parts in zip(self._nothing, *blocks, strict=True)]
        skipped = min(self._lead_in, arrays[0].shape[-1])
        self._lead_in -= skipped
        return {v.name: array[..., skipped:] for v, array in zip(SeparateLive.provides, arrays, strict=True)}


@dataclass(frozen=True, kw_only=True)
class JoinHops(Stage):
    """Lays the hops of each output end to end, as images of one channel."""

    name: str = "outputs"

    requires = (OUTPUT_HOPS,)
    provides = (IMAGES,)
    split = "sample"

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"sample": outline["time"].attrs["samples"], "channel": 1}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        hop = outline.sizes["hop_sample"]
        return {"time": slice(span.start // hop, -(-span.stop // hop))}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        first = piece.first("time") * data.sizes["hop_sample"]
        return self.label(
            _joined(OUTPUT_HOPS.array(data))[..., piece.span.start - first : piece.span.stop - first]
        )

    def stream(self, outline: xr.Dataset) -> Flow:
        return Flow(lambda new: {IMAGES.name: _joined(new[OUTPUT_HOPS.name])})


def _joined(hops: Array) -> Array:
    return hops.swapaxes(1, 2).reshape(len(hops), 1, -1)
