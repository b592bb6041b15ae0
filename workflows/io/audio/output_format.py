"""How separated audio is saved."""

import contextlib
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from unbraid.pipeline import InputError
from unbraid.pipeline.errors import unknown_name
from unbraid.pipeline.storage import Location
from unbraid.pipeline.variable import Array
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.audio.writer import Notes, flac_writer, wav_writer

AS_INPUT = "input"
"""The format of tracks unless another is asked for: WAV at the depth of each one's input. See `like`."""
_BITS = {"wav": 32, "wav24": 24, "wav16": 16, "flac": 24, "flac16": 16, AS_INPUT: 32}
_BY_SAMPLE_TYPE = dict.fromkeys(("PCM_16", "PCM_S8", "PCM_U8", "ULAW", "ALAW"), "wav16") | {"PCM_24": "wav24"}
_FLAC_CHANNELS = 8


@dataclass(frozen=True)
class OutputFormat:
    """A kind of file, and whether it holds every channel or one (counted from 0)."""

    name: str = "wav"
    reference_channel: int | None = None

    def __post_init__(self) -> None:
        if self.name not in _BITS:
            raise unknown_name("format", str(self.name), _BITS.keys() - {AS_INPUT})
        channel = self.reference_channel
        if channel is not None and not (isinstance(channel, numbers.Integral) and channel >= 0):
            raise InputError(f"The reference channel is a whole number from 0, not {channel!r}.")

    @classmethod
    def of(cls, name: str | None, reference_channel: int | None, *, of_tracks: bool) -> Self:
        """From the options. With no `name`, tracks keep their depth, and all else is float WAV."""
        if name == AS_INPUT:
            raise unknown_name("format", name, _BITS.keys() - {AS_INPUT})
        return cls((AS_INPUT if of_tracks else "wav") if name is None else name, reference_channel)

    def like(self, sample_type: str | None) -> Self:
        """The format for an input that has libsndfile's `sample_type`. Lossy audio has no depth: float."""
        return (
            replace(self, name=_BY_SAMPLE_TYPE.get(sample_type or "", "wav"))
            if self.name == AS_INPUT
            else self
        )

    @property
    def suffix(self) -> str:
        """The end of a file's name."""
        return ".flac" if self.name.startswith("flac") else ".wav"

    @property
    def is_float(self) -> bool:
        """Whether samples may pass full scale."""
        return _BITS[self.name] == 32

    @property
    def kept(self) -> slice:
        """The channels that are written."""
        channel = self.reference_channel
        return slice(None) if channel is None else slice(channel, channel + 1)

    def channels(self, recorded: int) -> int:
        """How many channels a file has."""
        return len(range(recorded)[self.kept])

    def nbytes(self, recording: Recording) -> int:
        """The size of one source's file; for FLAC, an upper bound."""
        return self.channels(recording.channels) * recording.samples * _BITS[self.name] // 8

    def check(self, recording: Recording) -> None:
        """Refuse a recording that cannot be saved this way."""
        if not self.channels(recording.channels):
            raise InputError(
                f"{recording.name}: there is no reference channel {self.reference_channel}; its channels "
                f"count from 0 to {recording.channels - 1}."
            )
        if self.suffix == ".flac" and self.channels(recording.channels) > _FLAC_CHANNELS:
            raise InputError(
                f"{recording.name}: FLAC holds at most {_FLAC_CHANNELS} channels, and it has "
                f"{recording.channels}. Choose WAV, or one reference channel."
            )

    def gain(self, peak: float) -> float:
        """The factor, at most 1, that keeps `peak` from being clipped."""
        highest = 1 - 2.0 ** (1 - _BITS[self.name])
        return 1.0 if self.is_float or peak <= highest else highest / peak

    def encode(self, block: Array, gain: float) -> Array:
        """Samples as `writer` takes them. Integers fill their type from the top, as libsndfile expects."""
        if self.is_float:
            return block
        bits = _BITS[self.name]
        steps = np.rint(np.multiply(block, gain * 2.0 ** (bits - 1), dtype=np.float64))
        np.clip(steps, -(2 ** (bits - 1)), 2 ** (bits - 1) - 1, out=steps)
        return np.asarray(steps.astype(np.int16) if bits == 16 else steps.astype(np.int32) << (32 - bits))

    def writer(
        self, file: Location, sample_rate: int, channels: int, samples: int, notes: Notes = None
    ) -> contextlib.AbstractContextManager[Callable[[Array], object]]:
        """A function that appends an encoded block (channel, sample); see `wav_writer`."""
        if self.suffix == ".flac":
            return flac_writer(file, sample_rate, channels, _BITS[self.name])
        return wav_writer(
            file,
            sample_rate,
            channels,
            samples,
            "float32" if self.is_float else f"int{_BITS[self.name]}",
            notes,
        )
