"""What `--sources auto` adds to a method's stages."""

from collections.abc import Mapping, Sequence
from typing import Any

from unbraid.pipeline import InputError, Pipeline, Stage
from unbraid.stages import CountTalkers
from unbraid.stages.counting import CountSources, LocateOnsets
from unbraid.stages.variables import ACTIVE, AUDIO, COUNT
from unbraid.workflows.methods.kinds import Kind, provides

COUNTING = Pipeline([LocateOnsets(), CountSources()])
_COUNTING_TALKERS = Pipeline([CountTalkers()])


def counting_stages(kind: Kind, settings: Mapping[str, Any]) -> Sequence[Stage]:
    """The stages that count for that kind of run, under those of `settings` that name them."""
    stages = _COUNTING_TALKERS if kind == "turns" else COUNTING
    names = {stage.name for stage in stages}
    return stages.with_settings({k: v for k, v in settings.items() if k.partition(".")[0] in names}).stages


def with_counting(chain: Sequence[Stage], kind: Kind) -> list[Stage]:
    """Sources are counted first of all. Talkers are counted from what the diarization has measured."""
    counting = counting_stages(kind, {})
    for name in {stage.name for stage in chain} & {stage.name for stage in counting}:
        raise InputError(
            f"Counting the sources adds a stage {name} of its own. Leave yours out, and use --set."
        )
    if kind != "turns":
        return [*counting, *chain]
    needing = (n for n, stage in enumerate(chain) if "sources" in stage.parameters)
    position = next(needing, None)
    if position is None:
        position = next(n for n, stage in enumerate(chain) if provides([stage], ACTIVE))
    for variable in counting[0].requires:
        if variable != AUDIO and not provides(chain[:position], variable):
            raise InputError(
                f"Counting the talkers needs {variable}, which no stage before {chain[position].name} "
                "provides. Give their number with --sources."
            )
    return [*chain[:position], *counting, *chain[position:]]


def up_to_the_count(chain: Sequence[Stage], kind: Kind) -> int:
    """How many of the stages must run before the number of sources is known."""
    counter = next(stage for stage in counting_stages(kind, {}) if provides([stage], COUNT))
    return 1 + [stage.name for stage in chain].index(counter.name)
