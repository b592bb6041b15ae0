"""turns.json, which lists a meeting's turns in SegLST."""

import json
from collections.abc import Sequence
from typing import Any

from unbraid.pipeline.storage import Location

FOLDER, LISTING = "turns", "turns.json"
WAV_FOLDER = "kaldi_wav"
"""In a corpus, it holds the turns again, for Kaldi."""

Segment = dict[str, Any]
_TYPES: dict[str, Any] = dict.fromkeys(("session_id", "speaker", "words", "audio_path", "id"), str)
_TYPES |= dict.fromkeys(("start_time", "end_time"), float | int)
FIELDS = frozenset(_TYPES)
"""Those that every segment has. A method may add others."""


def read_turns(folder: Location) -> list[Segment] | None:
    """The segments of a folder's turns.json, or None if it is missing or no longer has unbraid's form."""
    try:
        segments = json.loads((folder / LISTING).read() or b"")
        is_whole = all(isinstance(each[key], kind) for each in segments for key, kind in _TYPES.items())
        is_whole = is_whole and all(0 <= each["start_time"] <= each["end_time"] < 1e9 for each in segments)
    except (ValueError, KeyError, TypeError, RecursionError):
        return None
    return list(segments) if is_whole else None


def listing_text(segments: Sequence[Segment]) -> bytes:
    """The content of turns.json: a segment on each line."""
    return ("[" + ",".join(f"\n{json.dumps(segment)}" for segment in segments) + "\n]\n").encode()
