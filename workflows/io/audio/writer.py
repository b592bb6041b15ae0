"""Writes WAV files in one pass, and FLAC files.

libsndfile would stamp the time into a float WAV, so that equal runs gave unequal files, and it must seek
back to the header, which an object store does not allow.
"""

import contextlib
import shutil
import struct
import tempfile
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any

import numpy as np
import soundfile

from unbraid.pipeline.storage import Location
from unbraid.pipeline.variable import Array

SIGNATURE = b"Separated by unbraid"
"""Stands in the header of every audio file that unbraid writes."""

Notes = Mapping[bytes, bytes] | None
"""Further chunks by name, each of an even length."""

_RIFF_LIMIT = 2**32 - 1
_WIDTHS = {"float32": 4, "int24": 3, "int16": 2}


@contextlib.contextmanager
def wav_writer(
    file: Location, sample_rate: int, channels: int, samples: int, dtype: str = "float32", notes: Notes = None
) -> Iterator[Callable[[Array], object]]:
    """A function that appends a block (channel, sample). The file appears only once it is whole.

    dtype: "float32", "int16", or "int24" for the top three bytes of int32 blocks.
    """
    stored = np.dtype("int32" if dtype == "int24" else dtype).newbyteorder("<")

    def encoded(block: Array) -> Array:
        content = np.stack(list(block), axis=1, dtype=stored).reshape(-1, 1).view(np.uint8)
        return np.ascontiguousarray(content[:, -_WIDTHS[dtype] :]).ravel()

    with file.writing(durable=True) as stream:
        stream.write(wav_header(sample_rate, channels, samples, dtype, notes))
        yield lambda block: stream.write(encoded(block).data)
        stream.write(b"\0" * (samples * channels * _WIDTHS[dtype] % 2))


@contextlib.contextmanager
def flac_writer(
    file: Location, sample_rate: int, channels: int, bits: int
) -> Iterator[Callable[[Array], object]]:
    """As `wav_writer`, for blocks of integers."""
    with (
        file.writing(durable=True) as stream,
        contextlib.nullcontext(stream) if file.is_local else tempfile.TemporaryFile() as seekable,
    ):
        watched = _Watched(seekable)
        with soundfile.SoundFile(watched, "w", sample_rate, channels, f"PCM_{bits}", format="FLAC") as sound:
            sound.comment = SIGNATURE.decode()
            yield lambda block: sound.write(np.stack(list(block), axis=1))
        if watched.error:
            raise watched.error
        if seekable is not stream:
            seekable.seek(0)
            shutil.copyfileobj(seekable, stream)


class _Watched:
    """Keeps the error of a failed write, which libsndfile would drop, leaving a short file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.error: OSError | None = None

    def write(self, content: bytes) -> int:
        self._attempt(self._file.write, content)
        return len(content)

    def seek(self, offset: int, whence: int = 0) -> None:
        self._attempt(self._file.seek, offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def _attempt(self, call: Callable[..., object], *arguments: Any) -> None:
        try:
            call(*arguments)
        except OSError as error:
            self.error = self.error or error


def wav_header(sample_rate: int, channels: int, samples: int, dtype: str, notes: Notes = None) -> bytes:
    """All that precedes the samples: RIFF, or RF64 past 4 GiB."""
    width, is_float = _WIDTHS[dtype], dtype == "float32"
    frame, size = channels * width, samples * channels * width
    form = struct.pack(
        "<HHIIHH", 3 if is_float else 1, channels, sample_rate, sample_rate * frame, frame, 8 * width
    )
    chunks = _chunk(b"fmt ", form + (b"\0\0" if is_float else b""))
    chunks += _chunk(b"fact", struct.pack("<I", min(samples, _RIFF_LIMIT))) if is_float else b""
    chunks += _chunk(b"LIST", b"INFO" + _chunk(b"ISFT", SIGNATURE + b"\0\0"))
    chunks += b"".join(_chunk(name, content) for name, content in (notes or {}).items())
    total = 4 + len(chunks) + 8 + size + size % 2
    if total <= _RIFF_LIMIT:
        return b"RIFF" + struct.pack("<I", total) + b"WAVE" + chunks + b"data" + struct.pack("<I", size)
    sizes = _chunk(b"ds64", struct.pack("<QQQI", total + 36, size, samples, 0))
    return b"RF64\xff\xff\xff\xffWAVE" + sizes + chunks + b"data\xff\xff\xff\xff"


def _chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content
