"""What kind of output some stages give, told by their variables alone, and the limits of each kind."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from unbraid.pipeline import Stage, Variable
from unbraid.pipeline.planning import Keep
from unbraid.stages import CountTalkers
from unbraid.stages.transform import AudioAsImages
from unbraid.stages.variables import (
    ACTIVE,
    AUDIO,
    HOLDER,
    IMAGES,
    MAX_SOURCES,
    OWN_CHANNEL,
    REFERENCE_CHANNEL,
)
from unbraid.workflows.io.audio.recording import CHANNELS

Kind = Literal["images", "turns", "tracks", "held", "audio"]
"""Each source throughout; each talker's turns; each microphone's own talker; outputs that talkers take and
leave, as on a stream; or the recording, improved."""


@dataclass(frozen=True)
class Limits:
    """What a kind of run takes."""

    sources: int
    channels: int
    needs_sources: bool = True
    """Whether the user says how many there are. If not, the recording decides."""
    keep: Keep | None = None
    """What a store keeps unless the user says, where that is not everything."""


LIMITS: dict[Kind, Limits] = {
    "images": Limits(sources=MAX_SOURCES, channels=16),
    "turns": Limits(sources=CountTalkers().most, channels=CHANNELS[1]),
    "tracks": Limits(sources=16, channels=16, needs_sources=False, keep="models"),
    "held": Limits(sources=16, channels=16, keep="models"),
    "audio": Limits(sources=1, channels=CHANNELS[1], needs_sources=False),
}


def kind_of(stages: Sequence[Stage]) -> Kind:
    """Turns are images at a reference channel whose making depends on who speaks when."""
    if provides(stages, OWN_CHANNEL):
        return "tracks"
    if provides(stages, HOLDER):
        return "held"
    if not provides(stages, IMAGES):
        return "audio" if provides(stages[-1:], AUDIO) else "images"
    separating = up_to_the_images(stages)
    if isinstance(separating[-1], AudioAsImages):  # A stored run, to which `assemble` has added this.
        return "audio"
    follows_turns = requires(separating, ACTIVE)
    return "turns" if follows_turns and provides(stages, REFERENCE_CHANNEL) else "images"


def needs_guide(stages: Sequence[Stage]) -> bool:
    """Whether they follow who speaks when, and do not find it out."""
    return kind_of(stages) == "turns" and not provides(up_to_the_images(stages), ACTIVE)


def up_to_the_images(stages: Sequence[Stage]) -> Sequence[Stage]:
    """`stages` up to the last one that makes images anew. Those after it only edit or describe them."""
    makers = [n for n, stage in enumerate(stages) if provides([stage], IMAGES)]
    return stages[: 1 + max((n for n in makers if not requires([stages[n]], IMAGES)), default=len(stages))]


def provides(stages: Iterable[Stage], variable: Variable) -> bool:
    """Whether one of `stages` provides a variable of that name."""
    return any(each.name == variable.name for stage in stages for each in stage.provides)


def requires(stages: Iterable[Stage], variable: Variable) -> bool:
    """Whether one of `stages` reads a variable of that name."""
    return any(each.name == variable.name for stage in stages for each in stage.requires)
