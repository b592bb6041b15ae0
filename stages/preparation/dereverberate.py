"""Removing late reverberation, from audio to audio."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Piece, Stage
from unbraid.pipeline.stage import Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.preparation.kernels.prediction import late_reverberation
from unbraid.stages.transform.kernels.fourier import Framing, istft, stft
from unbraid.stages.transform.stft import FrameSeconds, Overlap, sample_rate_of
from unbraid.stages.variables import AUDIO

# A frame in seconds, and a filter's length, which is taps times channels. The cost grows with its square.
# A few microphones need a longer filter to undo a room, and shorter frames give it more to learn from.
_FEW_CHANNELS = 3
_FOR_FEW, _FOR_MANY = (0.032, 120), (0.064, 80)
_LONGEST = 1024
_LONGEST_PAST = 0.4
"""Seconds."""
_FEWEST_TAPS = 3
# With fewer frames for each coefficient, a filter learns to cancel the speech itself.
_LEAST_FRAMES = 8
_BLOCK_VALUES = 32_000_000
_SEAM = 0.004
"""Seconds over which the subtraction fades at the ends of a block, so that a new filter makes no click."""


@dataclass(frozen=True, kw_only=True)
class Dereverberate(Stage):
    """Dereverberation by weighted prediction error (WPE): subtracts what a frame's past predicts of it.

    frame: seconds, of the stage's own transform. By default 0.064, and 0.032 for up to three channels.
    overlap: the share of a frame that the next one repeats.
    taps: how many past frames predict. By default 80 / channels, or 120 / channels for up to three, and
        fewer where a clip is too short to learn them.
    delay: hops back to the nearest of those. Reflections that arrive sooner are kept.
    iterations: rounds of reweighting.
    block: seconds, at most, for which one filter holds. Very wide recordings get shorter blocks.
    frames: how many of a block's frames the last round learns from, for each coefficient of a filter; more
        in proportion for frames under 0.064 s. Earlier rounds take half. None: every round takes all.
    draft: earlier rounds take only this share of the taps, and of their frames.
    highest: Hz. Nothing is taken out above this, and from a third of it the filters get shorter: a room's
        echoes die away sooner at high frequencies. None treats all frequencies alike.
    isolation: dB. A channel whose sound is so much fainter at all the others, as with a headset or a call, is
        left as it is: it holds less echo than the filter's own error. None leaves none alone.
    """

    name: str = "dereverb"
    frame: FrameSeconds | None = None
    overlap: Overlap = 0.75
    taps: Annotated[int | None, Between(1, 256)] = None
    delay: Annotated[int, Between(1, 64)] = 2
    iterations: Annotated[int, Between(1, 100)] = 3
    block: Annotated[float, Between(2, 3600)] = 60.0
    frames: Annotated[int | None, Between(2 * _LEAST_FRAMES)] = 20
    draft: Annotated[float, Between(0.1, 1)] = 1.0
    highest: Annotated[float, Between(1000)] | None = None
    isolation: Annotated[float, Between(0)] | None = None

    requires = (AUDIO,)
    provides = (AUDIO,)
    split = "sample"

    def check(self, outline: xr.Dataset) -> None:
        channels = outline.sizes["channel"]
        if self.taps and self.taps * channels > _LONGEST:
            raise InputError(
                f"{self.name}.taps times the number of channels is limited to {_LONGEST}: "
                f"with {channels} channels, give {_LONGEST // channels} at most."
            )

    def grain(self, outline: xr.Dataset) -> int:
        return self._block_length(outline, outline.sizes["sample"])

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        samples, framing = outline.sizes["sample"], self._framing(outline)
        blocks = self._blocks(outline, samples, span)
        first, last = (
            framing.samples_under(self._frames(outline, block)) for block in (blocks[0], blocks[-1])
        )
        return {"sample": slice(max(first.start, 0), min(last.stop, samples))}

    def scratch(self, outline: xr.Dataset) -> int:
        """One block's spectrum, and two copies of its samples."""
        return int(outline.sizes["channel"] * self.grain(outline) * (4 / (1 - self.overlap) + 8))

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, first, samples = AUDIO.array(data), piece.first("sample"), piece.sizes["sample"]
        blocks = self._blocks(data, samples, piece.span)
        result = audio[:, blocks[0].start - first : blocks[-1].stop - first].copy()
        seam = round(_SEAM * sample_rate_of(data))
        fade = np.linspace(0, 1, seam, dtype=np.float32)
        for block in blocks:
            late = self._late(data, audio, first, block, samples)
            if block.start:
                late[:, :seam] *= fade
            if block.stop < samples:
                late[:, -seam:] *= fade[::-1]
            result[:, block.start - blocks[0].start : block.stop - blocks[0].start] -= late
        return self.label(result[:, piece.span.start - blocks[0].start : piece.span.stop - blocks[0].start])

    def _late(self, data: xr.Dataset, audio: Array, first: int, block: slice, samples: int) -> Array:
        """The reverberation (channel, sample) in a block. `audio` starts at sample `first` of `samples`."""
        framing, frames = self._framing(data), self._frames(data, block)
        own = framing.frames_over(block).start - frames.start
        covered = framing.samples_under(frames)
        start = max(covered.start, 0)
        audio = audio[:, start - first : min(covered.stop, samples) - first]
        still = _still_hops(audio, start - covered.start, covered.stop - covered.start, framing.hop)
        # A frame that reaches into silence would teach the filter that sound stops dead.
        hops = len(still.T) - (frames.stop - frames.start) + 1
        spoiled = np.convolve(still.all(axis=0), np.ones(hops), "valid") > 0
        usable = own + np.flatnonzero(~spoiled[own:])
        taps = self.taps or min(self._most_taps(data), len(usable) // (_LEAST_FRAMES * len(audio)))
        if not taps or len(usable) <= taps * len(audio):
            return np.zeros((len(audio), block.stop - block.start), np.float32)
        lengths = np.trim_zeros(np.ceil(taps * self._shares(data)).astype(int))
        spectrum = stft(audio, start, framing, frames, bins=len(lengths))
        for length in np.unique(lengths).tolist():
            rounds = self._rounds(data, usable, taps * len(audio), length / taps)
            for f in np.flatnonzero(lengths == length):
                early = math.ceil(self.draft * length)
                spectrum[f] = late_reverberation(spectrum[f], length, self.delay, rounds, early)
        late = istft(spectrum, frames.start, framing, block)
        inside = slice(block.start - covered.start, block.stop - covered.start)
        for channel in np.flatnonzero(still.any(axis=1)):
            late[channel, np.repeat(still[channel], framing.hop)[inside]] = 0
        if self.isolation is not None and len(audio) > 1:
            late[_isolation(audio, framing.length) > self.isolation] = 0
        return late

    def _shares(self, data: xr.Dataset) -> Array:
        """For each bin, the share of the taps that it gets."""
        hertz = np.fft.rfftfreq(self._framing(data).length, 1 / sample_rate_of(data))
        return np.asarray(np.clip(1.5 * (1 - hertz / (self.highest or np.inf)), 0, 1))

    def _rounds(self, data: xr.Dataset, usable: Array, coefficients: int, share: float) -> list[Array]:
        """The frames for each iteration, for a filter with that `share` of the `coefficients`.

        Neighbouring frames overlap and say much the same, so they are spread out.
        """
        if self.frames is None:
            return [usable] * self.iterations

        def spread(most: int) -> Array:
            return usable[np.linspace(0, len(usable) - 1, min(most, len(usable))).astype(np.int64)]

        frame, length = _FOR_MANY
        shorter = max(frame * sample_rate_of(data) / self._framing(data).length, 1)
        most = round(self.frames * max(coefficients, length) * shorter * share)
        return [spread(int(self.draft * most / 2))] * (self.iterations - 1) + [spread(most)]

    def _framing(self, data: xr.Dataset) -> Framing:
        return Framing.nearest(self.frame or _usual(data)[0], self.overlap, sample_rate_of(data))

    def _most_taps(self, data: xr.Dataset) -> int:
        by_time = round(_LONGEST_PAST * sample_rate_of(data) / self._framing(data).hop)
        return self.taps or max(min(round(_usual(data)[1] / data.sizes["channel"]), by_time), _FEWEST_TAPS)

    def _frames(self, data: xr.Dataset, block: slice) -> slice:
        """The frames over a block, with their past."""
        own = self._framing(data).frames_over(block)
        return slice(max(own.start - self.delay - self._most_taps(data) + 1, 0), own.stop)

    def _block_length(self, data: xr.Dataset, samples: int) -> int:
        """All blocks are about as long, so that the last has enough to learn from."""
        rate = sample_rate_of(data)
        longest = min(self.block * rate, max(_BLOCK_VALUES / data.sizes["channel"], 15 * rate))
        return math.ceil(samples / math.ceil(samples / longest))

    def _blocks(self, data: xr.Dataset, samples: int, span: slice) -> list[slice]:
        length = self._block_length(data, samples)
        starts = range(span.start // length * length, span.stop, length)
        return [slice(start, min(start + length, samples)) for start in starts]


def _usual(data: xr.Dataset) -> tuple[float, int]:
    return _FOR_FEW if data.sizes["channel"] <= _FEW_CHANNELS else _FOR_MANY


def _isolation(audio: Array, frame: int) -> Array:
    """(channel,) in dB: how far all others are under their loud level while this one is at its own."""
    frames = audio[:, : audio.shape[1] // frame * frame].reshape(len(audio), -1, frame)
    if not frames.size:
        return np.zeros(len(audio))
    power = np.vecdot(frames, frames).astype(np.float64)
    loud = np.quantile(power, 0.95, axis=1, keepdims=True)
    relative = power / (loud + 1e-60)
    others = (np.delete(relative[:, own], m, axis=0).max(axis=0) for m, own in enumerate(power >= loud))
    return np.array([-10 * np.log10(np.median(each) + 1e-12) for each in others])


def _still_hops(audio: Array, start: int, samples: int, hop: int) -> Array:
    """(channel, hop): where a channel is constant, in `samples` of which `audio` fills those from `start`."""
    still = np.ones((len(audio), math.ceil(samples / hop)), bool)
    edges = np.maximum(np.arange(start // hop * hop - start, audio.shape[1], hop), 0)
    still[:, start // hop : start // hop + len(edges)] = np.maximum.reduceat(
        audio, edges, axis=1
    ) == np.minimum.reduceat(audio, edges, axis=1)
    return still
