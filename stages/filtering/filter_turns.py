"""A filter for each turn of a meeting."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.filtering.kernels.local_beams import local_beams
from unbraid.stages.numerics.patches import Patches, widened
from unbraid.stages.numerics.tiles import TILE
from unbraid.stages.transform.kernels.fourier import Framing, istft, stft
from unbraid.stages.transform.stft import FrameSeconds, sample_rate_of
from unbraid.stages.transform.windows import (
    cells_at,
    cells_over,
    check_channels,
    clipped,
    even_part,
    parts_of,
    speech_framing,
)
from unbraid.stages.variables import ACTIVE, AUDIO, IMAGES, MASKED, REFERENCE_CHANNEL

_WINDOW_VALUES = 8_000_000
"""Samples, over all channels, that are filtered at once."""
_LONGEST_WINDOW = 60.0
_REACH = 2.5
"""Times `memory`: beyond this, frames do not count."""
_AROUND = 0.5
"""Seconds around a turn from which its beam also learns what to reject."""


@dataclass(frozen=True, kw_only=True)
class ChooseReference(Stage):
    """Names the microphone whose timing the outputs keep.

    channel: counted from 0.
    """

    name: str = "reference"
    channel: Annotated[int, Between(0)] = 0

    requires = (AUDIO,)
    provides = (REFERENCE_CHANNEL,)

    def check(self, outline: xr.Dataset) -> None:
        check_channels(self.name, outline, self.channel)

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"sample": slice(0, 1)}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        return self.label(np.asarray(self.channel, np.int16))


@dataclass(frozen=True, kw_only=True)
class FilterTurns(Stage):
    """Follows each turn with a beam that is designed anew every second. Between turns, the output is zero.

    frame: seconds.
    memory: seconds over which a beam forgets. Shorter follows sway and changes of who else talks.
    floor: the beam is multiplied by the talker's mask, but by no less than this. 1 keeps the filter linear.
    """

    name: str = "beams"
    frame: FrameSeconds = 0.064
    memory: Annotated[float, Between(0.1, 20)] = 2.0
    floor: Annotated[float, Between(0, 1)] = 0.3

    requires = (AUDIO, MASKED, ACTIVE, REFERENCE_CHANNEL)
    provides = (IMAGES,)
    split = "sample"
    footprint = 1.5

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"channel": 1}

    def grain(self, outline: xr.Dataset) -> int:
        return self._window_length(outline, outline.sizes["sample"])

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        samples = clipped(self._framing(outline).samples_under(self._frames(outline, span)), outline)
        return {"sample": samples, "time": cells_over(outline, "time", samples)}

    def scratch(self, outline: xr.Dataset) -> int:
        """A window's spectrum, and the weights and outputs of about two talkers."""
        frames = self._frames(outline, slice(0, self.grain(outline)))
        return int(frames.stop * self._framing(outline).bins * (8 * outline.sizes["channel"] + 100))

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        parts = parts_of(piece.span, self._window_length(data, piece.sizes["sample"]))
        images = np.concatenate([self._filter(data, piece.first("sample"), part) for part in parts], axis=1)
        return self.label(images[:, None])

    def _filter(self, data: xr.Dataset, first: int, part: slice) -> Array:
        """(source, sample) over `part`. `data` starts at sample `first`."""
        framing, frames, rate = self._framing(data), self._frames(data, part), sample_rate_of(data)
        cells, reference = ACTIVE.array(data), int(data.variables[REFERENCE_CHANNEL.name])
        speaking = cells[:, cells_at(data, "time", np.arange(part.start, part.stop))]
        images, talkers = np.zeros(speaking.shape, np.float32), np.flatnonzero(speaking.any(axis=1))
        if not talkers.size:
            return images
        # A frame belongs to a turn if any cell that starts in its hop does, however short the turn.
        edges = cells_at(data, "time", (np.arange(frames.start, frames.stop + 1) - 1) * framing.hop)
        counts = np.pad(cells[talkers].cumsum(axis=1), [(0, 0), (1, 0)])
        active = counts[:, edges[1:] + 1] > counts[:, edges[:-1]]
        weights = widened(active, max(_AROUND * rate / framing.hop, 4)) ** 2
        patches = Patches.where(weights, TILE)

        spectrum = stft(AUDIO.array(data), first, framing, frames)
        masks = np.empty((framing.bins, len(patches.block), TILE), np.float32)
        heard = np.abs(spectrum[:, reference]).reshape(framing.bins, -1, TILE) + np.float32(1e-30)
        for k, talker in enumerate(talkers):
            own = patches.owner == k
            masked = stft(MASKED.array(data)[None, talker], first, framing, frames).reshape(heard.shape)
            masks[:, own] = np.minimum(
                np.abs(masked[:, patches.block[own]]) / heard[:, patches.block[own]], 1
            )

        memory = self.memory * rate / framing.hop / TILE
        pooling = patches.pooling(memory, 0, self._reach(data))
        beams = local_beams(spectrum, patches, masks, patches.take(weights), pooling, reference)
        beams *= np.maximum(masks, np.float32(self.floor))
        for k, talker in enumerate(talkers):
            samples = istft(patches.spread(beams, k)[:, None], frames.start, framing, part)[0]
            images[talker] = np.where(speaking[talker], samples, 0)
        return images

    def _framing(self, data: xr.Dataset) -> Framing:
        return speech_framing(data, self.frame)

    def _reach(self, data: xr.Dataset) -> int:
        """In blocks."""
        return round(_REACH * self.memory * sample_rate_of(data) / self._framing(data).hop / TILE)

    def _window_length(self, data: xr.Dataset, samples: int) -> int:
        most = min(_WINDOW_VALUES / data.sizes["channel"], _LONGEST_WINDOW * sample_rate_of(data))
        return even_part(samples, max(most, 10 * sample_rate_of(data)), TILE * self._framing(data).hop)

    def _frames(self, data: xr.Dataset, samples: slice) -> slice:
        """Whole blocks, with all that the beams over `samples` learn from, so that windows join smoothly."""
        over, reach = self._framing(data).frames_over(samples), self._reach(data)
        return slice(max(over.start // TILE - reach, 0) * TILE, (-(-over.stop // TILE) + reach) * TILE)
