"""Meetings: dereverberation, who speaks when, mixture models local in time, and a beam for each turn."""

from unbraid import stages
from unbraid.pipeline import Stage
from unbraid.stages.variables import Positions


def meeting(sources: int, microphones: Positions | None) -> list[Stage]:
    """It has no use for geometry. A guide takes the place of the stages from `voice` to `talkers`."""
    return [
        stages.Dereverberate(iterations=2, frames=16, draft=0.5, highest=10_000.0, isolation=12.0),
        stages.MeasureVoice(),
        stages.MeasureArrivals(),
        stages.FindSeats(),
        stages.FollowSeats(),
        stages.DescribeVoices(),
        stages.JoinSeats(sources=sources),
        stages.MeasureOctaves(),
        stages.ChooseTalkerChannels(),
        stages.ClassifyTurns(),
        stages.ApplyMasks(),
        stages.FilterTurns(memory=1.5, floor=0.25),
    ]
