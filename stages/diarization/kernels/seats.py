"""Seats: the modes of the arrivals' places, found one after another (subtractive clustering, Chiu 1994).

    density(a) = sum_b max(1 - (distance(a, b) / radius)^2, 0)

A place is an arrival's delays and levels. Distances are about an angle in radians on any array: delays count
relative to their usual size, and levels by the angle between their vectors, as a pan pot has it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from unbraid.stages.diarization.kernels.arrivals import CLEAR
from unbraid.stages.numerics.jit import Array

_LEAST_MOMENTS = 2.5
_LONGEST_STEP = 4
"""Moments from one arrival of a moving talker to the next."""
_PACE = 0.1
"""The distance that a walker usually covers in a moment. Close to the array, one step may be much longer."""
_MOST_CANDIDATES = 1500
_ELSEWHERE = np.float32(0.5)
"""The distance of a seat with no place: it may or may not be that of another seat's talker."""
_LEAST_SCALE = 4e-5
"""Seconds. Delays are not measured much more finely than a tenth of this."""


@dataclass(frozen=True)
class _Metric:
    """Distances between places (..., pair + channel), on an array whose usual delay is `scale` seconds."""

    pairs: int
    scale: float
    by_levels: float = 0.9
    """What is added to the weight of levels where there are no delays at all."""

    @classmethod
    def of(cls, places: Array, pairs: int, percentile: float) -> "_Metric":
        sizes = np.abs(places[:, :pairs]).mean(axis=1)
        return cls(pairs, max(float(np.percentile(sizes, percentile)), _LEAST_SCALE))

    def __call__(self, places: Array, centre: Array) -> Array:
        apart = places - centre
        by_delay = np.abs(apart[..., : self.pairs]).mean(axis=-1) / self.scale
        by_level = np.linalg.norm(apart[..., self.pairs :], axis=-1)
        # A turn of the head changes levels more than delays, so they count most where delays say least.
        return np.asarray(np.maximum(by_delay, by_level * (0.4 + self.by_levels * _LEAST_SCALE / self.scale)))


class Seats(NamedTuple):
    """Seats to spare have no delays, and the last is always spare."""

    delays: Array
    """(pair, seat), in seconds."""
    distances: Array
    """(seat, seat)"""
    of_arrival: Array
    """(moment,): each arrival's seat, or -1."""
    walked_from: Array
    """(moment,): the seat from which an unbroken track of arrivals has just led to this one's, or -1."""


def find_seats(delays: Array, levels: Array, strength: Array, radius: float, most: int) -> Seats:
    """delays: (pair, moment), in seconds. levels: (channel, moment). strength: (moment,)."""
    pairs, (seats, walked_from) = len(delays), np.full((2, len(strength)), -1, np.int8)
    centres, distances = (
        np.zeros((pairs, most), np.float32),
        _ELSEWHERE * (1 - np.eye(most, dtype=np.float32)),
    )
    clear = np.flatnonzero(strength > CLEAR)
    if not clear.size:
        return Seats(centres, distances, seats, walked_from)
    places = np.concatenate([delays.T[clear], levels.T[clear]], axis=1)
    strong = strength[clear] >= np.median(strength[clear])
    distance = _Metric.of(places[strong], pairs, 75)
    weights = np.minimum(strength[clear] / np.median(strength[clear]), 1)
    if len(found := np.array(_modes(places, weights, distance, radius, most - 1))):
        to_seats = np.array([distance(places, centre) for centre in found])
        nearest = to_seats.argmin(axis=0)
        seats[clear] = np.where(to_seats.min(axis=0) < 2 * radius, nearest, -1)
        before, after = _small_steps(clear, places, distance)
        _follow_tracks(seats, before, after)
        changed = seats[before] != seats[after]
        walked_from[after[changed]] = seats[before[changed]]
        centres[:, : len(found)] = found[:, :pairs].T
        # Whoever speaks most may face a line of microphones, with no delays at all.
        widest = _Metric.of(found[seats[seats >= 0]], pairs, 92)
        # Echoes draw levels together, so seats that only levels tell apart are further apart than they seem.
        widest = replace(widest, by_levels=1.3)
        distances[: len(found), : len(found)] = widest(found[:, None], found)
    return Seats(centres, distances, seats, walked_from)


def _small_steps(moments: Array, places: Array, distance: _Metric) -> Array:
    """(2, step): the moments of two arrivals that a walker could make in a row, or around a stray one."""
    steps = []
    for skip in (1, 2):
        waits, lengths = moments[skip:] - moments[:-skip], distance(places[skip:], places[:-skip])
        small = (waits <= _LONGEST_STEP) & (lengths < _PACE * (waits + 2))
        steps.append([moments[:-skip][small], moments[skip:][small]])
    return np.concatenate(steps, axis=1)


def _follow_tracks(seats: Array, before: Array, after: Array) -> None:
    """Someone who walks fast stays nowhere. Their arrivals keep the seat of the last, or next, one nearby."""
    while (open_ended := (seats[before] < 0) != (seats[after] < 0)).any():
        known = np.maximum(seats[before[open_ended]], seats[after[open_ended]])
        seats[np.where(seats[before] < 0, before, after)[open_ended]] = known


def _modes(places: Array, weights: Array, distance: _Metric, radius: float, most: int) -> list[Array]:
    def density(centre: Array, stride: int = 1) -> float:
        return float(
            np.maximum(1 - (distance(places[::stride], centre) / radius) ** 2, 0) @ weights[::stride]
        )

    found: list[Array] = []
    # In a long recording, chance alone brings a few stray arrivals together.
    least = _LEAST_MOMENTS + len(places) / 2000
    while len(places) >= least and len(found) < most:
        # What is left is sampled anew, so that a rare talker is not lost among the others.
        stride = -(-len(places) // _MOST_CANDIDATES)
        candidates = places[:: -(-len(places) // 200)]
        centre = candidates[np.argmax([density(each, stride) for each in candidates])]
        for _ in range(3):
            if (near := distance(places, centre) <= radius).any():
                centre = np.median(places[near], axis=0)
        if density(centre) < least:
            break
        found.append(centre)
        far = distance(places, centre) > 2 * radius
        places, weights = places[far], weights[far]
    return found
