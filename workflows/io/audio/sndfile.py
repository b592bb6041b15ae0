"""Decodes with libsndfile, and notices what it passes over: truncation, streaming headers, failed reads."""

import codecs
import contextlib
import errno
import io
import os
import re
import struct
from collections.abc import Generator, Iterator
from typing import IO, Any, cast

import numpy as np
import soundfile

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.pipeline.variable import Array
from unbraid.workflows.io.audio import containers
from unbraid.workflows.io.audio.containers import Chunk, Part, read_at, truncated

Patches = dict[int, bytes]
"""Bytes to put in place of a file's own, by position."""

_UNKNOWN_LENGTH = 2**62
# Fewer bytes than this after a WAV's samples are padding, not samples that its header forgot.
_MOST_PADDING = 4096
# Where libsndfile's log gives the declared number of samples, for containers that have no chunks.
_DECLARED = {
    "AVR": r"Frames +: (\d+)",
    "MPC2K": r"Frames +: (\d+)",
    "MAT4": r"(?s).*Cols +: (\d+)",
    "MAT5": r"(?s).*Cols +: (\d+)",
    "WVE": r"Data length (\d+) should be",
}
_INTEGERS = {"PCM_16": "int16", "PCM_24": "int32", "PCM_32": "int32"}
_FLAC_START = rb"fLaC[\0\x80]\0\0\x22"


class UnknownFormatError(InputError):
    """libsndfile cannot open the file."""


class _Window(io.RawIOBase):
    """A part of a file, with some bytes replaced.

    libsndfile takes an exception for the end of the file, so one is kept for `check` to raise.
    """

    def __init__(self, file: IO[bytes], part: Part) -> None:
        self._file, self._part, self._position = file, part, 0
        self.size = part.stop - part.start
        self.patches: Patches = {}
        self.error: BaseException | None = None

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(offset + (0, self._position, max(self.size, self._part.claimed_size))[whence], 0)
        return self._position

    def tell(self) -> int:
        return self._position

    def read(self, size: int = -1) -> bytes:
        """For Python's own use, so it raises."""
        content = super().read(size) or b""
        self.check()
        return content

    def readinto(self, buffer: Any) -> int:
        position, count = self._position, min(len(buffer), self.size - self._position)
        try:
            content = bytearray(read_at(self._file, self._part.start + position, count) if count > 0 else b"")
            if len(content) < count:
                raise OSError(errno.EIO, f"it ends at byte {position + len(content)} of {self.size}")
        except BaseException as error:
            self.error = self.error or error
            return 0
        content = content.ljust(min(len(buffer), self._part.claimed_size - position), b"\0")
        for start, patch in self.patches.items():
            for index, byte in enumerate(patch, start - position):
                if 0 <= index < len(content):
                    content[index] = byte
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)

    def check(self) -> None:
        if self.error:
            raise self.error


class Sound(soundfile.SoundFile):  # type: ignore[misc]
    """An open part of a file, with what was found out about it."""

    window: _Window
    order: tuple[int, ...] | None = None
    states_length = True
    in_low_bytes = False
    """Whether 24-bit samples lie in the low bytes of 32-bit words."""
    warnings: tuple[str, ...] = ()

    def seekable(self) -> bool:
        """soundfile seeks after every read, which fails on a FLAC of unknown length and glitches in MP3."""
        return False

    @property
    def seeks(self) -> bool:
        """Seeking in lossy formats is not exact, or not possible."""
        return self.states_length and self.subtype.startswith(("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW"))

    def pieces(self, step: int, start: int = 0, stop: int | None = None) -> Generator[Array, None, None]:
        """(up to `step`, channel) from `start` to `stop` or the end: floats, or full-scale integers."""
        position = 0
        if start and self.seeks:
            with self._checked():
                position = self.seek(start)
        while stop is None or position < stop:
            wanted = min(step, (start if position < start else stop or position + step) - position)
            piece = self._next(wanted)
            if stop and len(piece) < wanted:
                raise truncated(position + len(piece), max(self.frames * self.states_length, stop), "samples")
            if self.format == "FLAC" and position + len(piece) == self.frames:
                self._check_nothing_follows()
            if not len(piece):
                return
            if position >= start:
                yield piece[:, self.order] if self.order else piece
            position += len(piece)

    def _next(self, count: int) -> Array:
        with self._checked():
            # NumPy turns integers into floats three times as fast as libsndfile does.
            kind = _INTEGERS.get(self.subtype, "float32")
            samples = np.asarray(self.read(count, dtype=kind, always_2d=True))
        return samples << 8 if self.in_low_bytes else samples

    @contextlib.contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except soundfile.SoundFileError as error:
            self.window.check()
            raise InputError(f"truncated or damaged ({_reason(error)}). Copy the file again.") from error
        self.window.check()

    def _check_nothing_follows(self) -> None:
        """Where one FLAC stream ends is known only once it has been decoded."""
        position = self.window.tell()
        first = max(position - (1 << 17), 0)
        around = read_at(cast(IO[bytes], self.window), first, 1 << 20)
        self.window.seek(position)
        if len(re.findall(_FLAC_START, around)) > (first == 0):
            raise InputError("several FLAC files are joined in it. Decode each, and join their audio.")


@contextlib.contextmanager
def opened(file: IO[bytes], part: Part, location: Location) -> Iterator[Sound]:
    """A part of `file`, which is at `location`. Errors do not name the file."""
    window = _Window(file, part)
    view, size = cast(IO[bytes], window), window.size
    audio, head = containers.audio_chunk(view, size), read_at(view, 0, 4096)
    # Some writers count a final byte of padding that they do not write.
    if audio and not audio.is_open_ended and audio.start + audio.length > size + 1:
        raise truncated(max(size - audio.start, 0), audio.length, "bytes")
    sizes, widened = _true_sizes(view, size, audio) if audio else {}, _as_32_bits(view, size)
    window.patches = sizes
    is_plain = location.is_local and size == file.seek(0, 2) and not (sizes or part.claimed_size)
    sound = _open(window, head, location.url if is_plain and not head.startswith(b"fLaC") else None)
    try:
        # libsndfile guesses what such words hold, and is right only about floats.
        if widened and audio and sound.subtype != "FLOAT":
            sound.close()
            in_low_bytes, window.patches = _lie_in_low_bytes(view, size, audio), sizes | widened
            sound = _open(window, head, None)
            sound.in_low_bytes = in_low_bytes
        sound.order = part.order
        is_guessed = sound.subtype.startswith("MPEG") and not part.states_length
        sound.states_length = sound.frames < _UNKNOWN_LENGTH and not is_guessed
        if sizes and audio and not audio.is_open_ended:
            sound.warnings = ("its header counts only part of the samples; all of them were read.",)
        _check_length(sound, head)
        yield sound
    finally:
        sound.close()


def _open(window: _Window, head: bytes, path: str | None) -> Sound:
    """Given a path, libsndfile reads without Python's help, which is faster."""
    window.seek(0)
    try:
        sound = Sound(os.fsencode(path) if path else window)
    except (soundfile.SoundFileError, TypeError) as error:
        window.check()
        raise UnknownFormatError(_why_unreadable(head, error)) from error
    sound.window = window
    window.check()
    return sound


def _true_sizes(file: IO[bytes], size: int, audio: Chunk) -> Patches:
    """The sizes that the header of a WAV lacks, if it was written as a stream or its recorder died."""
    head, present = read_at(file, 0, 16), size - audio.start
    if head[:4] == b"RF64" and head[12:] == b"ds64" and audio.is_open_ended and audio.length != present:
        return {20: struct.pack("<QQ", size - 8, present)}
    if head[:4] != b"RIFF":
        return {}
    if present >= 2**32:
        raise InputError("a WAV over 4 GiB, whose header cannot be right. Convert it to RF64.")
    end = audio.start + audio.length
    outgrown = size - end > _MOST_PADDING and int.from_bytes(head[4:8], "little") + 8 <= end + 1
    if not (audio.is_open_ended or outgrown) or containers.is_metadata(file, end, size):
        return {}
    return {4: struct.pack("<I", min(size - 8, 2**32 - 1)), audio.start - 4: struct.pack("<I", present)}


def _as_32_bits(file: IO[bytes], size: int) -> Patches:
    """The true sample width of a WAV that keeps 24-bit samples in 4 bytes each, as arecord's S24_LE does."""
    form = next((chunk for chunk in containers.chunks(file, size) if chunk.name == b"fmt "), None)
    if form is None or read_at(file, 0, 4) != b"RIFF" or form.start + 16 > size:
        return {}
    kind, channels, frame, bits = struct.unpack("<HH8xHH", read_at(file, form.start, 16))
    return {form.start + 14: b"\x20"} if (kind, frame, bits) == (1, 4 * channels, 24) else {}


def _lie_in_low_bytes(file: IO[bytes], size: int, audio: Chunk) -> bool:
    """Which end of their words 24-bit samples take, judged by a stretch from the middle."""
    length = size - audio.start if audio.is_open_ended else audio.length
    words = read_at(file, audio.start + length // 16 * 8, min(length // 2, 1 << 18))
    return any(words[0::4]) or not any(words[3::4])


def _check_length(sound: Sound, head: bytes) -> None:
    """Refuse a cut file in a container that has no chunks."""
    declared: re.Match[str] | None = None
    if sound.format == "NIST":
        declared = re.search(r"\nsample_count -i (\d+)", head.decode("latin-1"))
    elif sound.format in _DECLARED:
        declared = re.search(_DECLARED[sound.format], sound.extra_info)
    if declared and sound.frames < int(declared[1]):
        raise truncated(sound.frames, int(declared[1]), "samples")
    if sound.format == "VOC" and "truncated file" in sound.extra_info:
        raise InputError("truncated: it is shorter than its header declares. Copy it again.")


def _why_unreadable(head: bytes, error: Exception) -> str:
    if head.startswith(b"NIST_1A") and b"shorten" in head[:1024]:
        return "a SPHERE file compressed with shorten, which is not supported. Convert it with sph2pipe."
    position = head.find(b"fmt ", 12)
    if head[:4] in (b"RIFF", b"RF64") and 0 < position <= len(head) - 24:
        kind, bits = struct.unpack_from("<H12xH", head, position + 8)
        if bits > 32 and kind != 3:
            return f"{bits}-bit integer samples are not supported. Convert it to 32-bit or to float."
    if containers.is_known(head) or head.startswith((b"ID3", b"\xff\xfb", b"\xff\xf3", b"\xff\xe3")):
        return f"damaged, truncated, or in an unsupported format ({_reason(error)})."
    if _is_text(head):
        return "not audio but text. Give turns to --guide, and a list of recordings to `unbraid corpus`."
    return f"not audio in a known format ({_reason(error)}). If it holds sound, convert it to WAV or FLAC."


def _is_text(head: bytes) -> bool:
    """Or gzipped, as manifests are. Bare samples soon hold a control character."""
    has_mark = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = head.decode("utf-16" if has_mark else "latin-1", "ignore")
    return head.startswith(b"\x1f\x8b") or not re.search(r"[\x00-\x08\x0e-\x1f]", text)


def _reason(error: Exception) -> str:
    return str(getattr(error, "error_string", error)).rstrip(".")
