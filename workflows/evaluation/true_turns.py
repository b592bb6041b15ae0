"""References that are turns: anything that a guide can be, and a UEM that says which parts are scored."""

import functools
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.evaluation.diarization import Span
from unbraid.workflows.evaluation.words import NORMALISERS
from unbraid.workflows.io.guides import Guide, Turn, is_usable
from unbraid.workflows.io.guides.rttm import from_field
from unbraid.workflows.io.guides.turn import LARGEST, parse_name, parse_time
from unbraid.workflows.io.text import at_line, numbered_lines, read_text

_FOREVER = 1e9  # Seconds, in place of an end that is that of the recording.


@dataclass(frozen=True)
class Truth:
    """What one recording is scored against."""

    turns: tuple[Turn, ...]
    """As they are listed, also those beyond the audio: a cut would make an edge that gets a collar."""
    scored: tuple[Span, ...]
    warnings: tuple[str, ...]

    def within(self, turns: Sequence[Turn]) -> list[Turn]:
        """Those whose middle is scored. Words have no times, so a turn counts whole or not at all."""
        return [t for t in turns if any(a <= (t.start + t.end) / 2 <= b for a, b in self.scored)]


@dataclass(frozen=True)
class TrueTurns:
    """The true turns of a corpus, and the rules of scoring against them."""

    guide: Guide
    collar: float
    uem: Mapping[str, list[Span]] | None
    normaliser: str | None
    """None leaves the choice to each recording's reference."""

    @classmethod
    def of(
        cls, guide: Guide, collar: float | None, uem: str | os.PathLike[str] | None, normaliser: str | None
    ) -> Self:
        """From the options as a user gives them."""
        if collar is not None and not (isinstance(collar, numbers.Real) and 0 <= collar < math.inf):
            raise InputError(f"The collar must be seconds from 0, such as 0.25, not {collar!r}.")
        if normaliser not in (None, *NORMALISERS):
            raise InputError(f"The normaliser must be one of {', '.join(NORMALISERS)}, not {normaliser!r}.")
        return cls(guide, float(collar or 0), None if uem is None else read_uem(Location.of(uem)), normaliser)

    @functools.cached_property
    def has_words(self) -> bool:
        return any(turn.text for turns in self.guide.recordings.values() for turn in turns)

    def shared_out(self, corpus: Sequence[Sequence[str]], audio: Sequence[object]) -> list[Self]:
        """The part for each recording, by `Guide.shared_out`. A lone recording may have a lone reference."""
        if len(corpus) == 1:
            return [self]
        return [replace(self, guide=part) for part in self.guide.shared_out(corpus, audio)]

    def truth(self, names: Sequence[str], span: Span) -> Truth:
        """For the recording with this id and these files, of which `span` was separated."""
        start, end = span
        found = self.guide.turns_of(names, end - start, start, alone=True)
        listed = self.guide.recordings[self._key(names)]
        turns = tuple(
            Turn(t.speaker, t.start, min(t.end, _FOREVER), text=t.text) for t in listed if is_usable(t)
        )
        if self.uem is None:
            return Truth(turns, (span,), found.warnings)
        key = next((name for name in (found.recording, *names) if name in self.uem), None)
        if key is None:
            raise InputError(f"the UEM does not list {found.recording!r}. Add a line for it.")
        scored = tuple((max(a, start), min(b, end)) for a, b in self.uem[key] if a < end and b > start)
        return Truth(turns, scored, found.warnings)

    def speakers(self, names: Sequence[str], start: float, end: float | None) -> int:
        """How many speak between these seconds. It refuses what `truth` would."""
        truth = self.truth(names, (start, _FOREVER if end is None else end))
        return len({t.speaker for t in truth.turns if t.end > start and (end is None or t.start < end)})

    def _key(self, names: Sequence[str]) -> str:
        """Of a recording that the guide lists, or else of its only one."""
        key = self.guide.find(names)
        return next(iter(self.guide.recordings)) if key is None else key


def read_uem(location: Location) -> dict[str, list[Span]]:
    """By recording, the stretches that a UEM file lists, or all of a folder's .uem files."""
    names = [name for name in location.children() if name.lower().endswith(".uem") and name[0] != "."]
    spans: dict[str, list[Span]] = {}
    for file in [location / name for name in names] if location.is_folder() else [location]:
        for number, line in numbered_lines(read_text(file, limit=LARGEST)):
            if not line.startswith(";"):
                with at_line(file, number):
                    recording, span = _uem_line(line)
                spans.setdefault(recording, []).append(span)
    if not spans:
        raise InputError(f"{location} lists nothing to score. A UEM has lines such as 'meeting 1 0.0 600.0'.")
    return spans


def _uem_line(line: str) -> tuple[str, Span]:
    if len(fields := line.split()) != 4:
        raise InputError(f"expected a recording, a channel, a start and an end, and found {line[:80]!r}.")
    start, end = parse_time(fields[2], "start"), parse_time(fields[3], "end")
    if end < start:
        raise InputError(f"it ends at {end:g} s, before it starts at {start:g} s.")
    return parse_name(from_field(fields[0]), "recording"), (start, end)
