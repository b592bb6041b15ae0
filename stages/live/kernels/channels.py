"""Which microphones work. One may die, hiss or be wired the other way round, and may be mended again."""

import math

import numpy as np

from unbraid.stages.live.kernels.arrivals import Arrival
from unbraid.stages.live.kernels.frames import push
from unbraid.stages.numerics.jit import Array

_DEAD = 1e-4
"""Of the median channel's power."""
_TO_CHANGE = 0.3
"""Seconds of sound for which a channel must be dead, or alive again."""
_AUDIBLE, _PEAK_MEMORY = 1e-4, 30.0
"""Only blocks over this share of the peak power of the last so many seconds count."""
_LEVEL_HOPS, _LIVELY, _STEADY = 128, 5.0, 0.15
"""A channel hisses if, over so many hops, the others' level varies by so many dB, and its own by so small
a share of that."""
_OVER_FULL_SCALE, _OVER_PEAK = 4.0, 100.0
"""Where samples are clipped: by full scale for audio that keeps within it, and otherwise by the peak."""
_LOUDEST = 1e10
"""The most whose sums of squares stay finite."""
_CLEAR = 5.0
"""The least strength of an arrival by which channels are judged."""
_ARRIVALS = 20
"""How many of those a judgement rests on."""
_DEAF, _HEARS = 0.45, 0.6
"""Of the median channel's agreement."""


class Channels:
    """`gains` (channel,) is 1 for a channel that works, -1 for an inverted one, and 0 for one left out."""

    def __init__(self, count: int, hops: int, seconds: float) -> None:
        """hops, seconds: the length of a block."""
        self.gains = np.ones(count, np.float32)
        self.signs = np.ones(count, np.float32)
        self._dead, self._deaf, self._hissing = np.zeros((3, count), bool)
        self._levels, self._hops = np.zeros((count, _LEVEL_HOPS)), hops
        self._seconds, self._peak, self._otherwise = seconds, 0.0, np.zeros(count)
        self._highest = 0.0
        self._agreements: list[Array] = []

    def without_spikes(self, block: Array) -> Array:
        """`block` with wild samples clipped. One would outweigh all the speech in the sums for minutes."""
        limit = _OVER_FULL_SCALE if self._highest <= 1 else _OVER_PEAK * self._highest
        limit = min(limit, _LOUDEST) if self._highest else _LOUDEST
        block = np.clip(block, -limit, limit)
        self._highest = max(
            float(np.abs(block).max()), self._highest * math.exp(-self._seconds / _PEAK_MEMORY)
        )
        return block

    def hear(self, block: Array) -> None:
        """Leave out the channels that have fallen silent, by `block` (channel, sample) and those before."""
        power = block.var(axis=1, dtype=np.float64)
        alive = np.sort(power[power > 0])
        usual = alive[len(alive) // 2] if alive.size else 0.0
        self._peak = max(usual, self._peak * math.exp(-self._seconds / _PEAK_MEMORY))
        if usual <= _AUDIBLE * self._peak:
            return
        self._otherwise = np.where((power < _DEAD * usual) != self._dead, self._otherwise + self._seconds, 0)
        changed = self._otherwise > _TO_CHANGE
        self._dead, self._otherwise[changed] = self._dead ^ changed, 0
        self._find_hiss(block)
        in_use = ~(self._dead | self._hissing)
        if np.sum(in_use & ~self._deaf) > 1:  # Of two that disagree, neither can be blamed.
            in_use &= ~self._deaf
        self.gains = self.signs * (in_use if in_use.any() else power == power.max())

    def _find_hiss(self, block: Array) -> None:
        """Loud hiss hides the arrivals by which `judge` would find it."""
        slopes = np.diff(block.reshape(len(block), self._hops, -1))  # A rumble's own level would vary.
        power = np.vecdot(slopes, slopes)
        push(self._levels, 10 * np.log10(power + 1e-9 * power.max() + 1e-36))
        # Quartiles pass over the step that the start of the fault makes.
        low, high = np.sort(self._levels).T[[_LEVEL_HOPS // 4, -_LEVEL_HOPS // 4]]
        if (usual := np.sort(high - low)[len(block) // 2]) > _LIVELY and self._levels[:, 0].any():
            self._hissing = high - low < np.where(self._hissing, 2, 1) * _STEADY * usual

    def judge(self, arrivals: list[Arrival]) -> None:
        """Leave out the channels that do not hear what the others do, and turn an inverted one round."""
        self._agreements += [arrival.agreement for arrival in arrivals if arrival.strength > _CLEAR]
        if len(self._agreements) < _ARRIVALS:
            return
        agreements, self._agreements = np.array(self._agreements), []
        agreement = np.abs(agreements).mean(axis=0)
        self._deaf = agreement < np.where(self._deaf, _HEARS, _DEAF) * np.median(agreement)
        inverted = np.mean(agreements < 0, axis=0) * ~self._deaf
        if inverted.max() > 0.75:
            self.signs[len(inverted) - 1 - inverted[::-1].argmax()] *= -1
