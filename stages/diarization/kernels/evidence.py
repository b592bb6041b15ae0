"""What place and timing say about whether two segments are one talker's, whatever their voices."""

from dataclasses import dataclass

import numpy as np

from unbraid.stages.diarization.kernels.segments import Heard, Segments, find_links
from unbraid.stages.numerics.jit import Array

_SWAY = 0.27
"""The distance between seats, about an angle in radians, at which one talker is as likely as two."""
_STEP = 0.5
"""The distance over which a talker may move on in mid-sentence."""
_MEMORY = 15.0
"""Seconds over which it is forgotten who last spoke from a place."""
_DISCORD = 15.0
"""Conflicts for each second of two pitches at once."""


@dataclass(frozen=True)
class Ties:
    """Arrays (tie,), for each segment `own` and each `other` within a minute of it; so each pair comes twice.

    continuity: about 1 where the one goes on from the other, or echoes it.
    conflict: 1 or more where one talker cannot have said both: they have two pitches at once, or follow each
        other faster than anyone walks.
    walked: 1 where a talker was followed from the one to the other, over more than a step.
    company: how much speech the other has, nearby in place and in time; up to 1.
    unison: seconds in which they have the same pitch.
    nearness: (seat, seat), from 0 to 1.
    """

    own: Array
    other: Array
    continuity: Array
    conflict: Array
    walked: Array
    company: Array
    unison: Array
    nearness: Array

    @classmethod
    def of(cls, heard: Heard, segments: Segments) -> "Ties":
        links = find_links(heard, segments, 4 * _MEMORY)
        first, second, pause = links.first, links.second, np.maximum(links.gap, 0)
        solid = np.minimum(size_of(segments)[first], size_of(segments)[second])
        margin = 2 * heard.step  # A frame or two agree or differ by chance.

        distance = np.where(links.walked, np.minimum(links.distance, _SWAY), links.distance)
        goes_on = solid * np.exp(-pause / 0.7) / (1 + (distance / _STEP) ** 4)
        goes_on *= (links.discord <= links.unison + margin) * np.where(links.gap < -0.4, 0.5, 1)
        echoes = np.clip(3 * (links.unison - 2 * links.discord - 0.05), 0, 1)
        too_far = 1 - 1 / (1 + (distance / (0.7 + 0.4 * pause)) ** 6)
        jumps = solid * too_far * np.exp(-pause) * (links.unison <= links.discord + margin)
        clashes = np.clip(_DISCORD * (links.discord - links.unison - heard.step), 0, 3)

        nearness = 1 / (1 + (heard.distances / _SWAY) ** 6)
        middles = (segments.start + segments.stop) * heard.step / 2
        own, other = np.concatenate([first, second]), np.concatenate([second, first])
        company = nearness[segments.seat[own], segments.seat[other]] * np.minimum(segments.mass[other], 1)
        company *= np.exp(-np.abs(middles[own] - middles[other]) / _MEMORY)
        walked = links.walked & (links.distance > 1.5 * _STEP)
        continuity, conflict, walked, unison = np.tile(
            [goes_on + echoes, jumps + clashes, walked, links.unison], 2
        )
        return cls(own, other, continuity, conflict, walked, company, unison, nearness)

    def to_talkers(self, values: Array, membership: Array) -> Array:
        """(segment, talker): the sums of `values` (tie,) over each talker's other segments."""
        sums = [np.bincount(self.own, values * each[self.other], len(membership)) for each in membership.T]
        return np.array(sums).T


def size_of(segments: Segments) -> Array:
    """(segment,): 1, or less for a scrap."""
    return np.asarray(np.minimum(segments.mass / 0.4, 1))
