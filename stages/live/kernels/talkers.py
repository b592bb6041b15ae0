"""Who is where, and who holds which output: on-line clustering of arrivals.

An arrival near a talker's place moves that place. Arrivals that agree elsewhere make a new talker. A talker
who is never confirmed is forgotten, and two who come to one place are joined, unless one is walking past.

Distances between places are relative to the size of the array, which makes them about an angle in radians.
"""

from dataclasses import dataclass, field
from itertools import combinations, compress

import numpy as np

from unbraid.stages.live.kernels.arrivals import CHANCE, Arrival
from unbraid.stages.numerics.jit import Array

# Evidence is the strength of arrivals beyond what chance gives, added up.
_MOST_FROM_ONE = 4.0
_TO_APPEAR_ALONE, _TO_APPEAR_IN_COMPANY, _TO_APPEAR_CLOSE_BY = 4.5, 7.0, 14.0
_TO_CONFIRM, _TO_SETTLE = 20.0, 80.0
"""A confirmed talker is remembered, and may take a voice's output. A settled one joins no walker."""
_LATELY = 0.6
"""Seconds."""
_STRAY_SECONDS = 1.5
"""How long an arrival that fits nobody waits for others like it."""
_UNCONFIRMED_SECONDS = (3.0, 60.0)
"""How long an unconfirmed noise is remembered, and a voice."""
_BENEFIT_OF_DOUBT = 0.7
"""Seconds of sound for which a newcomer may use a free output before they have shown a pitch."""
_VOICE_WITHOUT_PITCH = 4.0
"""Seconds of sound after which a voice is taken for a noise after all."""
_FOLLOWING = (0.08, 0.13)
"""The share of the way to an arrival that a place moves, for each unit of evidence: seated, and walking."""
_SPARE_TALKERS = 3
"""How many more are modelled than there are outputs, so that beams reject them."""
_SPREADS = (8e-5, 3e-4)
"""Seconds: the least size of an array, and the most that is believed without delays to show it."""
_MOST_SPREADS = 3.0
_LEVEL_SCALES, _COINCIDENT = (1.0, 0.4), 3e-5
"""Nepers between the channels' levels that count as a radian: fewer at an array too small for delays."""
# In radii.
_SAME, _ALIKE, _CLOSE = 0.75, 0.7, 2.0
"""Within these, two talkers are one, stray arrivals agree, and a stray one may be an error."""
_WALKS = 1.6
"""A talker who has been heard this far from an earlier place is one who walks."""
_SWAY, _STRIDE = 1.15, 2.3
"""How far from their place one who sits may turn up, and how far from their trail one who walks."""
_TRAIL, _TRAIL_SECONDS = 24, 120.0
"""A trail's most places, and their age. So one who has sat down again no longer counts as walking."""


@dataclass(eq=False)
class Talker:
    """A source of sound, which need not be a person. Times are in seconds from the start."""

    number: int
    place: Array
    """(2, channel): delays and levels, as an `Arrival` has them."""
    evidence: float
    heard: float
    """The time of the last arrival."""
    spoke: float
    """The last time at which the masks gave them a share of the sound."""
    voiced: float = 0.0
    """The number of frames with a pitch, of late."""
    unvoiced: float = 0.0
    """How long they have been active since they last showed a pitch."""
    has_pitch: bool = False
    """They have shown one at some time."""
    output: int | None = None
    former_output: int | None = None
    walks: bool = False
    trail: dict[float, Array] = field(default_factory=dict)
    """By time, places where they have been of late."""

    @property
    def is_confirmed(self) -> bool:
        return bool(self.evidence >= _TO_CONFIRM)

    @property
    def patience(self) -> float:
        """Seconds without an arrival after which they are forgotten."""
        return np.inf if self.is_confirmed else _UNCONFIRMED_SECONDS[self.is_voice]

    @property
    def is_voice(self) -> bool:
        return self.has_pitch and self.unvoiced < _VOICE_WITHOUT_PITCH


class Talkers:
    """outputs: how many there are. radius: how far an arrival may lie from its talker. hop: seconds."""

    def __init__(self, outputs: int, radius: float, hop: float) -> None:
        self.all: list[Talker] = []
        self._radius, self._hop, self._last_used = radius, hop, [0.0] * outputs
        self._strays: list[tuple[float, Array, float]] = []
        self._numbered, self._scales, self._usable = 0, np.ones(2), np.ones(0, bool)

    def hear(self, arrivals: list[Arrival], spread: float, usable: Array, now: float) -> None:
        """Move, add, join and forget talkers. `spread` is the array's, and `usable` marks its channels."""
        sizes = [talker.place[0, usable].std() for talker in self.all if talker.is_confirmed]
        # A beep can give delays that no array this small could, and must not make all others seem close.
        sizes = [size for size in sizes if size < _MOST_SPREADS * max(spread, _SPREADS[0])]
        size, is_coincident = max([np.clip(spread, *_SPREADS), *sizes]), 0 < spread < _COINCIDENT
        self._scales, self._usable = np.array([size, _LEVEL_SCALES[int(is_coincident)]]), usable
        for arrival in arrivals:
            evidence = min(arrival.strength - CHANCE, _MOST_FROM_ONE)
            self._assign(np.stack([arrival.delays, arrival.levels]), evidence, arrival.frame * self._hop)
        if arrivals:
            self._join()
        self.all = [talker for talker in self.all if now - talker.heard < talker.patience]
        if len(self.all) > len(self._last_used) + _SPARE_TALKERS:
            self.all.remove(min((t for t in self.all if t.output is None), key=lambda t: t.heard))

    def share_outputs(self, active: list[Talker], now: float) -> None:
        """Give a newcomer a free output, or the one longest unused, and take it from what has no voice."""
        for talker in active:
            if not talker.is_voice and talker.unvoiced > _BENEFIT_OF_DOUBT:
                talker.output = None
            elif talker.output is None:
                talker.output = self._take_output(talker, active)
            if talker.output is not None:
                talker.former_output, self._last_used[talker.output] = talker.output, now

    def _take_output(self, talker: Talker, active: list[Talker]) -> int | None:
        holders = {other.output: other for other in self.all}
        free = [output for output in range(len(self._last_used)) if output not in holders]
        if talker.former_output in free:
            return talker.former_output
        if free:
            return min(free, key=self._last_used.__getitem__)
        idle = [other for other in self.all if other.output is not None and other not in active]
        if not idle or not talker.is_voice:
            return None
        loser = min(idle, key=lambda other: (other.is_voice, other.spoke))
        if loser.is_voice and not talker.is_confirmed:
            return None
        output, loser.output = loser.output, None
        return output

    def _distances(self, place: Array, others: list[Array]) -> Array:
        if not others:
            return np.zeros(0)
        variances = (np.array(others) - place)[..., self._usable].var(axis=-1)
        return np.asarray(np.sqrt(variances @ self._scales**-2.0))

    def _assign(self, place: Array, evidence: float, now: float) -> None:
        distances = self._distances(place, [talker.place for talker in self.all])
        if not (is_near := distances < self._radius).any():
            self._add_stray(place, evidence, now, distances)
            return
        # One who speaks as they walk past a seat keeps their own arrivals.
        is_passing = np.array([talker.walks and now - talker.heard < _LATELY for talker in self.all])
        self._move(self.all[np.argmin(distances - (is_near & is_passing))], place, evidence, now)

    def _add_stray(self, place: Array, evidence: float, now: float, distances: Array) -> None:
        """An arrival that fits nobody, at `distances` from the talkers."""
        strays = [stray for stray in self._strays if now - stray[0] < _STRAY_SECONDS]
        strays.append((now, place, evidence))
        is_alike = self._distances(place, [stray[1] for stray in strays]) < _ALIKE * self._radius
        times, places, weights = zip(*compress(strays, is_alike), strict=True)
        # While another speaks, a few arrivals from elsewhere may be an echo, and from close by, errors.
        company = distances[[talker.heard > times[0] - _LATELY for talker in self.all]]
        needed = _TO_APPEAR_IN_COMPANY if company.size else _TO_APPEAR_ALONE
        if company.size and company.min() < _CLOSE * self._radius:
            needed = _TO_APPEAR_CLOSE_BY
        if sum(weights) >= needed:
            strays = list(compress(strays, ~is_alike))
            self._appear(np.average(places, axis=0, weights=weights), sum(weights), times[0], now)
        self._strays = strays

    def _appear(self, place: Array, evidence: float, since: float, now: float) -> None:
        """A new talker, unless a known one may have come here."""
        reaches = {}
        for talker in self.all:
            # A walker who is still heard at their own place is not here, unless that place merely lags.
            places = [talker.place, *(talker.trail.values() if talker.walks and talker.heard < since else ())]
            reach = self._radius * (_STRIDE if talker.walks else _SWAY)
            reaches[talker] = self._distances(place, places).min() / reach
        if reaches and min(reaches.values()) < 1:
            talker = min(reaches, key=reaches.__getitem__)
            talker.place = place
            self._move(talker, place, evidence, now)
        else:
            self.all.append(Talker(self._numbered, place, evidence, now, now, trail={now: place}))
            self._numbered += 1

    def _move(self, talker: Talker, place: Array, evidence: float, now: float) -> None:
        talker.evidence, talker.heard = talker.evidence + evidence, now
        share = min(evidence * max(_FOLLOWING[talker.walks], 1 / talker.evidence), 1)
        talker.place = talker.place + share * (place - talker.place)
        recent = [(time, old) for time, old in talker.trail.items() if now - time < _TRAIL_SECONDS]
        talker.trail = dict(recent[-_TRAIL:])
        apart = self._distances(talker.place, list(talker.trail.values()))
        talker.walks = bool(apart.max(initial=0) > _WALKS * self._radius)
        if apart.min(initial=np.inf) > self._radius / 2:
            talker.trail[now] = talker.place

    def _join(self) -> None:
        """Of two at one place, the one with more evidence stays, where either was heard last."""
        for lesser, greater in combinations(sorted(self.all, key=lambda talker: talker.evidence), 2):
            is_passing = (lesser.walks or greater.walks) and lesser.evidence > _TO_SETTLE
            if is_passing or lesser.is_voice > greater.is_voice:
                continue
            if self._distances(lesser.place, [greater.place])[0] < _SAME * self._radius:
                if lesser.heard > greater.heard:
                    greater.place, greater.heard = lesser.place, lesser.heard
                greater.output = lesser.output if greater.output is None else greater.output
                greater.trail |= lesser.trail
                self.all.remove(lesser)
                return
