"""A corpus folder in figures: progress, throughput, failures, and the recordings to doubt."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from unbraid.pipeline import UnbraidError
from unbraid.pipeline.storage import Location
from unbraid.pipeline.variable import Array
from unbraid.workflows.corpus.journal import Row, latest_rows
from unbraid.workflows.inspection import wording
from unbraid.workflows.inspection.stored import StoredRun
from unbraid.workflows.io.result_file import RESULT
from unbraid.workflows.separation.verdict import Verdict, doubtful, doubtful_first, meaning_of_doubt

MOST_EXAMPLES = 20
_WORST_SHOWN = 5
_PAUSE = 60.0
"""Seconds with no recording in work, beyond which the run is taken to have been stopped."""

_FILE = re.compile(
    r"(?:^|(?<= ))(?:\w+:/)?/.*?\.\w{1,5}(?: and \d+ more)?(?=[:,]? |[:.]?$)|(?<!\S)/[^\s:]+|`.*`"
)
_NUMBER = re.compile(r"(?<![\w.])\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")


@dataclass(frozen=True)
class Corpus:
    """A corpus folder at one moment."""

    location: Location
    done: list[Row]
    """The most doubtful first."""
    failed: list[Row]
    pending: int

    @classmethod
    def read(cls, folder: Location) -> Self:
        rows: dict[str, list[Row]] = defaultdict(list)
        kept: tuple[str, ...] = (
            "id",
            "seconds",
            "finished",
            "duration",
            "sources",
            "warnings",
            "error",
            "files",
        )
        kept += ("quality", "diarization_error", "silent")
        for row in latest_rows(folder):
            rows[row["status"]].append({key: row.get(key) for key in kept})
        return cls(folder, doubtful_first(rows["done"]), rows["failed"], len(rows["pending"]))

    @property
    def total(self) -> int:
        return len(self.done) + len(self.failed) + self.pending

    @property
    def doubtful(self) -> int:
        return len(doubtful(self.done))

    def estimates(self, key: str) -> list[float]:
        """The `quality` or `diarization_error` of those that have one."""
        return [row[key] for row in self.done if row[key] is not None]

    @property
    def audio_seconds(self) -> float:
        return float(sum(row["duration"] for row in self.done))

    def timeline(self) -> tuple[Array, Array]:
        """Seconds on the clock, without pauses between runs, and the seconds of audio separated by then."""
        rows = sorted(self.done, key=lambda row: row["finished"])
        ends, work, audio = (
            np.array([row[key] for row in rows]) for key in ("finished", "seconds", "duration")
        )
        steps = np.diff(ends, prepend=(ends - work).min())
        steps = np.where(steps > work + _PAUSE, work, steps)
        return np.cumsum([0, *steps]), np.cumsum([0, *audio])

    @property
    def clock_seconds(self) -> float:
        return max(float(self.timeline()[0][-1]), 1e-3)

    def causes(self) -> list[tuple[str, list[Row]]]:
        """The failures, grouped by their message without its names and numbers; the commonest first."""
        groups = defaultdict(list)
        for row in self.failed:
            groups[_NUMBER.sub("N", _without_names(row))].append(row)
        named = [(_shared_wording(rows), rows) for rows in groups.values()]
        return sorted(named, key=lambda group: -len(group[1]))

    def problems(self) -> Iterator[str]:
        """Check every checksum of every finished recording."""
        for row in self.done:
            try:
                run = StoredRun.open(self.location / row["id"])
                found = run.problems() if run.result else [f"{RESULT} is missing or damaged"]
            except UnbraidError as error:
                found = [str(error)]
            yield from (f"{row['id']}: {problem}" for problem in found)

    def lines(self) -> Iterator[str]:
        """What `unbraid inspect` prints."""
        yield f"{self.location}: {len(self.done)} done, {len(self.failed)} failed, {self.pending} pending"
        if self.done:
            audio, clock = self.audio_seconds, self.clock_seconds
            took = f"{wording.duration(audio)} of audio in {wording.duration(clock)}"
            yield f"{took}: {audio / clock:.1f} times real time."
            yield f"{self.doubtful} doubtful. {meaning_of_doubt(self.done)}"
        for row in self.done[:_WORST_SHOWN]:
            if (verdict := Verdict.of_row(row)) != Verdict() or row["warnings"]:
                yield f"  {row['id']}: {verdict}" + " (doubtful)" * verdict.is_doubtful
                yield from (f"    {warning}" for warning in wording.without_file(row["warnings"]))
        for cause, rows in self.causes()[:MOST_EXAMPLES]:
            yield f"{len(rows)} failed, such as {rows[0]['id']}: {cause}"


def _without_names(row: Row) -> str:
    return _FILE.sub("FILE", row["error"][:1000].replace(repr(row["id"]), "ID")).removeprefix("FILE: ")


def _shared_wording(rows: Sequence[Row]) -> str:
    """The message with the numbers in which all rows agree, such as a limit, and N for the others."""
    numbers = zip(*(_NUMBER.findall(_without_names(row)) for row in rows), strict=False)
    shown = (column[0] if len(set(column)) == 1 else "N" for column in numbers)
    return _NUMBER.sub(lambda _: next(shown, "N"), _without_names(rows[0]))
