"""A meeting's turns as the report needs them: who speaks when, and which turns are worth hearing."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from unbraid.pipeline.variable import Array
from unbraid.workflows.inspection.stored import StoredRun
from unbraid.workflows.io.turns import read_turns

UNSURE = 0.7
"""The confidence below which a turn is marked for someone to check."""
_WORTH_HEARING = 1.5
"""Seconds. A shorter turn is chosen only for a speaker who has no other."""


@dataclass(frozen=True)
class SpokenTurn:
    """Times are seconds from the start of the file, as in turns.json."""

    source: int
    """Counted from 0, in the order of the sources' numbers."""
    start: float
    end: float
    words: str
    file: str | None
    """Within the output folder. None if the turn failed."""
    azimuth: float | None = None
    """Degrees, if the geometry was given."""
    confidence: float | None = None
    """From 0 to 1, if diarization found the turn."""

    @property
    def is_unsure(self) -> bool:
        return self.confidence is not None and self.confidence < UNSURE

    @property
    def seconds(self) -> float:
        return self.end - self.start


@dataclass(frozen=True)
class Meeting:
    """The turns are in order of time."""

    speakers: list[str]
    turns: list[SpokenTurn]
    start: float
    end: float
    """Where the separated audio lies in its file, in seconds."""
    confidences: tuple[float | None, ...] = ()
    """Of each speaker, if diarization found them."""

    @classmethod
    def of(cls, run: StoredRun) -> Self | None:
        """None unless the run wrote turns, and their list is still there."""
        if not (run.result and "turns" in run.result) or (segments := read_turns(run.location)) is None:
            return None
        speakers = [each.get("speaker", f"source_{n}") for n, each in enumerate(run.result["sources"], 1)]
        turns = [
            SpokenTurn(speakers.index(s["speaker"]), s["start_time"], s["end_time"], *_what(s))
            for s in (*segments, *run.result["turns"]["failed"])
            if s["speaker"] in speakers
        ]
        first, samples, rate = (run.recording.get(key, 0) for key in ("start", "samples", "sample_rate"))
        confidences = tuple(_number(each, "confidence") for each in run.result["sources"])
        turns.sort(key=lambda turn: turn.start)
        return cls(speakers, turns, first / rate, (first + samples) / rate, confidences)

    def of_speaker(self, source: int) -> list[SpokenTurn]:
        return [turn for turn in self.turns if turn.source == source]

    @property
    def overlap(self) -> float:
        """The share of the speech in which two or more talk at once."""
        talking = self._talking.sum(axis=0)
        return int((talking > 1).sum()) / max(int((talking > 0).sum()), 1)

    def speaking_time(self, source: int) -> float:
        return float(self._talking[source].sum() * self._step)

    def busiest(self, seconds: float) -> float:
        """The start of the stretch of this length with the most speech, in seconds of the audio."""
        talking = self._talking.sum(axis=0)
        return float(_best_window(talking, round(seconds / self._step)) * self._step)

    def talked_over(self, turn: SpokenTurn) -> float:
        """The share of the whole turn in which others talk too."""
        return float(self._others_talk(turn).mean())

    def clip(self, turn: SpokenTurn, longest: float) -> tuple[float, float, float]:
        """The start and end of the part of a turn that others talk over most, and the share that they do."""
        others = self._others_talk(turn)
        cells = max(round(longest / self._step), 1)
        first = _best_window(others, cells)
        start = max(min(turn.start + first * self._step, turn.end - longest), turn.start)
        return start, min(start + longest, turn.end), float(others[first : first + cells].mean())

    def worth_hearing(self, count: int, longest: float, since: float | None = None) -> list[SpokenTurn]:
        """Each speaker's turns that are most talked over, or else those from `since` s of the audio on."""
        turns = [turn for turn in self.turns if turn.file]
        if since is not None:
            return [turn for turn in turns if turn.end > self.start + since][:count]

        def hardest_first(source: int) -> Iterator[SpokenTurn]:
            own = [turn for turn in turns if turn.source == source]
            long = [turn for turn in own if turn.seconds >= _WORTH_HEARING]
            hardness = {t: min(t.seconds, longest) * (0.1 + self.clip(t, longest)[2]) for t in long or own}
            return iter(sorted(hardness, key=hardness.__getitem__, reverse=True))

        rounds = itertools.zip_longest(*map(hardest_first, range(len(self.speakers))))
        chosen = itertools.islice(filter(None, itertools.chain.from_iterable(rounds)), count)
        return sorted(chosen, key=lambda turn: turn.start)

    @property
    def _step(self) -> float:
        """Seconds in a cell of `_talking`."""
        return max(0.01, (self.end - self.start) / 500_000)

    def _others_talk(self, turn: SpokenTurn) -> Array:
        """(cell of the turn) bool."""
        return np.asarray(np.delete(self._talking[:, self._cells(turn)], turn.source, axis=0).any(axis=0))

    def _cells(self, turn: SpokenTurn) -> slice:
        first, last = (round((time - self.start) / self._step) for time in (turn.start, turn.end))
        first = min(max(first, 0), round((self.end - self.start) / self._step) - 1)
        return slice(first, max(last, first + 1))

    @cached_property
    def _talking(self) -> Array:
        """(speaker, cell) bool."""
        talking = np.zeros((len(self.speakers), round((self.end - self.start) / self._step)), bool)
        for turn in self.turns:
            talking[turn.source, self._cells(turn)] = True
        return talking


def _what(segment: dict[str, Any]) -> tuple[str, str | None, float | None, float | None]:
    numbers = _number(segment, "azimuth_deg"), _number(segment, "confidence")
    return segment.get("words", ""), segment.get("audio_path"), *numbers


def _number(fields: dict[str, Any], key: str) -> float | None:
    """turns.json may have been edited."""
    value = fields.get(key)
    return float(value) if isinstance(value, int | float) else None


def _best_window(values: Array, length: int) -> int:
    sums = np.cumsum(np.append(0, values))
    return int((sums[length:] - sums[:-length]).argmax()) if 0 < length < len(values) else 0
