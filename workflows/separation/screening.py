"""What is done about the faults that screening finds, and how users are told."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from unbraid.pipeline import Result, Stage
from unbraid.pipeline.variable import Array
from unbraid.stages import preparation as stages
from unbraid.stages import variables
from unbraid.stages.preparation import FRAME_TICKS, MOST_DONORS, Fault, runs_of
from unbraid.workflows.io.audio.recording import Recording

# Shares of the recording. Faulty for longer than the first, up to a third of the channels are left out if
# three remain, and for longer than the second if two do. Beyond the third, any number are, down to two.
_BRIEF, _LASTING, _LONG = 0.02, 0.1, 0.6
_FEWEST_DONORS = 8
_MOST_RUNS = 24
_LISTED = 100

_WHAT = {
    Fault.SILENT: "is silent{when} (a dead microphone?)",
    Fault.HISS: "holds only faint hiss{when} (a muted microphone?)",
    Fault.STATIC: "holds static{when} (a bad contact?)",
    Fault.HUM: "holds mostly hum{when} (a bad cable?)",
    Fault.UNRELATED: "shares no sound with the other channels{when}",
    Fault.COPY: "duplicates channel {original}{when}",
    Fault.PROCESSED: "is a processed mix of other channels{when}, or its gain changes",
    Fault.LATE: "is {lag} than the others (a processed output? For another device, give its own file and "
    "--sync)",
}


@dataclass(frozen=True)
class Findings:
    """The faults of a recording, and their treatment. Channels count among those in use."""

    faults: Array
    """(channel, tick) of `Fault`."""
    tick: int
    """Samples."""
    originals: list[int]
    lags: list[float]
    kept: tuple[int, ...]
    """The channels that the method sees."""
    filled: tuple[int, ...]
    """Those of them whose faults are filled in."""
    partners: tuple[int, ...]
    """For each channel, the kept one that is most like it."""

    @classmethod
    def of(cls, result: Result) -> Self:
        """From a run of the screening stage."""
        wanted = variables.FAULT, variables.KINSHIP, variables.ORIGINAL, variables.CHANNEL_LAG
        found = result.load(*(variable.name for variable in wanted))
        faults, kinship, originals, lags = (found.variables[variable.name].values for variable in wanted)
        kept, filled = _treatment(faults)
        partners = tuple(
            channel
            if channel in kept
            else original
            if original in kept
            else kept[kinship[channel, kept].argmax()]
            for channel, original in enumerate(originals.tolist())
        )
        tick = found.variables["tick"].attrs["hop"]
        return cls(faults, tick, originals.tolist(), lags.tolist(), tuple(kept), tuple(filled), partners)

    def repairing(self) -> list[Stage]:
        """The stages that make the audio which the method sees, if it is not the input."""
        if len(self.kept) == len(self.faults) and not self.filled:
            return []
        repair = stages.RepairChannels(kept=self.kept, filled=self.filled)
        if not self.filled:
            return [repair]
        runs = runs_of(_sound_frames(self.faults[list(self.kept)]))
        longest = np.sort(np.argsort(runs[:, 0] - runs[:, 1], kind="stable")[:_MOST_RUNS])
        return [stages.CollectDonors(sound=runs[longest].tolist()), repair]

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
        numbers = recording.selected
        if (self.faults == Fault.UNRELATED).all():
            yield "its channels share no sound, so they are not one recording and cannot be separated."
            return
        for channel, kind, times in self._each(recording, samples):
            if kind != Fault.ABSENT:
                lag = self.lags[channel]
                what = _WHAT[kind].format(
                    when="" if (self.faults[channel] == kind).all() else f" {described(times)}",
                    original=numbers[self.originals[channel]] + 1,
                    lag=f"{abs(lag) * 1e3:.0f} ms {'later' if lag > 0 else 'earlier'}",
                )
                remedy = self.remedy(channel)
                yield f"channel {numbers[channel] + 1} {what}. {remedy} (Channels count from 1 here.)"

    def remedy(self, channel: int) -> str:
        """A sentence on what was done with a faulty channel."""
        if channel not in self.kept:
            return "It was left out of the separation."
        if channel not in self.filled:
            return "Without it there are too few channels, so it was kept, and the separation will be poor."
        others = np.sum(self.faults[list(self.kept)] == 0, axis=0)[self.faults[channel] > 0]
        if others.max() < 2:
            return "That was filled in from one other channel, so expect little separation there."
        return "For the separation, that was filled in from the other channels."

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


def _treatment(faults: Array) -> tuple[list[int], list[int]]:
    """The channels to keep, and those of them to fill in."""
    channels = len(faults)
    if not faults.any() or faults.all():
        return list(range(channels)), []
    shares = np.mean(faults > 0, axis=1)
    # A device that merely started late or stopped early is not suspect while it runs.
    broken = np.mean(faults > Fault.ABSENT, axis=1)
    kept = [n for n in range(channels) if shares[n] <= _LONG]
    trusted = [n for n in kept if broken[n] <= (_BRIEF if len(kept) > 3 else _LASTING)]
    if 3 * len(trusted) >= 2 * len(kept):
        kept = trusted
    for channel in np.argsort(shares, kind="stable").tolist():
        if len(kept) < 2 and channel not in kept:
            kept = sorted([*kept, channel])
    # Filling in needs time in which all are sound together.
    while len(kept) > 2 and _sound_frames(faults[kept]).sum() < min(0.2 * faults.shape[1], MOST_DONORS):
        if not shares[kept].any():
            break
        kept.remove(max(kept, key=lambda n: shares[n]))
    if _sound_frames(faults[kept]).sum() < _FEWEST_DONORS:
        return kept, []
    return kept, [n for n in kept if shares[n]]


def _sound_frames(faults: Array) -> Array:
    """Whether the frame that starts at each tick has no fault. The last tick may be incomplete."""
    spoiled = np.convolve(faults[:, :-1].any(axis=0), np.ones(FRAME_TICKS), "valid")
    return np.asarray(spoiled == 0)
