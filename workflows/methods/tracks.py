"""A microphone for each talker: every channel without the others' voices."""

from unbraid import stages
from unbraid.pipeline import Stage
from unbraid.stages.variables import Positions


def tracks(sources: int, microphones: Positions | None) -> list[Stage]:
    """There is a source for each channel. It has no use for geometry."""
    return [
        stages.MeasureBands(),
        stages.FindWearers(),
        stages.RemoveBleed(),
        stages.MeasureTracks(),
        stages.DetectWearers(),
    ]
