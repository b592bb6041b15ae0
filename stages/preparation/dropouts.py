"""Finding where a device dropped or inserted samples. These stages only observe; `Synchronise` mends."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.preparation.kernels import dropouts
from unbraid.stages.preparation.kernels.clocks import MOST_OFFSET, samples_under
from unbraid.stages.preparation.screen import tick_of
from unbraid.stages.preparation.synchronise import (
    PROBE,
    Line,
    level_changes,
    listening_rows,
    probe_length,
    resampled,
    union,
)
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.variables import (
    AUDIO,
    DETOUR,
    LINK_ECHOES,
    LINK_LAG,
    LINK_LIKENESS,
    LINKED_DRIFT,
    LINKED_SHIFT,
    MIDWAY,
    PROBE_BALANCE,
    PROBE_DELAY,
    STEP_BOUNDS,
    STEP_SIZE,
    STEP_TIME,
    TICK_LEVEL,
)

_PROBES_AT_ONCE = 32
_CONTEXT = 2.0
"""Seconds on each side of a step, from which its talkers' fingerprints are taken."""


@dataclass(frozen=True, kw_only=True)
class FollowOffsets(Stage):
    """Follows each device's offset through the recording by its levels, to find its pauses and long dropouts.

    devices, lines: the channels of each, and its shift and drift against device `anchor`.
    """

    name: str = "detours"
    anchor: int
    devices: tuple[tuple[int, ...], ...]
    lines: tuple[Line, ...]

    requires = (TICK_LEVEL,)
    provides = (DETOUR,)
    footprint = 6.0

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"device": len(self.devices), "passage": self._passages(outline)}

    def scratch(self, outline: xr.Dataset) -> int:
        return self._passages(outline) * (2 * self._reach(outline) + 1)

    def compute(self, data: xr.Dataset) -> Outputs:
        changes, tick = level_changes(data), tick_of(data) / sample_rate_of(data)
        heard = [changes[list(channels)].mean(axis=0) for channels in self.devices]
        ticks = (np.arange(self._passages(data)) + 0.5) * dropouts.PASSAGE
        detours = np.zeros((len(heard), len(ticks)))
        for device in set(range(len(heard))) - {self.anchor}:
            shift, drift = self.lines[device]
            line = np.rint(shift / tick + drift * ticks).astype(np.int64)
            detours[device] = dropouts.follow_levels(
                heard[self.anchor], heard[device], line, self._reach(data)
            )
        return self.label(detours * tick)

    def _passages(self, data: xr.Dataset) -> int:
        return math.ceil(data.sizes["stretch"] * data.sizes["stretch_tick"] / dropouts.PASSAGE)

    def _reach(self, data: xr.Dataset) -> int:
        most = round(MOST_OFFSET * sample_rate_of(data) / tick_of(data))
        return min(most, self._passages(data) * dropouts.PASSAGE)


@dataclass(frozen=True, kw_only=True)
class LinkProbes(Stage):
    """Compares the GCC-PHAT between two devices in every 0.64 s with those of the next 45 s.

    listeners, lines: for each device, the channels to use, and its shift and drift against device `anchor`.
    detours: for each, the passages of `FollowOffsets` at which its detour changes, and to how many seconds.
    """

    name: str = "links"
    anchor: int
    listeners: tuple[tuple[int, ...], ...]
    lines: tuple[Line, ...]
    detours: tuple[tuple[tuple[int, float], ...], ...]

    requires = (AUDIO,)
    provides = (LINK_LAG, LINK_LIKENESS, LINK_ECHOES, PROBE_DELAY, PROBE_BALANCE)
    split = "probe"
    footprint = 6.0  # The samples are gathered by an array of indices, which is larger than they are.

    def axes(self, outline: xr.Dataset) -> Axes:
        probes = math.ceil(outline.sizes["sample"] / probe_length(outline))
        return {"probe": probes, "device": len(self.lines), "span": len(dropouts.SPANS)}

    def scratch(self, outline: xr.Dataset) -> int:
        return 100 * _PROBES_AT_ONCE * probe_length(outline)

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        length, samples = probe_length(outline), outline.sizes["sample"]
        spans = []
        for starts in self._starts(outline, span, samples):
            for run in np.split(starts, 1 + np.flatnonzero(np.abs(np.diff(starts) - length) > length / 2)):
                spans.append(samples_under(0, 0, slice(int(run[0]), int(run[-1]) + length)))
        return {"channel": np.unique(self.listeners), "sample": union(spans, samples)}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        rate, count = sample_rate_of(data), piece.span.stop - piece.span.start
        starts = self._starts(data, piece.span, piece.sizes["sample"])
        links = np.zeros((3, count, len(starts), len(dropouts.SPANS)))
        probes = np.zeros((2, count, len(starts)))
        for device in set(range(len(starts))) - {self.anchor}:
            parts = []
            for first in range(0, starts.shape[1], _PROBES_AT_ONCE):
                some = slice(first, first + _PROBES_AT_ONCE)
                pair = (self._probes(data, piece, each, starts[each, some]) for each in (self.anchor, device))
                parts.append(dropouts.fingerprints(next(pair), next(pair), rate))
            prints = dropouts.Fingerprints(*map(np.concatenate, zip(*parts, strict=True)))
            cuts = (starts[device] - starts[self.anchor]) / rate
            links[:, :, device] = dropouts.link(prints, cuts, count)
            probes[:, :, device] = (prints.delay + cuts)[:count], prints.balance[:count]
        return self.label(links[0], links[1], links[2] > 0, *probes)

    def _starts(self, data: xr.Dataset, span: slice, samples: int) -> Array:
        """(device, probe): the first sample of these probes, and of those that they are linked to."""
        length, rate = probe_length(data), sample_rate_of(data)
        centres = (
            np.arange(span.start, min(span.stop + dropouts.SPANS[-1], -(-samples // length))) + 0.5
        ) * length
        starts = []
        for (shift, drift), changes in zip(self.lines, self.detours, strict=True):
            passages, detours = np.array([(0, 0.0), *changes]).T
            latest = np.searchsorted(passages, centres / (dropouts.PASSAGE * tick_of(data)), "right") - 1
            starts.append(np.rint(centres * (1 + drift) + (shift + detours[latest]) * rate - length / 2))
        return np.array(starts, np.int64)

    def _probes(self, data: xr.Dataset, piece: Piece, device: int, starts: Array) -> Array:
        """(channel, probe, sample)"""
        rows, length = listening_rows(piece, self.listeners[device]), probe_length(data)
        audio = AUDIO.array(data)
        return np.array(
            [
                [resampled(audio[row], piece, (0, 0), slice(n, n + length)) for n in starts.tolist()]
                for row in rows
            ]
        )


@dataclass(frozen=True, kw_only=True)
class FindDropouts(Stage):
    """Finds the steps in each device's offset, to within a few probes, and its clock between them."""

    name: str = "dropouts"

    requires = LinkProbes.provides
    provides = (STEP_SIZE, STEP_BOUNDS, LINKED_SHIFT, LINKED_DRIFT, MIDWAY)
    footprint = 8.0

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"bound": 2}

    def compute(self, data: xr.Dataset) -> Outputs:
        *measured, balance = (variable.array(data).swapaxes(0, 1) for variable in self.requires)
        sizes, bounds, clocks = np.zeros(balance.shape), np.zeros((*balance.shape, 2)), []
        for device, (lags, likeness, echoes, delays) in enumerate(zip(*measured, strict=True)):
            links = dropouts.Links(lags, likeness, echoes, delays, balance[device], PROBE)
            for step in links.steps:
                sizes[device, step.cut] = step.seconds
                bounds[device, step.cut] = step.since * PROBE, (step.until + 1) * PROBE
            shift, is_midway = links.shift()
            clocks.append((shift, links.drift, is_midway))
        return self.label(sizes, bounds, *map(np.array, zip(*clocks, strict=True)))


@dataclass(frozen=True, kw_only=True)
class PlaceDropouts(Stage):
    """Finds the moment of each step in a device's offset, to a few hundredths of a second if there is sound.

    listeners: the channels to use of each device.
    steps: the device; its shift and drift up to the step; the step's seconds; and its bounds in time.
    """

    name: str = "dropout_times"
    anchor: int
    listeners: tuple[tuple[int, ...], ...]
    steps: tuple[tuple[int, Line, float, tuple[float, float]], ...]

    requires = (AUDIO,)
    provides = (STEP_TIME,)
    split = "step"

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"step": len(self.steps)}

    def scratch(self, outline: xr.Dataset) -> int:
        spans = [self._excerpt(outline, step)[0] for step in range(len(self.steps))]
        return 150 * max(int(span.stop - span.start) for span in spans)

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        excerpts = (self._excerpt(outline, step) for step in range(span.start, span.stop))
        spans = [samples_under(*clock, samples) for samples, clocks in excerpts for clock in clocks]
        return {"channel": np.unique(self.listeners), "sample": union(spans, outline.sizes["sample"])}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, rate, length, times = AUDIO.array(data), sample_rate_of(data), probe_length(data), []
        for step in range(piece.span.start, piece.span.stop):
            (device, _, size, bounds), (samples, clocks) = self.steps[step], self._excerpt(data, step)
            first, before, after = (
                np.array(
                    [resampled(audio[row], piece, clock, samples) for row in listening_rows(piece, channels)]
                )
                for clock, channels in zip(
                    clocks, (self.listeners[n] for n in (self.anchor, device, device)), strict=True
                )
            )
            since, until = (round(bound * rate) - samples.start for bound in bounds)
            known, lost = (since + length, until - length), max(round(-size * rate), 0)
            place = dropouts.place_step(first, before, after, known, slice(since, until), lost, rate)
            times.append((samples.start + place) / rate)
        return self.label(np.array(times))

    def _excerpt(self, data: xr.Dataset, step: int) -> tuple[slice, list[Line]]:
        """The anchor's samples around a step, its clock, and the device's before and after the step."""
        (_, (shift, drift), size, (since, until)), rate = self.steps[step], sample_rate_of(data)
        samples = slice(round((since - _CONTEXT) * rate), round((until + _CONTEXT) * rate))
        return samples, [(0.0, 0.0), (shift * rate, drift), ((shift + size) * rate, drift)]
