"""A multichannel recording, in files or in memory, and the limits that it must keep to."""

import contextlib
import numbers
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from unbraid.pipeline import InputError
from unbraid.pipeline.planning import Axis, Layout
from unbraid.pipeline.storage import Location
from unbraid.pipeline.variable import Array
from unbraid.stages.variables import AUDIO
from unbraid.workflows.io.audio.reader import AudioFile
from unbraid.workflows.io.audio.resampled import at_rate
from unbraid.workflows.io.refusal import shown
from unbraid.workflows.io.selection import MOST_FILE_CHANNELS, parse_channels, parse_seconds

CHANNELS = (2, 32)
"""In use at once, by any method. Most take fewer."""
SAMPLE_RATES = (8_000, 96_000)
SECONDS = (0.5, 24 * 3600)
MOST_OVERSHOOT = 0.5
"""Seconds by which an end may lie past the audio, to which it is then cut. Kaldi allows the same."""

BLOCK = 1 << 18
"""Samples that are read, checked and stored at a time."""

_FASTEST = 384_000
"""Hz, of a file that is resampled to the first one's rate."""
FROM_ZERO = "(Channels count from 0.)"
"""Follows a message that names one."""

_PATH = (str, os.PathLike, Location)


@dataclass(frozen=True)
class Recording:
    """Channels of equal length. Making one checks the limits, but reads no samples."""

    name: str
    """What messages call it."""
    sample_rate: int
    samples: int
    selected: tuple[int, ...]
    """The channels in use, counted from 0 through all `files`."""
    files: tuple[AudioFile, ...] = ()
    start: int = 0
    """The sample of the files, or of the array that was given, at which it begins."""
    values: Array | None = None
    """(channel, sample) of the part in use, in place of `files`."""
    warnings: tuple[str, ...] = ()
    array_channels: int = 0
    """Those of the array that was given, in use or not."""

    def __post_init__(self) -> None:
        seconds = self.samples / max(self.sample_rate, 1)
        if self.samples == 0:
            problem = "empty: it holds no samples."
        elif self.channels == 1:
            problem = "mono. Separation needs at least 2 channels; give the other microphones' files too."
        elif not CHANNELS[0] <= self.channels <= CHANNELS[1]:
            problem = (
                f"{self.channels} channels, and the limit is 2 to {CHANNELS[1]}. Choose some with --channels."
            )
        elif not SAMPLE_RATES[0] <= self.sample_rate <= SAMPLE_RATES[1]:
            problem = f"its sample rate of {self.sample_rate} Hz is outside 8 to 96 kHz. Resample it."
        elif seconds < SECONDS[0]:
            problem = f"too short: {seconds:.3g} s, and separation needs at least {SECONDS[0]} s."
        elif seconds > SECONDS[1]:
            problem = f"too long: {seconds / 3600:.1f} hours, and the limit is 24. Cut it into parts."
        else:
            return
        raise InputError(f"{self.name}: {problem}")

    @classmethod
    def of(
        cls,
        recording: Any,
        sample_rate: float | None = None,
        *,
        channels: str | Sequence[int] | None = None,
        start: float | str | None = 0.0,
        end: float | str | None = None,
    ) -> "Recording":
        """From whatever `separate` accepts: a path, a list of paths, an array, or labelled `audio`.

        `channels` count from 0 through all the files, and `start` and `end` are seconds. Each may also be
        text, as on the command line.
        """
        chosen = None if channels is None else parse_channels(channels)
        first = 0.0 if start is None else parse_seconds(start, "start")
        last = None if end is None else parse_seconds(end, "end")
        paths = [recording] if isinstance(recording, _PATH) else recording
        if not (isinstance(paths, list | tuple) and paths and all(isinstance(path, _PATH) for path in paths)):
            values, rate = _labelled_samples(recording, sample_rate)
            selected, span = _select("The array", rate, len(values), values.shape[1], chosen, first, last)
            part = values[slice(None) if chosen is None else list(chosen), span.start : span.stop]
            return cls(
                "The array", rate, len(span), selected, (), span.start, part, array_channels=len(values)
            )
        opened = cls.from_files(paths, channels=chosen, start=first, end=last)
        if sample_rate not in (None, opened.sample_rate):
            raise InputError(
                f"{opened.name}: its rate is {opened.sample_rate} Hz, not the {sample_rate} given."
            )
        return opened

    @classmethod
    def from_files(
        cls,
        paths: Sequence[str | os.PathLike[str] | Location],
        *,
        channels: Sequence[int] | None = None,
        start: float = 0.0,
        end: float | None = None,
    ) -> "Recording":
        """The channels of `paths` in order, or some of them. Files that end early are padded with zeros.

        All come at the first one's sample rate.
        """
        files = tuple(AudioFile.probe(Location.of(path)) for path in paths)
        name = str(files[0].location) + (f" and {len(files) - 1} more" if len(files) > 1 else "")
        _check_files(files)
        files = tuple(at_rate(file, files[0].sample_rate) for file in files)
        rate, length = files[0].sample_rate, max(file.samples for file in files)
        count = sum(file.channels for file in files)
        selected, span = _select(name, rate, count, length, channels, start, end)
        warnings = tuple(warning for file in files for warning in file.warnings)
        return cls(name, rate, len(span), selected, files, span.start, warnings=warnings)

    @property
    def channels(self) -> int:
        """The number of channels in use."""
        return len(self.selected)

    @property
    def layout(self) -> Layout:
        """Its shape, as a pipeline's input."""
        axes = {"channel": Axis(self.channels), "sample": Axis(self.samples)}
        return Layout((AUDIO,), axes, {"sample_rate": self.sample_rate})

    @property
    def seekable(self) -> bool:
        """Whether `read` takes no longer for a late window than for an early one."""
        return self.values is not None or all(file.seekable for file, _ in self._files_in_use())

    def read(self, start: int, stop: int) -> Array:
        """Its samples `start` to `stop`, as far as it has them: contiguous (channel, sample) float32."""
        empty = np.empty((self.channels, 0), np.float32)
        return next(self.blocks(max(stop - start, 1), start, stop), empty)

    def blocks(self, size: int = BLOCK, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        """The samples, as contiguous float32 blocks (channel, `size`); the last may be shorter."""
        stop = self.samples if stop is None else min(stop, self.samples)
        spans = ((first, min(first + size, stop)) for first in range(start, stop, size))
        if self.values is not None:
            for first, last in spans:
                with np.errstate(over="ignore"):  # What overflows is reported as not finite.
                    block = np.ascontiguousarray(self.values[:, first:last], np.float32)
                yield block
            return
        with contextlib.ExitStack() as stack:
            readers = [
                (stack.enter_context(file.reading(self.start + start, self.start + stop)), rows)
                for file, rows in self._files_in_use()
            ]
            for first, last in spans:
                block = np.empty((self.channels, last - first), np.float32)
                for fill, rows in readers:
                    fill({channel: block[row] for channel, row in rows.items()})
                yield block

    def channel_name(self, channel: int) -> str:
        """What messages call one of the channels in use: its number as `--channels` counts, and its file."""
        name = f"channel {self.selected[channel]}"
        if len(self.files) < 2:
            return name
        file = next(file.location for file, rows in self._files_in_use() if channel in rows.values())
        is_unique = [other.location.name for other in self.files].count(file.name) == 1
        return f"{name} ({file.name if is_unique else file})"

    def _files_in_use(self) -> Iterator[tuple[AudioFile, dict[int, int]]]:
        """Each with the row that each of its selected channels takes."""
        first = 0
        for file in self.files:
            own = range(first, first + file.channels)
            if rows := {channel - first: row for row, channel in enumerate(self.selected) if channel in own}:
                yield file, rows
            first = own.stop

    def check_one_rate(self) -> None:
        """Refuse files of different sample rates, which cannot have shared a clock."""
        for file, _ in self._files_in_use():
            if file.own_rate != self.sample_rate:
                raise InputError(
                    f"{file.location} has a sample rate of {file.own_rate} Hz and {self.files[0].location} "
                    f"of {self.sample_rate} Hz. The channels of a recording must share one rate. For "
                    "separate devices, use --sync."
                )

    def padding_warnings(self) -> Iterator[str]:
        """One for each file that ends before the recording does."""
        for file, _ in self._files_in_use():
            if (lacking := min(self.start + self.samples - file.samples, self.samples)) > 0:
                yield (
                    f"{file.location} is {lacking} samples shorter than the longest file "
                    f"({lacking / self.sample_rate:.3g} s); padded with zeros."
                )


def _select(
    name: str,
    rate: int,
    count: int,
    length: int,
    channels: Sequence[int] | None,
    start: float,
    end: float | None,
) -> tuple[tuple[int, ...], range]:
    """The channels and the samples in use, of `count` channels of `length` samples."""
    selected = tuple(range(count) if channels is None else channels)
    if missing := [channel for channel in selected if not 0 <= channel < count]:
        raise InputError(f"{name}: channels {missing[:8]} were asked for, and it has 0 to {count - 1}.")
    if end is not None and end <= start:
        raise InputError(f"{name}: the end ({end:g} s) is not after the start ({start:g} s).")
    first, last = round(start * rate), length if end is None else round(end * rate)
    if length and rate > 0 and not (0 <= first < length and last <= length + MOST_OVERSHOOT * rate):
        until = "the end" if end is None else f"{end:g} s"
        raise InputError(f"{name}: {start:g} s to {until} is not within its {length / rate:g} s.")
    return selected, range(first, min(last, length))


def _labelled_samples(audio: Any, sample_rate: float | None) -> tuple[Array, int]:
    """Samples (channel, sample) at their own scale, and their rate."""
    if isinstance(audio, xr.Dataset | xr.DataArray):
        sample_rate = sample_rate or audio.attrs.get("sample_rate")
        audio = audio.get(AUDIO.name) if isinstance(audio, xr.Dataset) else audio
        if audio is not None and set(audio.dims) == set(AUDIO.dims):
            audio = audio.transpose(*AUDIO.dims)
    try:
        values = np.atleast_2d(np.asarray(audio))
    except ValueError as error:
        raise InputError("The array: its channels differ in length.") from error
    if values.dtype.kind not in "fi" or values.ndim != 2:
        raise InputError(
            f"The array: expected real, signed samples as (channel, sample), "
            f"not {values.dtype} {values.shape}."
        )
    if len(values) > values.shape[1] > 0:
        raise InputError(
            f"The array: its shape {values.shape} looks transposed. "
            "It must be (channel, sample): pass array.T."
        )
    if not (isinstance(sample_rate, numbers.Real) and abs(sample_rate) < 1e9 and sample_rate % 1 == 0):
        raise InputError(
            f"An array needs its sample_rate, as a whole number of hertz, not {shown(sample_rate)}."
        )
    return values if values.size else values[:, :0], int(sample_rate)


def _check_files(files: Sequence[AudioFile]) -> None:
    """Refuse files that cannot be channels of one recording."""
    for file in files:
        if file.channels > MOST_FILE_CHANNELS:
            raise InputError(
                f"{file.location} has {file.channels} channels, and the limit for a file is "
                f"{MOST_FILE_CHANNELS}. Was its array saved transposed?"
            )
        if file.sample_rate != files[0].sample_rate and not SAMPLE_RATES[0] <= file.sample_rate <= _FASTEST:
            raise InputError(f"{file.location} has a sample rate of {file.sample_rate} Hz. Resample it.")
