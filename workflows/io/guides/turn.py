"""One turn of one speaker, and the checks on its fields that every format shares."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from unbraid.pipeline import InputError
from unbraid.workflows.io.refusal import shown
from unbraid.workflows.io.selection import parse_seconds

UNNAMED = ""
"""The recording of a guide that names none."""
NOBODY = ""
"""The speaker of a turn that a tool could not give to anyone."""
LARGEST = 1_000_000_000
"""Bytes of a guide's file, unpacked."""

_LONGEST_NAME = 1000
_SURROGATE = re.compile(r"[\ud800-\udfff]")


@dataclass(frozen=True, slots=True)
class Turn:
    """Times are seconds from the start of the audio file."""

    speaker: str
    start: float
    end: float
    id: str | None = None
    text: str | None = None
    origin: str = field(default="", compare=False)
    """Where the guide lists it, such as "line 3"."""
    labels: Mapping[str, Any] = field(default_factory=dict, compare=False)
    """What else the guide says of it, for the exported cuts: `language`, `gender`, `custom`, `cut_custom`."""
    cuts: frozenset[str] = field(default=frozenset(), compare=False)
    """The ids of the Lhotse cuts that list it."""

    def __str__(self) -> str:
        where = f" ({self.origin})" if self.origin else ""
        return f"{self.speaker[:60] or 'speech'} from {self.start:.2f} to {self.end:.2f} s{where}"


class Listed(NamedTuple):
    """What a reader yields."""

    recording: str
    turn: Turn | None
    """None where the guide knows the recording, and has no annotation of it."""
    files: tuple[str, ...] = ()
    """The recording's audio, as the guide spells it."""
    cut: str | None = None
    """The id of the Lhotse cut that lists it."""


SILENCE = Turn("source_1", 0.0, 0.0)
"""As a recording's only turn, it says that nobody speaks."""


def make_turn(
    speaker: Any,
    start: float,
    end: float,
    origin: str,
    identifier: Any = None,
    text: Any = None,
    labels: Mapping[str, Any] | None = None,
    *,
    needs_speaker: bool = True,
) -> Turn:
    """From a file's own values. Times are kept to the microsecond, which hides the rounding of sums."""
    start, end = round(start, 6) + 0.0, round(end, 6) + 0.0
    if isinstance(text, list) and all(isinstance(word, str) for word in text):
        text = " ".join(text)
    if isinstance(text, dict | list) or _SURROGATE.search(str(text)):
        raise InputError(f"the turn's words must be text, not {shown(text)}.")
    name = None if identifier in (None, "") else parse_name(identifier, "turn's id")
    words = "" if text is None else str(text).strip()
    who = parse_name(speaker, "speaker") if needs_speaker or speaker not in (None, "") else NOBODY
    given = {key: value for key, value in (labels or {}).items() if value not in (None, "", {})}
    return Turn(who, start, end, name, words or None, origin, given)


def parse_name(value: Any, what: str) -> str:
    """A speaker, a recording or a turn's id. Accents are composed, as editors and macOS differ in that."""
    if isinstance(value, float) and value.is_integer():  # A spreadsheet's way with a numbered speaker.
        value = int(value)
    if value is None or (isinstance(value, str) and not value.strip()):
        raise InputError(f"the {what} is missing.")
    if isinstance(value, bool) or not isinstance(value, str | int) or _SURROGATE.search(str(value)):
        raise InputError(f"the {what} must be text, not {shown(value)}.")
    if len(name := str(value).strip()) > _LONGEST_NAME:
        raise InputError(f"the {what} {name[:40]!r}... is longer than {_LONGEST_NAME} characters.")
    return unicodedata.normalize("NFC", name.replace("\N{NO-BREAK SPACE}", " "))


def parse_time(value: Any, what: str) -> float:
    """Seconds, perhaps negative. No tool groups thousands in these formats, so "1,500" is one and a half."""
    if value is None:
        raise InputError(f"the {what} is missing.")
    if isinstance(value, str | int | float) and (text := str(value).strip())[:1] in ("-", "\N{MINUS SIGN}"):
        return -parse_seconds(text[1:], what, decimal_comma=True)
    return parse_seconds(value, what, decimal_comma=True)
