"""The files of one recording as devices: where each starts and ends, and how its clock runs."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from unbraid.pipeline import Result, Stage
from unbraid.stages import preparation as stages
from unbraid.stages import variables
from unbraid.workflows.io.audio.recording import Recording

Run = Callable[[Sequence[Stage]], Result]
"""Runs stages on the recording as it was read."""

_STEPS_NAMED = 3
_HARMLESS_LOSS = 0.016
"""Seconds. Less stays silent, as filling it in would replace far more than was lost."""


@dataclass(frozen=True)
class Device:
    """One file."""

    name: str
    channels: tuple[int, ...]
    """Counted among the recording's channels."""
    samples: int
    """At the recording's rate."""
    own_rate: int
    clock: stages.Clock = field(default_factory=stages.Clock)

    @property
    def is_related(self) -> bool:
        """Whether it shares sound with the anchor."""
        return self.clock.is_related

    def as_read(self) -> "Device":
        """As it is taken without `sync`."""
        return replace(self, clock=stages.Clock(is_related=self.is_related))

    def covers(self, rate: int) -> tuple[int, int]:
        """The samples, by the anchor's clock, from and to which it recorded."""
        return round(self.clock.start * rate), round(self.clock.end(self.samples / rate) * rate)

    def lost(self, rate: int) -> list[tuple[int, int]]:
        """Likewise, those that it dropped, where they are enough to be treated as absent."""
        steps = ((time, size) for time, size in self.clock.steps if -size > _HARMLESS_LOSS)
        return [(round(time * rate), round((time - size) * rate)) for time, size in steps]

    def summary(self, start: float) -> dict[str, Any]:
        """Its entry in result.json, for a recording that begins `start` seconds into the files."""
        return {
            "file": self.name,
            "channels": list(self.channels),
            "sample_rate": self.own_rate,
            "offset_seconds": round(self.clock.start, 5) if self.is_related else None,
            "drift_ppm": round(self.clock.drift * 1e6, 3) if self.is_related else None,
            "dropouts": [
                {"time": round(start + time, 3), "lost_seconds": round(-size, 6)}
                for time, size in self.clock.steps
            ],
        }


def devices_of(recording: Recording) -> list[Device]:
    """The files that have channels in use, as if they shared a clock."""
    devices, first = [], 0
    for file in recording.files:
        own = tuple(n for n, channel in enumerate(recording.selected) if 0 <= channel - first < file.channels)
        samples = min(max(file.samples - recording.start, 0), recording.samples)
        devices += [Device(str(file.location), own, samples, file.own_rate)] * bool(own)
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
    clocks = _believed(run, fine)
    observed, clocks = _with_steps(run, survey, fine, devices, clocks)
    measured = [replace(device, clock=clock) for device, clock in zip(devices, clocks, strict=True)]
    return [*rough, fine, *observed], measured, measured[anchor]


def _believed(run: Run, fine: stages.MeasureClocks) -> list[stages.Clock]:
    found = zip(*_values(run([fine]), *fine.provides), strict=True)
    return [
        stages.Clock.believed(*each, guesses=len(guesses))
        for each, guesses in zip(found, fine.guesses, strict=True)
    ]


def _with_steps(
    run: Run, survey: Stage, fine: stages.MeasureClocks, devices: list[Device], clocks: list[stages.Clock]
) -> tuple[list[Stage], list[stages.Clock]]:
    """More stages that were run, and `clocks` measured again where samples were dropped or inserted."""
    heard: dict[str, Any] = {"anchor": fine.anchor, "listeners": fine.listeners}
    lines = tuple((clock.shift, clock.drift) for clock in clocks)
    follow = stages.FollowOffsets(anchor=fine.anchor, devices=tuple(d.channels for d in devices), lines=lines)
    [detours] = _values(run([survey, follow]), variables.DETOUR)
    changes = tuple(
        tuple((n, now) for n, (was, now) in enumerate(itertools.pairwise([0, *each])) if now != was)
        for each in detours
    )
    linking = [stages.LinkProbes(**heard, lines=lines, detours=changes), stages.FindDropouts()]
    found = run(linking).load(*(variable.name for variable in stages.FindDropouts.provides))
    rates = [max(device.own_rate, devices[fine.anchor].own_rate) for device in devices]
    seconds = devices[fine.anchor].samples / found.attrs["sample_rate"]
    linked = [stages.LinkedClock.of(found.isel(device=n), rate, seconds) for n, rate in enumerate(rates)]
    observed: list[Stage] = [follow, *linking]
    if any(each.clock.steps for each in linked):
        again = fine.replace(
            name="mended_clocks",
            guesses=[
                [(each.clock.shift, each.clock.drift)] if each.clock.steps else guesses
                for each, guesses in zip(linked, fine.guesses, strict=True)
            ],
            steps=[each.clock.steps for each in linked],
        )
        observed.append(again)
        for number, clock in enumerate(_believed(run, again)):
            if linked[number].clock.steps and clock.is_related:
                clocks[number] = replace(clock, steps=linked[number].clock.steps)
    clocks = [each.centred(clock) for each, clock in zip(linked, clocks, strict=True)]
    if steps := tuple((n, *step) for n, clock in enumerate(clocks) for step in linked[n].to_place(clock)):
        observed.append(stages.PlaceDropouts(**heard, steps=steps))
        times = iter(_values(run(observed[-1:]), variables.STEP_TIME)[0])
        clocks = [
            replace(clock, steps=tuple(sorted((next(times), size) for _, size in clock.steps)))
            for clock in clocks
        ]
    return observed, clocks


def _values(result: Result, *wanted: Any) -> list[Any]:
    found = result.load(*(variable.name for variable in wanted))
    return [found[variable.name].values.tolist() for variable in wanted]


def on_shared_clocks(devices: list[Device], rate: int) -> list[Device]:
    """`devices` as they are to be resampled."""
    clocks = stages.shared_clocks([d.clock for d in devices], [d.samples / rate for d in devices], rate)
    return [replace(device, clock=clock) for device, clock in zip(devices, clocks, strict=True)]


def synchronising(devices: list[Device], recording: Recording, samples: int) -> list[Stage]:
    """The stage that resamples `devices` into so many samples, unless it would change nothing."""
    by_channel, rate = {n: d.clock for d in devices for n in d.channels}, recording.sample_rate
    clocks = [by_channel[channel] for channel in range(recording.channels)]
    lines = tuple((round(clock.shift * rate), clock.drift) for clock in clocks)
    steps = tuple(tuple((round(t * rate), round(size * rate, 6)) for t, size in c.steps) for c in clocks)
    if not any(map(any, lines)) and not any(steps) and samples == recording.samples:
        return []
    return [stages.Synchronise(clocks=lines, samples=samples, steps=steps if any(steps) else ())]


def clock_warnings(devices: list[Device], anchor: Device, recording: Recording) -> Iterator[str]:
    """For a run without `sync`: the devices that need it."""
    for device in devices:
        clock, faults = device.clock, []
        if clock.is_late():
            way = "after" if clock.start > 0 else "before"
            faults.append(f"an offset of {_duration(clock.start)} (it started {way} {anchor.name})")
        if clock.drifts(min(device.samples, anchor.samples) / recording.sample_rate):
            way = "faster" if clock.drift > 0 else "slower"
            faults.append(
                f"a drift of {abs(clock.drift) * 1e6:.3g} ppm (its clock is {way} than {anchor.name}'s)"
            )
        if faults:
            yield f"{device.name} has {' and '.join(faults)}, which harms separation. Use --sync."
        if clock.steps:
            yield f"{_about_steps(device, anchor, recording)}, which harms separation. Use --sync."


def mending_warnings(devices: list[Device], anchor: Device, recording: Recording) -> Iterator[str]:
    """For a run with `sync`: the devices whose samples were moved apart or cut out."""
    for device in devices:
        if device.clock.steps:
            yield (
                f"{_about_steps(device, anchor, recording)}. --sync put it back in step with {anchor.name}, "
                "by adding silence to it or cutting as much out."
            )


def _about_steps(device: Device, anchor: Device, recording: Recording) -> str:
    """That one device inserted samples cannot be told from the other's dropping them, which is likelier."""
    start, steps = recording.start / recording.sample_rate, device.clock.steps
    named = [
        f"{(device if size < 0 else anchor).name} lost {_duration(size)} at {start + time:.1f} s"
        for time, size in steps[:_STEPS_NAMED]
    ]
    more = f", and {len(steps) - _STEPS_NAMED} more times" * (len(steps) > _STEPS_NAMED)
    return f"dropped samples: {', '.join(named)}{more} (or the other device inserted as many)"


def _duration(seconds: float) -> str:
    return f"{abs(seconds):.2f} s" if abs(seconds) >= 1 else f"{abs(seconds) * 1e3:.3g} ms"
