"""What a stream tells beside its audio: when each output starts and stops, whose it is, and from where."""

import math
from collections.abc import Mapping
from typing import Any

from unbraid.pipeline.variable import Array
from unbraid.stages.variables import ACTIVE, AZIMUTH, DIRECTION, HOLDER

Event = dict[str, Any]
DIRECTIONS = (AZIMUTH.name, DIRECTION.name)

_TURN = 5.0
"""Degrees by which an active talker's direction must change for another event."""


class Events:
    """Turns each frame's state into changes. start, step: seconds, of the first frame and between frames."""

    def __init__(self, start: float, step: float) -> None:
        self._start, self._step, self._frames = start, step, 0
        self._told: dict[int, Event] = {}

    def of(self, new: Mapping[str, Array], until: float = math.inf) -> list[Event]:
        """The events in the `new` frames of each variable (source, time), before a time."""
        events, first = [], self._frames
        outputs, frames = new[ACTIVE.name].shape
        if not frames:
            return []
        self._frames += frames
        names = {"talker": HOLDER.name} | dict(zip(DIRECTIONS, DIRECTIONS, strict=True))
        about = {key: new[name].tolist() for key, name in names.items() if name in new}
        active = new[ACTIVE.name].tolist()
        for frame in range(frames):
            time = max(self._start + (first + frame) * self._step, 0.0)
            for output in range(outputs if time < until else 0):
                if active[output][frame]:
                    events += self._sounding(output, time, {k: v[output][frame] for k, v in about.items()})
                elif output in self._told:
                    events.append(self._stop(output, time))
        return events

    def ending(self, time: float) -> list[Event]:
        """A stop for each output that is still active."""
        return [self._stop(output, time) for output in sorted(self._told)]

    def _sounding(self, output: int, time: float, about: dict[str, Any]) -> list[Event]:
        if about.get("talker", 0) < 0:  # The last frames of one who has just lost the output.
            return []
        about = {key: round(value, 1) for key, value in about.items() if math.isfinite(value)}
        told = self._told.get(output)
        if told and told.get("talker") == about.get("talker"):
            turns = (
                abs((about[key] - told.get(key, math.nan) + 180) % 360 - 180)
                for key in DIRECTIONS
                if key in about
            )
            if all(turn < _TURN for turn in turns):
                return []
        self._told[output] = {"time": round(time, 3), "output": output, "active": True, **about}
        return [dict(self._told[output])]

    def _stop(self, output: int, time: float) -> Event:
        return self._told.pop(output) | {"time": round(time, 3), "active": False}
