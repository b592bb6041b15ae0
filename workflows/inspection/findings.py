"""Measurements that point at a stage, so that a reader knows where to look first."""

from collections.abc import Iterator

import numpy as np

from unbraid.workflows.inspection.pictures.classes import DOUBTFUL_CONFIDENCE, bin_weights, certainty_by_bin
from unbraid.workflows.inspection.view import View
from unbraid.workflows.separation.quality import DOUBTFUL

_DOUBTFUL_SHARE = 0.25
_STILL_CLIMBING = 0.02
"""Nat a point, gained in the last iteration."""
_UNDECIDED = 0.4
"""Of the way from chance to certainty."""
# The other models stop early on purpose, as they overfit.
_RUN_TO_THE_END = ("ClusterBins",)


def findings(view: View) -> Iterator[str]:
    """Sentences about a finished stage; none if it looks sound, or if the result is good all the same."""
    quality = (view.sound.run.result or {}).get("quality") if view.sound.run.is_finished else None
    if quality is not None and quality >= DOUBTFUL:
        return
    several = max(view.stage.sizes.get(dim, 0) for dim in ("source", "component")) > 1
    if several and view.provides("confidence", "frequency") and _has_the_last_word(view, "confidence"):
        confidence = view.read("confidence")
        share = np.average(confidence.values < DOUBTFUL_CONFIDENCE, weights=bin_weights(view, confidence))
        if share > _DOUBTFUL_SHARE:
            yield f"The alignment is doubtful in bins that hold {share:.0%} of the sound."
    if several and view.share_variable == "posterior" and not (view.aligns or view.masks_turns):
        certainty, chance = certainty_by_bin(view)
        mean = np.average(certainty.values, weights=bin_weights(view, certainty))
        if mean < chance + _UNDECIDED * (1 - chance):
            yield f"The classes are indistinct: the likeliest has {mean:.0%}, and chance is {chance:.0%}."
    if view.provides("log_likelihood", "iteration", "frequency") and view.stage.kind in _RUN_TO_THE_END:
        curve = view.read("log_likelihood").transpose("iteration", ...).values
        if len(curve) < 2:
            yield "EM ran no iteration."
        elif (gain := np.median(curve[-1] - curve[-2])) > _STILL_CLIMBING:
            yield f"EM had not converged: its last iteration still gained {gain:.2g} nat a point."


def _has_the_last_word(view: View, variable: str) -> bool:
    """An early round is expected to leave work for the later ones."""
    stages = view.sound.run.stages
    later = stages[stages.index(view.stage) + 1 :]
    return not any(stage.state == "done" and variable in stage.variables for stage in later)
