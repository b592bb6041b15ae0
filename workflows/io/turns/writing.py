"""Cuts each turn from its speaker's track into a FLAC file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from unbraid.pipeline.storage import Location
from unbraid.pipeline.variable import Array
from unbraid.workflows.io.audio.output_format import OutputFormat
from unbraid.workflows.io.audio.reader import AudioFile
from unbraid.workflows.io.guides import RecordingGuide, Turn
from unbraid.workflows.io.own_files import OPEN_AT_ONCE, OwnFiles
from unbraid.workflows.io.turns.listing import FOLDER, LISTING, Segment, listing_text
from unbraid.workflows.io.turns.names import file_names

_BLOCK = 1 << 20
_FAINT = 2.0**-10
"""A recording whose loudest sample lies under this would lose most of its bits to a file of integers."""


@dataclass(frozen=True)
class WrittenTurns:
    """What result.json says of them."""

    summary: dict[str, Any]
    """`file`, `count`, `gain`, and `failed`: the speaker, times, id and cause of turns that have no file."""
    warnings: list[str]
    checksums: dict[str, str]
    """The CRC-32C of each file, by its path within the output folder."""


def paths_of(guide: RecordingGuide | None) -> list[str]:
    """Within the output folder, those of the listing, and of the turns if they are known yet."""
    return [LISTING, *(f"{FOLDER}/{name}" for name in (file_names(guide) if guide else ()))]


def write_turns(
    own: OwnFiles,
    guide: RecordingGuide,
    tracks: Sequence[Location | Array],
    sample_rate: int,
    *,
    bits: int = 24,
    fields: Sequence[Mapping[Turn, Mapping[str, Any]]] = (),
) -> WrittenTurns:
    """Write turns/*.flac, and then turns.json.

    tracks: for each of `guide.speakers`, a mono audio file or an array (sample), from `guide.start` on.
    bits: 24 or 16.
    fields: what else is known of each turn, for turns.json.

    A turn whose samples are all zero, or not finite, has failed.
    """
    output = OutputFormat("flac16" if bits == 16 else "flac")
    opened = [AudioFile.probe(track) if isinstance(track, Location) else track for track in tracks]
    by_speaker = dict(zip(guide.speakers, opened, strict=True))
    offset = round(guide.start * sample_rate)

    def blocks(turn: Turn) -> Iterator[Array]:
        first, last = (round(seconds * sample_rate) - offset for seconds in (turn.start, turn.end))
        return _blocks(by_speaker[turn.speaker], first, last)

    peaks = [float(np.max([np.abs(b).max() for b in blocks(turn)], initial=0)) for turn in guide.turns]
    loudest = max(filter(math.isfinite, peaks), default=0)
    gain = 2.0 ** -math.ceil(math.log2(2 * loudest)) if 0 < loudest < _FAINT else output.gain(loudest)

    files, failed = [], {}
    for turn, name, peak in zip(guide.turns, file_names(guide), peaks, strict=True):
        if 2.0**-bits < gain * peak < math.inf:
            files.append((turn, name))
        else:
            failed[turn] = "silent" if math.isfinite(peak) else "not finite"
    checksums: dict[str, str] = {}
    for first in range(0, len(files), OPEN_AT_ONCE):
        with own.replacing() as new:
            for turn, name in files[first : first + OPEN_AT_ONCE]:
                with output.writer(new.file(f"{FOLDER}/{name}"), sample_rate, 1, 0) as append:
                    for block in blocks(turn):
                        append(output.encode(block[None], gain))
        checksums |= new.checksums
    segments = [
        _segment(guide, turn, name) | {key: value for each in fields for key, value in each[turn].items()}
        for turn, name in files
    ]
    checksums[LISTING] = own.write(LISTING, listing_text(segments))

    failures = [
        {"speaker": turn.speaker, "start_time": turn.start, "end_time": turn.end, "id": turn.id, "cause": why}
        for turn, why in failed.items()
    ]
    summary = {"file": LISTING, "count": len(segments), "gain": gain, "failed": failures}
    return WrittenTurns(summary, list(_warnings(guide, failed, gain)), checksums)


def _blocks(track: AudioFile | Array, first: int, last: int) -> Iterator[Array]:
    if isinstance(track, AudioFile):
        return (block[0] for block in track.blocks(_BLOCK, first, last))
    last = min(last, len(track))
    return (track[position : min(position + _BLOCK, last)] for position in range(first, last, _BLOCK))


def _segment(guide: RecordingGuide, turn: Turn, name: str) -> Segment:
    return {
        "session_id": guide.recording,
        "speaker": turn.speaker,
        "start_time": turn.start,
        "end_time": turn.end,
        "words": turn.text or "",
        "audio_path": f"{FOLDER}/{name}",
        "id": turn.id or name.removesuffix(".flac"),
    }


def _warnings(guide: RecordingGuide, failed: dict[Turn, str], gain: float) -> Iterator[str]:
    if not guide.turns:
        cause = "the guide lists no speech" if guide.listed else "no speech was found"
        yield f"{guide.recording}: {cause}, so there are no turns."
    if failed:
        turn, cause = next(iter(failed.items()))
        yield (
            f"{guide.recording}: {len(failed)} of {len(guide.turns)} turns failed, and have no file. The "
            f"output for {turn} is {cause}; result.json lists them all."
        )
    if gain != 1:
        change = "down, since FLAC would have clipped them" if gain < 1 else "up, since they were very faint"
        yield f"{guide.recording}: all turn files were turned {abs(20 * math.log10(gain)):.3g} dB {change}."
