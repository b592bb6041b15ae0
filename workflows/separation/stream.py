"""The `online` method, block by block."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from unbraid import stages
from unbraid.pipeline import InputError, Stage
from unbraid.pipeline.execution import Executor, make_budget
from unbraid.pipeline.planning import Axis, Layout, make_plan
from unbraid.pipeline.variable import Array
from unbraid.stages.localisation import Line
from unbraid.stages.variables import AUDIO
from unbraid.workflows.io.audio.recording import CHANNELS, SAMPLE_RATES
from unbraid.workflows.io.geometry import geometry_warnings
from unbraid.workflows.methods.assembly import assemble
from unbraid.workflows.methods.found import Found
from unbraid.workflows.methods.kinds import LIMITS
from unbraid.workflows.methods.recipe import Recipe

Kind = TypeVar("Kind", bound=Stage)

# Frames in one step, so that the working memory does not grow with the block.
_BATCH = 32
# Far above any audio, and low enough that no sum over a frame overflows float32.
_LOUDEST = 1e25


class Stream:
    """Separates audio as it arrives, in constant memory, with the `online` method.

    sources: how many there are; at most `channels`.
    channels, sample_rate: of the input; the rate in Hz.
    spacing: metres between neighbouring microphones in a line.
    microphones: or their positions: rows of x, y, z in metres, as an array or a CSV or JSON file.
    settings: parameters of the method to change, as in `{"demix.shrinkage": 0}`.
    images: return each source as heard at every microphone. If false, at the first only, which is faster.

    The results of `process` and then `flush`, end to end, are as long as the input and in step with it. They
    do not depend on the sizes of the blocks, and equal those of `separate` but for the order of the sources.
    """

    def __init__(
        self,
        *,
        sources: int,
        channels: int,
        sample_rate: float,
        spacing: float | None = None,
        microphones: Any = None,
        settings: Mapping[str, Any] | None = None,
        images: bool = True,
    ) -> None:
        _check_range("number of channels", channels, numbers.Integral, CHANNELS[0], LIMITS["images"].channels)
        _check_range("sample rate in Hz", sample_rate, numbers.Real, *SAMPLE_RATES)
        recipe = Recipe.of(
            method="online", settings=settings, spacing=spacing, microphones=microphones, is_prepared=True
        )
        method = assemble(recipe, sources, Found(recipe.positions(channels))).stages
        for warning in geometry_warnings(recipe.positions(channels)):
            warnings.warn(warning, stacklevel=2)
        attrs = {"sample_rate": sample_rate}
        second = Layout((AUDIO,), {"channel": Axis(channels), "sample": Axis(round(sample_rate))}, attrs)
        make_plan(method, second, make_budget(Executor(), None, stored=False))  # Every stage's checks.

        self._framing = _one(stages.STFT, method).framing(xr.Dataset(attrs=attrs))
        self._instant = _one(stages.InstantDelays, method)
        self._track = _one(stages.TrackDelays, method)
        self._demix = _one(stages.DemixDelays, method)
        self._line = Line.of(self._track.microphones, self._track.name)
        self._analysis, self._synthesis = self._framing.analysis_window(), self._framing.synthesis_window()
        self._rate, self._channels, self._shape = sample_rate, channels, (sources, channels if images else 1)
        self._restart()
        self.flush()  # Loads the kernels now, so that the first block is not late.

    @property
    def latency(self) -> int:
        """The most samples by which the output lags the input: one frame, less one."""
        return self._framing.length - 1

    @property
    def direction_deg(self) -> Array:
        """Each source's present direction, from the axis from the first microphone to the second."""
        return self._line.degrees(self._tracker.delays)

    def process(self, block: ArrayLike) -> Array:
        """Take `block` (channel, sample), of any length, and return what is ready (source, channel, sample).

        A block that is refused with `InputError` leaves the stream as it was.
        """
        samples = self._checked(block)
        self._owed += samples.shape[1]
        finished = self._advance(samples)
        self._owed -= finished.shape[-1]
        return finished

    def flush(self) -> Array:
        """End the input: return the samples that are still owed, and start afresh for another."""
        rest = self._advance(np.zeros((self._channels, self._framing.length), np.float32))[..., : self._owed]
        self._restart()
        return rest

    def _restart(self) -> None:
        overlap = self._framing.length - self._framing.hop
        self._tracker = self._track.tracker(self._instant.estimates, self._framing.hop / self._rate)
        self._waiting = np.zeros((self._channels, overlap), np.float32)  # The start of the next frame.
        self._tail = np.zeros((*self._shape, overlap), np.float32)  # Output that later frames will add to.
        self._lead_in = overlap  # Output still to come that lies before the first sample.
        self._owed = 0

    def _checked(self, block: ArrayLike) -> Array:
        samples = np.asarray(block)
        if samples.ndim != 2 or len(samples) != self._channels:
            raise InputError(f"A block must have the shape ({self._channels}, samples), not {samples.shape}.")
        if samples.dtype.kind != "f":
            raise InputError(f"A block must hold floats, with 1 for full scale, not {samples.dtype}.")
        if not float(np.abs(samples).max(initial=0)) <= _LOUDEST:
            raise InputError(f"The audio holds NaN, or values beyond {_LOUDEST:g} times full scale.")
        return samples.astype(np.float32, copy=False)

    def _advance(self, samples: Array) -> Array:
        """The output that `samples` complete."""
        length, hop = self._framing.length, self._framing.hop
        pieces = [self._tail[..., :0]]
        for first in range(0, samples.shape[1], _BATCH * hop):
            audio = np.concatenate([self._waiting, samples[:, first : first + _BATCH * hop]], axis=1)
            starts = range(0, audio.shape[1] - length + 1, hop)
            if starts:
                frames = np.stack([audio[:, start : start + length] for start in starts], axis=1)
                pieces.append(self._overlap_add(self._separate(frames)))
            self._waiting = audio[:, len(starts) * hop :]
        finished = np.concatenate(pieces, axis=-1)
        skipped = min(self._lead_in, finished.shape[-1])
        self._lead_in -= skipped
        return finished[..., skipped:]

    def _separate(self, frames: Array) -> Array:
        """Windowed frames (source, channel, time, sample) of the sources, from (channel, time, sample)."""
        from scipy.fft import irfft, rfft

        step = self._rate / self._framing.length
        spectrum = np.ascontiguousarray(rfft(frames * self._analysis).transpose(2, 0, 1))
        delays, _ = self._tracker.advance(*self._instant.estimate(spectrum, step))
        separated = self._demix.demix(spectrum, step, delays, self._shape[1])
        return np.asarray(irfft(separated.transpose(1, 2, 3, 0), self._framing.length) * self._synthesis)

    def _overlap_add(self, frames: Array) -> Array:
        hop, count = self._framing.hop, frames.shape[2]
        audio = np.concatenate([self._tail, np.zeros((*self._shape, count * hop), np.float32)], axis=-1)
        for t in range(count):
            audio[..., t * hop : t * hop + self._framing.length] += frames[:, :, t]
        self._tail = audio[..., count * hop :]
        return audio[..., : count * hop]


def _one(kind: type[Kind], method: list[Stage]) -> Kind:
    return next(stage for stage in method if isinstance(stage, kind))


def _check_range(name: str, value: Any, kind: type, lowest: int, highest: int) -> None:
    if not (issubclass(type(value), kind) and lowest <= value <= highest):
        raise InputError(f"The {name} must be from {lowest} to {highest}, not {value!r}.")
