"""NIST's RTTM format, read and written."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from urllib.parse import quote, unquote

from unbraid.pipeline import InputError
from unbraid.workflows.io.guides.turn import Listed, Turn, make_turn, parse_name, parse_time
from unbraid.workflows.io.text import at_line, numbered_lines

_OTHER_TYPES = {
    *("SPKR-INFO", "SEGMENT", "NOSCORE", "NO_RT_METADATA", "LEXEME", "NON-LEX", "NON-SPEECH"),
    *("FILLER", "EDIT", "IP", "SU", "CB", "A/P"),
}
_EXAMPLE = "SPEAKER meeting 1 12.50 3.20 <NA> <NA> Ann <NA> <NA>"
_TYPE = re.compile(r'[\s,;]*"?([A-Za-z_/-]+)"?(?: *([\t,;])|\s|$)')
_SPEAKER_LINE = re.compile(r'^[ \t,;]*"?SPEAKER"?[ \t\xa0,;].*\d', re.MULTILINE | re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+%?\*?")
_BREAKS_A_FIELD = re.compile(r'[\s%"\x00-\x1f\x7f-\x9f\ufeff\udc80-\udcff]|^<(?=NA>$)', re.IGNORECASE)


def rttm_text(recording: str, turns: Iterable[Turn]) -> str:
    """A line for each turn."""
    return "".join(
        f"SPEAKER {as_field(recording)} 1 {turn.start:.3f} {round(turn.end, 3) - round(turn.start, 3):.3f} "
        f"<NA> <NA> {as_field(turn.speaker)} <NA> <NA>\n"
        for turn in turns
    )


def renamed_rttm(text: str, names: Mapping[str, str]) -> str:
    """What `rttm_text` wrote, with other names for its speakers."""
    fields = {as_field(old): as_field(new) for old, new in names.items()}
    return re.sub(r"[^ ]+(?= <NA> <NA>\n)", lambda match: fields.get(match[0], match[0]), text)


def as_field(name: str) -> str:
    """A name with all that would end or garble a field percent-encoded."""
    return _BREAKS_A_FIELD.sub(lambda match: quote(match[0], errors="surrogateescape"), name)


def from_field(field: str) -> str:
    """Undoes `as_field`. A percent sign that it would not have written is part of the name."""
    name = unquote(field)
    return name if as_field(name) == field else field


def is_rttm(text: str) -> bool:
    """Whether a line is a SPEAKER record."""
    return bool(_SPEAKER_LINE.search(text, 0, 1_000_000))


def read_rttm(name: str, text: str) -> Iterator[Listed]:
    """The SPEAKER lines. The channel field is no array index, and is passed over."""
    has_begun = False
    for number, line in numbered_lines(text):
        if line.startswith(";;") or not line.strip(',;" \t'):
            continue
        match = _TYPE.match(line)
        kind = match[1].upper() if match else ""
        with at_line(name, number):
            if match and kind == "SPEAKER" and re.search(r"\d", line):
                has_begun = True
                yield _listed(_fields(line[match.start(1) :].lstrip(), match[2]), f"line {number}")
            elif kind not in _OTHER_TYPES and (has_begun or has_times(line)) and not _is_header(line):
                raise InputError(f"expected a line such as {_EXAMPLE!r}, and found {line[:80]!r}.")


def has_times(line: str) -> bool:
    """Above the first record, a line without them is a title."""
    return "<NA>" in line or len(re.findall(r"(?<![\w.,])\d+[.,]\d+(?![\w.])", line)) > 1


def _is_header(line: str) -> bool:
    return line.lstrip('"').lower().startswith("type") and not re.search(r"\d", line)


def _fields(line: str, delimiter: str | None) -> list[str]:
    """Split at white space, or as the spreadsheet that saved it did."""
    if delimiter is None or line.count(delimiter) < 7:
        return line.strip('",;').split() if line.rstrip(",;").endswith('"') else line.rstrip(",;").split()
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]
    except csv.Error as error:
        raise InputError(f"{error}.") from error
    is_aligned_by_tabs = delimiter == "\t" and "" in cells[:5]
    return [cell for cell in cells if cell] if is_aligned_by_tabs else [cell or "<NA>" for cell in cells]


def _listed(fields: list[str], origin: str) -> Listed:
    if len(fields) < 8:
        raise InputError(f"{len(fields)} fields, where RTTM has 9 or 10, as in {_EXAMPLE!r}.")
    _, recording, _, start, duration, orthography, _, *rest = fields
    if _NUMBER.fullmatch(orthography):
        raise InputError("there is a field too many before the times. Does the recording's id hold a space?")
    if len(rest) > 8 and any(field.endswith("SPEAKER") for field in rest):
        raise InputError("two records share a line, as where a file without a final line end was joined.")
    seconds, length = parse_time(start, "start"), parse_time(duration, "duration")
    speaker = from_field(_speaker(rest))
    return Listed(
        parse_name(from_field(recording), "recording"), make_turn(speaker, seconds, seconds + length, origin)
    )


def _speaker(fields: list[str]) -> str:
    """The name, which people write with spaces, less the confidence and the look-ahead that follow it."""
    absent = [index for index, field in enumerate(fields) if field.upper() == "<NA>"]
    name = fields[: absent[0]] if absent else fields
    for _ in range(2 - (len(fields) - len(name))):
        if len(name) > 1 and _NUMBER.fullmatch(name[-1]):
            name = name[:-1]
    return " ".join(name)
