"""Which of a guide's recordings is meant: exactly where possible, else by a rule that is named."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from unbraid.pipeline.storage import URL, Location
from unbraid.workflows.io.guides.rttm import from_field
from unbraid.workflows.io.recording_ids import (
    default_id,
    folders,
    is_path,
    says_nothing,
    stem,
    without_devices,
)

_FOLDERS_TRIED = 3

_Index = Mapping[str, set[str]]


@dataclass(frozen=True)
class Match:
    """The guide's recordings that a rule points to. More than one is a doubt."""

    recordings: tuple[str, ...]
    rule: str = ""
    """How they were found, for a message. Empty for an exact match."""
    device: str | None = None
    """Where the audio is one of the session's several devices, a name that tells it from the others."""
    session: str | None = None
    """The id for the outputs, where the guide has none, or that of another device."""


@dataclass(frozen=True)
class Names:
    """All that a guide's recordings are known by."""

    ids: _Index = field(default_factory=dict)
    """Their own ids, and those of their cuts."""
    paths: _Index = field(default_factory=dict)
    """Their audio files, resolved."""
    endings: _Index = field(default_factory=dict)
    """The last parts of those paths, without the extension."""
    guide_files: _Index = field(default_factory=dict)
    """The names of the guide's files that are about one recording."""
    sessions: _Index = field(default_factory=dict)
    """Their ids without the devices."""
    audio: Mapping[str, set[str]] = field(default_factory=dict)
    """Each recording's `paths`."""

    @classmethod
    def of(
        cls,
        folder: Location,
        ids: Mapping[str, set[str]],
        files: Mapping[str, set[str]],
        guide_files: Mapping[str, set[str]],
    ) -> Self:
        """ids, guide_files: the recordings by name. files: by recording, perhaps relative to `folder`."""
        paths, endings, sessions, audio = (defaultdict[str, set[str]](set) for _ in range(4))
        for recording, listed in files.items():
            for path in {*listed, *[recording] * is_path(recording)}:
                audio[recording].update(_places(path, folder))
                for ending in _endings(path):
                    endings[ending].add(recording)
            for path in audio[recording]:
                paths[path].add(recording)
            for form in without_devices(stem(recording) if is_path(recording) else recording)[1:]:
                sessions[form].add(recording)
        return cls(dict(ids), dict(paths), dict(endings), dict(guide_files), dict(sessions), dict(audio))

    def match(self, names: Sequence[str]) -> Match | None:
        """For a recording with these ids and files, by the most exact rule that finds anything."""
        found = (match for match in self._attempts(names) if match.recordings)
        if (first := next(found, None)) and len(first.recordings) > 1:
            # A cut may be called as another recording is. Its other names then tell.
            exact = (match for match in found if not match.rule and len(match.recordings) == 1)
            return next((match for match in exact if match.recordings[0] in first.recordings), first)
        return first

    def _attempts(self, names: Sequence[str]) -> Iterator[Match]:
        files = [name for name in names if is_path(name)]
        ids = [unicodedata.normalize("NFC", name) for name in names if not is_path(name)]
        for name in (*names, *ids, *map(from_field, ids)):
            yield Match(_look_up(self.ids, [name]))
        yield Match(_look_up(self.paths, (Location.of(file).resolved().url for file in files)))

        stems, own_id = [stem(file) for file in files], default_id(files) if files else ""
        plain = [name.rpartition("/")[2] for name in ids] + stems
        by_name = "by its file's name" if ids else ""
        telling = [name for name in plain if not says_nothing(name)]
        yield Match(self._unless_other_audio(_look_up(self.ids, telling), files), by_name)
        for ending in (ending for file in files for ending in _endings(file)):
            yield Match(
                self._unless_other_audio(_look_up(self.endings, [ending]), files), "by its file's name"
            )
        yield Match(_look_up(self.guide_files, [*ids, *telling]), "by the name of the guide's file")

        # The session that all the files share comes before any one device's.
        forms = [without_devices(name) for name in stems or plain]
        shared = [form for form in (forms[0] if forms else ()) if all(form in each for each in forms)]
        others = [form for name in plain for form in without_devices(name)[1:]]
        sessions = [form for form in dict.fromkeys([*shared, *others]) if not says_nothing(form)]
        device = " ".join(sorted(plain))
        for form in sessions:
            yield Match(_look_up(self.ids, [form]), "by its name without the device", device)
        for form in sessions:
            yield Match(_look_up(self.guide_files, [form]), "by its name without the device", device, form)
        for form in sessions:
            yield Match(
                _look_up(self.sessions, [form]), "as another device's of the same session", device, form
            )

        for index in (self.ids, self.guide_files):
            if own_id not in stems and own_id not in folders(files[0] if files else ""):
                yield Match(_look_up(index, [own_id] if own_id else []), "by what its files' names share")
            for name in names:
                for folder in reversed(folders(name)[-_FOLDERS_TRIED:]):
                    part = None if telling and not _are_anonymous(stems) else name
                    yield Match(_look_up(index, [folder]), "by the name of its folder", part)
        yield Match(self._unless_other_audio(_look_up(self.ids, plain), files), by_name)

    def _unless_other_audio(self, recordings: tuple[str, ...], files: Sequence[str]) -> tuple[str, ...]:
        """Leaves out those for which the guide lists a file of the same name that is there, and differs."""

        def differs(listed: str, file: str) -> bool:
            both = Location(listed), Location.of(file)
            if both[0].name != both[1].name or not all(each.is_local and each.stamp() for each in both):
                return False
            return both[0].size() != both[1].size()

        return tuple(
            recording
            for recording in recordings
            if not any(differs(listed, file) for listed in self.audio.get(recording, ()) for file in files)
        )


def rivals(matches: Sequence[Match | None], audio: Sequence[object]) -> dict[int, int]:
    """For each loose match in a corpus that is in doubt, another whose different audio has the same claim.

    Parts of one file, and different devices of one session, may share a guide's recording.
    """
    claims = defaultdict[tuple[str, ...], dict[object, int]](dict)
    for number, match in enumerate(matches):
        if match:
            claims[match.recordings].setdefault((audio[number], match), number)
    found = {}
    for number, match in enumerate(matches):
        for other in claims[match.recordings].values() if match and match.rule else ():
            rival = matches[other]
            assert match and rival
            is_own_device = match.device not in (None, rival.device) and not (
                match.session and not rival.rule
            )
            if audio[other] != audio[number] and not is_own_device:
                found[number] = other
                break
    return found


def _are_anonymous(stems: Sequence[str]) -> bool:
    return bool(stems) and all(map(says_nothing, stems))


def _look_up(index: _Index, names: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted({recording for name in names for recording in index.get(name, ())}))


def _places(path: str, folder: Location) -> list[str]:
    """Where a file may be that a guide in `folder` lists. Kaldi and Lhotse start from the current folder."""
    if "\0" in path or not path.isprintable():
        return []
    if path.startswith("/") or URL.match(path):
        return [Location.of(path).resolved().url]
    tried = ((folder / path).resolved(), Location.of(path).resolved())
    return [each.url for each in tried if not each.is_local or os.path.exists(each.url)]  # noqa: PTH110


def _endings(path: str) -> list[str]:
    """a/b/c, b/c and c of a/b/c.wav, but none that says nothing, as raw_recording does."""
    parts = [*folders(path)[-_FOLDERS_TRIED:], stem(path)]
    return ["/".join(parts[n:]) for n in range(len(parts)) if not all(map(says_nothing, parts[n:]))]
