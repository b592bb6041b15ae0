"""The stage that describes each talker's voice.

It is no part of a run, and reads the finished outputs. So naming the talkers later, or by another stage,
separates nothing again.
"""

from collections.abc import Sequence

from unbraid.pipeline import Pipeline, Stage
from unbraid.stages import DescribeTalkers
from unbraid.stages.variables import VOICEPRINT
from unbraid.workflows.methods.kinds import provides, requires
from unbraid.workflows.methods.recipe import Recipe


def describing_stage(recipe: Recipe) -> Stage:
    """The method's own stage that provides `voiceprint`, or else the built-in one, with its settings."""
    own = [stage for stage in recipe.some_stages if provides([stage], VOICEPRINT)]
    stage = own[-1] if own else DescribeTalkers()
    settings = {key: value for key, value in recipe.settings.items() if key.partition(".")[0] == stage.name}
    return next(iter(Pipeline([stage]).with_settings(settings))) if settings else stage


def without_describing(chain: Sequence[Stage]) -> list[Stage]:
    """`chain` without such a stage, unless another reads what it provides."""
    return [stage for stage in chain if requires(chain, VOICEPRINT) or not provides([stage], VOICEPRINT)]
