"""Mixture models that are local in time, for recordings in which people take turns."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Piece, Stage
from unbraid.pipeline.stage import Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.clustering.kernels.local_mixture import BLOCK, fit_local_mixture
from unbraid.stages.numerics.patches import widened
from unbraid.stages.transform.kernels.fourier import istft, stft
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import (
    bins_below,
    cells_at,
    cells_over,
    check_channels,
    clipped,
    even_part,
    low_spectrum,
    parts_of,
    speech_framing,
)
from unbraid.stages.variables import ACTIVE, AUDIO, MASKED, REFERENCE_CHANNEL

_MODELLED = 8000
"""Hz. Bins above this take the mask of those just below."""


@dataclass(frozen=True, kw_only=True)
class LocalMixture(Stage):
    """The windows of a stage that fits a spatial mixture model to half a minute at a time."""

    window_length: Annotated[float, Between(4, 300)] = 30.0
    context: Annotated[float, Between(0.1, 60)] = 4.0
    memory: Annotated[float, Between(0.1, 3600)] = 4.0
    iterations: Annotated[int, Between(2, 1000)] = 12

    def check(self, outline: xr.Dataset) -> None:
        check_channels(self.name, outline)

    def scratch(self, outline: xr.Dataset) -> int:
        """A window's spectrum, its whitened copy and the posteriors."""
        points = (self.window_length + 2 * self.context) * 4 * min(_MODELLED, sample_rate_of(outline) / 2)
        return int(points * (10 * outline.sizes["channel"] + 140))

    def _hops(self, data: xr.Dataset, samples: int) -> int:
        """The length of a window."""
        hop = speech_framing(data).hop
        return even_part(-(-samples // hop), self.window_length * sample_rate_of(data) / hop, BLOCK)

    def _frames(self, data: xr.Dataset, samples: int, hops: slice) -> slice:
        """The frames that a window learns from: whole blocks, of which none lies wholly past the ends."""
        hop = speech_framing(data).hop
        margin = BLOCK * max(round(self.context * sample_rate_of(data) / hop / BLOCK), 1)
        last = speech_framing(data).frames(samples)
        return slice(max(hops.start - margin, 0), -(-min(hops.stop + margin, last) // BLOCK) * BLOCK)

    def _read(self, outline: xr.Dataset, hops: slice, dim: str) -> Window:
        frames = self._frames(outline, outline.sizes["sample"], hops)
        samples = clipped(speech_framing(outline).samples_under(frames), outline)
        return {"sample": samples, dim: cells_over(outline, dim, samples)}

    def _blocks(self, data: xr.Dataset) -> float:
        """`memory` in blocks."""
        return self.memory * sample_rate_of(data) / speech_framing(data).hop / BLOCK


@dataclass(frozen=True, kw_only=True)
class MaskTurns(LocalMixture):
    """Masks the reference channel for each talker, with an angular mixture that is told who speaks when.

    window_length: seconds, at most. Each window is fitted by itself.
    context: seconds on each side of a window that it also learns from.
    memory: seconds over which a talker's model forgets. Shorter follows sway; longer learns more.
    iterations: of EM, each on every other frame.
    slack: seconds by which a turn may reach past its stated edges.
    """

    name: str = "masks"
    slack: Annotated[float, Between(0, 10)] = 0.4

    requires = (AUDIO, ACTIVE, REFERENCE_CHANNEL)
    provides = (MASKED,)
    split = "sample"
    footprint = 1.5

    def grain(self, outline: xr.Dataset) -> int:
        return self._hops(outline, outline.sizes["sample"]) * speech_framing(outline).hop

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        hop = speech_framing(outline).hop
        return self._read(outline, slice(span.start // hop, -(-span.stop // hop)), "time")

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, first, samples = AUDIO.array(data), piece.first("sample"), piece.sizes["sample"]
        framing, rate = speech_framing(data), sample_rate_of(data)
        reference = audio[None, int(data.variables[REFERENCE_CHANNEL.name])]
        bins = bins_below(_MODELLED, framing, rate)
        masked = np.zeros((data.sizes["source"], piece.span.stop - piece.span.start), np.float32)
        for part in parts_of(piece.span, self._hops(data, samples) * framing.hop):
            frames = self._frames(
                data, samples, slice(part.start // framing.hop, -(-part.stop // framing.hop))
            )
            centres = (np.arange(frames.start, frames.stop) - 1) * framing.hop
            active = ACTIVE.array(data)[:, cells_at(data, "time", centres)]
            if not active.any():
                continue
            patches, posterior = fit_local_mixture(
                low_spectrum(audio, first, framing, frames, slice(0, bins)),
                rate / framing.length,
                active,
                widened(active, self.slack * rate / framing.hop),
                self._blocks(data),
                self.iterations,
            )
            heard = stft(reference, first, framing, frames)
            for talker in np.flatnonzero(active.any(axis=1)).tolist():
                mask = _extended(patches.spread(posterior, talker + 1), framing.bins)
                place = slice(part.start - piece.span.start, part.stop - piece.span.start)
                masked[talker, place] = istft(heard * mask[:, None], frames.start, framing, part)[0]
        return self.label(masked)


def _extended(mask: Array, bins: int) -> Array:
    """A mask (frequency, time) for `bins` bins: the further ones get the mean of its top quarter."""
    above = mask[-(len(mask) // 4) :].mean(axis=0, keepdims=True)
    return np.concatenate([mask, np.repeat(above, bins - len(mask), axis=0)])
