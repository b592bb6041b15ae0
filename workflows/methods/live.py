"""A meeting as it happens: the meeting method's steps, causal and block by block."""

from unbraid import stages
from unbraid.pipeline import Stage
from unbraid.stages.variables import Positions


def live(sources: int, microphones: Positions | None) -> list[Stage]:
    """`sources` is the number of outputs. The geometry adds directions, and changes no sample."""
    directions = [stages.LocateHolders(microphones=microphones)] if microphones else []
    return [stages.ChooseReference(), stages.SeparateLive(sources=sources), stages.JoinHops(), *directions]
