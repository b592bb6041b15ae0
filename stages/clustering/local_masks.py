"""Mixture models that are local in time, for recordings in which people take turns."""

import math
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Piece, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array, labelled
from unbraid.stages.clustering.kernels.local_mixture import BLOCK, fit_local_mixture
from unbraid.stages.numerics.patches import widened
from unbraid.stages.transform.apply_masks import WINDOW_SECONDS, under_mask
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.talker_channels import talker_channels, with_talker_channels
from unbraid.stages.transform.windows import (
    bins_below,
    cells_at,
    cells_over,
    check_channels,
    clipped,
    even_part,
    low_spectrum,
    parts_of,
    shifted,
    speech_framing,
)
from unbraid.stages.variables import ACTIVE, AUDIO, MASKED, POSTERIOR, REFERENCE_CHANNEL, TALKER_SHARE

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
        first = max(hops.start - margin, 0)
        return slice(first, first + -(-(min(hops.stop + margin, last) - first) // BLOCK) * BLOCK)

    def _read(self, outline: xr.Dataset, hops: slice, dim: str) -> Window:
        frames = self._frames(outline, outline.sizes["sample"], hops)
        samples = clipped(speech_framing(outline).samples_under(frames), outline)
        return {"sample": samples, dim: cells_over(outline, dim, samples)}

    def _blocks(self, data: xr.Dataset) -> float:
        """`memory` in blocks."""
        return self.memory * sample_rate_of(data) / speech_framing(data).hop / BLOCK


@dataclass(frozen=True, kw_only=True)
class _GuidedWindows(LocalMixture):
    name: str = "masks"
    slack: Annotated[float, Between(0, 10)] = 0.4

    footprint = 1.5

    def reads(self, available: Collection[str]) -> tuple[Variable, ...]:
        return self.requires + (TALKER_SHARE,) * (TALKER_SHARE.name in available)

    def _masks(
        self, data: xr.Dataset, piece: Piece, frames: slice, stray: float = 0.0
    ) -> Iterator[tuple[int, Array]]:
        """Each talker who speaks within `frames`, with their posterior (frequency, time) there."""
        framing, rate = speech_framing(data), sample_rate_of(data)
        centres = (np.arange(frames.start, frames.stop) - 1) * framing.hop
        active = ACTIVE.array(data)[:, cells_at(data, "time", centres)]
        if not active.any():
            return
        band = slice(0, bins_below(_MODELLED, framing, rate))
        start, guide = active, widened(active, self.slack * rate / framing.hop)
        alone = np.sum(active & (active.sum(axis=0) == 1), axis=1)
        if TALKER_SHARE.name in data and np.any(alone < 0.3 * active.sum(axis=1)):
            # Talkers who are seldom alone would start from the same frames, and never come apart.
            start = active * (TALKER_SHARE.array(data)[:, cells_at(data, "time", centres)] + 0.02) ** 3
            start /= start.sum(axis=0) + np.float32(1e-12)
        if stray:
            # Under two talkers this class would take the points that they share, so it is kept out there.
            overlap = np.minimum(guide.sum(axis=0) - guide.max(axis=0), 1)
            start = np.vstack([start, np.ones(len(centres), bool)])
            guide = np.vstack([guide, np.float32(stray) * (1 - overlap)])
        patches, posterior = fit_local_mixture(
            low_spectrum(AUDIO.array(data), piece.first("sample"), framing, frames, band),
            rate / framing.length,
            start,
            guide,
            self._blocks(data),
            self.iterations or min(max(48 // data.sizes["channel"], 6), 12),
        )
        for talker in np.flatnonzero(active.any(axis=1)).tolist():
            yield talker, patches.spread(posterior, talker + 1)


@dataclass(frozen=True, kw_only=True)
class ClassifyTurns(_GuidedWindows):
    """Time-frequency masks from a spatial mixture model (cACGMM) that is told who speaks when.

    The posterior has the `time` of `active`, and reaches to 8 kHz. What the talkers leave of 1 is noise.

    window_length: seconds, at most. Each window is fitted by itself.
    context: seconds on each side of a window that it also learns from.
    memory: seconds over which a talker's model forgets. Shorter follows sway; longer learns more.
    iterations: of EM, each on every other frame. By default from 12 for up to four channels down to 6
        for seven or more, whose points say more clearly where they come from.
    slack: seconds by which a turn may reach past its stated edges.
    stray: how likely loud sound that is nobody's, such as clatter, is beside a lone talker. It has a
        class of its own, apart from the steady noise. 0 leaves that out.
    """

    context: Annotated[float, Between(0.1, 60)] = 2.0
    iterations: Annotated[int, Between(2, 1000)] | None = None  # type: ignore[assignment]
    stray: Annotated[float, Between(0, 1)] = 0.2

    requires = (AUDIO, ACTIVE)
    provides = (POSTERIOR,)
    split = "time"

    def axes(self, outline: xr.Dataset) -> Axes:
        framing, rate = speech_framing(outline), sample_rate_of(outline)
        hertz = np.arange(bins_below(_MODELLED, framing, rate)) * rate / framing.length
        times, cells = outline.variables["time"].values, self.grain(outline)
        seconds = times[cells] - times[0] if cells < len(times) else outline.sizes["sample"] / rate
        return {
            "time": labelled(("time",), times, {"units": "s", WINDOW_SECONDS: float(seconds)}),
            "frequency": labelled(("frequency",), hertz, {"units": "Hz"}),
        }

    def grain(self, outline: xr.Dataset) -> int:
        return self._cells(outline, outline.sizes)

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        # Windows round their frames up to whole blocks, each in its own way.
        hops = _hops_at(outline, span)[[0, -1]].tolist()
        return self._read(outline, slice(hops[0], hops[1] + 1 + BLOCK), "time")

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        bins = bins_below(_MODELLED, speech_framing(data), sample_rate_of(data))
        posterior = np.zeros((bins, data.sizes["source"], piece.span.stop - piece.span.start), np.float32)
        for part in parts_of(piece.span, self._cells(data, piece.sizes)):
            hops = _hops_at(data, shifted(part, piece.first("time")))
            frames = self._frames(data, piece.sizes["sample"], slice(int(hops[0]), int(hops[-1]) + 1))
            nearest = np.minimum(hops + 1, frames.stop - 1) - frames.start
            for talker, mask in self._masks(data, piece, frames, self.stray):
                posterior[:, talker, shifted(part, piece.span.start)] = mask.take(nearest, axis=1)
        return self.label(posterior)

    def _cells(self, data: xr.Dataset, sizes: Mapping[Hashable, int]) -> int:
        """The length of a window."""
        windows = math.ceil(sizes["sample"] / sample_rate_of(data) / self.window_length)
        return math.ceil(sizes["time"] / windows)


def _hops_at(data: xr.Dataset, cells: slice) -> Array:
    """How many hops into the recording each of these of `data`'s cells starts."""
    samples = data.variables["time"].values[cells] * sample_rate_of(data)
    return np.asarray(np.rint(np.maximum(samples, 0) / speech_framing(data).hop), np.int64)


@dataclass(frozen=True, kw_only=True)
class MaskTurns(_GuidedWindows):
    """Masks each talker by a guided cACGMM: `ClassifyTurns` and `ApplyMasks` in one, with no posterior kept.

    window_length, context, memory, iterations, slack: as for ClassifyTurns.
    """

    requires = (AUDIO, ACTIVE, REFERENCE_CHANNEL)
    provides = (MASKED,)
    split = "sample"
    version = 2

    def reads(self, available: Collection[str]) -> tuple[Variable, ...]:
        return with_talker_channels(super().reads(available), available)

    def grain(self, outline: xr.Dataset) -> int:
        return self._hops(outline, outline.sizes["sample"]) * speech_framing(outline).hop

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        hop = speech_framing(outline).hop
        return self._read(outline, slice(span.start // hop, -(-span.stop // hop)), "time")

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, first, samples = AUDIO.array(data), piece.first("sample"), piece.sizes["sample"]
        framing, channels = speech_framing(data), talker_channels(data)
        masked = np.zeros((data.sizes["source"], piece.span.stop - piece.span.start), np.float32)
        for part in parts_of(piece.span, self._hops(data, samples) * framing.hop):
            frames = self._frames(
                data, samples, slice(part.start // framing.hop, -(-part.stop // framing.hop))
            )
            for talker, mask in self._masks(data, piece, frames):
                heard = audio[channels[talker]]
                masked[talker, shifted(part, piece.span.start)] = under_mask(
                    heard, first, framing, frames, mask, part
                )
        return self.label(masked)
