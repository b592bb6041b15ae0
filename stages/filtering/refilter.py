"""Improving separated signals at another frame length."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Piece, Stage, Variable
from unbraid.pipeline.stage import Outputs
from unbraid.pipeline.variable import Array
from unbraid.stages.filtering.kernels.refiltering import refilter, with_noise_shared
from unbraid.stages.transform.floor import floor_at, is_noisy
from unbraid.stages.transform.kernels.fourier import Framing
from unbraid.stages.transform.stft import FrameSeconds, Overlap, sample_rate_of
from unbraid.stages.variables import AUDIO, FLOOR, IMAGES

# Seconds over which the change to the images fades at a cut, so that segments join without a click.
_FADE = 0.01
# Time grows with the cube of the channels, and beyond this many, context adds little.
_MOST_CHANNELS = 8


@dataclass(frozen=True, kw_only=True)
class Refilter(Stage):
    """A second multichannel Wiener filter, from a full-rank model fitted to the images in other frames.

    Long frames hold more of the room's response, but too few of them are pure enough to cluster. Once the
    sources are roughly apart, that no longer matters.

    frame: seconds.
    overlap: the share of a frame that the next one repeats.
    iterations: of EM.
    context: earlier frames to model together with each one, as further channels, up to 8 channels in all.
        They show how a source's phase moves on and what its echoes repeat.
    blend: the share of the new images in the result; the rest is the old ones.
    segment: seconds. A longer recording is cut into equal parts, each with a model of its own.
    informed: model the noise that `floor` measured as one more source. Each image then gets a fixed share of
        it, which harms speech less than shares that follow the speech.
    denoise: leave that noise out of the images.
    """

    name: str = "refilter"
    frame: FrameSeconds = 0.256
    overlap: Overlap = 0.5
    iterations: Annotated[int, Between(1, 100_000)] = 3
    context: Annotated[int, Between(0, 3)] = 0
    blend: Annotated[float, Between(0, 1)] = 1.0
    segment: Annotated[float, Between(1)] = 20.0
    informed: bool = False
    denoise: bool = False

    provides = (IMAGES,)
    split = "sample"
    footprint = 1.5

    @property
    def requires(self) -> tuple[Variable, ...]:
        return (AUDIO, IMAGES, FLOOR) if self.informed else (AUDIO, IMAGES)

    def grain(self, outline: xr.Dataset) -> int:
        return self._segment_length(outline.sizes["sample"], sample_rate_of(outline))

    def halo(self, outline: xr.Dataset) -> int:
        return self._framing(outline).length

    def scratch(self, outline: xr.Dataset) -> int:
        sources, channels = (
            outline.sizes["source"] + self.informed,
            outline.sizes["channel"] * (1 + self._context(outline)),
        )
        points = (self.grain(outline) + 4 * self.halo(outline)) / (1 - self.overlap) / 2
        return int(points * (14 * sources * channels + 16 * channels + 24 * sources))

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, images, rate = AUDIO.array(data), IMAGES.array(data), sample_rate_of(data)
        framing, first, samples = self._framing(data), piece.first("sample"), piece.sizes["sample"]
        length = self._segment_length(samples, rate)
        hertz = np.fft.rfftfreq(framing.length, 1 / rate)
        noise = floor_at(data, framing, hertz) if is_noisy(data) else None
        parts = []
        for start in range(piece.span.start, piece.span.stop, length):
            stop = min(start + length, samples)
            low, high = max(start - framing.length, 0) - first, stop + framing.length - first
            new = refilter(
                audio[:, low:high],
                images[..., low:high],
                framing,
                self.iterations,
                self._context(data),
                noise,
            )
            if noise is not None:
                new = new[:-1] if self.denoise else with_noise_shared(new)
            new = new[..., start - first - low : stop - first - low]
            old = images[..., start - first : stop - first]
            if self.blend < 1:
                new = old + np.float32(self.blend) * (new - old)
            for cut, onward in ((start, 1), (stop, -1)):
                if 0 < cut < samples:
                    gain = _speech_share(data, cut - first) if noise is not None and self.denoise else 1
                    _fade_in(new[..., ::onward], old[..., ::onward], gain, round(_FADE * rate))
            parts.append(new)
        return self.label(np.concatenate(parts, axis=2))

    def _framing(self, data: xr.Dataset) -> Framing:
        # Hann frames need more overlap than sine frames to count all samples alike.
        taper = "hann" if self.overlap > 0.6 else "sine"
        return Framing.nearest(self.frame, self.overlap, sample_rate_of(data), taper)

    def _context(self, data: xr.Dataset) -> int:
        return max(min(self.context, _MOST_CHANNELS // data.sizes["channel"] - 1), 0)

    def _segment_length(self, samples: int, sample_rate: float) -> int:
        return math.ceil(samples / math.ceil(samples / (self.segment * sample_rate)))


def _fade_in(new: Array, old: Array, gain: float, samples: int) -> None:
    ramp = (np.arange(samples, dtype=np.float32) / samples)[: new.shape[2]]
    start = np.float32(gain) * old[..., :samples]
    new[..., :samples] = start + ramp * (new[..., :samples] - start)


def _speech_share(data: xr.Dataset, sample: int) -> float:
    """The share of the power around a sample that is not noise. Both sides of a cut find the same."""
    reach = min(round(_FADE * sample_rate_of(data)), sample)
    power = float(np.mean(AUDIO.array(data)[:, sample - reach : sample + reach].astype(np.float64) ** 2))
    noise = float(np.einsum("fmm->fm", FLOOR.array(data)).real.mean(dtype=np.float64))
    return max(power - noise, 0) / max(power, 1e-300)
