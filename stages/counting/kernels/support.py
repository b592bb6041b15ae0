"""How well a place is supported by the onsets that vote for it: a scan statistic.

With s_t an onset's whole strength, and p_t the place's share of the strength just around it,

    support = max over all stretches of time of  sum_t (vote_t sqrt(p_t) - share s_t),

where no quarter second adds more than a fixed amount.

An echo sounds only when its talker does, so its p is small and it never outweighs the `share`. A talker has
to stand out only in one stretch, however long the rest of the recording is.
"""

from typing import NamedTuple

import numpy as np

from unbraid.stages.numerics.jit import Array

_AROUND = 0.1
"""Seconds to each side of an onset in which it competes with others."""
_STEP = 0.25
"""Seconds."""
# However clear its onsets, one step adds no more than this, so that a knock or a cough is not a talker.
_MOST_FROM_A_STEP = 0.15
_CHANCE, _FEW_ONSETS = 0.07, 320


class Places(NamedTuple):
    """The best supported places."""

    support: Array
    """(place,), falling, and 0 where there are no more."""
    delay: Array
    """(pair, place), in seconds."""
    owner: Array
    """(onset,): the place that each comes from, or -1."""


def chance_support(onsets: int) -> float:
    """The support that stray onsets may gather. It grows with their number, as more stretches are tried."""
    return float(_CHANCE * (1 + np.log(max(onsets / _FEW_ONSETS, 1))))


class Scan:
    """The onsets at the rising `time` (onset,), in seconds, with their `strength`."""

    def __init__(self, time: Array, strength: Array, share: float) -> None:
        self.strength, self._share = strength.astype(np.float64), share
        self._neighbours = np.searchsorted(time, time - _AROUND), np.searchsorted(time, time + _AROUND)
        self._step = (time / _STEP).astype(np.intp)
        self._strength_around = self._around(self.strength) + 1e-9

    def support(self, votes: Array, taken: Array) -> float:
        """The equation above, for a place that has these votes and explains this strength, both (onset,)."""
        net = np.bincount(self._step, votes * self.precedence(taken) - self._share * self.strength)
        running = np.cumulative_sum(np.minimum(net, _MOST_FROM_A_STEP), include_initial=True)
        return float(np.max(running - np.minimum.accumulate(running)))

    def precedence(self, strength: Array) -> Array:
        """sqrt(p): the root of the share that `strength` has of all the strength around each onset."""
        return np.asarray(np.sqrt(self._around(strength) / self._strength_around))

    def _around(self, values: Array) -> Array:
        running = np.cumulative_sum(values, include_initial=True)
        return np.asarray(np.maximum(running[self._neighbours[1]] - running[self._neighbours[0]], 0))
