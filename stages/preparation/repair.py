"""Keeping faulty channels from the method, and giving them back to its outputs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Piece, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.preparation.kernels.faults import HOLDS_SOUND, widened
from unbraid.stages.preparation.kernels.imputation import impute
from unbraid.stages.preparation.kernels.sharing import share
from unbraid.stages.preparation.screen import tick_of
from unbraid.stages.transform.kernels.fourier import Framing, istft, stft
from unbraid.stages.transform.sampling import spread_frames
from unbraid.stages.variables import (
    AUDIO,
    BACKGROUND,
    DONORS,
    FAULT,
    IMAGES,
    REFERENCE_CHANNEL,
    SET_ASIDE,
    SET_ASIDE_FAULT,
    TALKER_CHANNEL,
)

FRAME_TICKS = 4
"""A frame of these stages, whose hop is one tick."""
MOST_DONORS = 384

_BLOCK_TICKS = 256


@dataclass(frozen=True, kw_only=True)
class CollectDonors(Stage):
    """Keeps frames in which the channels are sound, from which `RepairChannels` learns.

    sound: the ticks from and to which such frames start, rising. The donors are spread over these runs.
    """

    name: str = "donors"
    sound: tuple[tuple[int, int], ...]

    requires = (AUDIO,)
    provides = (DONORS,)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"donor": len(self._covered()), "donor_sample": FRAME_TICKS * tick_of(outline)}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        tick = tick_of(outline)
        return {"sample": (np.unique(self._covered())[:, None] * tick + np.arange(tick)).ravel()}

    def compute(self, data: xr.Dataset) -> Outputs:
        covered, channels = self._covered(), data.sizes["channel"]
        ticks = AUDIO.array(data).reshape(channels, -1, tick_of(data))
        frames = ticks[:, np.searchsorted(np.unique(covered), covered)]
        return self.label(frames.reshape(channels, len(covered), -1))

    def _covered(self) -> Array:
        """The ticks (donor, tick) of each frame."""
        starts = np.concatenate([np.arange(*run) for run in self.sound])
        return np.asarray(starts[spread_frames(len(starts), MOST_DONORS), None] + np.arange(FRAME_TICKS))


@dataclass(frozen=True, kw_only=True)
class _InBlocks(Stage):
    """Works on fixed blocks, so that the result does not depend on the pieces."""

    split = "sample"

    def grain(self, outline: xr.Dataset) -> int:
        return _BLOCK_TICKS * tick_of(outline)

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        grain, margin = self.grain(outline), FRAME_TICKS * tick_of(outline)
        start, stop = span.start // grain * grain, -(-span.stop // grain) * grain
        return {"sample": slice(max(start - margin, 0), min(stop + margin, outline.sizes["sample"]))}

    def _blocks(self, data: xr.Dataset, piece: Piece) -> Iterator[tuple[slice, slice]]:
        """Each block under a piece: its samples in the whole, and in what was read."""
        grain, first = self.grain(data), piece.first("sample")
        for start in range(piece.span.start // grain * grain, piece.span.stop, grain):
            stop = min(start + grain, piece.sizes["sample"])
            yield slice(start, stop), slice(start - first, stop - first)


@dataclass(frozen=True, kw_only=True)
class RepairChannels(_InBlocks):
    """Leaves some channels out, and fills in the faults of others from the channels that are sound then.

    kept: the channels of the result.
    filled: those of them whose faults are filled in.
    """

    name: str = "repair"
    kept: tuple[int, ...]
    filled: tuple[int, ...] = ()

    provides = (AUDIO, SET_ASIDE, SET_ASIDE_FAULT)

    @property
    def requires(self) -> tuple[Variable, ...]:
        return (AUDIO, FAULT, DONORS) if self.filled else (AUDIO, FAULT)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"channel": len(self.kept), "faulty_channel": len(self._aside(outline))}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        read, tick = super().window(outline, span)["sample"], tick_of(outline)
        assert isinstance(read, slice)
        return {"sample": read, "tick": slice(read.start // tick, -(-read.stop // tick))}

    def scratch(self, outline: xr.Dataset) -> int:
        return 100 * len(self.kept) * self.grain(outline) * bool(self.filled)

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, faults, tick = AUDIO.array(data), FAULT.array(data), tick_of(data)
        first, framing, kept = piece.first("sample"), _framing(data), list(self.kept)
        heard = audio[kept]
        result, missing = heard.copy(), (faults[kept] > 0) & np.isin(kept, self.filled)[:, None]
        donors = None
        for block, inside in self._blocks(data, piece):
            frames = framing.frames_over(block)
            lacking = _frames_touching(missing, first // tick, frames)
            if not lacking.any():
                continue
            if donors is None:
                spectra = np.fft.rfft(DONORS.array(data)[kept] * framing.analysis_window())
                donors = np.ascontiguousarray(spectra.transpose(2, 0, 1))
            spectrum = stft(heard, first, framing, frames)
            patterns, which = np.unique(lacking, axis=1, return_inverse=True)
            for number, lacks in enumerate(patterns.T):
                if lacks.any():
                    times = np.flatnonzero(which == number)
                    known = spectrum[..., times][:, ~lacks]
                    spectrum[:, np.flatnonzero(lacks)[:, None], times] = (
                        0 if lacks.all() else impute(known, donors[:, ~lacks], donors[:, lacks])
                    )
            for channel in np.flatnonzero(lacking.any(axis=1)):
                near = np.repeat(widened(missing[channel], FRAME_TICKS - 1), tick)[inside]
                filled = istft(np.ascontiguousarray(spectrum[:, [channel]]), frames.start, framing, block)[0]
                result[channel, inside][near] = filled[near]
        own, aside = slice(piece.span.start - first, piece.span.stop - first), self._aside(data)
        return self.label(result[:, own], audio[aside, own], np.repeat(faults[aside], tick, axis=1)[:, own])

    def _aside(self, data: xr.Dataset) -> list[int]:
        return [n for n in range(data.sizes["channel"]) if n in self.filled or n not in self.kept]


@dataclass(frozen=True, kw_only=True)
class RestoreChannels(_InBlocks):
    """Gives the images all the input's channels again, so that they add up to it.

    While a channel holds no sound of the room, each source gets an equal share of it, or the noise gets all.

    kept, filled: as for `RepairChannels`.
    partners: for each of the input's channels, the kept one that is most like it.
    noise: whether there is a noise output.
    """

    name: str = "restore"
    kept: tuple[int, ...]
    filled: tuple[int, ...] = ()
    partners: tuple[int, ...]
    noise: bool = False

    @property
    def provides(self) -> tuple[Variable, ...]:
        return (IMAGES, BACKGROUND) if self.noise else (IMAGES,)

    @property
    def requires(self) -> tuple[Variable, ...]:
        return (*self.provides, SET_ASIDE, SET_ASIDE_FAULT)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"channel": len(self.partners)} if self._fits(outline) else {}

    def scratch(self, outline: xr.Dataset) -> int:
        return 250 * (outline.sizes["source"] + 1) * self.grain(outline)

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        parts, first = IMAGES.array(data), piece.first("sample")
        if self.noise:
            parts = np.concatenate([parts, BACKGROUND.array(data)[None]])
        if self._fits(data):
            separated, parts = parts, np.zeros((len(parts), len(self.partners), parts.shape[2]), np.float32)
            parts[:, list(self.kept)] = separated
            aside = [n for n in range(len(self.partners)) if n in self.filled or n not in self.kept]
            for channel, signal, faults in zip(
                aside, SET_ASIDE.array(data), SET_ASIDE_FAULT.array(data), strict=True
            ):
                self._restore(data, piece, parts, channel, signal, faults)
        parts = parts[..., piece.span.start - first : piece.span.stop - first]
        return self.label(parts[:-1], parts[-1]) if self.noise else self.label(parts)

    def _restore(
        self, data: xr.Dataset, piece: Piece, parts: Array, channel: int, signal: Array, faults: Array
    ) -> None:
        """Set one channel of `parts` (source, channel, sample), whose last source is the noise, if any."""
        own, first, tick, framing = parts[:, channel], piece.first("sample"), tick_of(data), _framing(data)
        broken: Array = ~np.isin(faults[::tick], HOLDS_SOUND)
        is_broken = np.repeat(broken, tick)[: len(signal)]
        if channel in self.kept:
            changed = np.repeat(widened(faults[::tick] > 0, FRAME_TICKS - 1), tick)[: len(signal)]
            if not self.noise:
                own[:, is_broken] = 0
        else:
            changed, sound = is_broken, np.where(is_broken, 0, signal)[None]
            for block, inside in self._blocks(data, piece):
                if not is_broken[inside].all():
                    frames = framing.frames_over(block)
                    x, y = (
                        stft(each, first, framing, frames)
                        for each in (sound, parts[:, self.partners[channel]])
                    )
                    usable = ~_frames_touching(broken[None], first // tick, frames)[0]
                    own[:, inside] = istft(share(x, y, usable), frames.start, framing, block)
            own[:, is_broken] = 0
        rest = signal[changed] - own[:, changed].sum(axis=0)
        own[slice(-1, None) if self.noise else slice(None), changed] += rest / (1 if self.noise else len(own))

    def _fits(self, data: xr.Dataset) -> bool:
        """A user's stage may have made other channels of its own, which are then left alone."""
        return data.sizes["channel"] == len(self.kept)


@dataclass(frozen=True, kw_only=True)
class RenumberReference(Stage):
    """Counts the beams' reference channel among the input's channels, not among those `kept`.

    talkers: each talker's own reference channel too.
    """

    name: str = "renumber"
    kept: tuple[int, ...]
    talkers: bool = False

    @property
    def requires(self) -> tuple[Variable, ...]:
        return (REFERENCE_CHANNEL, TALKER_CHANNEL) if self.talkers else (REFERENCE_CHANNEL,)

    @property
    def provides(self) -> tuple[Variable, ...]:
        return self.requires

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(*(np.asarray(np.take(self.kept, each.array(data))) for each in self.requires))


def _framing(data: xr.Dataset) -> Framing:
    return Framing(FRAME_TICKS * tick_of(data), tick_of(data))


def _frames_touching(ticks: Array, first: int, frames: slice) -> Array:
    """(channel, frame): whether a frame covers any of `ticks` (channel, tick), which begin at `first`."""
    padded = np.pad(ticks, ((0, 0), (FRAME_TICKS - 1, FRAME_TICKS)))
    covered = np.lib.stride_tricks.sliding_window_view(padded, FRAME_TICKS, axis=1)
    return np.asarray(covered[:, frames.start - first : frames.stop - first].any(axis=-1))
