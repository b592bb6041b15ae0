"""Tells an audio file of unbraid's that was damaged, and may be written anew, from one that was edited.

An editor leaves a whole file. A full disk or a broken copy leaves unbraid's own header, with less behind it
than that header promises.
"""

import re
from typing import IO

import soundfile

from unbraid.pipeline.storage import Location
from unbraid.workflows.io.audio.writer import SIGNATURE

_HEAD = 512
_TOO_SHORT_FOR_AUDIO = 160  # Bytes. The tag of either writer ends before this.
_OUR_WAV = re.compile(rb"(RIFF|RF64).{,100}LIST.{4}INFOISFT.{4}" + SIGNATURE + rb"\0\0data", re.DOTALL)
# ffmpeg keeps the tag, and with `-c copy` even the old length, but names itself as the encoder.
_OUR_FLAC = re.compile(rb"fLaC.{,100}reference libFLAC.{,60}=" + SIGNATURE, re.DOTALL)


def is_signed(file: Location) -> bool:
    """Whether it begins as unbraid's audio files do. So do copies of them."""
    head = _head(file) or b""
    return bool(_OUR_WAV.match(head) or _OUR_FLAC.match(head))


def is_damaged_output(file: Location) -> bool:
    """Whether it is a WAV or FLAC file as unbraid writes them that cannot be read to its end."""
    if not file.name.endswith((".wav", ".flac")) or (head := _head(file)) is None:
        return False
    if _OUR_WAV.match(head):
        size = head[4:8] if head.startswith(b"RIFF") else head[20:28]
        return file.size() < 8 + int.from_bytes(size, "little")
    is_scrap = len(head) < _TOO_SHORT_FOR_AUDIO and any(
        magic.startswith(head[:4]) for magic in (b"RIFF", b"RF64", b"fLaC")
    )
    return bool(is_scrap or _OUR_FLAC.match(head)) and not _decodes(file)


def has_a_flipped_bit(file: Location, original: IO[bytes]) -> bool:
    """Whether a WAV file differs from the original in one bit, as no edit leaves it."""
    if not (file.name.endswith(".wav") and is_signed(file) and file.size() == original.seek(0, 2)):
        return False
    original.seek(0)
    flipped = 0
    with file.open() as stream:
        while flipped < 2 and (block := stream.read(1 << 20)):
            if block != (other := original.read(len(block))):
                flipped += (int.from_bytes(block) ^ int.from_bytes(other)).bit_count()
    return flipped == 1


def _head(file: Location) -> bytes | None:
    try:
        with file.open() as stream:
            return stream.read(_HEAD)
    except OSError:  # A folder, or a broken link.
        return None


def _decodes(file: Location) -> bool:
    try:
        with file.open(whole=True) as stream, soundfile.SoundFile(stream) as sound:
            left = sound.frames
            while count := len(sound.read(1 << 16, dtype="float32")):
                left -= count
            return sound.frames > 0 and not left
    except soundfile.SoundFileError:
        return False
