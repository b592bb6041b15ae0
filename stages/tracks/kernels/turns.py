"""Who speaks when, from tracks whose bleed was removed. It is voice activity detection with hysteresis.

A stretch that stands above the noise and the bleed is speech if it holds a voiced syllable which only the
wearer can have spoken. Breaths and rustling have none, and other people are too faint or as loud elsewhere.
"""

import numpy as np

from unbraid.stages.activity.kernels.activity import tidy
from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.runs import runs_of
from unbraid.stages.tracks.kernels.bands import speech_level
from unbraid.stages.tracks.kernels.calibration import Calibration

_VOICED = 0.45
_SYLLABLE, _FAINTEST = 22, 32
"""dB below a wearer's voice, down to which a syllable can start a turn, and a sound can belong to one."""
_BEFORE, _AFTER = 6, 10
"""Cells from a syllable within which fainter sound, such as a consonant, belongs to it."""
_HANGOVER = 2
"""Cells by which a turn outlasts its sound."""


def find_turns(
    level: Array, voicing: Array, raw: Array, known: Calibration, pause: int, shortest: int
) -> Array:
    """(track, cell) bool. `pause` and `shortest` are in cells.

    level, voicing: (track, cell) of the clean tracks, in dB and from 0 to 1. raw: the level before cleaning.
    """
    voice, even = known.voice[:, None], level - known.gain[:, None]
    # Where a gate silences the pauses, the floor that was measured is that of soft speech.
    noise = np.minimum(speech_level(known.floor)[:, None], voice - 25)
    lasting = level.copy()
    for shift in range(1, 5):
        np.maximum(lasting[:, shift:], level[:, :-shift] - 3 * shift, out=lasting[:, shift:])
    is_alone = known.speaks[:, None] & (even == even.max(axis=0)) & (level > voice - 10)
    # A wearer who gives only back-channels has a soft `voice`, but could speak much as the others do.
    full_voice = np.maximum(known.voice, np.max(known.voice - known.gain) + known.gain - 5)

    active = np.zeros(level.shape, bool)
    for c in np.flatnonzero(known.twin < 0):
        own, coupling = level[c], known.bleed[c]
        left = [
            np.median(own[alone] - lasting[k, alone]) if alone.any() else 0
            for k, alone in enumerate(is_alone)
        ]
        bleed, residue = (
            (share[:, None] + lasting).max(axis=0) for share in (coupling, np.minimum(left, coupling))
        )
        # A sound that the cleaning left as it was is the wearer's, even if it is no louder than bleed.
        margin = np.maximum(own - residue, np.minimum(12 + 1.5 * (own - raw[c] + 4), own - bleed + 18))
        is_sound = (own > np.maximum(noise[c] + 8, voice[c] - _FAINTEST)) & (margin > 6)
        # Someone with no microphone is about equally loud in most channels.
        is_shared = 2 * (np.sum(np.abs(even - even[c]) < 8, axis=0) - 1) >= len(level) - 1
        is_syllable = is_sound & (voicing[c] > _VOICED) & (margin > 12)
        is_syllable &= own > full_voice[c] - np.where(is_shared, 8, _SYLLABLE)
        is_syllable[1:] &= is_syllable[:-1] | (own[1:] > voice[c] - 6)  # Noise is periodic by chance.
        is_sound &= np.convolve(is_syllable, np.ones(_BEFORE + 1 + _AFTER))[_BEFORE:-_AFTER] > 0
        tidy(is_sound, 4, 0)
        for start, stop in runs_of(is_sound):
            active[c, start : stop + _HANGOVER] |= is_syllable[start:stop].any()
        # A recording that was cut from a longer one may begin or end within a turn's pause.
        edge = pause // 3
        for row in (active[c], active[c, ::-1]):
            row[: row[:edge].argmax() if edge else 0] = True
        tidy(active[c], pause, shortest)
    return active
