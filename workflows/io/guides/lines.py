"""Guides with a turn on each line and no header: NIST's STM, and Audacity's labels."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator

from unbraid.pipeline import InputError
from unbraid.workflows.io.guides.rttm import from_field, has_times
from unbraid.workflows.io.guides.turn import UNNAMED, Listed, make_turn, parse_name, parse_time
from unbraid.workflows.io.text import at_line, numbered_lines

_TIME = re.compile(r"[-+]?\.?\d[\d:.,' ]*(e[-+]?\d+)?", re.IGNORECASE)
_DECIMAL = re.compile(r"\d+[.,]\d+")
_LINES_TRIED = 50
_STM_LABEL = re.compile(r"<([^<>\s]*,[^<>\s]*|[oO]?|NA)>\s*")  # Not <unk>, which is a word.
_NOT_SPEECH = ("inter_segment_gap", "excluded_region", "ignore_time_segment_in_scoring")


def is_stm(text: str) -> bool:
    """Whether one of the first lines has a recording, a channel, a speaker and two times."""
    return _begins_with(text, lambda line: line.count("<NA>") < 2 and _has_span(_fields(line, 5), 3))


def are_labels(text: str) -> bool:
    """Whether one of the first lines begins with two times."""
    return _begins_with(text, lambda line: _has_span(_fields(line, 2), 0))


def read_stm(name: str, text: str) -> Iterator[Listed]:
    """The channel is passed over, as are the stretches that are marked as not to be scored."""
    for number, fields in _records(name, text, 5, "meeting 1 Ann 12.50 15.70 good morning"):
        recording, _, speaker, start, end, words = fields
        label = _STM_LABEL.match(words)
        words = words[label.end() :] if label else words
        gender = next((tag for tag in (label[1] if label else "").split(",") if "male" in tag.lower()), None)
        if speaker.lower() not in _NOT_SPEECH and words.lower() not in _NOT_SPEECH:
            with at_line(name, number):
                times = parse_time(start, "start"), parse_time(end, "end")
                turn = make_turn(
                    from_field(speaker), *times, f"line {number}", None, words, {"gender": gender}
                )
                yield Listed(parse_name(from_field(recording), "recording"), turn)


def read_labels(name: str, text: str) -> Iterator[Listed]:
    """A label is a speaker, or "speaker: words"."""
    text = re.sub(r"^\\.*", "", text, flags=re.MULTILINE)  # The frequencies of a spectral selection.
    for number, (start, end, label) in _records(name, text, 2, "12.500000\t15.700000\tAnn"):
        speaker, colon, words = re.split(r"(:\s|:$|\t)|$", label, maxsplit=1)
        with at_line(name, number):
            times = parse_time(start, "start"), parse_time(end, "end")
            turn = make_turn(speaker, *times, f"line {number}", text=colon and words, needs_speaker=False)
        yield Listed(UNNAMED, turn)


def _records(name: str, text: str, count: int, example: str) -> Iterator[tuple[int, list[str]]]:
    """`count` fields that end in two times, and the rest of the line. Titles may stand above them."""
    has_begun = False
    text = re.sub(r"^#(?=N/A|[A-Z/0]+[!?])", "", text, flags=re.M)  # A spreadsheet's error is no comment.
    for number, line in _lines(text):
        if _has_span(fields := _fields(line, count), count - 2):
            has_begun = True
            yield number, fields
        elif has_begun or has_times(line) or any(map(_DECIMAL.fullmatch, fields[:count])):
            raise InputError(f"{name}, line {number}: expected the form {example!r}, not {line[:80]!r}.")


def _lines(text: str) -> Iterator[tuple[int, str]]:
    return ((n, line) for n, line in numbered_lines(text) if line[:2] != ";;" and line.strip(',;" \t'))


def _begins_with(text: str, is_record: Callable[[str], bool]) -> bool:
    return any(is_record(line) for (_, line), _ in zip(_lines(text), range(_LINES_TRIED), strict=False))


def _fields(line: str, count: int) -> list[str]:
    """`count` fields and the rest, split as a spreadsheet did, or else at white space."""
    has_decimal_comma = re.match(r"\d+,\d+\s", line)
    for delimiter in "\t;" if has_decimal_comma else "\t;,":
        if line.count(delimiter) >= count - 1 and len(line) < 100_000:
            is_quoted = delimiter != "\t" or line.startswith('"')
            cells = next(csv.reader([line], delimiter=delimiter)) if is_quoted else line.split("\t")
            if _has_span(cells := [cell.strip() for cell in cells], count - 2):
                return [*cells[:count], delimiter.join(cells[count:]).rstrip(delimiter)]
    return [*line.split(maxsplit=count), ""][: count + 1]


def _has_span(fields: list[str], position: int) -> bool:
    span = fields[position : position + 2]
    return len(span) == 2 and all(
        len(field) < 40 and _TIME.fullmatch(unicodedata.normalize("NFKC", field)) for field in span
    )
