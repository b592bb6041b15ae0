"""The azimuth of each talker and of each turn, as result.json and turns.json give it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from unbraid.pipeline import Result
from unbraid.pipeline.protocol import StageProtocol
from unbraid.pipeline.variable import Array
from unbraid.stages.localisation import WIDEST, mirror_axis, prevailing_azimuth
from unbraid.stages.variables import AZIMUTH, AZIMUTH_STRENGTH, AZIMUTH_TRACK
from unbraid.workflows.io.guides import RecordingGuide, Turn

MIRROR = "mirror_azimuth_deg"
NO_DIRECTIONS = (
    f"the talkers' directions are not given. They need microphones of one device, within {WIDEST:g} m of "
    "each other and not in an upright line. Choose one array with --channels, or leave out the geometry."
)

Fields = dict[str, float | None]


@dataclass(frozen=True)
class Directions:
    """The arrays are (source, segment), with the sources in the order of their numbers."""

    azimuths: Array
    strengths: Array
    starts: Array
    """Of each segment, in seconds of the audio."""
    axis: float | None
    """The azimuth of a line of microphones, which cannot tell its two sides apart."""

    @classmethod
    def of(cls, result: Result, stages: Sequence[StageProtocol], order: list[int]) -> Self | None:
        """None unless one of the `stages` that made `result` found them."""
        stage = next((each for each in reversed(stages) if AZIMUTH_TRACK in each.provides), None)
        if stage is None:
            return None
        found = result.load(AZIMUTH_TRACK.name, AZIMUTH_STRENGTH.name)
        azimuths, strengths = (each.array(found)[order] for each in (AZIMUTH_TRACK, AZIMUTH_STRENGTH))
        microphones = stage.parameters.get("microphones")
        axis = mirror_axis(np.array(microphones)) if microphones else None
        return cls(azimuths, strengths, found["segment"].values, axis)

    def of_talker(self, source: int, segments: slice = slice(None)) -> Fields:
        """Where they spoke most from. None where nothing of them was heard."""
        azimuth = prevailing_azimuth(self.azimuths[source, segments], self.strengths[source, segments])
        if self.axis is None:
            return {AZIMUTH.name: azimuth}
        mirrored = None if azimuth is None else round((2 * self.axis - azimuth) % 360, 1)
        return {AZIMUTH.name: azimuth, MIRROR: mirrored}

    def of_turns(self, guide: RecordingGuide) -> dict[Turn, Fields]:
        """Each from its own stretch of time alone, since a talker may move."""
        found = {}
        for turn in guide.turns:
            first = np.searchsorted(self.starts, turn.start - guide.start, side="right") - 1
            segments = slice(max(first, 0), np.searchsorted(self.starts, turn.end - guide.start))
            found[turn] = self.of_talker(guide.speakers.index(turn.speaker), segments)
        return found
