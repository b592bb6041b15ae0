"""What a file's own structure says about its length. libsndfile reads a cut file as a shorter one."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO

from unbraid.pipeline import InputError

# What recorders write as the size of the audio while they do not know it yet.
_PLACEHOLDERS = (0x7F000008, 0x7FFFFFFF, 0x80000000, 0x80000068, 0xFFFFFFFF, 2**63 - 1, 2**64 - 1)
_MOST_CHUNKS = 10_000
# How Matroska, ASF, FLV and AMR files begin, and what follows: together too long to occur in sound by chance.
_FIRST_BYTES = {
    b"\x1a\x45\xdf\xa3": rb".{1,8}\x42\x86\x81\x01",
    b"\x30\x26\xb2\x75\x8e\x66\xcf\x11": b"",
    b"FLV\x01": rb".\0\0\0\x09",
    b"#!AMR": rb"(?:-WB)?\n",
}
_SEARCHED = 1 << 22


@dataclass(frozen=True)
class Part:
    """Bytes of a file that can be decoded whole, as if they were a file of their own."""

    start: int
    stop: int
    samples: int = 0
    """0 until they are known."""
    claimed_size: int = 0
    """What to tell libsndfile, if that is more than the truth."""
    order: tuple[int, ...] | None = None
    """Of the channels, if they are stored in another."""
    warnings: tuple[str, ...] = ()
    states_length: bool = False
    """Whether an MP3's tag was found to be right."""

    def counted(self, samples: int) -> "Part":
        """This part, with its length."""
        return replace(self, samples=samples)


@dataclass(frozen=True)
class Chunk:
    """A named part of a file."""

    name: bytes
    start: int
    """Where its content begins."""
    length: int
    """The bytes of content that the header declares."""

    @property
    def is_open_ended(self) -> bool:
        """Whether `length` is a placeholder. Some writers round theirs down, to whole frames or pages."""
        return self.length == 0 or any(0 <= guess - self.length < 4352 for guess in _PLACEHOLDERS)


@dataclass(frozen=True)
class _Framing:
    """How one family of containers lays out its chunks."""

    first: int
    header: str
    alignment: int
    counts_header: bool = False


_FRAMINGS = {
    b"RIFF": _Framing(12, "<4sI", 2),
    b"RF64": _Framing(12, "<4sI", 2),
    b"RIFX": _Framing(12, ">4sI", 2),
    b"FORM": _Framing(12, ">4sI", 2),
    b"caff": _Framing(8, ">4sQ", 1),
    b"riff": _Framing(40, "<4s12xQ", 8, counts_header=True),
}


def read_at(file: IO[bytes], position: int, count: int) -> bytes:
    """Up to `count` bytes."""
    file.seek(position)
    return file.read(count)


def chunks(file: IO[bytes], size: int) -> Iterator[Chunk]:
    """The chunks of a WAV, RF64, Wave64, AIFF or CAF file of `size` bytes. Other files have none."""
    framing = _FRAMINGS.get(read_at(file, 0, 4))
    if framing is None:
        return
    position, header = framing.first, struct.calcsize(framing.header)
    for _ in range(_MOST_CHUNKS):
        if position + header > size:
            return
        name, length = struct.unpack(framing.header, read_at(file, position, header))
        length = max(length - header * framing.counts_header, 0)
        yield Chunk(name, position + header, length)
        position += header + length + -length % framing.alignment


def audio_chunk(file: IO[bytes], size: int) -> Chunk | None:
    """Where the samples are, in a container that says so."""
    head = read_at(file, 0, 36).ljust(36, b"\0")
    if head[:4] in (b".snd", b"dns."):
        return Chunk(b"data", *struct.unpack_from(">II" if head[:4] == b".snd" else "<II", head, 4))
    if head[:2] == b"\xf0\x7e" and head[3] == 1 and 8 <= head[6] <= 28:  # A MIDI sample dump
        samples, per_packet = head[10] + (head[11] << 7) + (head[12] << 14), 120 // -(-head[6] // 7)
        return Chunk(b"data", 21, 127 * (samples // per_packet))
    found = next((chunk for chunk in chunks(file, size) if chunk.name in (b"data", b"SSND", b"BODY")), None)
    if found and head[:4] == b"RF64" and head[12:16] == b"ds64":
        return Chunk(found.name, found.start, struct.unpack_from("<Q", head, 28)[0])
    return found


def is_metadata(file: IO[bytes], position: int, size: int) -> bool:
    """Whether a WAV's chunk or a tag starts at `position`, or after a byte of padding."""
    for start in (position, position + 1):
        head = read_at(file, start, 8).ljust(8, b"\xff")
        fits = start + 8 + int.from_bytes(head[4:], "little") <= size + 1
        if head.startswith((b"ID3", b"TAG", b"APETAGEX")) or (fits and re.match(rb"[\w ]{4}", head)):
            return True
    return False


def wav_codec(file: IO[bytes], size: int) -> int | None:
    """The format tag of a WAV."""
    form = next((chunk for chunk in chunks(file, size) if chunk.name == b"fmt "), None)
    return int.from_bytes(read_at(file, form.start, 2), "little") if form else None


def is_known(head: bytes) -> bool:
    """Whether a file that begins so is in one of libsndfile's usual containers."""
    return head.startswith((*_FRAMINGS, b"fLaC", b"OggS", b".snd", b"NIST_1A", b"Creative Voi"))


def joined(file: IO[bytes], size: int) -> list[Part]:
    """The files that were joined end to end into this one. Usually that is just itself."""
    head = read_at(file, 0, 16)
    if head[4:8] == b"ftyp":
        starts = list(_mp4_starts(file, size))
    elif mark := next((mark for mark in _FIRST_BYTES if head.startswith(mark)), None):
        starts = list(_repeated_headers(file, mark))
    else:
        starts = list(_riff_starts(file, size))
    return [Part(start, stop) for start, stop in zip(starts, [*starts[1:], size], strict=True)]


def check_alike(first: tuple[int, int], other: tuple[int, int]) -> None:
    """Refuse the parts of a file if their (sample rate, channels) differ."""
    if first != other:
        raise InputError(
            "it is joined from parts that differ: {} Hz and {} channel(s), then {} Hz and {}. "
            "Convert it to one format.".format(*first, *other)
        )


def _riff_starts(file: IO[bytes], size: int) -> Iterator[int]:
    """Of WAV, AVI and AIFF files, each of which states its size. A long AVI goes on in AVIX chunks."""
    yield (start := 0)
    head = read_at(file, 0, 12)
    while head[:4] in (b"RIFF", b"FORM"):
        end = start + 8 + int.from_bytes(head[4:8], "little" if head[:4] == b"RIFF" else "big")
        following = read_at(file, end, 13) if end + 12 < size else b""
        if not (match := re.match(rb"\0?(RIFF....(?:WAVE|AVI[ X])|FORM....AIF.)", following, re.DOTALL)):
            return
        start, head = end + match.start(1), match[1]
        if not head.endswith(b"AVIX"):
            yield start


def _mp4_starts(file: IO[bytes], size: int) -> Iterator[int]:
    """Each begins with an `ftyp` box (ISO 14496-12)."""
    position = 0
    while position + 16 <= size:
        length, name, long_length = struct.unpack(">I4sQ", read_at(file, position, 16))
        if name == b"ftyp":
            yield position
        if (length := long_length if length == 1 else length) < 8:  # 0 is a box that runs to the end.
            return
        position += length
    if not position:
        yield 0


def _repeated_headers(file: IO[bytes], mark: bytes) -> Iterator[int]:
    """Where a header like the first begins. Streams state no size, so the whole file is searched."""
    yield 0
    header, position = re.compile(re.escape(mark) + _FIRST_BYTES[mark], re.DOTALL), 1
    while block := read_at(file, position, _SEARCHED + 64):
        yield from (position + match.start() for match in header.finditer(block) if match.start() < _SEARCHED)
        position += _SEARCHED


def truncated(found: int, declared: int, unit: str) -> InputError:
    """The error for a file that holds less than it says."""
    return InputError(
        f"truncated: it holds {found} of the {declared} {unit} that its header declares. "
        "Copy the file again, or re-encode what is there."
    )
