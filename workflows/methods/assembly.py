"""The one place where a method's stages become those of a run."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from unbraid.pipeline import InputError, Pipeline, Stage
from unbraid.stages import Dereverberate, FindWearers
from unbraid.stages.preparation import SurveyChannels
from unbraid.stages.transform import AudioAsImages
from unbraid.stages.variables import ACTIVE, FAULT, IMAGES
from unbraid.workflows.io.sources import SourcesAsked
from unbraid.workflows.methods import preparing
from unbraid.workflows.methods.counting import counting_stages, up_to_the_count, with_counting
from unbraid.workflows.methods.directions import with_directions
from unbraid.workflows.methods.extras import check_options, with_extras, with_reference
from unbraid.workflows.methods.found import Found
from unbraid.workflows.methods.guiding import with_guide
from unbraid.workflows.methods.kinds import LIMITS, provides
from unbraid.workflows.methods.recipe import Recipe
from unbraid.workflows.methods.voiceprints import describing_stage, without_describing


@dataclass(frozen=True)
class Assembly:
    """The stages of a run, in its four parts."""

    prepare: tuple[Stage, ...]
    """From the recording to the audio that the method sees."""
    count: tuple[Stage, ...]
    """Under "auto", those that run before the number of sources is known."""
    separate: tuple[Stage, ...]
    restore: tuple[Stage, ...]
    """They give the outputs the channels again that screening left out."""
    looks: bool
    """Whether the recording is looked at first, for its clocks and, if `screens`, its faults."""
    screens: bool

    @property
    def stages(self) -> list[Stage]:
        """All, in order."""
        return [*self.prepare, *self.method, *self.restore]

    @property
    def method(self) -> list[Stage]:
        """Those that count and separate."""
        return [*self.count, *self.separate]

    def named(self, added: Sequence[Stage]) -> list[Stage]:
        """Stages that look at the recording, under the names that they have in this run."""
        return preparing.clear_of(added, _names(self.method))


def assemble(recipe: Recipe, sources: SourcesAsked | None, found: Found) -> Assembly:
    """The stages that `recipe` makes of a recording about which so much was `found`. It touches no audio.

    sources: their number, or "auto" to count them. The stages after the count are then for `found.count`.
    """
    is_counted = sources == "auto" and found.guide is None
    method = _method(recipe, _checked(recipe, found.count if sources == "auto" else sources), found)
    method = with_counting(method, recipe.kind) if is_counted else method
    taken = _names(method)

    # A stored run, or a method that screens for itself, has all the preparation that it wants.
    looks = not (recipe.is_prepared or provides(method, FAULT))
    added = {preparing.free_name(name, taken) for name in (preparing.NAMES if looks else ["screen"])}
    of_preparation, settings = _split(recipe.settings, added)
    if recipe.kind == "held":  # A repair looks ahead, so the samples would no longer be the stream's.
        of_preparation = {f"{preparing.free_name('screen', taken)}.enabled": False} | of_preparation
    dereverb = looks and recipe.dereverb and not any(isinstance(stage, Dereverberate) for stage in method)
    screen, dereverberate = preparing.set_up(of_preparation, taken, dereverb=dereverb)
    screens = looks and bool(screen.parameters["enabled"])
    if found.preparing is not None:
        prepare = preparing.clear_of(found.preparing, taken)
    else:
        prepare = [*preparing.clear_of([SurveyChannels()], taken), screen] if screens else []

    # A corpus may give the number for some recordings. The settings of the count must be right all the same.
    of_absent_count, settings = _split(settings, _names(counting_stages(recipe.kind, {})) - taken)
    counting_stages(recipe.kind, of_absent_count)
    _, settings = _split(settings, {describing_stage(recipe).name} - taken)
    if looks and recipe.kind != "turns":
        check_options(settings, method)
    method = with_reference(
        Pipeline(method).with_settings(settings), recipe.reference_channel, found.method_channel
    )
    counting = up_to_the_count(method, recipe.kind) if is_counted else 0
    return Assembly(
        prepare=(*prepare, dereverberate) if dereverb else tuple(prepare),
        count=tuple(method[:counting]),
        separate=tuple(method[counting:]),
        restore=tuple(preparing.clear_of(preparing.restoring(method, found), taken)),
        looks=looks,
        screens=screens,
    )


def sketch(recipe: Recipe, sources: SourcesAsked | None = None) -> Assembly:
    """The run of a healthy recording of which nothing is known: with two sources, unless more is said."""
    if not recipe.limits.needs_sources:
        sources = None
    usual = min(2, recipe.limits.sources)
    found = Found(recipe.usual_positions, guide=() if recipe.needs_guide else None, count=usual)
    return assemble(recipe, usual if sources is None else sources, found)


def _checked(recipe: Recipe, sources: Any) -> int:
    if sources is None:
        raise InputError("Give the number of sources, or auto to count them.")
    most, of_meetings = recipe.limits.sources, LIMITS["turns"].sources
    if isinstance(sources, bool) or not isinstance(sources, numbers.Integral) or not 0 < int(sources) <= most:
        hint = f" The meeting method takes up to {of_meetings}." if most < of_meetings else ""
        raise InputError(f"The number of sources must be from 1 to {most} or auto, not {sources!r}.{hint}")
    return int(sources)


def _method(recipe: Recipe, sources: int, found: Found) -> list[Stage]:
    """The method's own stages, with the guide's and those that the options add."""
    positions = found.microphones and found.of_kept_channels(found.microphones)
    chain = [_heard_at(stage, found) for stage in without_describing(recipe.stages(sources, positions))]
    if recipe.kind == "turns":
        if found.guide is None:
            recipe.check_unguided()
        chain = chain if found.guide is None else with_guide(chain, sources, found.guide)
        return chain if recipe.is_prepared else with_directions(chain, positions, found)
    if recipe.kind == "audio" and not provides(chain, IMAGES):
        chain += preparing.clear_of([AudioAsImages()], _names(chain))
    if recipe.is_prepared:
        return chain
    if found.spare:
        chain = [
            each.replace(ignored=found.spare) if isinstance(each, FindWearers) else each for each in chain
        ]
    has_turns = recipe.kind in ("tracks", "held") and provides(chain, ACTIVE)
    return with_extras(chain, noise=recipe.noise, rttm=recipe.rttm and not has_turns)


def _heard_at(stage: Stage, found: Found) -> Stage:
    """A stage that lists the microphones itself, without those that screening left out."""
    listed = stage.parameters.get("microphones") if len(found.kept) < len(found.partners) else None
    return stage.replace(microphones=found.of_kept_channels(listed)) if isinstance(listed, tuple) else stage


def _names(stages: Sequence[Stage]) -> set[str]:
    return {stage.name.lower() for stage in stages}  # As folders of a store, they may not differ by case.


def _split(settings: Mapping[str, Any], names: Collection[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings of the stages of these names, and the others."""
    own = {key: value for key, value in settings.items() if key.partition(".")[0] in names}
    return own, {key: value for key, value in settings.items() if key not in own}
