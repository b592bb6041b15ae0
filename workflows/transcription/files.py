"""A transcript's files: SegLST for scoring, text for reading, and subtitles."""

import html
import json
import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from unbraid.pipeline import InputError
from unbraid.workflows.corpus.finished import Finished
from unbraid.workflows.io.guides import Turn, is_usable, read_guide
from unbraid.workflows.io.json_text import parse_json
from unbraid.workflows.io.printable import printable
from unbraid.workflows.io.text import read_text

SEGLST, TEXT, SRT, VTT = NAMES = tuple(f"transcript.{suffix}" for suffix in ("json", "txt", "srt", "vtt"))
SEPARATION = "separation"
"""The field of a segment that says which audio it was made from, so that an outdated one is not scored."""

Segment = dict[str, Any]

_LARGEST = 1_000_000_000
_CUE = 84  # Characters: two lines, as broadcasters have them.


@dataclass(frozen=True)
class Heard:
    """The words of one turn."""

    segment: Segment
    """As in the SegLST file."""
    pieces: Sequence[tuple[float, float, str]]
    """The start, end and words of each piece that the recogniser was given."""


def contents(turns: Sequence[Heard]) -> dict[str, bytes]:
    """Each of `NAMES`. Turns without words are only in the SegLST file."""
    spoken = [turn.segment for turn in turns if turn.segment["words"]]
    lines = [f"[{_clock(s['start_time'])[:-2]}] {printable(s['speaker'])}: {s['words']}\n" for s in spoken]
    srt, vtt = [], ["WEBVTT\n\n"]
    for number, (start, end, speaker, words) in enumerate(sorted(_cues(turns)), 1):
        times = f"{_clock(start)} --> {_clock(end)}"
        # SubRip cannot escape its markup, so look-alikes stand in for it.
        plain = f"{speaker}: {words}".translate(str.maketrans("<>{}", "\u2039\u203a()"))
        srt.append(f"{number}\n{times.replace('.', ',')}\n{plain}\n\n")
        vtt.append(f"{times}\n<v {html.escape(speaker, False)}>{html.escape(words, False)}\n\n")
    texts = {
        name: "".join(parts).encode(errors="replace")
        for name, parts in ((TEXT, lines), (SRT, srt), (VTT, vtt))
    }
    return {SEGLST: seglst([turn.segment for turn in turns])} | texts


def seglst(segments: Sequence[Segment]) -> bytes:
    """A JSON list with a segment on each line."""
    lines = ",".join(f"\n{json.dumps(segment, ensure_ascii=False)}" for segment in segments)
    return f"[{lines}\n]\n".encode(errors="backslashreplace")


def read_transcript(run: Finished) -> tuple[Turn, ...] | None:
    """The turns of the folder's transcript.json, which any recogniser may have written; None without one."""
    file = run.folder / SEGLST
    if not file.exists():
        return None
    segments = parse_json(read_text(file, limit=_LARGEST), file)
    if segments == []:
        made_from = {"no speech"} if run.turns()[1] else set()
    else:
        listed = segments if isinstance(segments, list) else []
        made_from = {
            str(each[SEPARATION]) for each in listed if isinstance(each, dict) and SEPARATION in each
        }
    if made_from - {run.audio_digest}:
        raise InputError(f"{file} is of an earlier separation. Run `unbraid transcribe` again.")
    if segments == []:
        return ()
    guide = read_guide(file)
    if len(guide.recordings) > 1:
        raise InputError(f"{file} lists several recordings: {guide.known}. Leave only its own in it.")
    return tuple(filter(is_usable, next(iter(guide.recordings.values()))))


def _cues(turns: Sequence[Heard]) -> Iterator[tuple[float, float, str, str]]:
    """A long piece is shown in parts of like length, each for its share of the time."""
    for turn in turns:
        for start, end, words in (piece for piece in turn.pieces if piece[2]):
            width = math.ceil(len(words) / math.ceil(len(words) / _CUE)) + 10
            parts = textwrap.wrap(words, min(width, _CUE), break_on_hyphens=False)
            pace = (end - start) / sum(map(len, parts))
            for part in parts:
                yield start, (start := start + pace * len(part)), printable(turn.segment["speaker"]), part


def _clock(seconds: float) -> str:
    """As 01:02:03.456."""
    minutes, thousandths = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{thousandths / 1000:06.3f}"
