"""A description of the voice in each stream, which a stage of one's own may replace with any embedding."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Stage
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.pipeline.variable import Array
from unbraid.stages.diarization.kernels.segments import SNIPPET
from unbraid.stages.variables import SEAT_SHARE, STREAM_PITCH, STREAM_SEAT, STREAM_TIMBRE, VOICE, VOICE_WEIGHT

_LOOK = 10.6
"""Voiced frames that make one independent sample of a voice: about a syllable."""
_HIGHEST = 420
"""Hz. A higher pitch is a squeal or an error, and says little about the voice."""
_SCALE = 3.0
"""Of the log pitch and the periodicity, so that a room changes them about as much as it does a cepstrum."""


@dataclass(frozen=True, kw_only=True)
class DescribeVoices(Stage):
    """Speaker embeddings with no trained model: mean cepstra, pitch and periodicity of the voiced frames.

    There is one for each stream and `snippet` of 16 frames.
    """

    name: str = "describe"

    requires = (SEAT_SHARE, STREAM_SEAT, STREAM_PITCH, STREAM_TIMBRE)
    provides = (VOICE, VOICE_WEIGHT)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"snippet": -(-outline.sizes["time"] // SNIPPET), "feature": outline.sizes["coefficient"] + 1}

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(*describe_voices(data))


def describe_voices(data: xr.Dataset) -> tuple[Array, Array]:
    """The descriptions (stream, snippet, feature) and their weights (stream, snippet)."""
    shares, seats, pitch, timbre = (variable.array(data) for variable in DescribeVoices.requires)
    own = np.take_along_axis(shares, seats.astype(np.intp), 0) * (seats >= 0)
    # Frames count less where the seat is faint, and where others talk over it.
    weights = ((pitch > 0) & (pitch < _HIGHEST)) * np.minimum(5 * own, 1) * own / (shares.sum(axis=0) + 1e-9)
    features = np.concatenate([timbre, np.log(np.maximum(pitch, 1))[:, None]], axis=1)
    features[:, -2:] *= _SCALE
    features *= weights[:, None]
    starts = np.arange(0, pitch.shape[1], SNIPPET)
    totals = np.add.reduceat(weights, starts, axis=1)
    means = np.add.reduceat(features, starts, axis=2) / (totals[:, None] + np.float32(1e-9))
    return means.swapaxes(1, 2), totals / np.float32(_LOOK)
