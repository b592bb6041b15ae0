"""Scoring the turns and the words of one recording's output folders."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.finished import Finished
from unbraid.workflows.corpus.journal import Row
from unbraid.workflows.evaluation.diarization import Span, diarization_error
from unbraid.workflows.evaluation.true_turns import TrueTurns, Truth
from unbraid.workflows.evaluation.words import can_score_words, normaliser_for, word_errors
from unbraid.workflows.io.guides import Turn
from unbraid.workflows.transcription.files import read_transcript

_VERSION = 1  # Raise it when a score changes, so that none is resumed.
_NO_SPEECH = "No true speech lies within what is scored, so it has no error rate and is in no total."


@dataclass(frozen=True)
class Hypothesis:
    """What one separation says of a recording."""

    turns: tuple[Turn, ...]
    words: tuple[Turn, ...] | None
    """None if there are none to score."""
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, run: Finished, turns: tuple[Turn, ...], *, with_words: bool) -> Self:
        """A transcript that cannot be scored costs only the word errors, and a warning says why."""
        try:
            words = read_transcript(run) if with_words else None
        except InputError as error:
            return cls(turns, None, (f"Its words are not scored: {error}",))
        if words is not None and not can_score_words():
            return cls(turns, None, ("Its words are not scored: pip install 'unbraid[recognition]'",))
        return cls(turns, words, ())


@dataclass(frozen=True)
class Session:
    """One recording, as its output folders tell of it."""

    name: str
    names: list[str]
    """What the references may know it by: its ids, then its files."""
    files: tuple[str, ...]
    span: Span
    hypotheses: Mapping[str, Hypothesis]
    """By a name of the caller's."""

    @classmethod
    def read(cls, name: str, folders: Mapping[str, Location], *, with_words: bool) -> Self:
        """`folders` hold separations of the same audio."""
        runs = {key: Finished.open(folder) for key, folder in folders.items()}
        found = {key: run.turns() for key, run in runs.items()}
        first, ids = next(iter(runs.values())), [own for own, _ in found.values() if own]
        files = tuple(first.summary["input"]["files"])
        # The folder of a single run may have any name. Only a corpus's folders are named by their ids.
        names = dict.fromkeys([*[name] * ("request" in first.summary), *ids, *files])
        hypotheses = {k: Hypothesis.of(run, found[k][1], with_words=with_words) for k, run in runs.items()}
        return cls(name, list(names), files, first.span, hypotheses)


@dataclass(frozen=True)
class SessionScoring:
    """The work on one recording. It holds all that it needs, so a worker reads no file."""

    name: str
    truth: Truth
    hypotheses: Mapping[str, Hypothesis]
    """By a name of the caller's."""
    collar: float
    normaliser: str

    @classmethod
    def of(cls, session: Session, true: TrueTurns) -> Self:
        truth = true.truth(session.names, session.span)
        normaliser = true.normaliser or normaliser_for(truth.turns)
        return cls(session.name, truth, session.hypotheses, true.collar, normaliser)

    @property
    def needs(self) -> list[Location]:
        """What a worker must be able to read."""
        return []

    def digest(self) -> str:
        """Changes whenever the scores may."""
        return hashlib.sha256(f"{_VERSION} {self}".encode(errors="backslashreplace")).hexdigest()[:20]

    def run(self) -> Row:
        """Its `rows` (one) and `warnings` for each hypothesis, or its `error`."""
        outcome: Row = {"id": self.name, "status": "done", "rows": {}, "warnings": {}}
        for key, hypothesis in self.hypotheses.items():
            warnings = outcome["warnings"][key] = [*self.truth.warnings, *hypothesis.warnings]
            try:
                row = self._turn_scores(hypothesis.turns) | self._word_scores(hypothesis.words)
            except InputError as error:
                return {"id": self.name, "status": "failed", "error": str(error)}
            warnings += [_NO_SPEECH] * (not row["speech"])
            outcome["rows"][key] = [row | {"warnings": " ".join(warnings)}]
        return outcome

    def _turn_scores(self, found: tuple[Turn, ...]) -> Row:
        truth = self.truth
        error = diarization_error(truth.turns, found, truth.scored, self.collar)
        parts = {"missed": error.missed, "false_alarm": error.false_alarm, "confusion": error.confusion}
        percent = {name: 100 * seconds / (error.speech or math.nan) for name, seconds in parts.items()}
        counts = {"references": self._speakers(truth.turns), "estimates": self._speakers(found)}
        return counts | {"speech": error.speech, "der": sum(percent.values())} | percent

    def _word_scores(self, found: tuple[Turn, ...] | None) -> Row:
        if found is None:
            return {}
        errors = word_errors(self.truth.within(self.truth.turns), self.truth.within(found), self.normaliser)
        return {**errors, "normaliser": self.normaliser} if errors else {}

    def _speakers(self, turns: tuple[Turn, ...]) -> int:
        return len({t.speaker for t in turns if any(t.start < b and a < t.end for a, b in self.truth.scored)})
