"""Bringing several devices onto one clock: a rough search, a fine one, and resampling.

What the first device records at time t, another records at t + shift + drift * t by its own clock.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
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
_PROBE = 0.64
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
        level = TICK_LEVEL.array(data).swapaxes(0, 1).reshape(data.sizes["channel"], -1)
        changes, tick = rises(np.where(level == STILL, np.nan, level)), tick_of(data) / sample_rate_of(data)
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
    """

    name: str = "clocks"
    anchor: int
    listeners: tuple[tuple[int, ...], ...]
    guesses: tuple[tuple[Line, ...], ...]
    lengths: tuple[int, ...]

    requires = (AUDIO,)
    provides = (CLOCK_SHIFT, CLOCK_DRIFT, CLOCK_MATCH, DRIFT_GAIN)
    split = "device"

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"device": len(self.lengths)}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        devices, length = range(span.start, span.stop), _probe_length(outline)
        channels = sorted(
            {channel for device in (self.anchor, *devices) for channel in self.listeners[device]}
        )
        starts = [
            int(start)
            for device in devices
            for guess in self.guesses[device]
            for start in self._probes(outline, device, guess).ravel()
        ]
        spans = [slice(start, start + length) for start in starts]
        return {"channel": np.array(channels), "sample": _union(spans, outline.sizes["sample"])}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, rate, length = AUDIO.array(data), sample_rate_of(data), _probe_length(data)

        def cut(device: int, starts: Array) -> Array:
            rows = np.searchsorted(np.asarray(piece.window["channel"]), sorted(set(self.listeners[device])))
            places = [_place(piece, start) for start in starts]
            return np.stack([audio[rows, place : place + length] for place in places], axis=1)

        found = np.zeros((piece.span.stop - piece.span.start, 4))
        for row, device in zip(found, range(piece.span.start, piece.span.stop), strict=True):
            for shift, drift in self.guesses[device]:
                first, other = self._probes(data, device, (shift, drift))
                if len(first):
                    fit = fit_line(cut(self.anchor, first), cut(device, other), first / rate, rate, -drift)
                    if fit.match > row[2]:
                        row[:] = shift + fit.shift, drift + fit.drift, fit.match, fit.gain
        return self.label(*found.T)

    def _probes(self, data: xr.Dataset, device: int, guess: Line) -> Array:
        """Where the probes start (2, probe), in the anchor and in the device: all over what both recorded."""
        length, shift, drift = _probe_length(data), guess[0] * sample_rate_of(data), guess[1]
        shift += drift * length / 2
        start = max(0, (1 - shift) / (1 + drift))
        stop = min(
            self.lengths[self.anchor] - length, (self.lengths[device] - length - 1 - shift) / (1 + drift)
        )
        most = _PROBES if stop - start < 500 * length else 2 * _PROBES  # A long meeting has more talkers.
        count = min(int((stop - start) // (0.6 * length)) + 1, most)
        first = np.linspace(start, stop, max(count, 0)).astype(np.int64)
        return np.array([first, np.rint(first + shift + drift * first).clip(0)], np.int64)


@dataclass(frozen=True, kw_only=True)
class Synchronise(Stage):
    """Resamples channels onto one clock.

    clocks: each channel's shift, in samples, and drift.
    samples: the length of the result.
    """

    name: str = "sync"
    clocks: tuple[Line, ...]
    samples: int

    requires = (AUDIO,)
    provides = (AUDIO,)
    split = "sample"
    footprint = 2.0

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"sample": self.samples}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        spans = [samples_under(*clock, span) for clock in set(self.clocks)]
        return {"sample": _union(spans, outline.sizes["sample"])}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, result = AUDIO.array(data), []
        for signal, clock in zip(audio, self.clocks, strict=True):
            needed = samples_under(*clock, piece.span)
            start, stop = np.clip([needed.start, needed.stop], 0, piece.sizes["sample"]).tolist()
            place = _place(piece, start)
            result.append(resample(signal[place : place + stop - start], start, *clock, piece.span))
        return self.label(np.array(result))


def _probe_length(data: xr.Dataset) -> int:
    return round(_PROBE * sample_rate_of(data))


def _union(spans: list[slice], size: int) -> slice | Array:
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
