"""A filter for each turn of a meeting."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Piece, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.filtering.kernels.local_beams import local_beams
from unbraid.stages.numerics.patches import Patches, widened
from unbraid.stages.numerics.tiles import TILE
from unbraid.stages.transform.kernels.fourier import Framing, istft, stft
from unbraid.stages.transform.stft import FrameSeconds, sample_rate_of
from unbraid.stages.transform.talker_channels import (
    has_close_microphone,
    talker_channels,
    with_talker_channels,
)
from unbraid.stages.transform.windows import (
    cells_at,
    cells_over,
    clipped,
    even_part,
    parts_of,
    shifted,
    spans_of,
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
class FilterTurns(Stage):
    """A time-varying, mask-based MVDR beamformer for each talker. Between turns, the output is zero.

    frame: seconds.
    memory: seconds over which a beam forgets. Shorter follows sway and changes of who else talks.
    floor: the beam is multiplied by the talker's mask, but by no less than this. 1 keeps the filter linear,
        as it always is for a talker with a close microphone.
    """

    name: str = "beams"
    frame: FrameSeconds = 0.064
    memory: Annotated[float, Between(0.1, 20)] = 2.0
    floor: Annotated[float, Between(0, 1)] = 0.3

    version = 2
    requires = (AUDIO, MASKED, ACTIVE, REFERENCE_CHANNEL)
    provides = (IMAGES,)
    split = "sample"
    footprint = 1.5

    def reads(self, available: Collection[str]) -> tuple[Variable, ...]:
        return with_talker_channels(self.requires, available)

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
        images = np.zeros((data.sizes["source"], 1, piece.span.stop - piece.span.start), np.float32)
        for part in parts_of(piece.span, self._window_length(data, piece.sizes["sample"])):
            for talker, turn, samples in self._filter(data, piece.first("sample"), part):
                images[talker, 0, shifted(turn, piece.span.start)] = samples
        return self.label(images)

    def _filter(self, data: xr.Dataset, first: int, part: slice) -> Iterator[tuple[int, slice, Array]]:
        """The talker, place and samples of each turn within `part`. `data` starts at sample `first`."""
        framing, frames, rate = self._framing(data), self._frames(data, part), sample_rate_of(data)
        cells = ACTIVE.array(data)
        turns = [spans_of(data, "time", marked, part) for marked in cells]
        talkers = np.flatnonzero([len(own) for own in turns])
        if not talkers.size:
            return
        # A frame belongs to a turn if any cell that starts in its hop does, however short the turn.
        edges = cells_at(data, "time", (np.arange(frames.start, frames.stop + 1) - 1) * framing.hop)
        counts = np.pad(cells[talkers].cumsum(axis=1), [(0, 0), (1, 0)])
        active = counts[:, edges[1:] + 1] > counts[:, edges[:-1]]
        weights = widened(active, max(_AROUND * rate / framing.hop, 4)) ** 2
        patches, channels = Patches.where(weights, TILE), talker_channels(data)[talkers]

        spectrum = stft(AUDIO.array(data), first, framing, frames)
        masks = np.empty((framing.bins, len(patches.block), TILE), np.float32)
        for k, talker in enumerate(talkers.tolist()):
            for run, within in patches.runs(k, TILE):
                masked = stft(
                    MASKED.array(data)[None, talker], first, framing, shifted(within, -frames.start)
                )
                share = np.abs(masked[:, 0]) / (np.abs(spectrum[:, channels[k], within]) + np.float32(1e-30))
                masks[:, run] = np.minimum(share, 1).reshape(framing.bins, -1, TILE)

        pooling = patches.pooling(self.memory * rate / framing.hop / TILE, 0, self._reach(data))
        reference, is_close = channels[patches.owner], has_close_microphone(data)[talkers][patches.owner]
        beams = local_beams(
            spectrum, patches, masks, patches.take(weights), pooling, reference, is_close=is_close
        )
        # At a close microphone the mask would distort more than there is left to remove.
        beams *= np.maximum(masks, np.where(is_close, 1, self.floor).astype(np.float32)[:, None], out=masks)
        for k, talker in enumerate(talkers.tolist()):
            for turn in turns[talker]:
                over = shifted(framing.frames_over(turn), frames.start)
                blocks = range(over.start // TILE, -(-over.stop // TILE))
                start = frames.start + blocks.start * TILE
                yield (
                    talker,
                    turn,
                    istft(_blocks_of(beams, patches, k, blocks)[:, None], start, framing, turn)[0],
                )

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


def _blocks_of(values: Array, patches: Patches, owner: int, blocks: range) -> Array:
    """Some blocks (frequency, time) of one class of (frequency, patch, TILE), 0 where it has no patch."""
    own = (patches.owner == owner) & (patches.block >= blocks.start) & (patches.block < blocks.stop)
    whole = np.zeros((len(values), len(blocks), TILE), values.dtype)
    whole[:, patches.block[own] - blocks.start] = values[:, own]
    return whole.reshape(len(values), -1)
