"""The links of a chained Ogg file (RFC 3533), of which libsndfile reads only the first."""

import re
import struct
import zlib
from dataclasses import dataclass
from typing import IO

from unbraid.pipeline import InputError
from unbraid.workflows.io.audio.containers import Part, read_at
from unbraid.workflows.io.audio.sndfile import UnknownFormatError
from unbraid.workflows.io.audio.timestamps import LATEST_START

_CONTINUES, _BEGINS, _ENDS = 1, 2, 4
_OPUS_FRAMES = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4
_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
# It stores the channels as they come. In Opus it is the encoder that names the library and nothing else.
_BY_LIBSNDFILE = re.compile(rb"(?i)encoder=libsndfile|OpusTags.\0\0\0libopus [\w.-]+\0{100}", re.DOTALL)
# Encoders sort a WAV's channels into the surround order of Vorbis I, section 4.3.9. This undoes it.
_FROM_VORBIS_ORDER = {
    3: (0, 2, 1),
    5: (0, 2, 1, 3, 4),
    6: (0, 2, 1, 5, 3, 4),
    7: (0, 2, 1, 6, 5, 3, 4),
    8: (0, 2, 1, 7, 5, 6, 3, 4),
}


def links(file: IO[bytes], size: int) -> list[Part]:
    """None for a file that is not Ogg. Refuses one that lacks pages."""
    parts: list[Part] = []
    position, start, expected = 0, None, 0
    opus: _OpusClock | None = None
    while (head := read_at(file, position, 27 + 255)).startswith(b"OggS") and len(head) >= 27:
        flags, number = head[5], struct.unpack_from("<I", head, 18)[0]
        if flags & _BEGINS and start is not None and expected == 1:
            raise UnknownFormatError("an Ogg file with several streams at once, such as video.")
        if flags & _BEGINS and start is None:
            start, expected = position, number
            opus = _OpusClock() if head[27 + head[26] :].startswith(b"OpusHead") else None
        # A recording of a broadcast skips from its headers to wherever the broadcast was.
        if start is None or (flags & _BEGINS and expected != number) or (number != expected and expected > 3):
            raise InputError(
                f"truncated or damaged: Ogg pages are missing at byte {position}. Copy it again."
            )
        page = read_at(file, position, length := 27 + head[26] + sum(head[27 : 27 + head[26]]))
        if len(page) == length and not _is_intact(page):  # libsndfile would pass over it, or stop there.
            raise InputError(
                f"truncated or damaged: the Ogg page at byte {position} is spoilt. Copy it again."
            )
        if opus and len(page) == length:
            opus.follow(page)
        position, expected = position + length, number + 1
        if flags & _ENDS and position <= size:
            parts.append(Part(start, position, order=_order(read_at(file, start, 4096))))
            start = None
    if start is not None or (parts and b"OggS" in read_at(file, position, 1 << 20)):
        raise InputError("truncated or damaged: the Ogg stream has no end. Copy the file again.")
    return parts


@dataclass
class _OpusClock:
    """Compares the timestamps of an Opus stream with its packets, as libsndfile takes them to agree."""

    packets: int = 0
    samples: int = 0
    """Of the packets that have ended, at 48 kHz."""
    unfinished: int = 0
    """Of the packet that has begun."""
    lag: int | None = None

    def follow(self, page: bytes) -> None:
        """Take the next page. Calls that were recorded with lost packets go to ffmpeg."""
        place, begins = 27 + page[26], not page[5] & _CONTINUES
        for size in page[27:place]:
            if begins and self.packets >= 2:  # The first two are headers.
                self.unfinished = _opus_samples(page[place : place + min(size, 2)])
            place, begins = place + size, size < 255
            if begins:
                self.packets, self.samples = self.packets + 1, self.samples + self.unfinished
        if (stamp := struct.unpack_from("<q", page, 6)[0]) > 0 and self.samples:
            if self.lag is None:  # A recording of a broadcast begins wherever the broadcast was.
                self.lag = stamp - self.samples if stamp - self.samples > LATEST_START * 48_000 else 0
            change = stamp - self.samples - self.lag
            if change > 0 or (change < 0 and not page[5] & _ENDS):  # The last page may cut off padding.
                raise UnknownFormatError("an Opus stream whose timestamps have gaps or are uneven.")


def _opus_samples(packet: bytes) -> int:
    """The length at 48 kHz of the packet that begins so (RFC 6716, section 3.1)."""
    if not packet:
        return 0
    return _OPUS_FRAMES[packet[0] >> 3] * (1, 2, 2, packet[-1] & 63)[packet[0] & 3]


def _is_intact(page: bytes) -> bool:
    """Ogg's checksum is zlib's with the bits in reverse order, and with no inversions."""
    checksum = zlib.crc32((page[:22] + bytes(4) + page[26:]).translate(_REVERSED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return checksum.to_bytes(4).translate(_REVERSED) == page[22:26]


def _order(head: bytes) -> tuple[int, ...] | None:
    """For each channel as it was before encoding, its place in the link that begins with `head`."""
    packet = head[27 + head[26] :].ljust(19, b"\0")
    if _BY_LIBSNDFILE.search(head):
        return None
    if packet.startswith(b"\x01vorbis"):
        return _FROM_VORBIS_ORDER.get(packet[11])
    is_surround = packet.startswith(b"OpusHead") and packet[18] == 1  # RFC 7845, section 5.1.1
    return _FROM_VORBIS_ORDER.get(packet[9]) if is_surround else None
