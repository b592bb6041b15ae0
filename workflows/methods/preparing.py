"""The stages that go before a method's, from audio to audio, and those that undo a repair after it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from unbraid.pipeline import InputError, Pipeline, Stage
from unbraid.stages import preparation as stages
from unbraid.stages.variables import BACKGROUND, IMAGES, REFERENCE_CHANNEL, SET_ASIDE, TALKER_CHANNEL
from unbraid.workflows.methods.found import Found
from unbraid.workflows.methods.kinds import provides

# Whether these run depends on the audio, so that no plan shows them.
MEASURING_CLOCKS: tuple[type[Stage], ...] = (
    stages.GuessOffsets,
    stages.MeasureClocks,
    stages.FollowOffsets,
    stages.LinkProbes,
    stages.FindDropouts,
    stages.PlaceDropouts,
)
SYNCHRONISING: tuple[type[Stage], ...] = (stages.Synchronise,)
REPAIRING: tuple[type[Stage], ...] = (
    stages.CollectDonors,
    stages.RepairChannels,
    stages.RestoreChannels,
    stages.RenumberReference,
)
SCREENING: tuple[type[Stage], ...] = (stages.SurveyChannels, stages.ScreenChannels)

NAMES = (
    "raw_survey",
    "mended_clocks",
    *(each.name for each in (*MEASURING_CLOCKS, *SYNCHRONISING, *SCREENING, *REPAIRING)),
    stages.Dereverberate.name,
)
"""Of all stages that preparation may add."""


def clear_of(added: Iterable[Stage], taken: Collection[str]) -> list[Stage]:
    """`added`, renamed where a method's stage has the name: the user's `repair` leaves ours `auto_repair`."""
    return [
        stage.replace(name=free_name(stage.name, taken)) if stage.name in taken else stage for stage in added
    ]


def free_name(name: str, taken: Collection[str]) -> str:
    """What an added stage of that name is called beside stages of the `taken` names."""
    return free_name(f"auto_{name}", taken) if name in taken else name


def set_up(settings: Mapping[str, Any], taken: Collection[str], *, dereverb: bool) -> tuple[Stage, Stage]:
    """The stages that screen and dereverberate, under `settings`. No other of them can be set."""
    screen, last = clear_of([stages.ScreenChannels(), stages.Dereverberate()], taken)
    for key in settings:
        if key.partition(".")[0] == last.name:
            if not dereverb:
                raise InputError(f"Stage {last.name} runs only with --dereverb.")
        elif key != f"{screen.name}.enabled":
            raise InputError(
                f"{key} cannot be set, as that stage follows from the recording. "
                f"{screen.name}.enabled=false turns screening off."
            )
    screen, last = Pipeline([screen, last]).with_settings(settings) if settings else (screen, last)
    return screen, last


def restoring(method: Sequence[Stage], found: Found) -> list[Stage]:
    """The stages that give the outputs of `method` all the recording's channels again."""
    if not provides(found.preparing or (), SET_ASIDE):
        return []
    if provides(method, REFERENCE_CHANNEL):
        return [stages.RenumberReference(kept=found.kept, talkers=provides(method, TALKER_CHANNEL))]
    if not provides(method, IMAGES):
        return []
    noise = provides(method, BACKGROUND)
    return [
        stages.RestoreChannels(kept=found.kept, filled=found.filled, partners=found.partners, noise=noise)
    ]
