"""Boeddeker et al., Raj et al.: guided source separation as published, split by frequency."""

from unbraid import stages
from unbraid.pipeline import Stage
from unbraid.stages.variables import Positions


def gss(sources: int, microphones: Positions | None) -> list[Stage]:
    """It reads who speaks when and does not find it out, so it needs a guide."""
    return [
        stages.Dereverberate(frame=0.064, taps=10, isolation=12.0),
        stages.MeasureOctaves(),
        stages.ChooseTalkerChannels(),
        stages.TurnsAsCells(),
        stages.STFT(frame=0.064),
        stages.GuidedMixture(),
        stages.BeamformTurns(),
        stages.SynthesizeTurns(),
    ]
