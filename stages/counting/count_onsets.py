"""The evidence for counting: where each onset comes from."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.counting.kernels.gains import onset_gains
from unbraid.stages.counting.kernels.onsets import BAND, SIDE, microphone_pairs, onset_delays, weigh_onsets
from unbraid.stages.transform.kernels.fourier import Framing, stft
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.variables import (
    AUDIO,
    ONSET_CORRELATION,
    ONSET_DELAY,
    ONSET_ERROR,
    ONSET_FREQUENCY,
    ONSET_GAIN,
    ONSET_GAIN_STRENGTH,
    ONSET_SHARPNESS,
    ONSET_STRENGTH,
    ONSET_TIME,
)

DELAYS = (ONSET_DELAY, ONSET_ERROR, ONSET_STRENGTH, ONSET_CORRELATION, ONSET_SHARPNESS)
GAINS = (ONSET_GAIN, ONSET_GAIN_STRENGTH, ONSET_FREQUENCY)

# Short frames, so that the frame of an onset holds few echoes.
_FRAME, _OVERLAP = 0.032, 0.75
_PASSAGE = 2.0
"""Seconds."""
_ONSETS = 64
"""Onsets that are kept of each passage: about a quarter of its frames."""
_LONGEST = 3 * 3600.0
"""Seconds. Their onsets fill 160 MB."""


@dataclass(frozen=True, kw_only=True)
class LocateOnsets(Stage):
    """Measures the delays (GCC-PHAT) and level differences between microphones at onsets, for counting.

    seconds: of audio to look at, at most, in passages spread over the whole recording.
    """

    name: str = "count_onsets"
    seconds: Annotated[float, Between(_PASSAGE, _LONGEST)] = _LONGEST

    version = 3
    requires = (AUDIO,)
    provides = (ONSET_TIME, *DELAYS, *GAINS)
    split = "onset"

    def check(self, outline: xr.Dataset) -> None:
        if outline.sizes["channel"] < 2:
            raise InputError(f"Stage {self.name} counts by direction, which takes at least two channels.")

    def axes(self, outline: xr.Dataset) -> Axes:
        starts, _ = self._passages(outline.sizes["sample"], sample_rate_of(outline))
        pairs = len(microphone_pairs(outline.sizes["channel"]))
        return {"onset": _ONSETS * len(starts), "pair": pairs, "lag": 2 * SIDE + 1}

    def grain(self, outline: xr.Dataset) -> int:
        return _ONSETS

    def scratch(self, outline: xr.Dataset) -> int:
        return round(64 * _PASSAGE * sample_rate_of(outline) * outline.sizes["channel"])

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        starts, length = self._passages(outline.sizes["sample"], sample_rate_of(outline))
        starts = starts[span.start // _ONSETS : -(-span.stop // _ONSETS)]
        if starts[-1] - starts[0] == length * (len(starts) - 1):
            return {"sample": slice(int(starts[0]), int(starts[-1]) + length)}
        return {"sample": (starts[:, None] + np.arange(length)).ravel()}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        rate, audio = sample_rate_of(data), AUDIO.array(data)
        starts, length = self._passages(piece.sizes["sample"], rate)
        found = [
            _locate(audio[:, number * length : (number + 1) * length], start, rate)
            for number, start in enumerate(starts[piece.span.start // _ONSETS : piece.span.stop // _ONSETS])
        ]
        return self.label(*(np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)))

    def _passages(self, samples: int, rate: float) -> tuple[Array, int]:
        """The first sample of each, and their length."""
        longest = round(_PASSAGE * rate)
        count = min(-(-samples // longest), int(self.seconds / _PASSAGE))
        return np.arange(count) * (samples // count), min(samples // count, longest)


def _locate(passage: Array, start: int, rate: float) -> tuple[Array, ...]:
    """The stage's variables for one passage (channel, sample)."""
    framing = Framing.nearest(_FRAME, _OVERLAP, rate)
    step = rate / framing.length
    # A frame that reaches past either end would take the cut for an onset.
    first, stop = -(-framing.length // framing.hop) - 1, passage.shape[1] // framing.hop
    # The squares of very faint or loud samples do not fit float32. Scaling by a power of two is exact.
    passage = np.ldexp(passage, -np.frexp(np.abs(passage).max(initial=0))[1])
    spectrum = stft(passage, 0, framing, slice(first, max(stop, first + _ONSETS)))[: int(BAND[1] / step) + 1]
    whole = max(stop - first, 0)
    weights, over_noise = np.zeros(spectrum[:, 0].shape, np.float32), np.zeros(spectrum.shape[2])
    weights[:, :whole], over_noise[:whole] = weigh_onsets(spectrum[:, :, :whole], step)
    chosen = np.sort(np.argsort(-weights.sum(axis=0), kind="stable")[:_ONSETS])
    centres = start + (first + chosen + 1) * framing.hop - framing.length / 2
    evidence = spectrum[:, :, chosen], weights[:, chosen], step
    delays, gains = onset_delays(*evidence), onset_gains(*evidence)
    return (
        centres / rate,
        *delays._replace(strength=delays.strength * over_noise[chosen]),
        *gains._replace(strength=gains.strength * over_noise[chosen]),
    )
