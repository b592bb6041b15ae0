"""For stages that transform the audio themselves, window by window, so that no long spectrum is ever held."""

import math

import numpy as np
import xarray as xr

from unbraid.pipeline import InputError
from unbraid.pipeline.variable import Array, labelled
from unbraid.stages.numerics.runs import runs_of
from unbraid.stages.transform.kernels.fourier import Framing, stft
from unbraid.stages.transform.stft import sample_rate_of


def speech_framing(data: xr.Dataset, seconds: float = 0.064) -> Framing:
    """Hann frames that overlap by three quarters. Frame t + 1 is centred on sample t * hop."""
    return Framing.nearest(seconds, 0.75, sample_rate_of(data))


def bins_below(hertz: float, framing: Framing, sample_rate: float) -> int:
    """How many of a frame's bins lie at or below a frequency."""
    return min(int(hertz * framing.length / sample_rate) + 1, framing.bins)


def cell_axis(dim: str, outline: xr.Dataset, step: int) -> dict[str, xr.Variable]:
    """The coordinate of cells of `step` samples: the start of each, in seconds."""
    starts = np.arange(0, outline.sizes["sample"], step) / sample_rate_of(outline)
    return {dim: labelled((dim,), starts, {"units": "s"})}


def cells_over(outline: xr.Dataset, dim: str, samples: slice) -> slice:
    """The cells along `dim` that hold any of `samples`; at least one."""
    seconds = np.array([samples.start, samples.stop]) / sample_rate_of(outline)
    first, last = np.searchsorted(outline.variables[dim].values, seconds, side="right") - 1
    return slice(max(int(first), 0), max(int(last), 0) + 1)


def cells_at(data: xr.Dataset, dim: str, samples: Array) -> Array:
    """The index, among `data`'s cells along `dim`, of the one that holds each of `samples` or is nearest."""
    starts = np.rint(data.variables[dim].values * sample_rate_of(data))
    return np.asarray(np.maximum(np.searchsorted(starts, samples, side="right") - 1, 0))


def spans_of(data: xr.Dataset, dim: str, marked: Array, within: slice) -> list[slice]:
    """The samples of each run of `marked` (cell,) among `data`'s cells along `dim`, cut to those `within`."""
    starts = np.rint(data.variables[dim].values * sample_rate_of(data)).astype(np.int64)
    edges = np.concatenate([[within.start], starts[1:], [within.stop]]).clip(within.start, within.stop)
    return [slice(start, stop) for start, stop in edges[runs_of(marked)].tolist() if start < stop]


def shifted(span: slice, origin: int) -> slice:
    """`span`, counted from `origin`."""
    return slice(span.start - origin, span.stop - origin)


def clipped(samples: slice, outline: xr.Dataset) -> slice:
    """The part of `samples` that the recording has."""
    return slice(max(samples.start, 0), min(samples.stop, outline.sizes["sample"]))


def even_part(length: int, most: float, multiple: int = 1) -> int:
    """The length of the fewest equal parts of about `most` or less, so that the last is not a scrap."""
    return math.ceil(length / math.ceil(length / most) / multiple) * multiple


def parts_of(span: slice, length: int) -> list[slice]:
    """`span` cut every `length`."""
    return [slice(start, min(start + length, span.stop)) for start in range(span.start, span.stop, length)]


def low_spectrum(audio: Array, first_sample: int, framing: Framing, frames: slice, bins: slice) -> Array:
    """`bins` of `stft`, which at a high rate are a small part of it."""
    return stft(audio, first_sample, framing, frames, bins=bins.stop)[bins]


def check_channels(stage: str, outline: xr.Dataset, reference: int = 0) -> None:
    """Refuse fewer than two channels, and a reference that is not among them."""
    channels = outline.sizes["channel"]
    if channels < 2:
        raise InputError(
            f"Stage {stage} tells talkers apart by their places, which takes two channels or more."
        )
    if reference >= channels:
        raise InputError(
            f"There is no reference channel {reference} for stage {stage}; "
            f"the channels count from 0 to {channels - 1}."
        )
