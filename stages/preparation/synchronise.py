"""Bringing several devices onto one clock: a rough search, a fine one, and resampling.

What the first device records at time t, another records at t + shift + drift * t by its own clock, plus
the steps up to then: the samples that it dropped or inserted, which `dropouts` finds.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.preparation.clock import Steps
from unbraid.stages.preparation.kernels.clocks import fit_line, resample, rises, rough_lines, samples_under
from unbraid.stages.preparation.kernels.likeness import STILL
from unbraid.stages.preparation.screen import tick_of
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.variables import (
    ANCHOR,
    AUDIO,
    CLOCK_DRIFT,
    CLOCK_MATCH,
    CLOCK_SHIFT,
    DRIFT_GAIN,
    LISTENERS,
    ROUGH_DRIFT,
    ROUGH_SHIFT,
    TICK_LEVEL,
)

_MOST_GUESSES = 4
PROBE = 0.64
"""Seconds: a whole number of samples at every usual rate."""
_PROBES = 32

Line = tuple[float, float]
"""A shift in seconds, and a drift."""


@dataclass(frozen=True, kw_only=True)
class GuessOffsets(Stage):
    """Lines the devices up to within a tick, by how their levels rise and fall.

    devices: the channels of each.
    """

    name: str = "offsets"
    devices: tuple[tuple[int, ...], ...]

    requires = (TICK_LEVEL,)
    provides = (ROUGH_SHIFT, ROUGH_DRIFT, LISTENERS, ANCHOR)
    footprint = 6.0

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"device": len(self.devices), "guess": _MOST_GUESSES, "listener": 2}

    def compute(self, data: xr.Dataset) -> Outputs:
        changes, tick = level_changes(data), tick_of(data) / sample_rate_of(data)
        heard, listeners = [], []
        for channels in map(list, self.devices):
            heard.append(changes[channels].mean(axis=0))
            ranked = np.argsort(-(changes[channels] @ heard[-1]), kind="stable")
            listeners.append([channels[n] for n in np.resize(ranked, 2)])
        # Noise changes at random, while a rise or fall in speech goes on.
        liveliness = np.array([each[2:] @ each[1:-1] / (each @ each + 1e-9) for each in heard])
        anchor = int(np.argmax(liveliness >= min(0.15, liveliness.max())))
        lines = np.full((len(heard), _MOST_GUESSES, 2), np.nan)
        for device in set(range(len(heard))) - {anchor}:
            found = rough_lines(heard[anchor], heard[device], tick, _MOST_GUESSES - 1)
            if found[0, 2] > max(1.6 * found[1, 2], 6):
                lines[device, 0] = found[0, :2] * [tick, 1]
            else:  # Steady sound leaves no trace in the levels, and most files do start together.
                lines[device] = [(0, 0), *(found[:, :2] * [tick, 1])]
        return self.label(lines[..., 0], lines[..., 1], np.array(listeners), np.array(anchor))


@dataclass(frozen=True, kw_only=True)
class MeasureClocks(Stage):
    """Finds each device's shift and drift to a fraction of a sample, near the guesses of `GuessOffsets`.

    anchor: the device that the others are measured against.
    listeners, guesses, lengths: for each device, channels to use, lines to try, and its samples.
    steps: for each device, if any has some, the steps of its clock.
    """

    name: str = "clocks"
    anchor: int
    listeners: tuple[tuple[int, ...], ...]
    guesses: tuple[tuple[Line, ...], ...]
    lengths: tuple[int, ...]
    steps: tuple[Steps, ...] = ()

    requires = (AUDIO,)
    provides = (CLOCK_SHIFT, CLOCK_DRIFT, CLOCK_MATCH, DRIFT_GAIN)
    split = "device"

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"device": len(self.lengths)}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        devices, length = range(span.start, span.stop), probe_length(outline)
        channels = sorted(
            {channel for device in (self.anchor, *devices) for channel in self.listeners[device]}
        )
        starts = [
            int(start)
            for device in devices
            for guess in self.guesses[device]
            for start in np.concatenate(self._probes(outline, device, guess)[:2])
        ]
        spans = [slice(start, start + length) for start in starts]
        return {"channel": np.array(channels), "sample": union(spans, outline.sizes["sample"])}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, rate, length = AUDIO.array(data), sample_rate_of(data), probe_length(data)

        def cut(device: int, starts: Array) -> Array:
            rows = listening_rows(piece, self.listeners[device])
            places = [_place(piece, start) for start in starts]
            return np.stack([audio[rows, place : place + length] for place in places], axis=1)

        found = np.zeros((piece.span.stop - piece.span.start, 4))
        for row, device in zip(found, range(piece.span.start, piece.span.stop), strict=True):
            for shift, drift in self.guesses[device]:
                first, other, rounding = self._probes(data, device, (shift, drift))
                if len(first):
                    probes = cut(self.anchor, first), cut(device, other)
                    # A guess with steps is already finer than a sample.
                    early = rounding / rate * bool(self.steps)
                    fit = fit_line(*probes, first / rate, rate, -drift, early)
                    if fit.match > row[2]:
                        row[:] = shift + fit.shift, drift + fit.drift, fit.match, fit.gain
        return self.label(*found.T)

    def _probes(self, data: xr.Dataset, device: int, guess: Line) -> tuple[Array, Array, Array]:
        """Where the probes start in the anchor and in the device, all over what both recorded; and the
        fraction of a sample by which the latter lie before the guess.
        """
        length, shift, drift = probe_length(data), guess[0] * sample_rate_of(data), guess[1]
        shift += drift * length / 2
        times, sizes = np.array([(0.0, 0.0), *(self.steps[device] if self.steps else ())]).T * sample_rate_of(
            data
        )
        last_start = self.lengths[device] - length - 1 - math.ceil(sizes.sum())
        start = max(0, (1 - shift) / (1 + drift))
        stop = min(self.lengths[self.anchor] - length, (last_start - shift) / (1 + drift))
        most = _PROBES if stop - start < 500 * length else 2 * _PROBES  # A long meeting has more talkers.
        count = min(int((stop - start) // (0.6 * length)) + 1, most)
        first = np.linspace(start, stop, max(count, 0)).astype(np.int64)
        gained = np.cumsum(sizes)[np.searchsorted(times[1:], first + length / 2)]
        exact = (first + shift + drift * first + gained).clip(0, self.lengths[device] - length)
        return first, np.rint(exact).astype(np.int64), exact - np.rint(exact)


@dataclass(frozen=True, kw_only=True)
class Synchronise(Stage):
    """Resamples channels onto one clock.

    clocks: each channel's shift, in samples, and drift.
    samples: the length of the result.
    steps: for each channel, if any has some, the steps of its clock, in samples. Lost ones become silence.
    """

    name: str = "sync"
    clocks: tuple[Line, ...]
    samples: int
    steps: tuple[Steps, ...] = ()

    requires = (AUDIO,)
    provides = (AUDIO,)
    split = "sample"
    footprint = 2.0

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"sample": self.samples}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        stretches = (each for channel in range(len(self.clocks)) for each in self._stretches(channel, span))
        spans = [samples_under(*clock, samples) for clock, samples in stretches]
        return {"sample": union(spans, outline.sizes["sample"])}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, first = AUDIO.array(data), piece.span.start
        result = np.zeros((len(audio), piece.span.stop - first), np.float32)
        for channel, signal in enumerate(audio):
            for clock, samples in self._stretches(channel, piece.span):
                own = slice(samples.start - first, samples.stop - first)
                result[channel, own] = resampled(signal, piece, clock, samples)
        return self.label(result)

    def _stretches(self, channel: int, span: slice) -> Iterator[tuple[Line, slice]]:
        """The parts of `span` between the channel's steps, each with the clock that holds there."""
        (shift, drift), start = self.clocks[channel], span.start
        for moment, size in (*(self.steps[channel] if self.steps else ()), (span.stop, 0)):
            if start < (stop := min(round(moment), span.stop)):
                yield (shift, drift), slice(start, stop)
            shift, start = shift + size, max(start, round(moment + max(-size, 0)))


def level_changes(data: xr.Dataset) -> Array:
    """(channel, tick): how the levels rise and fall, whatever the gain."""
    level = TICK_LEVEL.array(data).swapaxes(0, 1).reshape(data.sizes["channel"], -1)
    return rises(np.where(level == STILL, np.nan, level))


def listening_rows(piece: Piece, channels: Sequence[int]) -> Array:
    """Where these channels lie in what was read for a piece, each once."""
    return np.asarray(np.searchsorted(np.asarray(piece.window["channel"]), sorted(set(channels))))


def resampled(signal: Array, piece: Piece, clock: Line, samples: slice) -> Array:
    """These of the anchor's `samples`, from one channel as read for a piece. The shift is in samples."""
    needed = samples_under(*clock, samples)
    start, stop = (min(max(each, 0), piece.sizes["sample"]) for each in (needed.start, needed.stop))
    place = _place(piece, start)
    return resample(signal[place : place + stop - start], start, *clock, samples)


def probe_length(data: xr.Dataset) -> int:
    """The samples in a probe."""
    return round(PROBE * sample_rate_of(data))


def union(spans: list[slice], size: int) -> slice | Array:
    """The indices below `size` that any of `spans` holds. At least one."""
    joined: list[list[int]] = []
    for start, stop in sorted((max(span.start, 0), min(span.stop, size)) for span in spans):
        if joined and start <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], stop)
        elif start < stop:
            joined.append([start, stop])
    if len(joined) > 1:
        return np.concatenate([np.arange(start, stop) for start, stop in joined])
    return slice(*joined[0]) if joined else slice(0, 1)


def _place(piece: Piece, sample: int) -> int:
    """Where a sample of the whole lies in what was read for a piece."""
    read = piece.window["sample"]
    return int(sample - read.start if isinstance(read, slice) else np.searchsorted(read, sample))
