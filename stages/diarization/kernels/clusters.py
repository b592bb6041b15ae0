"""Agglomerative clustering of segments, by the log odds that two clusters are one person.

    odds = voice + place + continuity - conflict + succession

Two clusters at one place need clearly different voices to stay apart, as on a loudspeaker or after a change
of seats. Two at different places need like voices to be joined, and are kept apart if they talk at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unbraid.stages.diarization.kernels.evidence import Ties, size_of
from unbraid.stages.diarization.kernels.likeness import Voices
from unbraid.stages.diarization.kernels.segments import Segments
from unbraid.stages.numerics.jit import Array

_MOVED, _SAME_PLACE, _SAME_STAY = -1.5, 3.0, 2.0
"""Log odds: of one person at two places, at one, and what is added if both are there at about one time."""
_CONTINUITY, _CONFLICT, _WALKED = 2.0, 3.0, 6.0
"""The weights of the ties of those names."""
_OUTLIER = 1.5
_SUCCESSION = 2.5
"""Two people who each say much seldom do so one wholly before the other. Someone who changes seats does."""
_VOICE_A_SECOND = 2.5
"""The most that a second of vowels can say against one voice. A shout or a whisper sounds like anyone."""


class Join(NamedTuple):
    """Two clusters that were taken for one person: the log odds of that, and the smaller one's segments."""

    odds: float
    segments: Array


class Clusters:
    """Sums over each cluster's segments, and over the ties between each two clusters.

    labels: (segment,), the cluster of each, or -1. Only the labelled segments take part.
    """

    def __init__(self, labels: Array, segments: Segments, ties: Ties, voices: Voices) -> None:
        members = np.flatnonzero(labels >= 0)
        self.labels = np.full(len(labels), -1)
        self.labels[members] = np.unique(labels[members], return_inverse=True)[1]
        count = int(self.labels.max()) + 1
        self.alive, self._voices, self._nearness = np.ones(count, bool), voices, ties.nearness

        def sums(values: Array) -> Array:
            totals = np.zeros((count, *values.shape[1:]))
            np.add.at(totals, self.labels[members], values[members])
            return totals

        self.spoken, self._size, self.mass = (
            sums(v) for v in (segments.spoken, size_of(segments), segments.mass)
        )
        self._voice, self._looks = sums(voices.sums), sums(voices.looks)
        self._use = sums(segments.mass[:, None] * (segments.seat[:, None] == np.arange(len(ties.nearness))))
        middles = (segments.start + segments.stop) / 2
        self._times = sums(segments.mass[:, None] * middles[:, None] ** [1, 2])
        self._sums = self.spoken, self._size, self.mass, self._voice, self._looks, self._use, self._times
        self._cover = self._covered(self._use)
        self.joins: list[Join] = []

        own, other = self.labels[ties.own], self.labels[ties.other]
        inside = (own >= 0) & (other >= 0)
        company = ties.company / (np.bincount(ties.own, ties.company, len(labels))[ties.own] + 1)
        self._between = np.array(
            [
                np.bincount((own * count + other)[inside], values[inside], count**2).reshape(count, count)
                for values in (ties.continuity, ties.conflict, ties.walked, company * segments.mass[ties.own])
            ]
        )

    def odds(self, one: int, *, wary: bool = True) -> Array:
        """(cluster,): the log odds that each is the same person as `one`; -inf for itself and for the dead.

        wary: take a brief sample of a voice less seriously, which suits decisions that are final.
        """
        voice = self._voices.likeness(self._voice[one], self._looks[one], self._voice, self._looks)
        spoken, size = np.minimum(self.spoken, self.spoken[one]), np.minimum(self._size, self._size[one])
        if wary:
            most = _VOICE_A_SECOND * spoken + 1e-9
            voice = np.where(voice < 0, most * np.tanh(voice / most), voice)
        # The share of either's speech that comes from the other's places: ever, and at about the same time.
        shared = np.maximum(
            self._cover @ self._use[one] / self.mass[one], self._use @ self._cover[one] / self.mass
        )
        continuity, conflict, walked, company = self._between
        stay = np.minimum(2.5 * np.maximum(company[one] / self.mass[one], company[:, one] / self.mass), 1)
        odds = voice + _MOVED + (_SAME_PLACE - _MOVED) * shared + _SAME_STAY * stay
        # The more someone says, the more often a few seconds of it sound like someone else.
        excess = np.maximum(self.spoken, self.spoken[one]) / (10 * np.maximum(spoken, 1))
        odds += _OUTLIER * shared * np.log(np.maximum(excess, 1))
        odds += _CONTINUITY * np.minimum(continuity[one] / (size + 0.5), 1)
        odds += _WALKED * np.minimum(walked[one], 1)
        odds -= _CONFLICT * np.log1p(np.maximum(conflict[one] - 0.05 * size, 0))
        odds += _SUCCESSION * (1 - shared) * self._succession(one) * np.log1p(np.clip(spoken - 1, 0, 7))
        return np.where(self.alive & (np.arange(len(odds)) != one), odds, -np.inf)

    def join(self, is_wanted: Callable[[float], bool], *, wary: bool = True) -> None:
        """Join the likeliest two, for as long as that `is_wanted` at their log odds."""
        odds = np.array([self.odds(one, wary=wary) for one in range(len(self.alive))])
        odds[~self.alive] = -np.inf
        while self.alive.sum() > 1 and is_wanted(odds.max()):
            gone, kept = sorted(divmod(int(odds.argmax()), len(odds)), key=self.mass.__getitem__)
            if wary:
                self.joins.append(Join(float(odds[kept, gone]), np.flatnonzero(self.labels == gone)))
            for sums in self._sums:
                sums[kept] += sums[gone]
            self._between[:, kept] += self._between[:, gone]
            self._between[:, :, kept] += self._between[:, :, gone]
            self._cover[kept], self.alive[gone] = self._covered(self._use[kept]), False
            self.labels[self.labels == gone] = kept
            odds[kept] = odds[:, kept] = self.odds(kept, wary=wary)
            odds[gone] = odds[:, gone] = -np.inf

    def _covered(self, use: Array) -> Array:
        """(..., seat): how near each seat is to a much-used one. Little-used ones would chain talkers."""
        usual = np.minimum(3 * use / use.max(axis=-1, keepdims=True), 1)
        return np.asarray((usual[..., None] * self._nearness).max(axis=-2))

    def _succession(self, one: int) -> Array:
        """(cluster,): 1 where all of one's speech comes before all of the other's, as after a move."""
        mean, square = (self._times / self.mass[:, None]).T
        spread = np.sqrt(np.maximum(square - mean**2, 0)) + 300  # Frames: about one turn.
        return np.asarray(np.clip(2 * (np.abs(mean - mean[one]) / (spread + spread[one]) - 0.8), 0, 1))
