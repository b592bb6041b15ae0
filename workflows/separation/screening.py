"""What is done about the faults that screening finds, and how users are told."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from unbraid.pipeline import Result
from unbraid.pipeline.variable import Array
from unbraid.stages.preparation import Fault, Treatment, runs_of
from unbraid.stages.variables import CHANNEL_LAG, CLOSE, FAULT, KINSHIP, ORIGINAL
from unbraid.workflows.io.audio.recording import FROM_ZERO, Recording

_LISTED = 100

_WHAT = {
    Fault.SILENT: "is silent{when} (a dead microphone?)",
    Fault.HISS: "holds only faint hiss{when} (a muted microphone?)",
    Fault.STATIC: "holds static{when} (a bad contact?)",
    Fault.HUM: "holds mostly hum{when} (a bad cable?)",
    Fault.UNRELATED: "shares no sound with the other channels{when}",
    Fault.COPY: "duplicates {original}{when}",
    Fault.PROCESSED: "is a processed mix of other channels{when}, or its gain changes",
    Fault.LATE: "is {lag} than the others (a processed output? For another device, give its own file and "
    "--sync)",
}


@dataclass(frozen=True, kw_only=True)
class Findings(Treatment):
    """The faults of a recording, and their treatment. Channels count among those in use."""

    faults: Array
    """(channel, tick) of `Fault`."""
    tick: int
    """Samples."""
    originals: list[int]
    lags: list[float]
    is_close: bool
    """Whether the channels are close microphones, with talkers of their own."""

    @classmethod
    def read(cls, result: Result, *, repair: bool = True) -> Self:
        """From a run of the screening stage. Without `repair`, every channel stays as it is."""
        variables = FAULT, KINSHIP, ORIGINAL, CHANNEL_LAG, CLOSE
        found = result.load(*(variable.name for variable in variables))
        faults, kinship, originals, lags, is_close = (found.variables[each.name].values for each in variables)
        treatment = (
            Treatment.of(faults, kinship, originals, bool(is_close))
            if repair
            else Treatment.none(len(faults))
        )
        return cls(
            **vars(treatment),
            faults=faults,
            tick=found.variables["tick"].attrs["hop"],
            originals=originals.tolist(),
            lags=lags.tolist(),
            is_close=bool(is_close),
        )

    def action(self, channel: int) -> str:
        """What was done with a faulty channel."""
        return "filled in" if channel in self.filled else "none" if channel in self.kept else "left out"

    def summary(self, recording: Recording, samples: int) -> list[dict[str, Any]]:
        """The `findings` of result.json. Their channels count through the input files."""
        return [
            {
                "channel": recording.selected[channel],
                "fault": kind.name.lower(),
                "seconds": round(float(np.diff(times).sum()), 3),
                "times": times[:_LISTED].round(3).tolist(),
                "action": self.action(channel),
            }
            for channel, kind, times in self._each(recording, samples)
        ]

    def warnings(self, recording: Recording, samples: int) -> Iterator[str]:
        """One for each channel and kind of fault. Files that cover only a part are named by their devices."""
        if (self.faults == Fault.UNRELATED).all():
            yield "its channels share no sound, so they are not one recording and cannot be separated."
            return
        for channel, kind, times in self._each(recording, samples):
            if kind != Fault.ABSENT:
                lag = self.lags[channel]
                what = _WHAT[kind].format(
                    when="" if (self.faults[channel] == kind).all() else f" {described(times)}",
                    original=kind == Fault.COPY and recording.channel_name(self.originals[channel]),
                    lag=f"{abs(lag) * 1e3:.0f} ms {'later' if lag > 0 else 'earlier'}",
                )
                remedy = self.remedy(channel)
                yield f"{recording.channel_name(channel)} {what}. {remedy} {FROM_ZERO}"

    def remedy(self, channel: int, *, optional: bool = True) -> str:
        """A sentence on what was done with a faulty channel. optional: screening's switch would undo it."""
        if channel in self.kept and channel not in self.filled:
            if self.is_close:
                return "No other channel can stand in for a close microphone, so it was left as it is."
            return "Without it there are too few channels, so it was kept, and the separation will be poor."
        others = np.sum(self.faults[list(self.kept)] == 0, axis=0)[self.faults[channel] > 0]
        if channel not in self.kept:
            done = "It was left out of the separation."
        elif others.max() < 2:
            done = "That was filled in from one other channel, so expect little separation there."
        else:
            done = "For the separation, that was filled in from the other channels."
        return done + " --set screen.enabled=false turns this off." * optional

    def _each(self, recording: Recording, samples: int) -> Iterator[tuple[int, Fault, Array]]:
        """Each channel and kind of fault, with its times (run, 2) in seconds of the whole file."""
        for channel in np.flatnonzero(self.faults.any(axis=1)).tolist():
            for kind in sorted(set(np.unique(self.faults[channel]).tolist()) - {0}):
                ticks = runs_of(self.faults[channel] == kind)
                places = recording.start + np.minimum(ticks * self.tick, samples)
                yield channel, Fault(kind), places / recording.sample_rate


def described(times: Array) -> str:
    """Stretches (run, 2) of seconds, in words."""
    first = f"from {times[0, 0]:.2f} to {times[0, 1]:.2f} s"
    return (
        first
        if len(times) == 1
        else f"{first} and {len(times) - 1} more time(s), {np.diff(times).sum():.1f} s in all"
    )
