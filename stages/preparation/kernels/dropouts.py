"""Samples that a device dropped or inserted, found blindly as steps in its offset from another.

The offset that a short probe shows is the clocks' plus the talker's own delay, so it also jumps whenever the
talker changes. But the whole GCC-PHAT of a probe, with its echoes, is a fingerprint of where the talker is.
Two probes with the same fingerprint are linked, and the lag between the fingerprints is the clocks' alone:

    lag_ij = drift * (t_j - t_i) + the sum of the steps between t_i and t_j.

A step is where the links that span a moment agree on one lag, and few have none.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.stages.numerics.gcc_phat import find_peaks, phase_transform
from unbraid.stages.numerics.jit import Array
from unbraid.stages.preparation.kernels.clocks import BAND, LAG_RATE, LAGS, MOST_DRIFT, probe_correlations

PASSAGE = 64
"""Ticks of levels that are lined up as one."""
SPANS = np.array([1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 33, 42, 54, 70])
"""How many probes later lie those that a probe is compared with."""
AGREEMENT = 50e-6
"""Seconds within which two lags are the same. No step under twice this is found."""

# In the units of a passage's score: the cost of a jump and of moving one tick, and the reward for no detour.
_JUMP, _CREEP, _NO_DETOUR = 9.0, 2.0, 0.3
_SLACK = 2
"""Ticks by which probes may be cut off the best path."""

_CLIP = 6.0
"""Times its RMS at which a fingerprint is clipped, so that its echoes count beside the direct sound."""
_DIRECT = 40
"""Lags on each side of a fingerprint's peak that belong to the direct sound: the band is cut at 150 Hz."""
_CHANCE = 0.11
"""The likeness that unrelated fingerprints of one pair of channels hardly reach."""
_SAME_BALANCE, _CLOSE_BALANCE = 8.0, 15.0
"""dB by which one device's level over the other's may vary for one talker, and does for close microphones."""
_NEAR_DELAY, _LONGEST_DELAY = 0.003, 0.025
"""Seconds by which two talkers' delays can differ, at devices 0.5 m and 4 m apart."""
_MOVED_BALANCE = 1.0
"""dB by which the balance changes at least, if a path of up to 8 m grows by a metre."""
_SUPPORT, _MAJORITY = 1.0, 2.0
"""The links for a step must weigh this much, and this many times those against it. The best link weighs 1."""
_ONE_TALKER = 0.8
"""The share of those links that may come from one place, or go to one, if no echoes bear them out."""
_FRAME = 0.064
"""Seconds, of the frames by which a step is placed."""


def follow_levels(first: Array, other: Array, line: Array, reach: int) -> Array:
    """(passage,): the ticks by which `other` lies off `line`, by the Viterbi algorithm; mostly 0.

    first, other: the `rises` (tick,) of two devices. line: the expected offset (passage,), in whole ticks.
    reach: the most ticks to either side.
    """
    margin = reach + int(np.abs(line).max()) + PASSAGE
    first, other = np.pad(first, (0, PASSAGE)), np.pad(other, margin)
    total, moves, leaders = np.zeros(2 * reach + 1), np.empty((len(line), 2 * reach + 1), np.int8), []
    for passage, offset in enumerate(line):
        own, start = first[passage * PASSAGE :][:PASSAGE], passage * PASSAGE + margin + offset - reach
        near = other[start : start + 2 * reach + PASSAGE]
        leaders.append(int(total.argmax()))
        ways = np.full((4, len(total)), total.max() - _JUMP)
        ways[0], ways[1, 1:], ways[2, :-1] = total, total[:-1] - _CREEP, total[1:] - _CREEP
        moves[passage] = ways.argmax(axis=0)
        total = ways.max(axis=0) + np.correlate(near, own) / np.sqrt(np.correlate(near**2, own**2) + 10)
        total[reach] += _NO_DETOUR
    path, state = np.empty(len(line), np.int64), int(total.argmax())
    for passage in reversed(range(len(line))):
        path[passage] = state - reach
        state = (state, state - 1, state + 1, leaders[passage])[moves[passage, state]]
    held = 0
    for passage, offset in enumerate(path.tolist()):
        path[passage] = held = offset if abs(offset - held) > _SLACK else held
    return path


class Fingerprints(NamedTuple):
    """Of the probes of two devices. Each begins with the axis `probe`."""

    spectra: Array
    """(probe, pair of channels, frequency), of length 1."""
    delay: Array
    """Seconds by which the strongest sound lies later in the other device's probe."""
    directness: Array
    """The share of the fingerprint's energy that lies in that peak."""
    balance: Array
    """dB by which the other device is louder."""


def fingerprints(first: Array, other: Array, rate: float) -> Fingerprints:
    """From the probes (channel, probe, sample) of two devices."""
    correlations = probe_correlations(first, other, rate)
    delay = find_peaks(np.fft.rfft(correlations[0]), 2 * LAGS)
    near = (np.abs(correlations).argmax(axis=-1)[..., None] + np.arange(-_DIRECT, _DIRECT + 1)) % LAGS
    limit = _CLIP * np.sqrt(np.mean(correlations**2, axis=-1, keepdims=True))
    clipped = correlations.clip(-limit, limit)
    clipped /= np.sqrt(np.sum(clipped**2, axis=(0, 2), keepdims=True)) + 1e-30
    directness = np.sum(np.take_along_axis(clipped, near, axis=-1) ** 2, axis=(0, 2))
    spectra = np.fft.rfft(clipped).swapaxes(0, 1) * math.sqrt(2 / LAGS)
    levels = [10 * np.log10(np.mean(np.diff(each) ** 2, axis=(0, 2)) + 1e-20) for each in (first, other)]
    return Fingerprints(spectra, delay.lag / (2 * LAG_RATE), directness, levels[1] - levels[0])


def link(prints: Fingerprints, cuts: Array, count: int) -> tuple[Array, Array, Array]:
    """(probe, span) for the first `count` probes: the lag to a later one in seconds, their likeness above
    chance, and whether they are more alike than their direct sound could make two talkers.

    cuts: the seconds (probe,) by which the other device's probes were cut later than the first's.
    """
    lags, likeness, echoes = np.zeros((3, count, len(SPANS)))
    chance = _CHANCE / math.sqrt(prints.spectra.shape[1])
    for column, span in enumerate(SPANS):
        if (linked := min(count, len(cuts) - span)) > 0:
            early, late = slice(linked), slice(span, span + linked)
            peaks = find_peaks(np.sum(prints.spectra[early].conj() * prints.spectra[late], axis=1), 2 * LAGS)
            lags[early, column] = peaks.lag / (2 * LAG_RATE) + cuts[late] - cuts[early]
            is_alike = np.abs(prints.balance[late] - prints.balance[early]) < _SAME_BALANCE
            likeness[early, column] = (peaks.height - chance).clip(0) * is_alike
            direct = np.sqrt(prints.directness[early] * prints.directness[late])
            echoes[early, column] = peaks.height > 1.2 * direct + chance / 2
    return lags, likeness, echoes > 0


class Step(NamedTuple):
    """A step in the offset, somewhere from the start of one probe to the end of another."""

    cut: int
    """The first probe that is taken to lie after it."""
    since: int
    until: int
    seconds: float
    """Negative if the other device lost time."""


class Links:
    """The links of one device that are worth counting, and the drift and the steps that explain them."""

    def __init__(
        self, lags: Array, likeness: Array, echoes: Array, delays: Array, balance: Array, spacing: float
    ) -> None:
        """The first three as from `link`. The next as in `Fingerprints`, with the cuts added to the delays.

        spacing: seconds from one probe to the next.
        """
        early, column = np.nonzero(likeness)
        late, alike = early + SPANS[column], likeness[early, column]
        best = np.zeros(len(lags))
        np.maximum.at(best, np.r_[early, late], np.r_[alike, alike])
        self._is_clear = best >= (usual := np.median(best[best > 0]) if best.any() else 1)
        # A link counts as far as it is as good as the best of its two probes, and of a usual probe.
        weight = (alike / np.maximum(np.maximum(best[early], best[late]), usual)) ** 2
        self._early, self._late, column, self._weight = (
            a[weight > 0.1] for a in (early, late, column, weight)
        )
        lag, apart = lags[self._early, column], spacing * SPANS[column]
        self._echoes, self._balance = echoes[self._early, column], balance
        self.drift = _vote_for_drift(lag, apart, self._weight)
        # What neither the drift nor the steps so far explain.
        self._lag = lag - self.drift * apart
        self._delays = delays - self.drift * spacing * (np.arange(len(delays)) + 0.5)
        self.steps = self._take_steps()

    def shift(self) -> tuple[float, bool]:
        """The offset at time 0, and whether it is free of the time that sound takes between the devices.

        It is if each has a talker of its own, whose delays then lie equally far on either side.
        """
        delays, balance = self._delays[self._is_clear], self._balance[self._is_clear]
        if not len(delays):
            return 0.0, False
        low, high = np.quantile(balance, [0.05, 0.95])
        if high - low < _CLOSE_BALANCE:
            return float(np.median(delays)), False
        near = (
            np.median(delays[balance < low + (high - low) / 4]),
            np.median(delays[balance > high - (high - low) / 4]),
        )
        return float(np.mean(near)), bool(0 < near[0] - near[1] < 2 * _LONGEST_DELAY)

    def _take_steps(self) -> list[Step]:
        """The surest first, since each one that is undone makes those near it clearer."""
        count, sizes = len(self._delays), dict[int, float]()
        offers = np.array([self._offer(cut) for cut in range(count)], float)
        while offers[cut := int(offers[:, 0].argmax()), 0] > 0:
            sizes[cut] = float(offers[cut, 1])
            self._lag[self._spanning(cut)] -= sizes[cut]
            self._delays[cut:] -= sizes[cut]
            for near in range(max(cut - SPANS[-1], 0), min(cut + SPANS[-1], count)):
                offers[near] = 0 if near in sizes else self._offer(near)
        steps = []
        for cut in sorted(sizes):
            spanning = self._spanning(cut)
            agreeing = spanning[np.abs(self._lag[spanning]) < AGREEMENT]
            since, until = (
                (self._early[agreeing].max(), self._late[agreeing].min()) if len(agreeing) else (cut - 1, cut)
            )
            steps.append(Step(cut, int(since), int(until), sizes[cut]))
        return steps

    def _spanning(self, cut: int) -> Array:
        """The links from before probe `cut` to it or beyond."""
        first, last = np.searchsorted(self._early, [cut - SPANS[-1], cut])
        return np.asarray(first + np.flatnonzero(self._late[first:last] >= cut))

    def _offer(self, cut: int) -> tuple[float, float]:
        """What a step just before probe `cut` would gain, or 0 if it is in doubt; and its size."""
        links = self._spanning(cut)
        is_level = np.abs(self._lag[links]) < 2 * AGREEMENT
        against, links = self._weight[links[is_level]].sum(), links[~is_level]
        needed = max(_SUPPORT, _MAJORITY * against)
        if self._weight[links].sum() <= needed:
            return 0, 0
        agreeing = np.abs(self._lag[links, None] - self._lag[links]) < AGREEMENT
        links = links[agreeing[(agreeing @ self._weight[links]).argmax()]]
        support, size = self._weight[links].sum(), np.average(self._lag[links], weights=self._weight[links])
        if support <= needed or (self._is_within_reach(cut, links, size) and self._may_be_one_talker(links)):
            return 0, 0
        return support - against, float(size)

    def _is_within_reach(self, cut: int, links: Array, size: float) -> bool:
        """Whether another talker could have a delay that differs by `size`.

        A much longer path also changes the balance, unless the talkers on one side already lie as far apart.
        """
        change = self._balance[self._late[links]] - self._balance[self._early[links]]
        if abs(np.average(change, weights=self._weight[links])) > _MOVED_BALANCE:
            return abs(size) < _LONGEST_DELAY
        sides = slice(max(cut - SPANS[-1], 0), cut - 1), slice(cut + 1, cut + SPANS[-1])
        heard = (self._delays[side][self._is_clear[side]] for side in sides)
        spread = max((np.ptp(delays) for delays in heard if len(delays)), default=0)
        return bool(abs(size) < np.clip(3 * spread, _NEAR_DELAY, _LONGEST_DELAY))

    def _may_be_one_talker(self, links: Array) -> bool:
        """Where there are no echoes, all fingerprints are alike. Then two talkers must show the same step."""
        if self._weight[links] @ self._echoes[links] > _SUPPORT / 2:
            return False
        weight = self._weight[links] / self._weight[links].sum()
        sides = self._delays[self._early[links]], self._delays[self._late[links]]
        return any(
            np.max((np.abs(side[:, None] - side) < AGREEMENT) @ weight) > _ONE_TALKER for side in sides
        )


def _vote_for_drift(lag: Array, apart: Array, weight: Array) -> float:
    """The drift that the most links agree with. Those that span a step scatter."""
    drifts = np.arange(-MOST_DRIFT, MOST_DRIFT, 0.5e-6)
    low, high = (np.searchsorted(drifts, (lag + side * AGREEMENT / 2) / apart) for side in (-1, 1))
    votes = np.cumsum(np.bincount(low, weight, len(drifts) + 1) - np.bincount(high, weight, len(drifts) + 1))
    drift = drifts[votes[:-1].argmax()]
    for _ in range(3):
        agreeing = weight * (np.abs(lag - drift * apart) < AGREEMENT)
        drift = np.sum(agreeing * lag * apart) / (np.sum(agreeing * apart**2) + 1e-20)
    return float(drift)


def place_step(
    first: Array, before: Array, after: Array, known: tuple[int, int], within: slice, lost: int, rate: float
) -> int:
    """The sample `within` these up to which `first` goes with `before`, and from `lost` later with `after`.

    first, before, after: (channel, sample) of one device, and of the other under its two offsets.
    known: samples up to which `before` mostly holds, and from which `after` does. They give the fingerprint.
    """
    length = round(_FRAME * rate)
    window = np.asarray(np.sin(np.pi * np.arange(length) / length) ** 2, np.float32)
    bins = slice(*(round(hertz * _FRAME) for hertz in BAND))
    centres = np.arange(length // 2, first.shape[1] - length // 2, length // 4)

    def phases(audio: Array) -> Array:
        frames = np.lib.stride_tricks.sliding_window_view(audio, length, axis=1)[:, :: length // 4]
        return np.array(
            [phase_transform(np.fft.rfft(row[: len(centres)] * window)[:, bins]) for row in frames]
        )

    own = phases(first).conj()
    crosses = [own[:, None] * phases(each) for each in (before, after)]
    template = crosses[0][:, :, centres < known[0]].sum(axis=2) + crosses[1][:, :, centres > known[1]].sum(
        axis=2
    )
    early, late = (np.cumsum(np.einsum("abtf,abf->t", cross, template.conj()).real) for cross in crosses)
    places = np.arange(within.start, max(within.stop - lost, within.start + 1), length // 16)
    edges = centres + length // 8
    return int(places[np.argmax(np.interp(places, edges, early) - np.interp(places + lost, edges, late))])
