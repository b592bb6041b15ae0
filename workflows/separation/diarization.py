"""How far a meeting's own diarization can be trusted: for each turn, for each talker, and as a whole."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from unbraid.pipeline import Result
from unbraid.pipeline.variable import Array
from unbraid.stages.diarization import MAX_TALKERS
from unbraid.stages.variables import DOUBT, TURN_CONFIDENCE
from unbraid.workflows.io.guides import RecordingGuide, Turn

USUAL_ERROR = 0.05
"""What the edges of turns and the pauses within them cost any diarization."""
DOUBTFUL_ERROR = 0.135
"""The estimated diarization error from which someone should listen before the result is used."""

_GUIDE = "correct speakers.rttm and give it as --guide"


@dataclass(frozen=True)
class Diarization:
    """confidence: (source, time), with the sources in the order of their numbers, and 0 outside segments.

    times: seconds. doubt: the shares of the speech at stake, as the variable of that name has them.
    """

    confidence: Array
    times: Array
    doubt: Array

    @classmethod
    def of(cls, result: Result, order: list[int]) -> Self | None:
        """None unless a stage of `result` found the turns, and judged them."""
        if not {TURN_CONFIDENCE.name, DOUBT.name} <= result.variables.keys():
            return None
        found = result.load(TURN_CONFIDENCE.name, DOUBT.name)
        return cls(TURN_CONFIDENCE.array(found)[order], found["time"].values, DOUBT.array(found))

    @property
    def error(self) -> float:
        """The estimated diarization error, from 0 to 1."""
        return round(min(USUAL_ERROR + float(self.doubt.sum()), 1), 3)

    def of_talker(self, source: int, frames: slice = slice(None)) -> dict[str, float | None]:
        """The probability that their speech is one person's, and that person has no other output."""
        values = self.confidence[source, frames]
        return {"confidence": round(float(values[values > 0].mean()), 2) if values.any() else 0.0}

    def of_turns(self, guide: RecordingGuide) -> dict[Turn, dict[str, float | None]]:
        """The same for each turn."""
        found = {}
        for turn in guide.turns:
            frames = slice(*np.searchsorted(self.times, [turn.start - guide.start, turn.end - guide.start]))
            found[turn] = self.of_talker(guide.speakers.index(turn.speaker), frames)
        return found

    def warnings(self, *, counted: bool, channels: int) -> list[str]:
        """For a doubtful result, its likeliest causes, each with a remedy."""
        if self.error < DOUBTFUL_ERROR:
            return []
        if self.doubt[2] >= 1:
            return [
                "None of the sound is clearly speech, so any turns are a guess. If people whisper, "
                "give their number as --sources; for children, add --set talkers.highest_pitch=450."
            ]
        sources, auto = int(self.confidence.any(axis=1).sum()), "" if counted else " or auto"
        # Where outputs were left silent, asking for more of them cannot help.
        can_grow = sources == len(self.confidence) < MAX_TALKERS
        more = f"if a talker is missing, try --sources {sources + 1}{auto}; or else " * can_grow
        fewer = f"try --sources {sources - 1}{auto}, or " * (sources > 1)
        few = " Two microphones tell few places apart; more would help." * (channels == 2)
        advice = [
            "Two voices may be in one output, as when people speak from nearly one place: "
            f"{more}{_GUIDE}.{few}",
            f"One voice may be in two outputs: {fewer}{_GUIDE}.",
            f"Some speech, or sound like it, was given to nobody: {more}add its turns to speakers.rttm and "
            "give that as --guide. For a child, add --set talkers.highest_pitch=450.",
            f"Much noise may hide turns: try --set talkers.threshold=0.07, or {_GUIDE}.",
        ]
        causes = [cause for cause in np.argsort(-self.doubt)[:2] if self.doubt[cause] > self.doubt.max() / 2]
        verdict = f"Who speaks when is doubtful, at an estimated diarization error of {self.error:.0%}."
        return [" ".join([verdict, *(advice[cause] for cause in causes)])]
