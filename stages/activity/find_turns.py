"""Who speaks when, before anything is separated."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.activity.kernels.turns import (
    extend_activity,
    factor_likeness,
    persistence,
    segment_likeness,
    sharpened,
    smooth_over_time,
)
from unbraid.stages.transform.sampling import bins_up_to, spread_frames
from unbraid.stages.transform.stft import frame_numbers, frames_in, framing_of
from unbraid.stages.variables import SPECTRUM, TURN_TAKING, TURNS, WEIGHT, WHITENING, SourceCount

TURN_REACH = 0.224
"""Seconds to each side of a frame over which its talker is judged."""
SPEECH_BAND = (100.0, 4000.0)
"""Hz"""

# Among talkers who all speak at once, who is loudest changes with each syllable and is forgotten after this
# many seconds. Correlations over that lag, between these two, count as more and more turn-taking.
_SYLLABLE = 0.384
_PERSISTENCE = (0.15, 0.4)

_MOST_LANDMARKS = 512
# Seconds. Two must fit into one run of an excerpt, or nothing would show how long a turn lasts.
_SEGMENT = (0.064, 0.512)
_LEAST_BINS = 32
_MOST_VALUES = 6_000_000


@dataclass(frozen=True, kw_only=True)
class FindTurns(Stage):
    """Rough speaker activity before separation, from the frames' spatial similarity in the speech band.

    Where talkers take turns, this finds even one who says little, whom bin-wise clustering would give up in
    order to split a talkative one. Where all talk at once, the turns come out equal and guide nothing.

    sources: the number of groups.
    """

    name: str = "turns"
    sources: SourceCount

    version = 2
    requires = (SPECTRUM, WHITENING, WEIGHT)
    provides = (TURNS.unaligned, TURN_TAKING)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"component": self.sources}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return speech_band(outline)

    def compute(self, data: xr.Dataset) -> Outputs:
        numbers = frame_numbers(data)
        activity, length = segment_activity(data, self.sources)
        activity = np.repeat(activity, length, axis=1)[:, : len(numbers)]
        held = persistence(activity, numbers, max(frames_in(data, _SYLLABLE), length))
        turn_taking = np.interp(held, _PERSISTENCE, (0, 1))
        smooth = smooth_over_time(activity, numbers, frames_in(data, TURN_REACH))
        return self.label(sharpened(smooth**2 + 1e-3, float(turn_taking)), np.asarray(turn_taking))


def speech_band(outline: xr.Dataset) -> Window:
    """The bins where speech is strong, thinned out if they would hold too much."""
    low, high = (bins_up_to(outline, edge) for edge in SPEECH_BAND)
    low = min(low, high - 1)
    values = (high - low) * outline.sizes["time"] * outline.sizes["channel"]
    step = min(-(-values // _MOST_VALUES), (high - low) // _LEAST_BINS)
    return {"frequency": np.arange(low, high, step) if step > 1 else slice(low, high)}


def segment_activity(data: xr.Dataset, classes: int) -> tuple[Array, int]:
    """Each class's activity (class, segment), and the length of a segment in frames."""
    numbers, framing = frame_numbers(data), framing_of(data)
    shortest, longest = (max(frames_in(data, seconds), 1) for seconds in _SEGMENT)
    length = min(max(-(-len(numbers) // _MOST_LANDMARKS), shortest), longest)
    starts = numbers[::length]
    landmarks = spread_frames(len(starts), _MOST_LANDMARKS)
    likeness = segment_likeness(
        SPECTRUM.array(data), WHITENING.array(data), WEIGHT.array(data), length, landmarks
    )
    apart = np.abs(starts[:, None] - starts[landmarks]) >= max(framing.length // framing.hop, length + 1)
    activity = factor_likeness(likeness[landmarks], apart[landmarks], classes)
    return activity if len(starts) <= _MOST_LANDMARKS else extend_activity(activity, likeness, apart), length
