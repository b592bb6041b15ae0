"""What to do about the faults that screening found: which channels to leave out, and which to fill in."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from unbraid.pipeline import Stage
from unbraid.pipeline.variable import Array
from unbraid.stages.numerics.runs import runs_of
from unbraid.stages.preparation.kernels.faults import Fault
from unbraid.stages.preparation.repair import FRAME_TICKS, MOST_DONORS, CollectDonors, RepairChannels

# Shares of the recording. Faulty for longer than the first, up to a third of the channels are left out if
# three remain, and for longer than the second if two do. Beyond the third, any number are, down to two.
_BRIEF, _LASTING, _LONG = 0.02, 0.1, 0.6
_FEWEST_DONORS = 8
_MOST_RUNS = 24
_NO_WEARER = (Fault.ABSENT, Fault.SILENT, Fault.STATIC, Fault.HUM, Fault.COPY, Fault.PROCESSED)


@dataclass(frozen=True)
class Treatment:
    """The channels that a method sees, and the repair that they get."""

    kept: tuple[int, ...]
    filled: tuple[int, ...]
    """Those of `kept` whose faults are filled in."""
    partners: tuple[int, ...]
    """For each channel, the kept one that is most like it."""
    sound: tuple[tuple[int, int], ...] = ()
    """The runs of ticks from which filling in learns."""

    @classmethod
    def none(cls, channels: int) -> Self:
        """Every channel stays as it is."""
        return cls(tuple(range(channels)), (), tuple(range(channels)))

    @classmethod
    def of(cls, faults: Array, kinship: Array, originals: Array, is_close: bool) -> Self:
        """From the variables that `ScreenChannels` provides."""
        if is_close:
            # No other microphone can stand in for a wearer's own, so a doubtful one is left alone.
            faults = np.where(is_spare(faults)[:, None] | (faults == Fault.ABSENT), faults, 0)
        kept, filled = _choose(faults, _LONG if not is_close else 1 - 1e-9)
        partners = tuple(
            next(n for n in (channel, original, kept[kinship[channel, kept].argmax()]) if n in kept)
            for channel, original in enumerate(originals.tolist())
        )
        if not filled:
            return cls(tuple(kept), (), partners)
        runs = runs_of(_sound_frames(faults[kept]))
        longest = np.sort(np.argsort(runs[:, 0] - runs[:, 1], kind="stable")[:_MOST_RUNS])
        return cls(tuple(kept), tuple(filled), partners, tuple(map(tuple, runs[longest].tolist())))

    def repairing(self) -> list[Stage]:
        """The stages that make the audio which the method sees, if it is not the input."""
        repair = RepairChannels(kept=self.kept, filled=self.filled)
        if self.filled:
            return [CollectDonors(sound=self.sound), repair]
        return [repair] if len(self.kept) < len(self.partners) else []


def is_spare(faults: Array) -> Array:
    """(channel,): whether it surely holds no talker that the others lack, from `faults` (channel, tick)."""
    return np.asarray(np.isin(faults, _NO_WEARER).all(axis=1))


def _choose(faults: Array, most: float) -> tuple[list[int], list[int]]:
    """The channels to keep, and those of them to fill in. most: the share of faults that one may have."""
    channels = len(faults)
    if not faults.any() or faults.all():
        return list(range(channels)), []
    shares = np.mean(faults > 0, axis=1)
    # A device that merely started late or stopped early is not suspect while it runs.
    broken = np.mean(faults > Fault.ABSENT, axis=1)
    kept = [n for n in range(channels) if shares[n] <= most]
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
