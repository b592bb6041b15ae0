"""Who is who: from segments to talkers, by voice, place and timing together.

Segments that sound like speech are clustered, and each is then given anew to its likeliest talker, twice.
Echoes go to the talker whom they echo. Laughs, murmurs and lone consonants go to whoever speaks from their
place. All other sounds are nobody's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.stages.diarization.kernels import speech
from unbraid.stages.diarization.kernels.clusters import Clusters, Join
from unbraid.stages.diarization.kernels.evidence import Ties
from unbraid.stages.diarization.kernels.likeness import Voices
from unbraid.stages.diarization.kernels.segments import Heard, Segments
from unbraid.stages.numerics.jit import Array

_BLOCK = 300
"""Segments that are clustered among themselves first, so that time and memory grow only with the length."""
_SURE, _DESPITE_COUNT, _LIKELY = 3.0, 2.0, 1.0
"""Log odds of one person: that end the first round, that outweigh a given count, and that end the second."""
_LEAST_SPOKEN = 0.35
"""Seconds of vowels that make a talker in a short recording."""
_OVERLAPPED = 0.4
"""What those count for if others always talk at the same time, as the sound may be their reflection."""
_VOICE, _CONTINUITY, _CONFLICT = 0.5, 2.5, 2.0
"""The weights of the evidence that gives one segment to a talker."""
_EARLIER, _ANYWHERE = 0.03, 0.02
"""How likely a talker is at a place that they used some other time, and at one that they never used."""


class Talkers(NamedTuple):
    """The `posterior` (segment, talker), with zeros for what is nobody's, and the `joins` that led to it."""

    posterior: Array
    joins: list[Join]


@dataclass(frozen=True)
class Diarizer:
    """The segments of one recording, and what is known of them. is_speech: (segment,)."""

    segments: Segments
    ties: Ties
    voices: Voices
    is_speech: Array

    @classmethod
    def of(cls, heard: Heard, segments: Segments) -> "Diarizer":
        is_speech = speech.are_speech(segments)
        return cls(segments, Ties.of(heard, segments), Voices.of(heard, segments, is_speech), is_speech)

    def talkers(self, most: int, *, exactly: bool = False) -> Talkers:
        """As many as seem likely, up to `most`.

        exactly: `most` is known to be their number. There are fewer only if the rest were clearly not heard.
        """
        found = self._talkers(0, most)
        return self._talkers(most, most) if exactly and found.posterior.shape[1] < most else found

    def clusters(self, labels: Array) -> Clusters:
        """The segments under these `labels` (segment,)."""
        return Clusters(labels, self.segments, self.ties, self.voices)

    def _talkers(self, fewest: int, most: int) -> Talkers:
        labels, joins = self._first_labels, list[Join]()
        posterior = np.zeros((len(labels), 0))
        for least_odds, limit in ((_LIKELY, len(labels)), (0.0, most)):
            if np.any(labels >= 0):
                clusters = self._joined(labels, least_odds, fewest, len(labels))
                labels = speech.without_noises(clusters.labels, self.segments, self.ties)
                joins += clusters.joins
            if not np.any(labels >= 0):
                return Talkers(posterior[:, :0], [])
            clusters = self._joined(labels, np.inf, fewest, limit)
            posterior = self._reassigned(clusters, self._solid(clusters, fewest))
            labels, joins = labels_of(posterior), joins + clusters.joins
        return Talkers(self._with_the_rest(posterior[:, np.unique(labels[labels >= 0])]), joins)

    @cached_property
    def _first_labels(self) -> Array:
        """(segment,): the clusters that are beyond doubt, and -1 for what is not speech."""
        labels, members = np.full(len(self.segments), -1), np.flatnonzero(self.is_speech)
        for block in np.array_split(members, -(-len(members) // _BLOCK)) if members.size else ():
            alone = np.full(len(labels), -1)
            alone[block] = block
            clusters = self.clusters(alone)
            clusters.join(lambda odds: odds > _SURE, wary=False)
            labels[block] = block[0] + clusters.labels[block]
        return labels

    def _joined(self, labels: Array, least_odds: float, fewest: int, most: int) -> Clusters:
        """Joined down to `least_odds`, as far as that leaves between `fewest` and `most` talkers."""
        clusters = self.clusters(labels)

        def is_wanted(odds: float) -> bool:
            count = len(self._solid(clusters, fewest))
            return count > most or odds > (least_odds if count > fewest else max(least_odds, _DESPITE_COUNT))

        clusters.join(is_wanted)
        return clusters

    def _solid(self, clusters: Clusters, fewest: int) -> Array:
        """The clusters with enough speech to be somebody. In hours, more strays come together by chance."""
        proof = self.segments.spoken if fewest else self._proof
        least = _LEAST_SPOKEN + (0 if fewest else self.segments.spoken.sum() / 2000)
        return np.flatnonzero(np.bincount(clusters.labels + 1, proof)[1:] > least)

    @cached_property
    def _proof(self) -> Array:
        """(segment,): its spoken seconds. Under other speech they count less, and at a seat of echoes not."""
        starts, stops, frames = self.segments.start, self.segments.stop, self.segments.owners.shape[1] + 1
        edges = np.bincount(starts, self.is_speech, frames) - np.bincount(stops, self.is_speech, frames)
        so_far = np.cumsum(np.append(0, np.cumsum(edges) < 1.5))
        alone, seats = (so_far[stops] - so_far[starts]) / (stops - starts), self.segments.seat
        echoed, voiced = (np.bincount(seats, each) for each in (self.segments.echoed, self.segments.voiced))
        overlapped = _OVERLAPPED * np.clip(2 - 6 * echoed / (echoed + voiced + 1e-9), 0, 1)
        return np.asarray(self.segments.spoken * (alone + (1 - alone) * overlapped[seats]))

    def _reassigned(self, clusters: Clusters, solid: Array) -> Array:
        """The posterior of each labelled segment over the `solid` clusters, given all others (mean field)."""
        solid = solid if solid.size else np.array([(clusters.spoken * clusters.alive).argmax()])
        labelled, membership = (clusters.labels >= 0)[:, None], 1.0 * (clusters.labels[:, None] == solid)
        sums, looks = self.voices.sums, self.voices.looks[:, None]
        pull = _CONTINUITY * self.ties.continuity - _CONFLICT * self.ties.conflict
        for _ in range(4):
            others = membership.T @ sums - membership[..., None] * sums[:, None]
            other_looks = np.maximum(looks.T @ membership - membership * looks, 0)
            odds = _VOICE * self.voices.likeness(sums[:, None], looks, others, other_looks)
            presence = self._presence(membership)
            odds += np.log(presence / (presence.sum(axis=1, keepdims=True) + 0.3) + _ANYWHERE)
            odds += self.ties.to_talkers(pull, membership)
            posterior = np.exp(odds - odds.max(axis=1, keepdims=True))
            posterior *= labelled / posterior.sum(axis=1, keepdims=True)
            membership = (membership + 2 * posterior) / 3
        return np.asarray(posterior)

    def _presence(self, membership: Array) -> Array:
        """(segment, talker): how much else each talker says from that place, above all at about that time."""
        own = membership * np.minimum(self.segments.mass, 1)[:, None]
        use = np.eye(len(self.ties.nearness))[self.segments.seat].T @ own
        ever = np.maximum((self.ties.nearness @ use)[self.segments.seat] - own, 0)
        # Hours at a place must not outweigh who was there in the last minute.
        ever *= np.minimum(1, 30 / (ever.sum(axis=1, keepdims=True) + 1e-9))
        return np.asarray(self.ties.to_talkers(self.ties.company, membership) + _EARLIER * ever)

    def _with_the_rest(self, posterior: Array) -> Array:
        """`posterior`, with the segments that were not clustered but are a talker's all the same."""
        segments, ties, is_open = self.segments, self.ties, ~posterior.any(axis=1)
        presence, joined = self._presence(posterior), ties.to_talkers(ties.continuity, posterior)
        is_consonant = (joined.max(axis=1) > 0.1) & (segments.mass < 0.7)
        is_echo, is_at_a_talker = speech.are_echoes(segments), presence.max(axis=1) > 0.3
        is_vocal = is_consonant | speech.are_laughs(segments) | speech.are_murmurs(segments)
        wanted = is_open & ~is_echo & is_at_a_talker & is_vocal
        odds = (presence * np.exp(_CONTINUITY * np.minimum(joined, 3))) * wanted[:, None]
        odds += ties.to_talkers(ties.unison, posterior) * is_echo[:, None]
        return np.asarray(posterior + odds / (odds.sum(axis=1, keepdims=True) + 1e-12))


def labels_of(posterior: Array) -> Array:
    """(segment,): the likeliest talker, or -1."""
    return np.asarray(np.pad(posterior, [(0, 0), (1, 0)], constant_values=1e-9).argmax(axis=1) - 1)
