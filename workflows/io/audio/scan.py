"""One pass over a recording's samples: their digest, their level, and what is wrong with them."""

import functools
import hashlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unbraid.pipeline import InputError
from unbraid.pipeline.execution import Source
from unbraid.pipeline.variable import Array
from unbraid.stages.variables import AUDIO
from unbraid.workflows.io.audio.recording import BLOCK, FROM_ZERO, Recording

# Up to this many values are kept in memory, so that the file is decoded once.
_KEPT_VALUES = 12_000_000
# Peaks beyond 2 to this power, either way, are brought to 1, so that powers fit in float32.
_SAFE_EXPONENT = 24
# Means and correlations are taken from every so many samples: a prime, so that no usual tone is missed.
_STRIDE = 31


@dataclass(frozen=True)
class Scan:
    """A recording whose samples have been checked."""

    recording: Recording
    digest: str
    """SHA-256 of the samples, whatever container they came in."""
    exponent: int
    """Stages see the samples times 2 ** exponent. It is 0 unless the level is extreme."""
    warnings: tuple[str, ...]
    dead: tuple[int, ...]
    """The channels, counted from 0, that are silent while others are not."""
    channel_warnings: tuple[str, ...] = ()
    """Those of `warnings` that channel screening gives too, with more detail."""

    def reference_warnings(self, channel: int | None) -> list[str]:
        """What is wrong with writing the sources as that channel hears them."""
        if channel is None or channel not in self.dead:
            return []
        return [
            f"{self.recording.name}: the reference, {self.recording.channel_name(channel)}, is silent, so "
            "the outputs are silent too. Choose another."
        ]

    @property
    def source(self) -> Source:
        """The samples as a pipeline's input."""
        layout = self.recording.layout
        if self.exponent:
            layout = replace(layout, attrs={**layout.attrs, "level_exponent": self.exponent})
        return Source(layout, self._fill, functools.partial(str, self.digest), {"sample": BLOCK})

    def _fill(self, targets: Mapping[str, Any]) -> None:
        hasher = hashlib.sha256()
        from_files = self.recording.values is None
        for number, block in enumerate(self.recording.blocks()):
            if from_files:
                hasher.update(block.data)
            span = slice(number * BLOCK, number * BLOCK + block.shape[1])
            targets[AUDIO.name][slice(None), span] = (
                np.ldexp(block, self.exponent) if self.exponent else block
            )
        if from_files and hasher.hexdigest() != self.digest:
            raise InputError(f"{self.recording.name}: changed while it was being read. Run again.")


def scan(recording: Recording, *, keep: bool = True) -> Scan:
    """Read every sample; refuse what cannot be separated. `keep` holds a short recording in memory."""
    keep = keep and recording.values is None and recording.channels * recording.samples <= _KEPT_VALUES
    hasher, tally, kept = hashlib.sha256(), _Tally(recording), []
    for block in recording.blocks():
        hasher.update(block.data)
        tally.add(block)
        if keep:
            kept.append(block)
    if tally.peak.any() and tally.identical:
        raise InputError(
            f"{recording.name}: all channels are identical, so it is really mono. Separation needs the "
            "differences between microphones."
        )
    exponent = -math.frexp(float(tally.peak.max()))[1]
    about_channels = (*recording.padding_warnings(), *tally.useless_channels())
    warnings = (*recording.warnings, *tally.warnings(), *about_channels)
    if keep:
        recording = replace(recording, values=np.concatenate(kept, axis=1))
    exponent = exponent if abs(exponent) > _SAFE_EXPONENT else 0
    return Scan(recording, hasher.hexdigest(), exponent, warnings, tally.dead(), about_channels)


class _Tally:
    """Running statistics of each channel."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.samples = self.sampled = 0
        self.identical = True
        self.lowest = np.full(recording.channels, np.inf)
        self.highest = np.full(recording.channels, -np.inf)
        self.peak = np.zeros(recording.channels)
        self.at_peak = np.zeros(recording.channels)
        self.sums = np.zeros(recording.channels)
        self.products = np.zeros((recording.channels, recording.channels))

    def add(self, block: Array) -> None:
        lowest, highest = np.array([(row.min(), row.max()) for row in block], np.float64).T
        peak = np.maximum(-lowest, highest)
        if not np.isfinite(peak).all():
            sample, channel = np.argwhere(~np.isfinite(block.T))[0]
            seconds = (self.recording.start + self.samples + sample) / self.recording.sample_rate
            what = (
                f"has NaN or infinite samples (beyond 3e38), the first at {seconds:.3f} s. Repair or cut them"
            )
            raise InputError(self._about(channel, what))
        self.lowest, self.highest = np.minimum(self.lowest, lowest), np.maximum(self.highest, highest)
        self.at_peak[peak > 1.001 * self.peak] = 0
        self.peak = np.maximum(self.peak, peak)
        for channel in np.flatnonzero(peak >= 0.998 * self.peak):
            level, row = np.float32(0.999 * self.peak[channel]), block[channel]
            self.at_peak[channel] += np.count_nonzero(row >= level) + np.count_nonzero(row <= -level)
        self.identical = self.identical and all(np.array_equal(row, block[0]) for row in block[1:])
        precise = block[:, :: _STRIDE if self.recording.samples > BLOCK else 1].astype(np.float64)
        self.sums += precise.sum(axis=1)
        self.products += precise @ precise.T
        self.samples, self.sampled = self.samples + block.shape[1], self.sampled + precise.shape[1]

    def moments(self) -> tuple[Array, Array, Array]:
        """The mean, the covariance, and its diagonal."""
        mean = self.sums / self.sampled
        covariance = self.products / self.sampled - np.outer(mean, mean)
        return mean, covariance, np.maximum(np.diag(covariance), 0)

    def dead(self) -> tuple[int, ...]:
        mean, _, power = self.moments()
        swing = self.highest - self.lowest  # It sees a short sound that the stride misses.
        is_flat = (power <= 1e-8 * power.max() + 1e-12 * mean**2) & (swing <= 1e-2 * swing.max())
        return tuple(np.flatnonzero(is_flat & self.peak.any()).tolist())

    def warnings(self) -> Iterator[str]:
        if not self.peak.any():
            yield f"{self.recording.name}: it is all digital silence, so the outputs are silent too."
            return
        mean, _, power = self.moments()
        for channel in self._live():
            if mean[channel] ** 2 > 0.25 * power[channel]:
                yield self._about(
                    channel, f"has a DC offset of {mean[channel]:.2g}, which ends up in the outputs"
                )
            if self.at_peak[channel] > max(5e-4 * self.samples, 10):
                share = self.at_peak[channel] / self.samples
                yield self._about(
                    channel, f"is clipped in {share:.2%} of its samples, which harms separation"
                )

    def useless_channels(self) -> Iterator[str]:
        _, covariance, power = self.moments()
        for channel in self.dead():
            yield self._about(channel, "is silent (a dead microphone?), so it does not help to separate")
        for a, b in itertools.combinations(self._live(), 2):
            if abs(covariance[a, b]) > (1 - 1e-7) * math.sqrt(power[a] * power[b]):
                original = self.recording.channel_name(a)
                yield self._about(b, f"duplicates {original}, so it does not help to separate")

    def _live(self) -> list[int]:
        return sorted(set(range(self.recording.channels)) - set(self.dead()))

    def _about(self, channel: int, what: str) -> str:
        return f"{self.recording.name}: {self.recording.channel_name(channel)} {what}. {FROM_ZERO}"
