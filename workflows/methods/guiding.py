"""What a guide does to the stages of any method that gives turns."""

from collections.abc import Collection, Sequence

from unbraid.pipeline import Stage
from unbraid.pipeline.planning import wire
from unbraid.stages import MarkTurns
from unbraid.stages.variables import ACTIVE
from unbraid.workflows.methods.kinds import provides, requires, up_to_the_images

Rows = tuple[tuple[int, float, float], ...]
"""For each turn: the speaker, counted from 0, and the start and the end in seconds."""


def with_guide(chain: Sequence[Stage], sources: int, rows: Rows) -> list[Stage]:
    """The guide in place of the stage that provides `active`, and without the stages that served only that.

    Where no stage provides it, the guide comes before the first that reads it.
    """
    guide, separating = MarkTurns(sources=sources, guide=rows), up_to_the_images(chain)
    providers = [n for n, stage in enumerate(separating) if provides([stage], ACTIVE)]
    if not providers:
        position = next(n for n, stage in enumerate(chain) if requires([stage], ACTIVE))
        return [*chain[:position], guide, *chain[position:]]
    position = providers[-1]
    later = _without_dependants(chain, position, needed=_feeding(chain, [separating[-1].name]))
    guided = [*chain[:position], guide, *later]
    needed = _feeding(guided, [stage.name for stage in guided[position:]])
    return [stage for stage in guided if stage.name in needed]


def _feeding(chain: Sequence[Stage], names: Collection[str]) -> set[str]:
    """`names`, and those of the stages that they read, directly or not."""
    links, feeding = wire(chain).links, set(names)
    for name in reversed(links):
        if name in feeding:
            feeding |= {output.provider for link in links[name] for output in link.outputs}
    return feeding


def _without_dependants(chain: Sequence[Stage], position: int, needed: Collection[str]) -> list[Stage]:
    """The stages after `position`, less those that describe its other findings, such as a confidence."""
    links, gone = wire(chain).links, {chain[position].name}
    for stage in chain[position + 1 :]:
        read = {link.origin.provider for link in links[stage.name] if link.needed.name != ACTIVE.name}
        if read & gone and stage.name not in needed:
            gone.add(stage.name)
    return [stage for stage in chain[position + 1 :] if stage.name not in gone]
