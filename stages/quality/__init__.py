"""Judging a separation without references."""

from unbraid.stages.quality.estimate import DOUBTFUL, Cause, estimate_quality, sampled

__all__ = ["DOUBTFUL", "Cause", "estimate_quality", "sampled"]
