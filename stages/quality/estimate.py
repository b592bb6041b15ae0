"""An estimate of a separation's SDR that needs no references, and the likely causes where it is low."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.quality.symptoms import RUN, Symptoms, frame_length, measure
from unbraid.stages.transform import spread_frames

DOUBTFUL = 7.0
"""dB. The estimate is about 2 dB off, so a result under this may well be poor, that is under 4 dB."""

# A constant, then one for each of `features`: from benchmarks/quality_indicator.py --fit.
_WEIGHTS = np.array([-4.12, -0.6, 0.62, 0.11, -0.19, -0.07, 5.76])
# Clocks that differ make a still talker seem to move, so the outputs look distinct though they are not.
_OUT_OF_STEP = 0.4
# Outputs with swapped bands each look clean and distinct, so the weights would overrate them. Above this
# `swap_gain`, the estimate is at most this many dB.
_SWAP_GAIN, _SWAPPED_SDR = 0.05, 3.0
_FEWEST_FRAMES, _MOST_FRAMES = 128, 512
"""A third of a recording's frames are looked at, within these limits."""

# The values, in dB, from which each symptom is named as a cause.
_NOISY, _SLOW_DECAY, _SAME_DIRECTION, _STRAY, _FAINT = -12.0, 15.0, -9.0, -10.0, -13.0


class Cause(enum.Enum):
    """What may have spoiled a separation."""

    CLOCKS = enum.auto()
    NOISE = enum.auto()
    ECHOES = enum.auto()
    SWAPPED_BANDS = enum.auto()
    EMPTY_OUTPUT = enum.auto()
    SPLIT_TALKER = enum.auto()
    MERGED_TALKERS = enum.auto()


class Estimate(NamedTuple):
    """How good a separation seems to be."""

    sdr: float
    """Image SDR in dB, averaged over the sources."""
    causes: tuple[Cause, ...]
    """Empty unless `sdr` is under DOUBTFUL."""
    heard: int
    """How many of the outputs are not nearly empty."""


def sampled(samples: int, sample_rate: int) -> Array:
    """The rising indices of the samples that the estimate needs: a bounded number, in runs."""
    length = min(frame_length(sample_rate), samples)
    frames = samples // length
    count = int(np.clip(frames // 3, _FEWEST_FRAMES, _MOST_FRAMES))
    chosen = np.arange(frames)[spread_frames(frames, count, RUN)]
    return np.asarray((chosen[:, None] * length + np.arange(length)).ravel())


def estimate_quality(
    images: Array, mixture: Array, sample_rate: int, *, noise: Array | None = None, out_of_step: bool = False
) -> Estimate | None:
    """Judge a separation by its `sampled` samples. None if it is silent, or too short to judge.

    images: (source, channel, sample), with one channel or all. mixture: the input (channel, sample).
    noise: the noise output (channel, sample), if there is one.
    out_of_step: whether the clocks of several devices were found to differ, and left so.
    """
    symptoms = measure(images, mixture, noise, sample_rate)
    if symptoms is None:
        return None
    sdr = round(_sdr(symptoms, out_of_step), 2)
    causes = tuple(_causes(symptoms, out_of_step)) if sdr < DOUBTFUL else ()
    return Estimate(sdr, causes, int(np.count_nonzero(symptoms.level >= _FAINT)))


def features(symptoms: Symptoms) -> Array:
    """The means over the sources of what the estimate weighs, each cut off where it stops mattering."""
    each = [
        np.maximum(symptoms.overlap, -20),
        np.maximum(symptoms.level, -10),
        symptoms.apart,
        np.maximum(symptoms.stray, -17),
        np.maximum(symptoms.noise, -20),
        symptoms.unity,
    ]
    return np.asarray(np.mean(each, axis=1, where=_judged(symptoms)))


def _sdr(symptoms: Symptoms, out_of_step: bool) -> float:
    if len(symptoms.level) == 1:  # A lone output is the input, so its error is the noise and other talkers.
        noise, stray = 10 ** (symptoms.noise[0] / 10), 10 ** (symptoms.stray[0] / 10)
        return float(-10 * np.log10(1.4 * noise + 4 * stray))
    sdr = max(float(_WEIGHTS @ [1, *features(symptoms)]), 0)
    if _has_swapped_bands(symptoms):
        sdr = min(sdr, _SWAPPED_SDR)
    return _OUT_OF_STEP * sdr if out_of_step else sdr


def _has_swapped_bands(symptoms: Symptoms) -> bool:
    audible = np.flatnonzero(_judged(symptoms) & (symptoms.level > _FAINT))
    return bool(symptoms.swap_gain[np.ix_(audible, audible)].max(initial=0) > _SWAP_GAIN)


def _judged(symptoms: Symptoms) -> Array:
    """(source,) bool. A thin sample of a long recording may miss a talker, who is then left out."""
    is_thin = symptoms.frames >= _MOST_FRAMES and symptoms.leads.any()
    return symptoms.leads if is_thin else np.ones_like(symptoms.leads)


def _causes(symptoms: Symptoms, out_of_step: bool) -> Iterator[Cause]:
    has_echoes = symptoms.decay < _SLOW_DECAY
    if out_of_step:
        yield Cause.CLOCKS
    if symptoms.noise[symptoms.level > _FAINT].max() > _NOISY:
        yield Cause.NOISE
    if has_echoes:
        yield Cause.ECHOES
    if _has_swapped_bands(symptoms):
        yield Cause.SWAPPED_BANDS
    if out_of_step:
        return  # The directions, by which a wrong count shows, cannot be trusted.
    if symptoms.level.min() < _FAINT and symptoms.frames < _MOST_FRAMES:
        yield Cause.EMPTY_OUTPUT
    elif symptoms.apart[_judged(symptoms)].min() < _SAME_DIRECTION:
        yield Cause.SPLIT_TALKER
    elif has_echoes and len(symptoms.level) > 1:
        return  # Echoes come from all directions, as a second talker would.
    elif symptoms.stray[symptoms.level > -3].max() > _STRAY:
        yield Cause.MERGED_TALKERS
