"""The files of one recording as devices: where each starts and ends, and how its clock runs."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unbraid.pipeline import Result, Stage
from unbraid.stages import preparation as stages
from unbraid.stages import variables
from unbraid.workflows.io.audio.recording import Recording

Run = Callable[[Sequence[Stage]], Result]
"""Runs stages on the recording as it was read."""

# The match that shows shared sound: alone, and where the levels have already singled out one offset.
_SHARED_SOUND, _CONFIRMED = 7.0, 5.0
# Seconds. Sound travels 7 m in the first, and 1 m in the second.
_NOTICED_OFFSET, _SAME_START = 0.02, 0.003
# Seconds that two clocks gain on each other over the whole recording.
_NOTICED_SLIP, _SAME_SLIP = 5e-5, 1.5e-5
_CLEAR_DRIFT, _LIKELY_DRIFT = 1.5, 1.1


@dataclass(frozen=True)
class Device:
    """One file. What the first records at time t, this one records at t + shift + drift * t."""

    name: str
    channels: tuple[int, ...]
    """Counted among the recording's channels."""
    samples: int
    shift: float = 0.0
    drift: float = 0.0
    is_related: bool = True
    """Whether it shares sound with the first. If not, its shift and drift are unknown."""
    drift_gain: float = 1.0

    @property
    def offset(self) -> float:
        """Seconds by which it started after the first."""
        return -self.shift / (1 + self.drift) + 0.0

    def covers(self, rate: int) -> tuple[int, int]:
        """The samples, by the first's clock, from and to which it recorded."""
        start = self.offset * rate
        return round(start), round(start + self.samples / (1 + self.drift))

    def is_late(self) -> bool:
        """Whether its offset is more than the paths of sound in a room explain."""
        return abs(self.offset) > _NOTICED_OFFSET

    def drifts(self, seconds: float) -> bool:
        """Whether its drift is beyond doubt, and matters over so long a time."""
        return self.drift_gain > _CLEAR_DRIFT and abs(self.drift) * seconds > _NOTICED_SLIP

    def summary(self) -> dict[str, Any]:
        """Its entry in result.json."""
        return {
            "file": self.name,
            "channels": list(self.channels),
            "offset_seconds": round(self.offset, 5) if self.is_related else None,
            "drift_ppm": round(self.drift * 1e6, 3) if self.is_related else None,
        }


def devices_of(recording: Recording) -> list[Device]:
    """The files that have channels in use, as if they shared a clock."""
    devices, first = [], 0
    for file in recording.files:
        own = tuple(n for n, channel in enumerate(recording.selected) if 0 <= channel - first < file.channels)
        samples = min(max(file.samples - recording.start, 0), recording.samples)
        devices += [Device(str(file.location), own, samples)] * bool(own)
        first += file.channels
    return devices


def measure_clocks(
    run: Run, devices: list[Device], survey: Stage
) -> tuple[list[Stage], list[Device], Device]:
    """The stages that were run, `devices` with their clocks, and the one that they were measured against."""
    rough = [survey, stages.GuessOffsets(devices=tuple(device.channels for device in devices))]
    result = run(rough)
    shifts, drifts, listeners, anchor = _values(
        result, variables.ROUGH_SHIFT, variables.ROUGH_DRIFT, variables.LISTENERS, variables.ANCHOR
    )
    fine = stages.MeasureClocks(
        anchor=anchor,
        listeners=listeners,
        guesses=tuple(
            tuple(line for line in zip(*lines, strict=True) if not math.isnan(line[0]))
            for lines in zip(shifts, drifts, strict=True)
        ),
        lengths=tuple(device.samples for device in devices),
    )
    found = _values(
        run([fine]), variables.CLOCK_SHIFT, variables.CLOCK_DRIFT, variables.CLOCK_MATCH, variables.DRIFT_GAIN
    )
    measured = []
    for number, (device, shift, drift, match, gain) in enumerate(zip(devices, *found, strict=True)):
        if match > (_CONFIRMED if len(fine.guesses[number]) == 1 else _SHARED_SOUND):
            device = replace(
                device, shift=shift, drift=drift if gain > _LIKELY_DRIFT else 0.0, drift_gain=gain
            )
        elif number != anchor and match:  # With no match at all, there was too little to compare.
            device = replace(device, is_related=False)
        measured.append(device)
    return [*rough, fine], measured, measured[anchor]


def _values(result: Result, *wanted: Any) -> list[Any]:
    found = result.load(*(variable.name for variable in wanted))
    return [found[variable.name].values.tolist() for variable in wanted]


def on_shared_clocks(devices: list[Device], rate: int) -> list[Device]:
    """`devices` as they are to be resampled. Files of one array get one clock, so that its geometry holds."""
    clocks, shared = [(0.0, 0.0)], []
    for device in devices:
        alike = (
            (shift, drift)
            for shift, drift in clocks
            if abs(device.shift - shift) < _SAME_START
            and abs(device.drift - drift) * device.samples / rate < _SAME_SLIP
        )
        clocks.append(next(alike, (round(device.shift * rate) / rate, device.drift)))
        shared.append(replace(device, shift=clocks[-1][0], drift=clocks[-1][1]))
    return shared


def synchronising(devices: list[Device], recording: Recording, samples: int) -> list[Stage]:
    """The stage that resamples `devices` into so many samples, unless it would change nothing."""
    clocks = np.zeros((recording.channels, 2))
    for device in devices:
        clocks[list(device.channels)] = round(device.shift * recording.sample_rate), device.drift
    if not clocks.any() and samples == recording.samples:
        return []
    return [stages.Synchronise(clocks=tuple((shift, drift) for shift, drift in clocks), samples=samples)]


def clock_warnings(devices: list[Device], anchor: Device, rate: int) -> Iterator[str]:
    """For a run without `sync`: the devices that need it."""
    for device in devices:
        faults = []
        if device.is_late():
            way = "after" if device.offset > 0 else "before"
            amount = (
                f"{abs(device.offset):.2f} s"
                if abs(device.offset) >= 1
                else f"{abs(device.offset) * 1e3:.0f} ms"
            )
            faults.append(f"an offset of {amount} (it started {way} {anchor.name})")
        if device.drifts(min(device.samples, anchor.samples) / rate):
            way = "faster" if device.drift > 0 else "slower"
            faults.append(
                f"a drift of {abs(device.drift) * 1e6:.3g} ppm (its clock is {way} than {anchor.name}'s)"
            )
        if faults:
            yield f"{device.name} has {' and '.join(faults)}, which harms separation. Use --sync."
