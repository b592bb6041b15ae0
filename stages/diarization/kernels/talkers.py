"""Who sat where: agglomerative clustering by the log odds that two groups of stays are the same person.

    odds = voice + max(sway, echo, move)

A stay is one voice's time in one seat. A talker's stays lie side by side (sway), or one sounds only while the
other does (echo), or they come at different times, with few changes between them (move).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from unbraid.stages.numerics.jit import Array

_CEPSTRA = 16
_SWAY = 0.36
"""The distance between seats, about an angle in radians, at which one talker is as likely as two."""
_MOVING = -2.3
"""The log odds of a change of seats. Many people who each speak once must not be joined by a like voice."""
_HOLDING_THE_FLOOR = 0.5
"""Seconds."""
_NEW_VOICE = -5.0
"""The log likelihood ratio below which a seat has changed hands."""
_LEAST_VOICE = 1.0
"""Seconds. A word or two can sound like anyone."""
_MOST_CUTS = 40


@dataclass(frozen=True)
class Heard:
    """What is known of the seats, in cells of `step` seconds.

    shares, turns: (seat, time). distances: (seat, seat). pitch: (time,). timbre: (mel, time).
    """

    step: float
    shares: Array
    turns: Array
    distances: Array
    pitch: Array
    timbre: Array

    @cached_property
    def alone(self) -> Array:
        """(time,): the seat that clearly dominates, or -1."""
        top = self.shares.max(axis=0)
        clear = (top > 0.3) & (top > 0.75 * self.shares.sum(axis=0))
        return np.where(clear, self.shares.argmax(axis=0), -1)

    @cached_property
    def leading(self) -> Array:
        """(time,): the seat that fills most, or -1. In noise and overlap, a talker is seldom `alone`."""
        return np.where(self.shares.max(axis=0) > 0.15, self.shares.argmax(axis=0), -1)

    @cached_property
    def cepstra(self) -> Array:
        """(time, coefficient), in units of their spread within a seat."""
        bands = len(self.timbre)
        basis = np.cos(np.pi * np.arange(1, _CEPSTRA + 1) * (np.arange(bands)[:, None] + 0.5) / bands)
        cepstra, spread = self.timbre.T @ basis, np.eye(_CEPSTRA)
        for seat in np.unique(self.alone[self.alone >= 0]):
            own = cepstra[self.alone == seat]
            own -= own.mean(axis=0)
            spread += own.T @ own
        spread /= max(int(np.count_nonzero(self.alone >= 0)), 1)
        return np.asarray(cepstra @ np.linalg.cholesky(np.linalg.inv(spread)))


@dataclass(frozen=True)
class Stay:
    """The cells from `start` to `stop` at a seat."""

    seat: int
    start: int
    stop: int

    def of(self, values: Array) -> Array:
        """(time,): its part of `values` (seat, time), and zeros around that."""
        part: Array = np.zeros_like(values[0])
        part[self.start : self.stop] = values[self.seat, self.start : self.stop]
        return part

    def cells(self, heard: Heard) -> Array:
        """Those that it dominates."""
        return self.start + np.flatnonzero(heard.alone[self.start : self.stop] == self.seat)


@dataclass(frozen=True)
class _Voice:
    seconds: float
    cepstrum: Array
    log_pitch: float | None

    @classmethod
    def of(cls, cells: Array, heard: Heard) -> "_Voice":
        voiced = heard.pitch[cells][heard.pitch[cells] > 0]
        pitch = float(np.log(np.median(voiced))) if len(voiced) >= 10 else None
        return cls(len(cells) * heard.step, heard.cepstra[cells].sum(axis=0) / max(len(cells), 1), pitch)

    def likeness(self, other: "_Voice") -> float:
        """The log likelihood ratio of one voice to two. Short samples of one voice may differ more."""
        if not (self.seconds and other.seconds):
            return 0.0
        doubt = 1 / self.seconds + 1 / other.seconds
        ratio = _ratio(np.sum((self.cepstrum - other.cepstrum) ** 2), 0.7 + 3 * doubt, 4.5, 6)
        if self.log_pitch is not None and other.log_pitch is not None:
            ratio += _ratio((self.log_pitch - other.log_pitch) ** 2, 0.08**2 + 0.08**2 * doubt, 0.3**2, 1)
        return ratio


class _Group:
    def __init__(self, stays: Sequence[Stay], heard: Heard) -> None:
        each = [stay.cells(heard) for stay in stays]
        self.stays, self.cells = tuple(stays), np.concatenate(each)
        self.voice = _Voice.of(self.cells, heard)
        self.turns = np.any([stay.of(heard.turns) for stay in stays], axis=0)
        # How much shows that it is somebody: time alone or, at a discount, time in the lead.
        leads = sum(np.count_nonzero(heard.leading[stay.start : stay.stop] == stay.seat) for stay in stays)
        self.seconds = max(self.voice.seconds, leads * heard.step / 4)
        # A little-used seat between two talkers must not chain them together.
        longest = max(map(len, each))
        self.seats = [stay.seat for stay, cells in zip(stays, each, strict=True) if len(cells) >= longest / 4]


def group_stays(heard: Heard, count: int | None, most: int) -> list[tuple[Stay, ...]]:
    """Each talker's stays: `count` talkers or fewer, or with None as many as seem likely, up to `most`."""
    seats = (Stay(int(seat), 0, len(heard.pitch)) for seat in np.flatnonzero(heard.turns.any(axis=1)))
    groups = [_Group([stay], heard) for seat in seats for stay in _cut_at_new_voices(seat, heard)]
    odds = {pair: _same_talker(*pair, heard) for pair in combinations(groups, 2)}
    while len(groups) > (count or 1):
        pair, weakest = max(odds, key=odds.__getitem__), min(groups, key=lambda group: group.seconds)
        stray = 1 - 3 * weakest.seconds  # The log odds that it is nobody.
        if count is None and len(groups) <= most and max(odds[pair], stray) < 0:
            break
        gone = pair if odds[pair] > min(stray, 0) else (weakest,)
        groups = [group for group in groups if group not in gone]
        odds = {pair: value for pair, value in odds.items() if not set(pair) & set(gone)}
        if len(gone) == 2:
            joined = _Group(pair[0].stays + pair[1].stays, heard)
            odds |= {(group, joined): _same_talker(group, joined, heard) for group in groups}
            groups.append(joined)
    return [group.stays for group in groups]


def _cut_at_new_voices(stay: Stay, heard: Heard) -> list[Stay]:
    """`stay`, cut between turns wherever the voice before is not the voice after (binary segmentation)."""
    turns, cells = stay.of(heard.turns), stay.cells(heard)
    starts = (np.flatnonzero(turns[1:] & ~turns[:-1]) + 1)[int(not turns[0]) :]

    def likeness(cut: int) -> float:
        before, after = _Voice.of(cells[cells < cut], heard), _Voice.of(cells[cells >= cut], heard)
        return before.likeness(after) if min(before.seconds, after.seconds) >= _LEAST_VOICE else 0.0

    if not starts.size:
        return [stay]
    stride = len(starts) // _MOST_CUTS + 1
    rough = stride * int(np.argmin([likeness(start) for start in starts[::stride]]))
    cut = int(min(starts[max(rough - stride + 1, 0) : rough + stride], key=likeness))
    if likeness(cut) > _NEW_VOICE:
        return [stay]
    halves = Stay(stay.seat, stay.start, cut), Stay(stay.seat, cut, stay.stop)
    return [part for half in halves for part in _cut_at_new_voices(half, heard)]


def _same_talker(one: _Group, other: _Group, heard: Heard) -> float:
    """The log odds."""
    distance = heard.distances[np.ix_(one.seats, other.seats)].min()
    together = np.count_nonzero(one.turns & other.turns) / min(
        map(np.count_nonzero, (one.turns, other.turns))
    )
    sway = min(30 * (_SWAY - distance), 3)
    echo = 20 * (together - 0.95)
    move = _MOVING - min(2 * np.log(max(_changes(one, other, heard.step), 1)), 5) - 20 * together
    return float(one.voice.likeness(other.voice) + max(sway, echo, move))


def _ratio(square: float, within: float, between: float, dimensions: int) -> float:
    """log p(square | same) / p(square | different), for Gaussian differences with those mean squares."""
    other = within + between
    return float(dimensions / 2 * (np.log(other / within) - square / within + square / other))


def _changes(one: _Group, other: _Group, step: float) -> int:
    """How often the floor passes between the two."""
    owners = np.argsort(np.concatenate([one.cells, other.cells]), kind="stable") >= len(one.cells)
    starts = np.flatnonzero(np.diff(owners, prepend=~owners[:1]))
    lasting = np.diff(starts, append=len(owners)) * step >= _HOLDING_THE_FLOOR
    return int(np.count_nonzero(np.diff(owners[starts[lasting]])))
