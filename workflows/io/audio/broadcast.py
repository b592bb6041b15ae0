"""What a recorder notes in a WAV: Broadcast Wave's `bext` chunk (EBU Tech 3285), and iXML track names."""

import html
import re
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import IO, Self

from unbraid.workflows.io.audio import containers, sndfile
from unbraid.workflows.io.audio.reader import AudioFile

# Description, originator, its reference, date and time, time reference; then version, UMID and reserve.
_BEXT = struct.Struct("<256s32s32s18sQ")
_BEXT_BYTES = 602
_LONGEST_XML = 1 << 20


@dataclass(frozen=True)
class Labels:
    """The metadata that an editor needs to place and name a track. What is missing or damaged is left out."""

    time_reference: int | None = None
    """Samples since midnight, at the first sample."""
    recorded: bytes = b""
    """The date and time, as `bext` has them."""
    names: Mapping[int, str] = field(default_factory=dict)
    """By channel, counted from 0."""

    @classmethod
    def read(cls, audio: AudioFile) -> Self:
        """Those of a WAV or RF64 file. Other files have none."""
        time_reference, recorded, names = None, b"", {}
        with audio.location.open() as file:
            for chunk in _wav_chunks(file):
                if chunk.name == b"bext" and chunk.length >= _BEXT.size:
                    content = containers.read_at(file, chunk.start, _BEXT.size).ljust(_BEXT.size, b"\0")
                    *_, recorded, time_reference = _BEXT.unpack(content)
                elif chunk.name == b"iXML":
                    names = _track_names(
                        containers.read_at(file, chunk.start, min(chunk.length, _LONGEST_XML))
                    )
        return cls(time_reference, recorded, names)

    def chunks(self) -> dict[bytes, bytes]:
        """The content of each chunk that states them."""
        tracks = "".join(
            f"<TRACK><CHANNEL_INDEX>{n + 1}</CHANNEL_INDEX><INTERLEAVE_INDEX>{n + 1}</INTERLEAVE_INDEX>"
            f"<NAME>{html.escape(name, quote=False)}</NAME></TRACK>"
            for n, name in self.names.items()
        )
        xml = (
            '<?xml version="1.0" encoding="UTF-8"?><BWFXML><IXML_VERSION>1.5</IXML_VERSION>'
            f"<TRACK_LIST><TRACK_COUNT>{len(self.names)}</TRACK_COUNT>{tracks}</TRACK_LIST></BWFXML>"
        ).encode()
        found = {b"iXML": xml + b" " * (len(xml) % 2)} if self.names else {}
        if self.time_reference is None:
            return found
        bext = _BEXT.pack(b"", b"unbraid", b"", self.recorded, self.time_reference % 2**64)
        return {b"bext": bext.ljust(_BEXT_BYTES, b"\0")} | found


def sample_type(audio: AudioFile) -> str | None:
    """libsndfile's name for how the samples are stored, such as PCM_24. None where ffmpeg decodes them."""
    if not audio.parts:
        return None
    with audio.location.open() as file, sndfile.opened(file, audio.parts[0], audio.location) as sound:
        return str(sound.subtype)


def _wav_chunks(file: IO[bytes]) -> Iterator[containers.Chunk]:
    """Also those after the audio of an RF64 file, whose `data` chunk does not state its own length."""
    size, kind = file.seek(0, 2), containers.read_at(file, 0, 4)
    if kind in (b"RIFF", b"RF64"):
        yield from containers.chunks(file, size)
    if kind == b"RF64" and (data := containers.audio_chunk(file, size)):
        end = data.start + data.length
        tail = containers.read_at(file, end, _LONGEST_XML) if end < size else b""
        for match in re.finditer(rb"(iXML|bext)(....)", tail, re.DOTALL):
            yield containers.Chunk(match[1], end + match.end(), int.from_bytes(match[2], "little"))


def _track_names(content: bytes) -> dict[int, str]:
    """Recorders write XML that parsers refuse, with a bare & or in Latin-1, so the tags are searched for."""
    try:
        text = content.decode()
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    names = {}
    for position, track in enumerate(text.split("<TRACK>")[1:]):
        track = track.partition("</TRACK>")[0]
        name = track.partition("<NAME>")[2].partition("</NAME>")[0].strip()
        is_literal = name.startswith("<![CDATA[")
        name = name.removeprefix("<![CDATA[").removesuffix("]]>") if is_literal else html.unescape(name[:999])
        # The channel index is the recorder's input. The interleave index is the place in this file.
        index = re.search(r"<INTERLEAVE_INDEX>\s*(\d{1,4})\s*<", track)
        if name.strip():
            names[int(index[1]) - 1 if index else position] = name.strip()
    return names
