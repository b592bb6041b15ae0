"""Seats: the modes of the arrivals' delays, found one after another (subtractive clustering, Chiu 1994).

    density(a) = sum_b max(1 - (distance(a, b) / radius)^2, 0)

Distances are relative to the size of the delays, which makes them about an angle in radians on any array.
"""

import numpy as np

from unbraid.stages.numerics.jit import Array

_LEAST_STRENGTH = 6.0
_LEAST_MOMENTS = 4
_MOST_CANDIDATES = 1500
_LEAST_SCALE = 4e-5
"""Seconds. Delays are not measured much more finely than a tenth of this."""


def find_seats(delays: Array, strength: Array, radius: float, most: int) -> tuple[Array, Array]:
    """The delays (pair, most) of each seat, 0 for those to spare, and each arrival's seat (moment,) or -1.

    delays: (pair, moment), in seconds.
    """
    centres, seats = np.zeros((most, len(delays)), np.float32), np.full(len(strength), -1, np.int8)
    audible = strength[strength > _LEAST_STRENGTH]
    if not audible.size:
        return centres.T, seats
    clear = np.flatnonzero(strength > max(_LEAST_STRENGTH, 0.5 * np.percentile(audible, 75)))
    points = np.ascontiguousarray(delays.T[clear])
    scale = delay_scale(points)
    if found := _modes(points, radius * scale, most):
        centres[: len(found)] = found
        distances = np.array([distance(points, centre) for centre in found])
        seats[clear] = np.where(distances.min(axis=0) < 2 * radius * scale, distances.argmin(axis=0), -1)
    return centres.T, seats


def seat_distances(delays: Array, seats: Array) -> Array:
    """(seat, seat) between the seats in use, from what `find_seats` returns."""
    centres = delays.T[: seats.max() + 1]
    if not len(centres):
        return np.zeros((0, 0))
    # Whoever speaks most may face a line of microphones, with no delays at all.
    return distance(centres[:, None], centres) / delay_scale(centres[seats[seats >= 0]], 92)


def delay_scale(points: Array, percentile: float = 75) -> float:
    """The usual size of delays (arrival, pair)."""
    return max(float(np.percentile(np.abs(points).mean(axis=1), percentile)), _LEAST_SCALE)


def distance(points: Array, centre: Array) -> Array:
    """The mean difference of the delays (arrival, pair) from `centre`."""
    return np.asarray(np.abs(points - centre).mean(axis=-1))


def _modes(points: Array, radius: float, most: int) -> list[Array]:
    found: list[Array] = []
    # In a long recording, chance alone brings a few stray arrivals together.
    least = _LEAST_MOMENTS + len(points) / 2000
    while len(points) >= least and len(found) < most:
        # What is left is sampled anew, so that a rare talker is not lost among the others.
        sample = points[:: -(-len(points) // _MOST_CANDIDATES)]
        candidates = sample[:: -(-len(sample) // 200)]
        density = [np.maximum(1 - (distance(sample, each) / radius) ** 2, 0).sum() for each in candidates]
        centre = candidates[np.argmax(density)]
        for _ in range(3):
            centre = np.median(points[distance(points, centre) <= radius], axis=0)
        distances = distance(points, centre)
        if np.maximum(1 - (distances / radius) ** 2, 0).sum() < least:
            break
        found.append(centre)
        points = points[distances > 2 * radius]
    return found
