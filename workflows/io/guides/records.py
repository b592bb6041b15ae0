"""Guides with named fields: SegLST, Lhotse's supervisions and cuts, whisperX's JSON, and tables."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from unbraid.pipeline import InputError
from unbraid.workflows.io.guides.turn import UNNAMED, Listed, make_turn, parse_name, parse_time
from unbraid.workflows.io.tables import SECONDS, Records, Table, split_unit
from unbraid.workflows.io.text import at_line

# What SegLST, Lhotse, CHiME and LibriCSS call each field, then what people do.
_SPEAKER = ("speaker", "speaker_id", "speaker_name", "spk", "talker")
_START = ("start_time", "start", "begin", "begin_time", "onset")
_END = ("end_time", "end", "stop", "stop_time")
_RECORDING = (
    "session_id",
    "recording_id",
    "session",
    "recording",
    "meeting",
    "meeting_id",
    "file",
    "file_id",
)
_ID = ("id", "segment_id", "utterance_id", "turn_id")
_TEXT = ("words", "text", "transcription", "transcript")
_UNREAD_CUTS = ("MixedCut", "PaddingCut")


def is_table(text: str) -> bool:
    """Whether it has a header with a speaker and a start. One that begins with "type" heads an RTTM."""

    def is_header(cells: list[str]) -> bool:
        names = [split_unit(cell, SECONDS)[0] for cell in cells]
        has_times = sum(bool(re.fullmatch(r"[\d.,:]+", cell)) for cell in cells) > 1  # Then these are words.
        return bool({*names} & {*_SPEAKER} and {*names} & {*_START}) and names[0] != "type" and not has_times

    return Table.find(text, "", is_header) is not None


def read_records(name: str, text: str) -> Iterator[Listed]:
    """From a JSON list of objects, one object a line, or a table."""
    for number, row in Records.read(text, name, _SPEAKER).rows:
        with at_line(name, number):
            origin = f"line {number}"
            if "supervisions" in row or row.get("type") in _UNREAD_CUTS:
                yield from _cut(row, origin)
            elif _is_list_of_objects(row.get("segments")):
                yield from _transcript(row)
            elif row.keys() & {*_START, *_END}:
                yield _segment(row, origin)
            elif isinstance(row.get("sources"), list):
                raise InputError("this is a Lhotse recording, which has no turns. Give the supervisions.")
            else:
                raise InputError(
                    "expected a SegLST segment (session_id, speaker, start_time, end_time), or a Lhotse "
                    f"supervision or cut, and found the keys {', '.join(row)[:120] or 'none'}."
                )


def _transcript(row: Mapping[str, Any]) -> Iterator[Listed]:
    """whisperX's whole result."""
    for number, segment in enumerate(row["segments"], 1):
        try:
            yield _segment({"language": row.get("language")} | segment, f"segment {number}")
        except InputError as error:
            raise InputError(f"segment {number}: {error}") from error


def _segment(row: Mapping[str, Any], origin: str, offset: float = 0.0, cut_custom: Any = None) -> Listed:
    if isinstance(row.get("start_time"), dict):
        raise InputError("it has a time for each device, as in CHiME-5. Use CHiME-6's transcriptions.")
    start = parse_time(_first(row, _START), "start")
    if _first(row, _END) is None and "duration" in row:
        end = start + parse_time(row["duration"], "duration")
    else:
        end = parse_time(_first(row, _END), "end")
    if row.get("words") and _is_list_of_objects(row["words"]):
        row = _from_timed_words(row)
    who, identifier, text = (_first(row, keys) for keys in (_SPEAKER, _ID, _TEXT))
    labels = {key: row[key] for key in ("language", "gender") if isinstance(row.get(key), str)}
    labels |= {"custom": _plain(row.get("custom")), "cut_custom": _plain(cut_custom)}
    is_named = row.keys() & {*_RECORDING}
    # whisperX leaves the speaker out of a segment that its diarization missed.
    is_whispers = "text" in row and not is_named and not row.keys() & {*_SPEAKER}
    times = offset + start, offset + end
    turn = make_turn(who, *times, origin, identifier, text, labels, needs_speaker=not is_whispers)
    return Listed(parse_name(_first(row, _RECORDING), "recording") if is_named else UNNAMED, turn)


def _from_timed_words(row: Mapping[str, Any]) -> dict[str, Any]:
    """A segment whose `words` are objects. They give it the text and the speaker that it may lack."""
    words = row["words"]
    speakers = Counter(word["speaker"] for word in words if isinstance(word.get("speaker"), str))
    found = {"text": " ".join(str(word.get("word", word.get("text", ""))).strip() for word in words)}
    found |= {"speaker": speakers.most_common(1)[0][0]} if speakers else {}
    return found | {key: value for key, value in row.items() if key != "words"}


def _plain(custom: Any) -> dict[str, Any]:
    """Lhotse's custom fields, but for audio and features, which are in step with the mixture's cut."""
    fields = custom if isinstance(custom, dict) else {}
    return {k: v for k, v in fields.items() if not (isinstance(v, dict) and v.keys() & {"sources", "array"})}


def _cut(row: Mapping[str, Any], origin: str) -> Iterator[Listed]:
    """A cut's supervisions count from its own start, which is added here."""
    if row.get("type") in _UNREAD_CUTS:
        raise InputError(f"a {row['type']} is no part of one recording. Give the supervisions instead.")
    supervisions, recording = row["supervisions"], row.get("recording") or {}
    if not (isinstance(recording, dict) and _is_list_of_objects(supervisions)):
        raise InputError("a cut's recording must be an object, and its supervisions a list of them.")
    sources = recording["sources"] if _is_list_of_objects(recording.get("sources")) else []
    paths = [source.get("source") for source in sources if source.get("type") != "command"]
    files = tuple(path for path in paths if isinstance(path, str))
    cut = None if row.get("id") in (None, "") else parse_name(row["id"], "cut's id")
    own = {"recording_id": recording["id"]} if "id" in recording else {}
    offset = parse_time(row.get("start"), "cut's start")
    if own and not supervisions:
        yield Listed(parse_name(recording["id"], "recording"), None, files, cut)
    for supervision in supervisions:
        yield _segment(supervision | own, origin, offset, row.get("custom"))._replace(files=files, cut=cut)


def _is_list_of_objects(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _first(row: Mapping[str, Any], keys: tuple[str, ...]) -> Any:
    return next((row[key] for key in keys if row.get(key) not in (None, "")), None)
