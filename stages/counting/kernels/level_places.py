"""Places that differ by level: greedy mode seeking over the onsets' gains.

The distance between two unit vectors of gains is the sine of their angle. Near the middle of a stereo pair,
0.058 is a level difference of 1 dB.
"""

import numpy as np

from unbraid.stages.counting.kernels.gains import Gains
from unbraid.stages.counting.kernels.onsets import LAG, PEAK, SIDE, Onsets
from unbraid.stages.counting.kernels.support import Places, Scan
from unbraid.stages.numerics.jit import Array

_COINCIDENT = 8e-5
"""Seconds, in which sound travels 3 cm: the capsules of a coincident pair are closer."""
_SCANT = 0.05
"""A cue is ignored if its onsets have under this share of the other's summed strength."""
_MOST_MODES, _CANDIDATES, _VOTERS = 16, 128, 2048
# Distances: the kernel's width, how far a mode uses up the onsets, and how far apart two talkers must be.
_WIDTH, _REACH, _APART = 0.045, 0.1, 0.14
_NO_VALLEY = 0.6
# Microphones whose responses differ give one talker's vowels other gains than their fricatives. Two modes
# within this distance are taken for that if their frequencies are this many standard deviations apart.
_COLOURING, _OTHER_SOUNDS = 0.6, 3.0


def better_places_by_level(
    time: Array, delays: Onsets, gains: Gains, by_delay: Places, *, share: float, needed: float
) -> Places | None:
    """The places by level, or None if those `by_delay` tell the sources apart better.

    needed: the support above which a place is a source.
    """
    # An onset with a clear delay comes from spaced microphones, whose gains change with frequency.
    delayed = delays.strength * _is_delayed(delays)
    gains = gains._replace(strength=np.maximum(gains.strength - 2 * delayed, 0))
    evidence = gains.strength.sum()
    if evidence <= _SCANT * delays.strength.sum():
        return None
    by_level = find_level_places(time, gains, delays.delay, len(by_delay.support), share)
    if by_level.support[1] <= needed:
        return None  # One loud microphone, or one dead one, also gives a single place.
    if np.maximum(delays.strength - 2 * gains.strength, 0).sum() < _SCANT * evidence:
        return by_level  # Levels explain every clear onset, so any further place by delay is a side lobe.

    def merit(places: Places) -> tuple[int, float]:
        """More places are better, and in a tie a clearer weakest one."""
        count = int(np.count_nonzero(places.support > needed))
        return count, float(places.support[max(count - 1, 0)])

    return by_level if merit(by_level) > merit(by_delay) else None


def find_level_places(time: Array, onsets: Gains, delay: Array, places: int, share: float) -> Places:
    """The `places` best ones. time: (onset,), rising, in seconds. delay: the onsets' (pair, onset)."""
    found = Places(np.zeros(places), np.zeros((len(delay), places)), np.full(len(time), -1))
    heard = np.flatnonzero(onsets.strength)
    if not heard.size:
        return found
    onsets = Gains(*(values[..., heard] for values in onsets))
    scan = Scan(time[heard], onsets.strength, share)
    left = scan.strength.copy()
    centres: list[Array] = []
    totals: list[Array] = []  # For each place (2, onset): its votes, and the strength that it explains.
    for _ in range(_MOST_MODES):
        centre = _mode(onsets.gain, left * scan.precedence(left))
        distance = _distance(centre, onsets.gain)
        votes, taken = left * _kernel(distance / 1.5), left * np.exp(-((distance / _REACH) ** 4))
        left = left - taken
        nearest = int(_distance(centre, np.transpose(centres)).argmin()) if centres else None
        if nearest is not None and _is_one_talker(centre, centres[nearest], onsets):
            totals[nearest] += votes, taken
        else:
            centres.append(centre)
            totals.append(np.array([votes, taken]))
    supports = np.array([scan.support(*total) for total in totals])
    for place, index in enumerate(np.argsort(-supports, kind="stable")[:places]):
        own = heard[totals[index][1] > scan.strength / 2]
        found.support[place], found.owner[own] = supports[index], place
        found.delay[:, place] = np.median(delay[:, own], axis=1) if own.size else 0
    return found


def _is_delayed(onsets: Onsets) -> Array:
    """(onset,) bool. A source of opposite polarity peaks off zero too, but has a deeper trough at zero."""
    zero = (SIDE - np.rint(onsets.delay / LAG)).clip(0, 2 * SIDE).astype(np.intp)
    at_zero = np.take_along_axis(onsets.correlation, zero[:, None], axis=1)[:, 0]
    return np.asarray(((np.abs(onsets.delay) > _COINCIDENT) & (at_zero > -PEAK)).any(axis=0))


def _mode(gains: Array, weights: Array) -> Array:
    """(channel,): the gains of the onset that most of the weightiest agree with."""
    voters = np.argsort(-weights, kind="stable")[:_VOTERS]
    candidates = gains[:, voters[:_CANDIDATES]].T
    return np.asarray(
        candidates[(_kernel(_distance(candidates, gains[:, voters])) @ weights[voters]).argmax()]
    )


def _is_one_talker(centre: Array, stronger: Array, onsets: Gains) -> bool:
    """Whether a mode is too near a stronger one, joined to it by a ridge, or other sounds of its voice."""
    apart = _distance(centre, stronger)
    if apart < _APART:
        return True
    parts = np.linspace(0, 1, 7)[:, None]
    path = (1 - parts) * centre + parts * np.copysign(1, centre @ stronger) * stronger
    path /= np.linalg.norm(path, axis=1, keepdims=True)
    near = _kernel(_distance(path, onsets.gain)) * onsets.strength + 1e-30
    density = near.sum(axis=1)
    if density.min() >= _NO_VALLEY * density[0]:
        return True
    octaves, ends = np.log2(onsets.frequency + 1.0), near[[0, -1]] / density[[0, -1], None]
    means = ends @ octaves
    variance = np.mean(np.vecdot(ends, (octaves - means[:, None]) ** 2))
    return bool(apart < _COLOURING and np.ptp(means) > _OTHER_SOUNDS * np.sqrt(variance))


def _distance(centres: Array, gains: Array) -> Array:
    """(..., onset), from (..., channel) and (channel, onset)."""
    return np.asarray(np.sqrt(np.maximum(1 - (centres @ gains) ** 2, 0)))


def _kernel(distance: Array) -> Array:
    return np.asarray(np.exp(-0.5 * np.minimum(distance / _WIDTH, 10) ** 2))
