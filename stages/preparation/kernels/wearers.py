"""Whether channels are close microphones, each with a talker of its own, or hear the same sound as an array.

In an array, every channel is near its loudest when any is. A close microphone is at its loudest while the
others are far below theirs. Only voiced sound counts, so static and hum cannot pass for a talker, and each
channel is measured against itself, so the gains do not matter. Levels are (channel, tick) in dB,
and STILL in digital silence.
"""

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.preparation.kernels.likeness import STILL, TICKS

_VOICED = 50
_STEADY = 0.8
"""dB. The level of a hum varies by less within a stretch."""
_LOUD = 8
"""dB below a channel's peak, down to which a voice is taken for its loudest talker's."""
_LEAD, _LONE_LEAD = 6, 12
"""dB by which two channels must each lead the other, or one must lead all the rest."""
_HEARD, _UNHEARD = 25, 15
"""Per cent of likeness."""


def find_voices(level: Array, voicing: Array, swing: Array) -> Array:
    """(channel, tick): periodic for two ticks in a row, and well above any steady sound nearby.

    swing: (channel, stretch), the standard deviation of the level.
    """
    stretches = level.reshape(len(level), -1, TICKS)
    steady = np.where((swing < _STEADY) & (stretches.min(axis=2) > STILL), stretches.max(axis=2), STILL)
    periodic = (voicing > _VOICED) & (level > np.repeat(_highest_nearby(steady), TICKS, axis=1) + 6)
    return np.asarray(periodic & np.pad(periodic[:, :-1], ((0, 0), (1, 0))))


class Wearers:
    """The moments at which each channel hears its loudest voice, and how the channels compare then.

    likeness: (stretch, channel, channel) in per cent, as `survey` measures it.
    """

    def __init__(self, level: Array, voiced: Array, likeness: Array) -> None:
        self._level = level
        self.has_voice = voiced.sum(axis=1) >= 2
        self.peak = np.full(len(level), np.nan)
        for channel in np.flatnonzero(self.has_voice):
            ordered = np.sort(level[channel, voiced[channel]])
            self.peak[channel] = ordered[-2 - len(ordered) // 200]
        loud = level > self.peak[:, None] - _LOUD
        # Crackle is periodic now and then by chance.
        self.has_voice &= np.sum(voiced & loud, axis=1) > 0.1 * loud.sum(axis=1)
        self.peak[~self.has_voice] = np.nan
        self.speaking = voiced & loud & self.has_voice[:, None]
        self.floor = np.array(
            [np.quantile(row[row > STILL], 0.05) if row.max() > STILL else STILL for row in level]
        )

        # Sound reaches the microphones at slightly different times.
        relative = _highest_nearby(level) - self.peak[:, None]
        # In each, a row holds what the channels do while one of them speaks.
        lead, seldom, usually = np.zeros((3, len(level), len(level)))
        for channel in np.flatnonzero(self.has_voice):
            ticks = np.flatnonzero(self.speaking[channel])
            lead[channel] = np.nan_to_num(
                np.quantile(relative[channel, ticks] - relative[:, ticks], 0.7, axis=1)
            )
            seldom[channel], usually[channel] = np.quantile(
                likeness[ticks // TICKS, channel], (0.3, 0.6), axis=0
            )
        # A channel that was deaf during the loudest words has a lower peak, and so seems to lead elsewhere.
        was_deaf = (usually > _HEARD) & (lead < _LONE_LEAD) & (seldom.T < _UNHEARD)
        is_own = ((lead > _LEAD) & ~was_deaf) | ((usually < _UNHEARD) & self.has_voice[:, None])
        self._pairs = is_own & is_own.T

    def are_close(self, channels: Array) -> bool:
        """Whether two of `channels` have a talker each, or one has a talker and the others only listen."""
        return bool(self._pairs[np.ix_(channels, channels)].any()) or any(
            self._is_alone(channel, channels[channels != channel]) for channel in channels
        )

    def takes_turns(self, channel: int, others: Array) -> bool:
        """Whether a channel's voice falls mostly into the pauses of `others`, as a caller's does."""
        busy = (self._level[others] > self.peak[others, None] - 20).any(axis=0)
        own = self.speaking[channel]
        return bool(own.sum() >= 8 and busy[own].mean() < 0.4 * busy[~own].mean())

    def _is_alone(self, channel: int, others: Array) -> bool:
        """Whether this channel's voice is louder, and far higher above its floor, than it is in any other."""
        if (
            not (self.has_voice[channel] and len(others))
            or self.floor[others].max() > self.peak[channel] - 25
        ):
            return False

        def lead(ticks: Array, floor: Array, share: float) -> float:
            level = self._level[:, ticks] - floor[:, None]
            return float(np.quantile(level[channel] - level[others].max(axis=0), share))

        own, said = self.speaking[channel], self.speaking[[channel, *others]].any(axis=0)
        return (
            lead(own, 0 * self.floor, 0.5) > _LEAD
            and np.quantile(self._level[others], 0.9, axis=1).max() < self.peak[channel] - 3
            and lead(own, self.floor, 0.3) > _LONE_LEAD
            # A channel that is sometimes muted has a low floor too, but it misses what is said then.
            and np.quantile(self._level[channel, said], 0.1) > self.floor[channel] + 6
        )


def _highest_nearby(values: Array) -> Array:
    """The greatest of three neighbours along the last axis."""
    padded = np.pad(values, ((0, 0), (1, 1)), "edge")
    return np.asarray(np.maximum(values, np.maximum(padded[:, :-2], padded[:, 2:])))
