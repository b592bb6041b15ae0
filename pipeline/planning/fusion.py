"""Decides which results are kept, and fuses the other stages into the tasks that read them."""

from collections.abc import Collection, Sequence

from unbraid.pipeline.planning.steps import Step
from unbraid.pipeline.variable import ALONG_TIME

# A result that is so many times as large as its input is quicker to make again than to write and read.
_BULKY = 1.5


def fuse(steps: Sequence[Step], kept: Collection[str], *, read_again: bool = False) -> None:
    """Stream every step that can be, but for those in `kept`. It depends on neither workers nor memory.

    read_again: a later run goes on from these steps.
    """
    passes: dict[str, set[str]] = {}
    """By step, the kept steps whose tasks compute it."""
    for number in reversed(range(len(steps))):
        step = steps[number]
        readers = [reader for reader in steps[number + 1 :] if step.name in reader.providers]
        needed_by = set().union(*(passes[reader.name] for reader in readers))
        # With a grain, each reader's halo would cost a whole further block.
        cuts_blocks = 1 < step.grain < step.length and not all(_reads_a_block(each, step) for each in readers)
        is_repeated = read_again or len(needed_by) > 1 or cuts_blocks
        step.streamed = (
            step.name not in kept
            and step.stage.split in ALONG_TIME
            and not step.stage.carries
            and bool(readers)
            and all(_reads_a_part(reader, step) for reader in readers)
            and (not is_repeated or _is_bulky(step))
        )
        passes[step.name] = needed_by if step.streamed else {step.name}
    for number, step in enumerate(steps):
        direct = [other for other in steps[:number] if other.streamed and other.name in step.providers]
        fused = {*direct, *(earlier for other in direct for earlier in other.fused)}
        step.fused = tuple(other for other in steps if other in fused)


def _reads_a_part(reader: Step, step: Step) -> bool:
    """Whether the reader's tasks, between them, go through the step's result no more than once."""
    dim = step.stage.split or ""
    part = reader.stage.window(reader.outline, slice(0, reader.grain)).get(dim)
    if part is None:
        return False
    size = step.made.axes[dim].cut(part).size
    if reader.stage.split in ALONG_TIME:
        return size < step.length or reader.grain == reader.length
    return not reader.stage.split and size < step.length / 2


def _reads_a_block(reader: Step, step: Step) -> bool:
    """Whether the reader's shortest piece takes just one of the step's, with no halo."""
    part = reader.stage.window(reader.outline, slice(0, reader.grain)).get(step.stage.split or "")
    return isinstance(part, slice) and part == slice(0, step.grain)


def _is_bulky(step: Step) -> bool:
    given = step.given
    return step.made.nbytes > _BULKY * max(map(given.nbytes_of, given.variables), default=0)
