"""Who is speaking, by their share of the new sound, and whether they are a person, by their pitch."""

import math

import numpy as np

from unbraid.stages.live.kernels.frames import RunningFloor
from unbraid.stages.live.kernels.talkers import Talker
from unbraid.stages.numerics.jit import Array

_SPEECH_BAND, _HARMONICS = (200, 6000), (60, 1300)
"""Hz."""
_OVER_FLOOR = 6.0
_LEAST_SHARE, _LEAST_SHARE_WHEN_HEARD = 0.04, 0.015
"""Of the band's points. Less will do for a talker whose arrivals were heard in the last seconds."""
_TO_START, _TO_GO_ON = 0.9, 0.4
"""Of the largest share of any class."""
_HANGOVER = 0.6
"""Seconds."""
_PITCHES = np.geomspace(70, 400, 120)
_PERIODIC = 0.35
"""The fit of a comb of harmonics at which a frame has a pitch. Noise stays under 0.25."""
_VOICED_FRAMES, _MOST_VOICED_FRAMES, _VOICED_MEMORY = 2.0, 10.0, 0.5
"""How many such frames show a voice, within about so many seconds."""


class Activity:
    """hertz: (frequency,). block: the frames in each call. hop: seconds."""

    def __init__(self, hertz: Array, block: int, hop: float) -> None:
        self._floor, self._block, self._seconds = RunningFloor(len(hertz)), block, block * hop
        self._band, self._low = (slice(*np.searchsorted(hertz, band)) for band in (_SPEECH_BAND, _HARMONICS))
        self._combs = np.cos(2 * np.pi * hertz[self._low] / _PITCHES[:, None]).astype(np.float32)
        self._active: list[Talker] = []

    def who_speaks(
        self, talkers: list[Talker], posterior: Array, power: Array, onsets: Array, now: float
    ) -> list[Talker]:
        """Those who speak in the block, or did just before it.

        posterior: (frequency, 1 + talker, time). power, onsets: (frequency, time). All end with the block.
        """
        band, new = self._band, slice(-self._block - 2, None)
        floor = _OVER_FLOOR * self._floor(power[:, -self._block :])[band]
        weights = (1 - floor / np.maximum(power[band, new] + np.float32(1e-30), floor)) * onsets[band, new]
        shares = np.einsum("fkt,ft->kt", posterior[band, :, new], weights)
        shares = (shares[:, 2:] + shares[:, 1:-1] + shares[:, :-2]) / (3 * len(weights))
        for talker, share in zip(talkers, shares[1:], strict=True):
            least = _LEAST_SHARE_WHEN_HEARD if now - talker.heard < 2 else _LEAST_SHARE
            needed = (_TO_GO_ON if talker in self._active else _TO_START) * shares.max(axis=0)
            if np.any(share >= np.maximum(needed, least)) and (talker.is_confirmed or now - talker.heard < 1):
                talker.spoke = now
        self._active = [talker for talker in talkers if now - talker.spoke < _HANGOVER]
        return self._active

    def judge_voices(self, talkers: list[Talker], beams: Array) -> None:
        """Note who shows harmonics in their own beam (frequency, talker, time), which ends with the block."""
        magnitudes = np.abs(beams[self._low, :, -self._block :])
        fits = np.tensordot(self._combs, magnitudes, 1).max(axis=0) / (magnitudes.sum(axis=0) + 1e-30)
        for talker, fit in zip(talkers, fits, strict=True):
            talker.voiced *= math.exp(-self._seconds / _VOICED_MEMORY)
            talker.voiced += int(np.sum(fit > _PERIODIC))
            talker.unvoiced += self._seconds
            # Given long enough, any noise shows a pitch for a moment. So it must show it for longer.
            if talker.voiced >= min(_VOICED_FRAMES + talker.unvoiced, _MOST_VOICED_FRAMES):
                talker.has_pitch, talker.unvoiced = True, 0.0
