"""The first phase of every run: look at the input, then choose the stages that prepare it for the method."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from unbraid.pipeline import Stage
from unbraid.stages import preparation as stages
from unbraid.workflows.io.audio.recording import SECONDS, Recording
from unbraid.workflows.methods.found import Found
from unbraid.workflows.separation.devices import (
    Device,
    Run,
    clock_warnings,
    devices_of,
    measure_clocks,
    mending_warnings,
    on_shared_clocks,
    synchronising,
)
from unbraid.workflows.separation.screening import Findings

# Seconds of a device that may be lacking or cut off under `sync`: before they are filled in; and in silence.
_HARMLESS, _UNREMARKABLE = 0.001, 0.25
_SUITS_TRACKS = (
    "it looks like close microphones, with a talker of their own on each channel. --method tracks "
    "suits them: it gives each one back without the others' voices."
)


@dataclass(frozen=True)
class Preparation:
    """What was learned by looking at one recording."""

    before: tuple[Stage, ...]
    """The stages that observed, and those that mend what was found."""
    channels: tuple[int, ...]
    """Which of the recording's channels the method sees."""
    samples: int
    """The length of that audio, and of the outputs."""
    warnings: tuple[str, ...] = ()
    summary: dict[str, Any] = field(default_factory=dict)
    """For result.json. Its channels count from 0 through the input files."""
    out_of_step: bool = False
    """Whether clocks were found to differ, and were left so."""
    findings: Findings | None = field(default=None, compare=False, repr=False)
    channel_names: tuple[str, ...] = ()
    """What messages call each of the recording's channels."""

    def added_to(self, found: Found) -> Found:
        """`found`, with what of this decides the run's stages."""
        found = replace(found, preparing=self.before)
        if (findings := self.findings) is None:
            return found
        found = replace(found, spare=tuple(np.flatnonzero(stages.is_spare(findings.faults)).tolist()))
        return replace(found, kept=findings.kept, filled=findings.filled, partners=findings.partners)

    def reference_warnings(self, channel: int | None) -> list[str]:
        """What is wrong with writing the sources as that one of the recording's channels hears them."""
        if channel is None or self.findings is None:
            return []
        share = float(np.mean(~np.isin(self.findings.faults[channel], stages.HOLDS_SOUND)))
        if share < 0.001:
            return []
        return [
            f"The reference, {self.channel_names[channel]}, is faulty for {share:.1%} of the time, and there "
            "the outputs hold only its fault. Choose another."
        ]


def prepare(
    run: Run, recording: Recording, *, sync: bool, screens: bool = True, tracks: bool = False
) -> Preparation:
    """Measure the clocks and screen the channels of `recording`, by giving stages to `run`.

    tracks: each channel is one person's microphone, and comes back as a track. So none is repaired.
    """
    screen = stages.ScreenChannels(enabled=screens, close=tracks)
    devices, rate, samples = devices_of(recording), recording.sample_rate, recording.samples
    survey = stages.SurveyChannels()
    observed: list[Stage] = []
    resampling: list[Stage] = []
    warnings: list[str] = []
    summary: dict[str, Any] = {}
    in_step, out_of_step, anchor = True, False, None
    if len(devices) > 1:
        observed, devices, anchor = measure_clocks(
            run, devices, survey.replace(name="raw_survey") if sync else survey
        )
        summary["devices"] = [
            device.summary(recording.start / rate)
            | {"channels": [recording.selected[n] for n in device.channels]}
            for device in devices
        ]
        summary["synchronised"] = sync
        if sync:
            samples = anchor.samples if anchor.samples >= SECONDS[0] * rate else samples
            devices = on_shared_clocks(devices, rate)
            resampling = synchronising(devices, recording, samples)
            warnings += mending_warnings(devices, anchor, recording)
        else:
            warnings += clock_warnings(devices, anchor, recording)
            out_of_step = bool(warnings)
            in_step = not any(device.clock.is_ever_late() for device in devices)
            devices = [device.as_read() for device in devices]
    elif sync:
        warnings.append("--sync did nothing, as there is only one file. Give a file for each device.")

    watched = devices if screen.enabled or sync else []
    gaps = [(device, *gap) for device in watched for gap in _gaps(device, samples, rate, sync)]
    lost = [(device, *gap) for device in watched for gap in device.lost(rate)]
    absent = tuple((channel, a, b) for device, a, b in (*gaps, *lost) for channel in device.channels)
    before, found = [*observed, *resampling], None
    if screen.enabled or absent:
        screening = [survey, screen.replace(absent=absent, in_step=in_step)]
        found = Findings.read(run([*resampling, *screening]), repair=not tracks)
        before += [stage for stage in screening if stage not in before] + found.repairing()
        summary["findings"] = found.summary(recording, samples)
        warnings += _gap_warnings(gaps, found, recording, sync)
        for device in dict.fromkeys(device for device, _, _ in lost):
            remedy = found.remedy(device.channels[0], optional=not sync)
            warnings.append(f"{device.name} lacks the sound that it dropped. {remedy}")
    is_close = bool(found and found.is_close)
    if anchor:
        # Tracks need share no sound, unless their clocks are to be found from it.
        related = (
            [replace(each, clock=stages.Clock()) for each in devices] if tracks and not sync else devices
        )
        warnings += _device_warnings(related, anchor, found, samples, rate)
    if found and not (
        (found.faults == stages.Fault.UNRELATED).all() and not all(d.is_related for d in devices)
    ):
        warnings += found.warnings(recording, samples)
    if is_close and not tracks:
        warnings.append(_SUITS_TRACKS)
    channels = found.kept if found else tuple(range(recording.channels))
    summary["channels_used"] = [recording.selected[channel] for channel in channels]
    named = tuple(f"{recording.name}: {warning}" for warning in warnings)
    called = tuple(map(recording.channel_name, range(recording.channels)))
    return Preparation(tuple(before), channels, samples, named, summary, out_of_step, found, called)


def _gaps(device: Device, samples: int, rate: int, sync: bool) -> list[tuple[int, int]]:
    """The samples from and to which a device did not record."""
    start, stop = (min(max(each, 0), samples) for each in device.covers(rate))
    return [(a, b) for a, b in ((0, start), (stop, samples)) if b - a > _HARMLESS * rate * sync]


def _gap_warnings(
    gaps: list[tuple[Device, int, int]], found: Findings, recording: Recording, sync: bool
) -> Iterator[str]:
    for device, start, stop in gaps:
        remedy, rate = found.remedy(device.channels[0], optional=not sync), recording.sample_rate
        since, until = ((recording.start + each) / rate for each in (start, stop))
        if not sync:
            remedy = remedy if stop - start > _UNREMARKABLE * rate else "So little does no harm."
            yield (
                f"{device.name} is {stop - start} samples shorter than the longest file: it ends at "
                f"{since:.3f} s of {until:.3f}, and is padded with zeros. {remedy}"
            )
        elif stop - start > _UNREMARKABLE * rate:
            yield f"{device.name} did not record from {since:.2f} to {until:.2f} s. {remedy}"


def _device_warnings(
    devices: list[Device], anchor: Device, found: Findings | None, samples: int, rate: int
) -> Iterator[str]:
    """The devices that belong to another recording, or that reach beyond this one."""
    for device in devices:
        start, stop = device.covers(rate)
        faults = found.faults[list(device.channels)] if found else None
        # Screening has a better name for a device that holds only noise.
        is_named = faults is not None and ((faults > 0) & (faults != stages.Fault.UNRELATED)).all()
        if not device.is_related and not is_named:
            yield (
                f"{device.name} and {anchor.name} share no sound, so they are not one recording, "
                "or they started more than 60 s apart."
                + " Only close microphones with no bleed, as in a call, are meant to share none."
                * bool(found and found.is_close)
            )
        if (outside := max(-start, 0) + max(stop - samples, 0)) > _UNREMARKABLE * rate:
            yield (
                f"{outside / rate:.2f} s of {device.name} lie before or after {anchor.name}, which sets the "
                "time, and are not in the outputs."
            )
