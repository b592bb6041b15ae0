"""A steady background as one more source."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Piece, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array, labelled
from unbraid.stages.filtering.kernels.steady_noise import (
    LENIENT,
    STRICT,
    find_pauses,
    framing_for,
    measure_noise,
    remove_noise,
)
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.transform.floor import is_noisy, window_energy
from unbraid.stages.transform.kernels.fourier import Framing, stft
from unbraid.stages.transform.sampling import spread_frames
from unbraid.stages.transform.stft import FrameSeconds, sample_rate_of, spectral_axes
from unbraid.stages.variables import (
    AUDIO,
    BACKGROUND,
    FLOOR,
    IMAGES,
    NOISE_COVARIANCE,
    NOISINESS,
    QUIET_LEVEL,
)

_RUN_SECONDS = 2
_SECONDS = 32.0
_BLOCK_FRAMES = 256
# Short frames fit into the gaps between syllables.
_FLOOR_FRAME = 0.032
_JUDGED = (125.0, 4000.0)  # Hz

_NOISY = 0.03


@dataclass(frozen=True, kw_only=True)
class MeasureFloor(Stage):
    """Estimates the noise floor by minimum statistics, and its covariance if it is worth modelling."""

    name: str = "floor"

    requires = (AUDIO,)
    provides = (FLOOR, QUIET_LEVEL, NOISINESS)
    footprint = 8.0

    def axes(self, outline: xr.Dataset) -> Axes:
        frequency = labelled(("floor_frequency",), self._hertz(outline), {"units": "Hz"})
        return {"floor_frequency": frequency, "other_channel": outline.sizes["channel"]}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return _runs(outline, _SECONDS)

    def compute(self, data: xr.Dataset) -> Outputs:
        framing, hertz = _half_overlapping(_FLOOR_FRAME, data), self._hertz(data)
        spectrum = _unpadded_spectrum(data, framing)
        power = mean_power(spectrum)
        pauses = find_pauses(power, LENIENT)
        shares = pauses.steady * pauses.level / np.maximum(power.mean(axis=1, dtype=np.float64), 1e-300)
        noisiness = np.minimum(shares, 1)[
            (hertz >= min(_JUDGED[0], hertz[-1])) & (hertz <= _JUDGED[1])
        ].mean()
        floor = np.zeros((len(hertz), len(spectrum[0]), len(spectrum[0])), np.complex64)
        if noisiness > _NOISY:
            floor = measure_noise(spectrum, pauses)
        scale = np.float32(1 / window_energy(framing))
        return self.label(
            floor * scale, pauses.level.astype(np.float32) * scale, np.asarray(noisiness, np.float32)
        )

    def _hertz(self, data: xr.Dataset) -> Array:
        return np.fft.rfftfreq(_half_overlapping(_FLOOR_FRAME, data).length, 1 / sample_rate_of(data))


@dataclass(frozen=True, kw_only=True)
class MeasureNoise(Stage):
    """Spatial covariance of the steady noise, from the quietest frames of each band (minimum statistics).

    frame: seconds.
    seconds: how much of a longer recording to look at, in short runs from all over it.
    """

    name: str = "background"
    frame: FrameSeconds = 0.064
    seconds: Annotated[float, Between(_RUN_SECONDS, 3600)] = _SECONDS

    requires = (AUDIO,)
    provides = (NOISE_COVARIANCE,)
    footprint = 8.0

    def axes(self, outline: xr.Dataset) -> Axes:
        framing = _half_overlapping(self.frame, outline)
        frequency = spectral_axes(framing, 1, sample_rate_of(outline))["frequency"]
        return {"frequency": frequency, "other_channel": outline.sizes["channel"]}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return _runs(outline, self.seconds)

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum = _unpadded_spectrum(data, _half_overlapping(self.frame, data))
        pauses = find_pauses(mean_power(spectrum), STRICT)
        return self.label(measure_noise(spectrum, pauses))


@dataclass(frozen=True, kw_only=True)
class SeparateNoise(Stage):
    """Noise reduction of the images by a multichannel Wiener filter. `noise` is the rest of the audio.

    floor: the least gain. Lower removes more noise, and leaves more of a warble behind.
    informed: if `floor` found noise to model, `refilter` has left it out already. It is not filtered again.
    """

    name: str = "noise"
    floor: Annotated[float, Between(0, 1)] = 0.05
    informed: bool = False

    provides = (IMAGES, BACKGROUND)
    split = "sample"
    footprint = 2.0

    @property
    def requires(self) -> tuple[Variable, ...]:
        return (AUDIO, IMAGES, NOISE_COVARIANCE, *((FLOOR,) if self.informed else ()))

    def grain(self, outline: xr.Dataset) -> int:
        return _BLOCK_FRAMES * _framing(outline).hop

    def halo(self, outline: xr.Dataset) -> int:
        return 2 * _framing(outline).length

    def scratch(self, outline: xr.Dataset) -> int:
        return 80 * outline.sizes["channel"] * min(self.grain(outline), outline.sizes["sample"])

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, images, noise = (variable.array(data) for variable in self.requires[:3])
        first, length = piece.first("sample"), self.grain(data)
        inner = np.s_[..., piece.span.start - first : piece.span.stop - first]
        if is_noisy(data):
            cleaned = images[inner] + np.float32(self.floor / len(images)) * (
                audio[inner] - sum(images[inner])
            )
        else:
            # The blocks are the same however the pieces were cut, since each finds its own directions.
            blocks = [
                remove_noise(
                    audio, images, first, slice(n, min(n + length, piece.span.stop)), noise, self.floor
                )
                for n in range(piece.span.start, piece.span.stop, length)
            ]
            cleaned = np.concatenate(blocks, axis=2)
        return self.label(cleaned, audio[inner] - sum(cleaned))


def _framing(data: xr.Dataset) -> Framing:
    return framing_for(data.sizes["frequency"])


def _half_overlapping(seconds: float, data: xr.Dataset) -> Framing:
    return Framing.nearest(seconds, 0.5, sample_rate_of(data), "sine")


def _runs(outline: xr.Dataset, seconds: float) -> Window:
    most, run = (round(each * sample_rate_of(outline)) for each in (seconds, _RUN_SECONDS))
    return {"sample": spread_frames(outline.sizes["sample"], most, run)}


def _unpadded_spectrum(data: xr.Dataset, framing: Framing) -> Array:
    return stft(AUDIO.array(data), 0, framing, slice(1, max(data.sizes["sample"] // framing.hop, 2)))
