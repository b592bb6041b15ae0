"""Nakatani et al.: dereverberation by weighted prediction error, alone."""

from unbraid import stages
from unbraid.pipeline import Stage
from unbraid.stages.variables import Positions


def wpe(sources: int, microphones: Positions | None) -> list[Stage]:
    """It ends in audio, and so has no use for the number of sources."""
    return [stages.Dereverberate()]
