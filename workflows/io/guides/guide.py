"""A guide to many recordings, and the part of it that is about one."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from unbraid.pipeline import InputError
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.guides.matching import Match, Names, rivals
from unbraid.workflows.io.guides.recording_guide import RecordingGuide, fit_to_audio, some
from unbraid.workflows.io.guides.turn import UNNAMED, Turn, parse_name
from unbraid.workflows.io.recording_ids import default_id, is_path

_ONLY_ONE = "as the guide lists no other"


@dataclass(frozen=True)
class Guide:
    """What a guide's files list, unchecked against any audio."""

    name: str
    """What messages call it."""
    recordings: Mapping[str, tuple[Turn, ...]] = field(hash=False)
    names: Names = field(hash=False)
    known: str
    """Some of its recordings, for messages."""
    settled: Match | str | None = None
    """In the part for one recording: how that was found, or why it has no turns."""
    unwanted: frozenset[int] = frozenset()
    """In such a part: the positions of the turns that get no files."""
    revision: str = ""
    """Sets the digest apart where an earlier release made something wrong of the same turns."""

    @property
    def digest(self) -> str:
        """Changes with all that can change an output, and not with the order of the lines."""
        content = {
            recording: [(t.speaker, t.start, t.end, t.id, t.text) for t in turns]
            for recording, turns in self.recordings.items()
        }
        text = json.dumps(content, sort_keys=True) + ",".join(map(str, sorted(self.unwanted))) + self.revision
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    def find(self, names: str | Sequence[str]) -> str | None:
        """The guide's id for the recording that has these names: its ids, if any, then its files.

        None if the guide has no turns for it, or if several of its recordings could be meant.
        """
        found = self._settle(_as_list(names))
        return found.recordings[0] if isinstance(found, Match) else None

    def only(self, names: str | Sequence[str]) -> "Guide":
        """The part for one recording, small enough to send to a worker. Empty if it is not listed."""
        return self._part(self._settle(_as_list(names)))

    def shared_out(self, corpus: Sequence[Sequence[str]], audio: Sequence[object]) -> list["Guide"]:
        """`only` for each recording of a corpus, given by its names. `audio` is equal for parts of one.

        Where different recordings fit the same turns only loosely, none of them gets those.
        """
        found = [self._settle(list(names)) for names in corpus]
        matches = [each if isinstance(each, Match) else None for each in found]
        for number, other in rivals(matches, audio).items():
            match = matches[number]
            assert match
            found[number] = (
                f"{self.name}: {_called(match.recordings[0])} fits {corpus[number][0]!r} only {match.rule}, "
                f"and fits {corpus[other][0]!r} too. Give each recording the id that it has in the guide."
            )
        return [self._part(each) for each in found]

    def unused(self, corpus: Iterable[str | Sequence[str]]) -> list[str]:
        """A warning if the guide has turns for recordings other than these, each given by its names."""
        used = set(map(self.find, corpus))
        others = [repr(recording[:80]) for recording in self.recordings if recording not in used]
        message = f"{self.name} has turns for recordings that are not in the corpus: {some(others)}."
        return [message] if others else []

    def turns_in(
        self, recording: Recording, name: str | None = None, *, id: str | None = None
    ) -> RecordingGuide:
        """The turns of the part in use.

        name: a corpus's id. With none, the guide is for this recording alone.
        id: the user's own for it, which the outputs then have in place of the guide's.
        """
        rate, files = recording.sample_rate, recording.files
        found = self.turns_of(
            [*filter(None, [id, name]), *(file.location.url for file in files)],
            recording.samples / rate,
            recording.start / rate,
            whole=max((file.samples for file in files), default=0) / rate,
            alone=name is None,
        )
        return found if id is None else replace(found, recording=parse_name(id, "id"))

    def turns_of(
        self,
        names: str | Sequence[str],
        seconds: float,
        start: float = 0.0,
        *,
        whole: float | None = None,
        alone: bool = False,
    ) -> RecordingGuide:
        """The turns within `seconds` of audio that begin `start` seconds into their file.

        names: see `find`. With none, the audio is an array.
        whole: the seconds of the file, if it goes on after the audio. Turns there are passed over in silence.
        alone: the guide was given for this recording alone, so that its only recording is meant, by any id.
        """
        names = _as_list(names)
        if isinstance(match := self._settle(names, alone), str):
            raise InputError(match)
        key = match.recordings[0]
        listed, where = self.recordings[key], self.name + f", recording {key}" * bool(key)
        start, end = round(start, 6), round(start + seconds, 6)
        fit = start, end, max(end, whole or 0), where
        found = fit_to_audio(match.session or key or _own_id(names), listed, *fit)
        if self.unwanted:
            wanted = [turn for number, turn in enumerate(listed) if number not in self.unwanted]
            turns = fit_to_audio(key, wanted, *fit).turns if wanted else ()
            found = replace(found, turns=turns, context=tuple(sorted({*found.turns} - {*turns}, key=str)))
        is_loose = match.rule and names and not (alone and key == UNNAMED)
        notes = [_note(self.name, key, names[0], match.rule)] if is_loose else []
        digest = replace(self, recordings={key: listed}, unwanted=frozenset(), revision="").digest
        return replace(found, warnings=(*notes, *found.warnings), listed=digest)

    def _part(self, settled: Match | str) -> "Guide":
        own = () if isinstance(settled, str) else settled.recordings
        return Guide(self.name, {key: self.recordings[key] for key in own}, Names(), self.known, settled)

    def _settle(self, names: Sequence[str], alone: bool = False) -> Match | str:
        """The one recording that is meant, or else the cause."""
        if self.settled:
            return self.settled
        match = self.names.match(names)
        if (
            match
            and match.recordings[1:]
            and len({self.recordings.get(each) for each in match.recordings}) == 1
        ):
            match = replace(match, recordings=match.recordings[:1])  # As where each array repeats the turns.
        if match is None and alone and len(self.recordings) == 1:
            match = Match(tuple(self.recordings), _ONLY_ONE)
        wanted = f"the recording {_own_id(names)!r}" if names else "an unnamed array"
        remedy = "Choose one with --id" if alone else "Give the recording one of those ids"
        if match and len(match.recordings) > 1:
            return (
                f"{self.name}: {wanted} could be any of {some([*map(_called, match.recordings)])}. {remedy}."
            )
        if match and match.recordings[0] not in self.recordings:
            return f"{self.name} lists {wanted} without any turns. Separate it without the guide."
        lacking = f"{self.name} has no turns for {wanted}. It lists {self.known}."
        return match or f"{lacking} {remedy}, or give a guide to it alone."


def _own_id(names: Sequence[str]) -> str:
    return names[0] if names and not is_path(names[0]) else default_id(names)


def _note(guide: str, recording: str, name: str, rule: str) -> str:
    if rule == _ONLY_ONE:
        return f"{guide} lists only {_called(recording)}, which is taken to be {name}."
    return f"{guide}: {_called(recording)} is taken to be {name}, {rule}."


def _called(recording: str) -> str:
    return repr(recording[:80]) if recording else "its recording"


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
