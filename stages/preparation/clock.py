"""A device's clock, and the rules by which a measurement of it is believed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from unbraid.stages.preparation.kernels.dropouts import AGREEMENT
from unbraid.stages.variables import LINKED_DRIFT, LINKED_SHIFT, MIDWAY, STEP_BOUNDS, STEP_SIZE

# The match that shows shared sound: alone, and where other evidence has already singled out one offset.
_SHARED_SOUND, _CONFIRMED = 7.0, 5.0
# Seconds. Sound travels 7 m in the first, and 1 m in the second.
_NOTICED_OFFSET, _SAME_START = 0.02, 0.003
# Seconds that two clocks gain on each other over the whole recording.
_NOTICED_SLIP, _SAME_SLIP = 5e-5, 1.5e-5
_CLEAR_DRIFT, _LIKELY_DRIFT = 1.5, 1.1
_SAME_MOMENT = 5.0
"""Seconds. A step that falls in a pause can be placed anywhere in it."""

Steps = tuple[tuple[float, float], ...]
"""For each step of a clock, in order: the anchor's time, and the seconds gained; negative for lost ones."""


@dataclass(frozen=True)
class Clock:
    """What the anchor records at time t, this one records at t + shift + drift * t + the steps so far."""

    shift: float = 0.0
    drift: float = 0.0
    steps: Steps = ()
    is_related: bool = True
    """Whether it shares sound with the anchor. If not, all else is unknown."""
    drift_gain: float = 1.0
    """How many times better the drift fits than none."""

    @classmethod
    def believed(cls, shift: float, drift: float, match: float, gain: float, *, guesses: int) -> "Clock":
        """From what `MeasureClocks` found near so many guesses."""
        if match > (_CONFIRMED if guesses == 1 else _SHARED_SOUND):
            return cls(shift, drift if gain > _LIKELY_DRIFT else 0.0, drift_gain=gain)
        return cls(is_related=not match)  # With no match at all, there was too little to compare.

    @property
    def start(self) -> float:
        """Seconds by which the device started after the anchor."""
        return -self.shift / (1 + self.drift) + 0.0

    def end(self, seconds: float) -> float:
        """The anchor's time at which the device had recorded so many seconds."""
        return self.start + (seconds - sum(size for _, size in self.steps)) / (1 + self.drift)

    def is_late(self) -> bool:
        """Whether its offset is more than the paths of sound in a room explain."""
        return abs(self.start) > _NOTICED_OFFSET

    def is_ever_late(self) -> bool:
        """The same, at the start or after any step."""
        return bool(
            np.abs(np.cumsum([self.shift, *(size for _, size in self.steps)])).max() > _NOTICED_OFFSET
        )

    def drifts(self, seconds: float) -> bool:
        """Whether its drift is beyond doubt, and matters over so long a time."""
        return self.drift_gain > _CLEAR_DRIFT and abs(self.drift) * seconds > _NOTICED_SLIP

    def is_alike(self, other: "Clock", seconds: float) -> bool:
        """Whether, over so long a time, both could be measurements of one clock."""
        slip = 2 * AGREEMENT if self.steps else _SAME_SLIP  # Steps blur the drift, and equal ones are a sign.
        return (
            abs(self.shift - other.shift) < _SAME_START
            and abs(self.drift - other.drift) * seconds < slip
            and len(self.steps) == len(other.steps)
            and all(
                abs(own[0] - theirs[0]) < _SAME_MOMENT and abs(own[1] - theirs[1]) < 2 * AGREEMENT
                for own, theirs in zip(self.steps, other.steps, strict=True)
            )
        )


@dataclass(frozen=True)
class LinkedClock:
    """What `FindDropouts` found for one device."""

    clock: Clock
    """Each step lies halfway between its bounds."""
    bounds: tuple[tuple[float, float], ...]
    is_midway: bool
    seconds: float
    """About how long the recording is."""

    @classmethod
    def of(cls, found: xr.Dataset, rate: int, seconds: float) -> "LinkedClock":
        """A step is a whole number of samples at `rate`."""
        sizes = np.rint(found[STEP_SIZE.name].values * rate) / rate
        bounds = found[STEP_BOUNDS.name].values[sizes != 0]
        times = np.maximum.accumulate(bounds.mean(axis=1))
        steps = tuple(zip(times.tolist(), sizes[sizes != 0].tolist(), strict=True))
        clock = Clock(float(found[LINKED_SHIFT.name]), float(found[LINKED_DRIFT.name]), steps)
        return cls(clock, tuple(map(tuple, bounds.tolist())), bool(found[MIDWAY.name]), seconds)

    def centred(self, measured: Clock) -> Clock:
        """`measured`, whose shift includes one talker's delay, without that delay where it is known."""
        if not (self.is_midway and measured.is_related and measured.steps == self.clock.steps):
            return measured
        shift = self.clock.shift + (self.clock.drift - measured.drift) * self.seconds / 2
        return replace(measured, shift=shift) if abs(shift - measured.shift) < _NOTICED_OFFSET else measured

    def to_place(self, measured: Clock) -> Iterator[tuple[tuple[float, float], float, tuple[float, float]]]:
        """For each step of `measured`: the shift and drift up to it, its size and its bounds."""
        shift = measured.shift
        for (_, size), bounds in zip(measured.steps, self.bounds, strict=False):
            yield (shift, measured.drift), size, bounds
            shift += size


def shared_clocks(clocks: Sequence[Clock], seconds: Sequence[float], rate: int) -> list[Clock]:
    """`clocks`, of files so long, as they are to be resampled. An array gets one, so its geometry holds."""
    known, shared = [Clock()], []
    for clock, length in zip(clocks, seconds, strict=True):
        whole_samples = replace(clock, shift=round(clock.shift * rate) / rate)
        known.append(next((each for each in known if clock.is_alike(each, length)), whole_samples))
        shared.append(replace(clock, shift=known[-1].shift, drift=known[-1].drift, steps=known[-1].steps))
    return shared
