"""One recording of a corpus, as a manifest names it, and the checks on its fields."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

from unbraid.pipeline import InputError
from unbraid.workflows.io.guides import Guide
from unbraid.workflows.io.sources import SourcesAsked

_LONGEST_NAME = 255  # Bytes, on most file systems.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


@dataclass(frozen=True, slots=True)
class Pipe:
    """A shell command that prints an audio file."""

    command: str
    folder: str
    """Where it runs."""


@dataclass(frozen=True, slots=True)
class Entry:
    """Nothing in it has been opened yet."""

    id: str
    inputs: tuple[str | Pipe, ...]
    """Absolute paths, URLs or commands, whose channels stack in this order."""
    origin: str
    """Where the manifest lists it, such as "line 3"."""
    sources: SourcesAsked | None = None
    channels: tuple[int, ...] | None = None
    start: float = 0.0
    end: float | None = None
    declared: tuple[int, ...] | None = None
    """How many channels each input must have, where the manifest relies on that."""
    declared_rate: float | None = None
    declared_samples: float | None = None
    guide: Guide | None = None
    """Only the part that is about this recording."""
    part_of: str | None = field(default=None, compare=False)
    """For a Kaldi segment or a Lhotse cut, the id of its recording."""
    session: str | None = field(default=None, compare=False)
    """What RTTM and SegLST call it in a blind run, where that is not `id`."""

    def __post_init__(self) -> None:
        if self.end is not None and self.end <= self.start:
            raise InputError(f"the end ({self.end:g} s) is not after the start ({self.start:g} s).")

    @property
    def names(self) -> list[str]:
        """What a guide may know it by: its id, its recording's, and its files."""
        return [
            self.id,
            *filter(None, [self.part_of or self.session]),
            *(each for each in self.inputs if isinstance(each, str)),
        ]


def parse_id(value: Any) -> str:
    """An id, which names a folder below the output folder."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"the id must be text, not {value!r:.60}.")
    name = unicodedata.normalize("NFC", str(value).strip().replace("\N{NO-BREAK SPACE}", " "))
    parts = name.split("/")
    if name.startswith(("/", "\\")) or ".." in name.replace("\\", "/").split("/"):
        raise InputError(f"the id {name!r} would leave the output folder.")
    if "" in parts or "." in parts or _CONTROL.search(name):
        raise InputError(f"the id {name!r} cannot name a folder.")
    try:
        too_long = any(len(part.encode(errors="surrogateescape")) > _LONGEST_NAME for part in parts)
    except UnicodeEncodeError as error:
        raise InputError(f"the id {name!r} is not valid text.") from error
    if too_long:
        raise InputError(f"the id {name[:40]!r}... is longer than a folder's name may be.")
    return name
