"""The record of a run's options: the method, its settings, the geometry and the switches."""

import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from unbraid.pipeline import InputError, Pipeline, Stage
from unbraid.pipeline.planning import wire
from unbraid.pipeline.storage import Location
from unbraid.stages.variables import MAX_SOURCES, Positions
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.geometry import line_array, read_positions
from unbraid.workflows.io.settings import check_value
from unbraid.workflows.methods import DEFAULT, kinds
from unbraid.workflows.methods.catalogue import method_stages
from unbraid.workflows.methods.workflow_file import WorkflowFile

# Digests that users have stored take these fields in, each in its own way. Never add to this.
_RELEASED = (
    *("method", "settings", "spacing", "microphones", "noise"),
    *("rttm", "reference_channel", "dereverb", "sync", "is_prepared"),
)


@dataclass(frozen=True)
class Recipe:
    """All that decides a result but the recording. It holds the content of the files that it came from.

    A new option is a field with a default, whose values are JSON. `of` then takes it, a method's function
    gets it if it has a parameter of that name, and stored results are made again when it changes.
    """

    method: str | WorkflowFile | Pipeline
    settings: Mapping[str, Any]
    spacing: float | None = None
    microphones: Positions | None = None
    noise: bool = False
    rttm: bool = False
    reference_channel: int | None = None
    dereverb: bool = False
    sync: bool = False
    is_prepared: bool = False
    """The method is a whole stored run, or runs on a stream, so that nothing is added to it."""

    @classmethod
    def of(
        cls,
        *,
        method: str | Pipeline | None = None,
        workflow: str | os.PathLike[str] | None = None,
        settings: Mapping[str, Any] | None = None,
        microphones: Any = None,
        guided: bool = False,
        **options: Any,
    ) -> "Recipe":
        """From the options as users give them. A guide makes the meeting method the default."""
        if method is not None and workflow is not None:
            raise InputError("Give a method or a workflow file, not both.")
        if options.get("spacing") is not None and microphones is not None:
            raise InputError("Give the spacing or the microphone positions, not both.")
        if not isinstance(method, str | Pipeline | None):
            raise InputError(f"The method must be a name or a Pipeline, not {method!r}.")
        for name, value in (settings or {}).items():
            check_value(name, value)
        default = "meeting" if guided else DEFAULT
        chosen = (
            WorkflowFile.read(Location.of(workflow)) if workflow else default if method is None else method
        )
        positions = None if microphones is None else read_positions(microphones)
        recipe = cls(chosen, dict(settings or {}), microphones=positions, **options)
        if recipe.is_meeting:
            if recipe.noise:
                raise InputError("A method for meetings removes the noise, and writes none. Drop --noise.")
            return replace(recipe, rttm=True)
        if recipe.gives_tracks and (recipe.noise or recipe.reference_channel is not None):
            raise InputError(
                "Each track is its own microphone, with its room tone. Drop --noise and --reference-channel."
            )
        if recipe.noise and recipe.kind == "held":
            raise InputError(
                f"The method {recipe.name} always removes the noise, and writes none. Drop --noise."
            )
        if guided:
            raise InputError(f"A guide is for --method meeting or gss, and {recipe.name} takes none.")
        return recipe

    @classmethod
    def options_among(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Those of a function's `arguments` that `of` takes, so that none can be accepted and then lost."""
        names = {"workflow", *(field.name for field in fields(cls))}
        return {name: value for name, value in arguments.items() if name in names}

    @property
    def name(self) -> str:
        """The method's name, or the workflow file's."""
        if isinstance(self.method, WorkflowFile):
            return self.method.file.name
        return self.method if isinstance(self.method, str) else "custom"

    @functools.cached_property
    def kind(self) -> kinds.Kind:
        """What the method gives."""
        return kinds.kind_of(self.some_stages)

    @property
    def limits(self) -> kinds.Limits:
        """What the method takes."""
        return kinds.LIMITS[self.kind]

    @property
    def is_meeting(self) -> bool:
        """Whether the output is each talker's turns, so that a guide can be followed."""
        return self.kind == "turns"

    @property
    def gives_tracks(self) -> bool:
        """Whether each channel is one person's microphone, and has an output of its own."""
        return self.kind == "tracks"

    @property
    def needs_guide(self) -> bool:
        """Whether the method cannot tell who speaks when by itself."""
        return kinds.needs_guide(self.some_stages)

    @property
    def later_options(self) -> list[list[Any]]:
        """For digests: the name and value of each option in use that is younger than the stored digests."""
        return [
            [field.name, getattr(self, field.name)]
            for field in fields(self)
            if field.name not in _RELEASED and getattr(self, field.name) != field.default
        ]

    @property
    def usual_positions(self) -> Positions | None:
        """Where no recording is at hand: the listed microphones, or two at the spacing."""
        return self.positions(len(self.microphones) if self.microphones else 2)

    def check_unguided(self) -> None:
        """Raise `InputError` if the method cannot do without a guide."""
        if self.needs_guide:
            raise InputError(
                f"The method {self.name} must be told who speaks when. Give --guide, or use --method meeting."
            )

    def positions(self, channels: int) -> Positions | None:
        """Where so many microphones are, if that is known."""
        if self.microphones and len(self.microphones) != channels:
            raise InputError(
                f"{len(self.microphones)} microphone positions were given for {channels} channels."
            )
        return self.microphones if self.spacing is None else line_array(self.spacing, channels)

    def positions_in(self, recording: Recording) -> Positions | None:
        """Those of its selected channels. A list may be of these, or of all the files' channels."""
        count = sum(file.channels for file in recording.files) or recording.array_channels
        if not self.microphones or len(self.microphones) != count or count == recording.channels:
            return self.positions(recording.channels)
        return tuple(self.microphones[channel] for channel in recording.selected)

    def stages(self, sources: int, positions: Positions | None) -> list[Stage]:
        """The method's own, before the settings. `assemble` makes a run of them."""
        if isinstance(self.method, Pipeline):
            return list(self.method)
        if isinstance(self.method, WorkflowFile):
            return self.method.stages(sources, positions)
        options = {field.name: getattr(self, field.name) for field in fields(self)}
        del options["microphones"]
        return method_stages(self.method, sources, positions, **options)

    @functools.cached_property
    def some_stages(self) -> list[Stage]:
        """For any number of sources that the method takes: its variables are the same for all."""
        errors = []
        for sources in (*range(2, MAX_SOURCES + 1), 1):
            try:
                stages = self.stages(sources, self.usual_positions)
            except InputError as error:
                errors.append(error)
                continue
            if isinstance(self.method, WorkflowFile):
                wire(stages)  # A user's declarations are checked before they are read.
            return stages
        raise errors[0]
