"""Who is who: from segments to talkers, by voice, place and timing together.

Segments that sound like speech are clustered, and each is then given anew to its likeliest talker, twice.
Echoes go to the talker whom they echo. Laughs and lone consonants go to whoever speaks from their place. All
other sounds are nobody's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.stages.diarization.kernels.clusters import Clusters, Join
from unbraid.stages.diarization.kernels.evidence import Ties
from unbraid.stages.diarization.kernels.likeness import Voices
from unbraid.stages.diarization.kernels.segments import Heard, Segments
from unbraid.stages.numerics.jit import Array

_BLOCK = 300
"""Segments that are clustered among themselves first, so that time and memory grow only with the length."""
_CERTAIN, _SURE, _LIKELY = 5.0, 3.0, 1.0
"""Log odds."""
_ECHO = 1.0
_SPEECH, _TALKER, _HIGH, _CHANCE = 0.25, 0.26, 1.0, 0.2
"""The share of its loud frames that have the pitch of speech: in a segment of speech, and in a talker."""
_AMPLE, _USUAL = 1.5, 0.8
_LEAST_SPOKEN = 0.35
"""Seconds of vowels that make a talker."""
_OVERLAPPED = 0.4
_VOICE, _CONTINUITY, _CONFLICT, _ANYWHERE, _EARLIER = 0.5, 2.5, 2.0, 0.02, 0.03


class Talkers(NamedTuple):
    """The `posterior` (segment, talker), with zeros for what is nobody's, and the `joins` that led to it."""

    posterior: Array
    joins: list[Join]


@dataclass(frozen=True)
class Diarizer:
    """The segments of one recording, and what is known of them. is_echo, is_speech: (segment,)."""

    segments: Segments
    ties: Ties
    voices: Voices
    is_echo: Array
    is_speech: Array

    @classmethod
    def of(cls, heard: Heard, segments: Segments) -> "Diarizer":
        is_echo = segments.echoed > _ECHO * segments.voiced + heard.step
        own, spoken = (
            np.where(is_echo, 0, each) for each in (segments.loud - segments.echoed, _speech_in(segments))
        )
        # A short segment leans on what its seat is like at other times.
        usual = np.bincount(segments.seat, spoken) / (np.bincount(segments.seat, own) + 0.1)
        is_speech = (
            ((spoken + 0.3 * usual[segments.seat]) / (own + 0.3) > _SPEECH)
            & (segments.spoken > 3 * heard.step)
            & ~is_echo
        )
        return cls(
            segments, Ties.of(heard, segments), Voices.of(heard, segments, is_speech), is_echo, is_speech
        )

    def talkers(self, most: int, *, exactly: bool = False) -> Talkers:
        """As many as seem likely, up to `most`.

        exactly: `most` is known to be their number. There are fewer only if the rest were clearly not heard.
        """
        found = self._talkers(most, 0)
        return self._talkers(most, most) if exactly and found.posterior.shape[1] < most else found

    def _talkers(self, most: int, fewest: int) -> Talkers:
        nobody = Talkers(np.zeros((len(self.segments), 0)), [])
        if not self.is_speech.any():
            return nobody
        labels, joins = self._in_blocks(), []
        # Someone who is never heard alone may be a reflection, unless they are known to be there.
        proof = self.segments.spoken * (1 if fewest else _OVERLAPPED + (1 - _OVERLAPPED) * self._alone)

        def solid(clusters: Clusters) -> Array:
            return np.flatnonzero(np.bincount(clusters.labels + 1, proof)[1:] > _LEAST_SPOKEN)

        def joined(labels: Array, is_wanted: Callable[[float, int], bool]) -> Clusters:
            clusters = self.clusters(labels)
            clusters.join(lambda odds: is_wanted(odds, len(solid(clusters))))
            joins.extend(clusters.joins)
            return clusters

        for least_odds in (_LIKELY, 0):
            clusters = joined(labels, lambda odds, count: odds > (least_odds if count > fewest else _CERTAIN))  # noqa: B023
            labels = self._without_noises(clusters.labels)
            if not np.any(labels >= 0):
                return nobody
            clusters = joined(labels, lambda _, count: count > most and not least_odds)  # noqa: B023
            posterior = self._reassigned(clusters, solid(clusters))
            labels = labels_of(posterior)
        return Talkers(self._with_the_rest(posterior[:, np.unique(labels[labels >= 0])]), joins)

    def _in_blocks(self) -> Array:
        """Labels (segment,) of the clusters that are beyond doubt."""
        labels, speech = np.full(len(self.segments), -1), np.flatnonzero(self.is_speech)
        for block in np.array_split(speech, -(-len(speech) // _BLOCK)):
            alone = np.full(len(labels), -1)
            alone[block] = block
            clusters = self.clusters(alone)
            clusters.join(lambda odds: odds > _SURE, wary=False)
            labels[block] = block[0] + clusters.labels[block]
        return labels

    @cached_property
    def _alone(self) -> Array:
        """(segment,): the share of its time in which no other segment of speech runs."""
        starts, stops, frames = self.segments.start, self.segments.stop, self.segments.owners.shape[1] + 1
        edges = np.bincount(starts, self.is_speech, frames) - np.bincount(stops, self.is_speech, frames)
        so_far = np.cumsum(np.append(0, np.cumsum(edges) < 1.5))
        return np.asarray((so_far[stops] - so_far[starts]) / (stops - starts))

    def clusters(self, labels: Array) -> Clusters:
        """The segments under these `labels` (segment,)."""
        return Clusters(labels, self.segments, self.ties, self.voices)

    def _without_noises(self, labels: Array) -> Array:
        """`labels`, with -1 for the clusters that do not sound like speech as a whole."""
        segments, labelled = self.segments, labels >= 0
        membership = np.eye(labels.max() + 1)[labels] * labelled[:, None]
        # The sounds around a cluster count too, or the few voiced barks among many would make a talker.
        company = self.ties.to_talkers(self.ties.company, membership) + membership
        around = np.where(labelled[:, None], membership, company / (company.sum(axis=1, keepdims=True) + 0.1))
        around[self.is_echo] = 0
        speech, loud = _speech_in(segments), segments.loud - segments.echoed
        own = speech @ membership / (loud @ membership + _CHANCE)
        least = (
            _TALKER * min(own.max() / _USUAL, 1) if speech.sum() > 10 * _AMPLE else _TALKER
        )  # Noise hides pitch.
        speaks = speech @ around > _CHANCE + least * (loud @ around)
        speaks |= (speech @ membership > _AMPLE) & (own > 1.5 * least)
        # A scrap at a talker's place stays, to be given to them.
        speaks |= (membership.T @ (company @ speaks) > 0.5 * membership.sum(axis=0)) & (
            segments.spoken @ membership < 1
        )
        return np.where(speaks[labels] & labelled, labels, -1)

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
        ever *= np.minimum(
            1, 30 / (ever.sum(axis=1, keepdims=True) + 1e-9)
        )  # Hours must not outweigh the last minute.
        return np.asarray(self.ties.to_talkers(self.ties.company, membership) + _EARLIER * ever)

    def _with_the_rest(self, posterior: Array) -> Array:
        """`posterior`, with the segments that were not clustered but are a talker's all the same."""
        segments, ties, is_open = self.segments, self.ties, ~posterior.any(axis=1)
        presence, joined = self._presence(posterior), ties.to_talkers(ties.continuity, posterior)
        is_consonant = (joined.max(axis=1) > 0.1) & (segments.mass < 0.7)
        is_laugh = segments.voiced > 0.5 * segments.loud
        wanted = is_open & ~self.is_echo & (presence.max(axis=1) > 0.3) & (is_consonant | is_laugh)
        odds = (presence * np.exp(_CONTINUITY * np.minimum(joined, 3))) * wanted[:, None]
        odds += ties.to_talkers(ties.unison, posterior) * self.is_echo[:, None]
        return np.asarray(posterior + odds / (odds.sum(axis=1, keepdims=True) + 1e-12))


def _speech_in(segments: Segments) -> Array:
    """(segment,): seconds. A cry is often found an octave too low, so its high frames count against it."""
    return np.asarray(segments.spoken - _HIGH * (segments.voiced - segments.spoken))


def labels_of(posterior: Array) -> Array:
    """(segment,): the likeliest talker, or -1."""
    return np.asarray(np.pad(posterior, [(0, 0), (1, 0)], constant_values=1e-9).argmax(axis=1) - 1)
