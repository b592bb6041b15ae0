"""Which name each talker gets."""

import itertools
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import xarray as xr

from unbraid.pipeline import InputError, Stage
from unbraid.pipeline.planning import digest
from unbraid.pipeline.storage import Location
from unbraid.stages.diarization import Voice, describe_speech, excerpts, group_voices, recognise
from unbraid.stages.variables import ACTIVE, IMAGES
from unbraid.workflows.io.guides.rttm import renamed_rttm
from unbraid.workflows.io.turns.labels import is_a_name
from unbraid.workflows.methods.recipe import Recipe
from unbraid.workflows.methods.voiceprints import describing_stage
from unbraid.workflows.separation.names.known import KnownPeople
from unbraid.workflows.separation.names.renaming import Summary, labels_of, rename
from unbraid.workflows.separation.names.talkers import Talker, stage_digest, talkers_of

_Key = tuple[str, str]
"""A talker's session and label."""


@dataclass(frozen=True)
class Naming:
    """What `--voices` and `--link-speakers` ask for."""

    stage: Stage
    """It describes the voices."""
    known: KnownPeople = field(default_factory=KnownPeople)
    links: bool = False

    @classmethod
    def of(cls, recipe: Recipe, voices: str | os.PathLike[str] | None, links: bool = False) -> Self | None:
        """None if neither was given."""
        if voices is None and not links:
            return None
        if recipe.kind == "audio":
            raise InputError(
                f"{recipe.name} does not tell talkers apart, so it can name none. Use --method meeting."
            )
        stage = describing_stage(recipe)
        if missing := {each.name for each in stage.requires} - {IMAGES.name, ACTIVE.name}:
            raise InputError(
                f"Stage {stage.name} describes voices, so it may require only {IMAGES.name} and "
                f"{ACTIVE.name}, and not {', '.join(sorted(missing))}."
            )
        return cls(
            stage, KnownPeople() if voices is None else KnownPeople.read(Location.of(voices), stage), links
        )

    @property
    def digest(self) -> str:
        """Of all that decides the names but the recordings."""
        return digest(
            [stage_digest(self.stage), self.stage.parameters.get("same"), self.known.digest, self.links]
        )

    def names(self, talkers: Sequence[Talker]) -> list[str]:
        """For each, a known person's name; or, with `links`, person_N; or else their label."""
        known = defaultdict(list, {name: [voice] for name, voice in self.known.voices.items()})
        present, unnamed = defaultdict[str, set[str]](set), defaultdict[_Key, list[Voice]](list)
        for talker in talkers:
            if talker.is_named or talker.label in self.known.voices:
                present[talker.label].add(talker.session)
                if talker.voice and self.links:  # Whom a guide names is known in the other recordings.
                    known[talker.label].append(talker.voice)
            elif talker.voice:
                unnamed[talker.session, talker.label].append(talker.voice)

        keys, people = list(unnamed), [[key] for key in unnamed]
        if self.links:
            groups = group_voices(list(unnamed.values()), [{session} for session, _ in keys], self.stage)
            people = [[keys[index] for index in group] for group in groups]
        matches = recognise(
            [[voice for key in person for voice in unnamed[key]] for person in people],
            [{session for session, _ in person} for person in people],
            list(known.values()),
            [present[name] for name in known],
            self.stage,
        )
        free = (
            name for n in itertools.count(1) if (name := f"person_{n}") not in known and name not in present
        )
        names, chosen = list(known), dict[_Key, str]()
        for index, person in enumerate(people):
            if index in matches or self.links:
                chosen |= dict.fromkeys(person, names[matches[index]] if index in matches else next(free))
        return [chosen.get((talker.session, talker.label), talker.label) for talker in talkers]

    def outcome(self, talkers: Sequence[Talker], names: Sequence[str]) -> str:
        """A line for the user on the `names` that were chosen."""
        changed = [name for talker, name in zip(talkers, names, strict=True) if name != talker.label]
        line = (
            f"Of {len(talkers)} talkers, {len(changed)} were named by voice, as {len(set(changed))} people."
        )
        if mute := sum(not (talker.voice or talker.is_named) for talker in talkers):
            line += f" {mute} said too little to be known."
        if kept := sum(talker.is_named for talker in talkers):
            line += f" {kept} had a name already, and keep it."
        return line

    def rename_in(self, folder: Location, summary: Summary) -> tuple[Summary, list[str]]:
        """Name the speakers of one finished recording. See `rename`."""
        names = self.names(talkers_of(folder, summary, self.stage))
        return rename(folder, dict(zip(labels_of(summary), names, strict=True)))

    def named(self, separated: xr.Dataset, *, tracks: bool) -> xr.Dataset:
        """What `separate` returns, with the names as its coordinate `speaker` and in its RTTM."""
        numbered = [f"source_{n + 1}" for n in range(separated.sizes["source"])]
        labels = separated["speaker"].values.tolist() if "speaker" in separated.coords else numbered
        rate, talkers = separated.attrs["sample_rate"], []
        edges = np.append(np.rint(separated["time"].values * rate).astype(int), separated.sizes["sample"])
        images, activity = (separated[each.name].transpose(*each.dims).values for each in (IMAGES, ACTIVE))
        for label, image, active in zip(labels, images, activity, strict=True):
            turns = edges[np.diff(active, prepend=False, append=False)].reshape(-1, 2).tolist()
            spans = excerpts([slice(*turn) for turn in turns], rate)
            speech = np.concatenate([image[:, :0], *(image[:, span] for span in spans)], axis=1)
            voice = describe_speech(
                self.stage, [(speech[np.square(speech, dtype=float).sum(axis=1).argmax()], rate)]
            )
            talkers.append(Talker("", label, is_a_name(label, of_a_track=tracks), voice))
        names = self.names(talkers)
        rttm = renamed_rttm(separated.attrs["rttm"], dict(zip(labels, names, strict=True)))
        warnings = [*separated.attrs["warnings"], *self.known.warnings]
        return separated.assign_coords(speaker=("source", names)).assign_attrs(rttm=rttm, warnings=warnings)
