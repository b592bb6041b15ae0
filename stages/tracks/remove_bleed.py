"""From close microphones to one clean track for each."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.pipeline.variable import Array
from unbraid.stages.tracks.kernels.bands import TINY
from unbraid.stages.tracks.kernels.calibration import Calibration
from unbraid.stages.tracks.kernels.cancellation import cancel_bleed, long_framing
from unbraid.stages.tracks.kernels.suppression import suppress_bleed
from unbraid.stages.tracks.measure import CALIBRATION, calibration_in
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import even_part, parts_of
from unbraid.stages.variables import AUDIO, IMAGES

# Seconds: of the fade at a cut between blocks, and around the cut by which its level is judged.
_FADE, _AROUND = 0.004, 0.05
_EXCESS = 1.5


@dataclass(frozen=True, kw_only=True)
class RemoveBleed(Stage):
    """Crosstalk cancellation and a post-filter: each channel without the voices of the other wearers.

    strength: 0 gives the input back, and below 1 that much less of the bleed is taken. Above 1 the
        post-filter takes more, at some cost to speech that overlaps.
    guests: "remove" or "keep" a talker who has no microphone. Kept, they stay in every track.
    block: seconds. A longer recording is cut into equal parts, each with filters of its own.
    """

    name: str = "tracks"
    strength: Annotated[float, Between(0, 4)] = 1.0
    guests: Literal["remove", "keep"] = "remove"
    block: Annotated[float, Between(2, 120)] = 30.0

    requires = (AUDIO, *CALIBRATION)
    provides = (IMAGES,)
    split = "sample"
    footprint = 1.5

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"channel": 1}

    def grain(self, outline: xr.Dataset) -> int:
        return even_part(outline.sizes["sample"], self.block * sample_rate_of(outline))

    def halo(self, outline: xr.Dataset) -> int:
        return 2 * long_framing(sample_rate_of(outline)).length

    def scratch(self, outline: xr.Dataset) -> int:
        return (36 * outline.sizes["channel"] + 30) * (self.grain(outline) + 2 * self.halo(outline))

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, rate, known = AUDIO.array(data), sample_rate_of(data), calibration_in(data)
        first, samples, halo = piece.first("sample"), piece.sizes["sample"], self.halo(data)
        tracks = audio[:, piece.span.start - first : piece.span.stop - first].copy()
        # A channel that nothing bleeds into stays as it is, bit for bit.
        changed = known.coupling.any(axis=(0, 2))
        if not (self.strength and changed.any()):
            return self.label(tracks[:, None])
        for block in parts_of(piece.span, even_part(samples, self.block * rate)):
            start, length = max(block.start - halo, 0), block.stop - block.start
            heard = audio[:, start - first : block.stop + halo - first]
            clean = cancel_bleed(heard, rate, known.coupling, known.floor)
            clean = suppress_bleed(
                clean, rate, known, _EXCESS * max(self.strength, 1) ** 2, self.guests == "remove"
            )
            clean = clean[:, block.start - start :][:, :length]
            raw = tracks[:, block.start - piece.span.start :][:, :length]
            for cut, onward in ((block.start, 1), (block.stop, -1)):
                if 0 < cut < samples:
                    gain = _own_share(audio, cut - first, round(_AROUND * rate), known)
                    _fade_in(clean[:, ::onward], gain * raw[:, ::onward][:, : round(_FADE * rate)])
            clean[_is_silent(raw, round(_FADE * rate))] = 0
            raw[changed] += np.float32(min(self.strength, 1)) * (clean - raw)[changed]
        return self.label(tracks[:, None])


def _own_share(audio: Array, sample: int, reach: int, known: Calibration) -> Array:
    """(channel, 1): roughly the share of the sound around a sample that is not bleed.

    Both blocks at a cut find the same, and fade to the input times this, so that they join without a click.
    """
    power = np.var(audio[:, sample - reach : sample + reach], axis=1)
    bleed = 10 ** (known.bleed / 10) @ power
    return np.asarray(np.clip(1 - 3 * bleed / (power + TINY), 0, 1)[:, None])


def _is_silent(audio: Array, cell: int) -> Array:
    """(channel, sample): whether it lies in `cell` samples of digital silence, which must stay so."""
    sounds = np.logical_or.reduceat(audio != 0, np.arange(0, audio.shape[1], cell), axis=1)
    return np.repeat(~sounds, cell, axis=1)[:, : audio.shape[1]]


def _fade_in(new: Array, old: Array) -> None:
    """From `old` (channel, sample) to `new`, over the length of `old`, in place."""
    samples = old.shape[1]
    new[:, :samples] = old + np.arange(samples, dtype=np.float32) / samples * (new[:, :samples] - old)
