"""The turns of one recording, checked against its audio."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from unbraid.pipeline import InputError
from unbraid.workflows.io.guides.turn import NOBODY, SILENCE, Turn

MOST_SPEAKERS = 16
SHORTEST = 0.001
"""Seconds. A shorter turn has no length in an RTTM."""

_ROUNDING = 0.011  # Seconds by which a turn may pass the audio unremarked: guides often count in hundredths.
_A_WORD = 0.25  # Seconds. A turn that loses more, or a fifth of its length, no longer holds all its words.
_MOST_EXAMPLES = 3


@dataclass(frozen=True)
class RecordingGuide:
    """The turns of one recording that lie within the audio, in order of time."""

    recording: str
    speakers: tuple[str, ...]
    """In the order of the outputs: the first is source_1."""
    turns: tuple[Turn, ...]
    start: float = 0.0
    """Seconds into the file at which the audio that is separated begins."""
    warnings: tuple[str, ...] = ()
    listed: str = ""
    """The `Guide.digest` of the recording's turns as they were listed."""
    context: tuple[Turn, ...] = ()
    """Turns that were not asked for. They guide the separation, and get no files."""

    @property
    def rows(self) -> tuple[tuple[int, float, float], ...]:
        """(index into `speakers`, start, end) of each turn, in seconds from `start`: what a method takes."""
        return tuple(
            (self.speakers.index(t.speaker), round(t.start - self.start, 6), round(t.end - self.start, 6))
            for t in sorted((*self.turns, *self.context), key=in_time if self.context else lambda _: ())
        )

    def within(self, seconds: float) -> "RecordingGuide":
        """For outputs that proved shorter than the longest input, as on the first device's clock."""
        end = round(self.start + seconds, 6)
        if all(turn.end <= end for turn in self.turns):
            return self
        faults = (f"{self.recording}: {fault}" for fault in _faults(self.turns, self.start, end, end))
        return replace(self, turns=_cut(self.turns, self.start, end), warnings=(*self.warnings, *faults))


def fit_to_audio(
    recording: str, listed: Sequence[Turn], start: float, end: float, whole: float, where: str
) -> RecordingGuide:
    """The `listed` turns from `start` to `end` of a file of `whole` seconds. Messages begin with `where`."""
    if all(turn.start == turn.end == 0 for turn in listed):
        return RecordingGuide(recording, (SILENCE.speaker,), (), start)
    if 2 * len(backwards := [turn for turn in listed if turn.end < turn.start]) > len(listed):
        raise InputError(
            f"{where}: most turns end before they start: {some(backwards)}. Are durations given as ends?"
        )
    if not (turns := _cut(listed, start, end)):
        raise InputError(
            f"{where}: no turn with a length lies within the audio, which runs from {start:g} to "
            f"{end:g} s. The first is {listed[0]}. Is it this recording's guide, with times in seconds?"
        )
    speakers = tuple(sorted({turn.speaker for turn in turns}, key=_naturally))
    if len(speakers) > MOST_SPEAKERS:
        raise InputError(
            f"{where}: {len(speakers)} speakers ({some(speakers)}), and the limit is {MOST_SPEAKERS}. "
            "Join or drop some, or separate the recording in parts with --start and --end."
        )
    doubts = (*_faults(listed, start, end, whole), *_lookalikes(speakers), *_overlaps_of_one_speaker(turns))
    return RecordingGuide(recording, speakers, turns, start, tuple(f"{where}: {doubt}" for doubt in doubts))


def is_usable(turn: Turn) -> bool:
    """Whether it has a speaker and a length."""
    return turn.speaker != NOBODY and turn.end - turn.start > SHORTEST - 1e-9


def is_fragment(turn: Turn, start: float, end: float) -> bool:
    """Whether the stretch holds a part of the turn, and too little of it to hold all its words."""
    last = end if turn.end == math.inf else turn.end
    kept = min(last, end) - max(turn.start, start)
    return kept >= SHORTEST and last - turn.start - kept > min(_A_WORD, (last - turn.start) / 5)


def in_time(turn: Turn) -> tuple[object, ...]:
    """The order of turns."""
    return turn.start, _naturally(turn.speaker), turn.end, turn.id or "", turn.text or ""


def some(items: Sequence[object]) -> str:
    """The first few, for a message."""
    more = f" and {len(items) - _MOST_EXAMPLES} more" * (len(items) > _MOST_EXAMPLES)
    return ", ".join(map(str, itertools.islice(items, _MOST_EXAMPLES))) + more


def _cut(turns: Iterable[Turn], start: float, end: float) -> tuple[Turn, ...]:
    parts = (
        replace(
            turn,
            start=max(turn.start, start),
            end=min(turn.end, end),
            text=None if is_fragment(turn, start, end) else turn.text,
        )
        for turn in turns
    )
    return tuple(sorted(filter(is_usable, parts), key=in_time))


def _faults(turns: Sequence[Turn], start: float, end: float, seconds: float) -> Iterator[str]:
    """What is wrong with the turns of a file of so many `seconds`, and what was done about it."""
    real = list(filter(is_usable, turns))
    audio = f"the audio, which ends at {seconds:.2f} s"
    kinds = {
        "of no length, left out": [
            t for t in turns if 0 <= t.end - t.start <= SHORTEST - 1e-9 and t != SILENCE
        ],
        "ending before the start, left out": [turn for turn in turns if turn.end < turn.start],
        "without a speaker, left out": [t for t in turns if t.speaker == NOBODY and t.end > t.start],
        f"past the end of {audio}, left out": [t for t in real if t.start > seconds - SHORTEST],
        f"running past the end of {audio}, cut there": [
            t for t in real if t.start <= seconds - SHORTEST and seconds + _ROUNDING < t.end < math.inf
        ],
        "starting before 0 s, cut there": [turn for turn in real if turn.start < -_ROUNDING],
        "only partly separated, so listed without words": [
            turn for turn in real if turn.text and is_fragment(turn, start, end)
        ],
    }
    for fault, found in kinds.items():
        if found:
            yield f"{len(found)} turn{'s' * (len(found) > 1)} {fault}: {some(found)}."


def _lookalikes(speakers: Sequence[str]) -> Iterator[str]:
    """A slip in correcting a guide would make two speakers of one."""
    first: dict[str, str] = {}
    for name in speakers:
        plain = "".join(c for c in name.casefold() if c.isprintable() and c not in " .")
        if first.setdefault(plain, name) != name:
            yield f"{first[plain][:60]!r} and {name[:60]!r} are taken to be two speakers."


def _overlaps_of_one_speaker(turns: Sequence[Turn]) -> Iterator[str]:
    """Nobody talks over themselves, but a SPEAKER_00 does where several recordings' files were joined."""
    until: dict[str, float] = {}
    doubled = []
    for turn in turns:
        if until.get(turn.speaker, -math.inf) > (turn.start + turn.end) / 2:
            doubled.append(turn)
        until[turn.speaker] = max(until.get(turn.speaker, turn.end), turn.end)
    if len(doubled) > max(1, len(turns) // 10):
        yield (
            f"{len(doubled)} turns lie mostly within another of the same speaker: {some(doubled)}. Are "
            "several recordings listed under one id?"
        )


def _naturally(name: str) -> tuple[str, str]:
    """Puts source_2 before source_10, so that a corrected speakers.rttm keeps the files' numbers."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name
