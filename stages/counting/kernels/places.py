"""Places that differ by delay: greedy mode seeking over the onsets' delays.

Modes are found one by one. Onset t, of which the earlier modes have left the strength u_t, lies d_t standard
errors from a mode, and gives it the vote u_t exp(-d_t^2 / 6). Modes close together are one place: a talker
who sways. `support` then ranks the places.
"""

from dataclasses import dataclass

import numpy as np

from unbraid.stages.counting.kernels.onsets import LAG, PEAK, SIDE, Onsets
from unbraid.stages.counting.kernels.support import Places, Scan
from unbraid.stages.numerics.jit import Array

_MOST_MODES = 48
_CANDIDATES, _VOTERS = 160, 768
SCRATCH = 128 * _CANDIDATES * _VOTERS
"""Bytes."""
_FAINTEST = 0.03
_VOTING = 6.0
# In standard errors: a mode takes votes from within about two, and uses them up to this far out.
_REACH = 4.0
_FARTHEST = 3 * _REACH
# An echo's peak can be as sharp as the direct sound's, so a side lobe's distance grows only with the square
# root of the sharpness.
_LOBE_SCALE = 19.0
# The array's size is judged from modes with this share of the best support. Fainter ones may be echoes.
_TELLS_SIZE = 0.05
_NO_VALLEY = 0.8
# A place with under this share of another's strength is its echo if each shows in the other's correlations,
# as a second peak of at least this height.
_ECHO_STRENGTH, _ECHO_PEAK = 0.25, 0.33


@dataclass
class _Mode:
    """A peak in the density of delays. `votes` and `taken` are those of the `onsets` that it explains."""

    centre: Array
    onsets: Array
    votes: Array
    taken: Array


def find_places(
    time: Array, onsets: Onsets, places: int, *, tolerance: float, sway: float, share: float
) -> Places:
    """The `places` best ones.

    time: (onset,), rising, in seconds. tolerance: seconds by which the delays at one mode may vary.
    sway: how far apart two modes of one place may be, as a share of the largest delays.
    """
    support, centres = np.zeros(places), np.zeros((len(onsets.delay), places))
    owner = np.full(len(time), -1)
    heard = np.flatnonzero(onsets.strength)
    if not heard.size:
        return Places(support, centres, owner)
    poll = _Poll(time[heard], Onsets(*(values[..., heard] for values in onsets)), tolerance, share)
    groups = _grouped(poll, poll.modes(), sway)
    groups = _without_echoes(poll, sorted(groups, key=poll.support, reverse=True)[: 2 * places])
    ranked = sorted(((poll.support(group), group) for group in groups), key=lambda pair: -pair[0])
    most_taken = poll.strength / 2
    for place, (value, group) in enumerate(ranked[:places]):
        support[place], centres[:, place] = value, group[0].centre
        owner[heard[poll.totals(group)[1] > most_taken]] = place
    return Places(support, centres, owner)


def _grouped(poll: "_Poll", modes: list[_Mode], sway: float) -> list[list[_Mode]]:
    """The modes of each place. The first of a place is the one that was found first."""
    supports = np.array([poll.support([mode]) for mode in modes])
    centres = np.array([mode.centre for mode in modes])
    size = np.linalg.norm(centres[supports >= _TELLS_SIZE * supports.max()], axis=1).max()
    apart = np.linalg.norm(centres[:, None] - centres, axis=2)
    first = [0]
    for number in range(1, len(modes)):
        nearest = int(apart[number, :number].argmin())
        head = min(set(first), key=lambda other: apart[number, other])
        if apart[number, head] <= sway * size:
            first.append(head)
        elif sway and poll.joined(centres[number], centres[nearest]):
            first.append(first[nearest])
        else:
            first.append(number)
    return [[modes[n] for n in np.flatnonzero(np.equal(first, head))] for head in sorted(set(first))]


def _without_echoes(poll: "_Poll", groups: list[list[_Mode]]) -> list[list[_Mode]]:
    """The places, given best first, with each one that is an early echo of a better one joined to that.

    A table or a screen near the microphones adds a second peak to all of a talker's correlations, and at some
    onsets that peak wins. Another talker who is so much weaker would leave no such trace in them.
    """
    kept: list[tuple[list[_Mode], Array]] = []
    for group in groups:
        taken = poll.totals(group)[1]
        for better, its_taken in kept:
            if (
                taken.sum() < _ECHO_STRENGTH * its_taken.sum()
                and poll.second_peak(its_taken, better[0].centre, group[0].centre) > _ECHO_PEAK
                and poll.second_peak(taken, group[0].centre, better[0].centre) > _ECHO_PEAK
            ):
                better += group
                break
        else:
            kept.append((list(group), taken))
    return [group for group, _ in kept]


class _Poll:
    """The onsets, with the distances and votes by which they choose the modes."""

    def __init__(self, time: Array, onsets: Onsets, tolerance: float, share: float) -> None:
        self.onsets, self.scan = onsets, Scan(time, onsets.strength, share)
        self.strength = self.scan.strength
        self.delay = onsets.delay.astype(np.float32)
        live = onsets.error > 0
        self.scale = (live / np.hypot(onsets.error, tolerance)).astype(np.float32)
        self.pairs = np.maximum(live.sum(axis=0), 1).astype(np.float32)
        self.lobe_scale = _LOBE_SCALE * np.sqrt(onsets.sharpness)

    def modes(self) -> list[_Mode]:
        """At least one mode, each found among the strength that those before it leave."""
        found: list[_Mode] = []
        left = self.strength.copy()
        while len(found) < _MOST_MODES:
            centre, total = self._best_centre(left * self.scan.precedence(left))
            if found and total < _FAINTEST:
                break
            distance = self._distance(centre)
            votes = left * np.exp(-distance.sum(axis=0) / self.pairs / _VOTING)
            explained = np.minimum(distance, self._lobe_distance(centre)).sum(axis=0) / self.pairs
            taken = left * (1 - np.expm1(-explained / (2 * _REACH**2)) ** 2)
            some = np.flatnonzero(taken > 0.05 * self.strength)
            found.append(_Mode(centre, some, votes[some], taken[some]))
            left -= taken
        return found

    def totals(self, modes: list[_Mode]) -> Array:
        """(2, onset): the votes that these modes got, and the strength that they took."""
        totals = np.zeros((2, len(self.strength)))
        for mode in modes:
            totals[:, mode.onsets] += mode.votes, mode.taken
        return totals

    def support(self, modes: list[_Mode]) -> float:
        """The support of one place that has these modes."""
        return self.scan.support(*self.totals(modes))

    def joined(self, centre: Array, other: Array) -> bool:
        """Whether onsets lie as densely all the way to `other` as at `centre`: the trail of a movement."""
        precise = self.strength * self.scale.mean(axis=0)

        def density(part: float) -> float:
            distance = self._distance(centre + part * (other - centre)).sum(axis=0) / self.pairs
            return float(np.exp(-distance / 2) @ precise)

        needed = _NO_VALLEY * density(0)
        return all(density(part) >= needed for part in (0.5, 0.25, 0.75))

    def second_peak(self, weights: Array, centre: Array, other: Array) -> float:
        """How far the weighted onsets' mean correlation rises again between `centre` and `other`."""
        voters = np.argsort(-weights, kind="stable")[:_CANDIDATES]
        path = np.linspace(centre, other, 9, axis=1)
        lags = np.rint(path[..., None] / LAG - np.rint(self.delay[:, None, voters] / LAG)).astype(np.intp)
        heights = np.take_along_axis(self.onsets.correlation[..., voters], lags.clip(-SIDE, SIDE) + SIDE, 1)
        mean = (heights * (np.abs(lags) <= SIDE)) @ weights[voters] / (PEAK * weights[voters].sum() + 1e-30)
        rise = mean[:, -1] - np.maximum(mean.min(axis=1), 0)
        apart = np.abs(centre - other) > 3 * LAG  # In the other pairs, the two peaks are one.
        return float(rise[apart].mean()) if apart.any() else 0.0

    def _best_centre(self, weights: Array) -> tuple[Array, float]:
        """The delays of the onset that most of the weightiest agree with, and their summed weight."""
        voters = np.argsort(-weights, kind="stable")[:_VOTERS]
        candidates = self.delay[:, voters[:_CANDIDATES]]
        distance = self._distance(candidates, voters).sum(axis=0) / self.pairs[voters]
        totals = np.einsum("cv,v->c", np.exp(-distance / 2), weights[voters])
        return candidates[:, totals.argmax()], float(totals.max())

    def _distance(self, centres: Array, onsets: Array | slice = slice(None)) -> Array:
        """Squared standard errors (pair, ..., onset) from (pair, ...). Bounded, so no pair decides alone."""
        shape = (len(centres), *[1] * (centres.ndim - 1), -1)
        delay, scale = self.delay[:, onsets].reshape(shape), self.scale[:, onsets].reshape(shape)
        return np.asarray(np.minimum(((centres[..., None] - delay) * scale) ** 2, np.float32(_FARTHEST**2)))

    def _lobe_distance(self, centre: Array) -> Array:
        """A distance from the correlation's height at `centre`, which a side lobe may make nearly the peak's.

        That is so for an onset of few frequencies, or one whose echo happened to win. The sign is ignored,
        as the polarity may have been misjudged.
        """
        lag = centre[:, None] / LAG - np.round(self.delay / LAG) + SIDE
        nearest = np.round(lag).clip(1, 2 * SIDE - 1).astype(np.intp)
        before, at, after = (
            np.take_along_axis(self.onsets.correlation, nearest[:, None] + shift, axis=1)[:, 0]
            / np.float32(PEAK)
            for shift in (-1, 0, 1)
        )
        part = (lag - nearest).astype(np.float32)
        height = np.abs(at + part * (after - before) / 2 + part**2 * (after + before - 2 * at) / 2)
        distance = self.lobe_scale * np.maximum(1 - height * (np.abs(part) <= 1), 0)
        return np.where(np.abs(centre[:, None] - self.delay) > 2 * LAG, distance, np.inf)
