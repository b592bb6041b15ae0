"""A folder of audio files as a corpus."""

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Iterator

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.journal import STATE
from unbraid.workflows.io.audio.extensions import EXTENSIONS, USUAL
from unbraid.workflows.io.audio.reader import AudioFile
from unbraid.workflows.io.audio.recording import CHANNELS
from unbraid.workflows.io.manifests.entry import Entry, parse_id

# Each parts a name into what precedes the channel, its number, and what follows. The first that fits counts.
_BEFORE = r"(.*?)(?:^|[._ -]+|(?<=\d))"
_TRACK = re.compile(_BEFORE + r"(?-i:Tr)(\d{1,2})(?:_\d(?!\d))?(?!\d)(.*)")  # Zoom's Tr1, and its pairs
_MARKED = re.compile(_BEFORE + r"(?:channel|chan|ch|microphone|mic|track|trk|tr)[._ -]?(\d+)(.*)", re.I)
_IN_AN_ARRAY = re.compile(r"(.*array\d+)[._-](\d+)(.*)", re.I)  # REVERB's AMI_WSJ20-Array1-1_T7c0201
_TASCAM = re.compile(r"(.*_\d{4})S(\d)()")
# S02_U05.CH1, take_2, and in a folder of their own ch1 or 01; but not S02_P05.
_CLOSING = re.compile(r"(.*?)(?:(?:^|[._ -]+|(?<=\d))(?:channel|chan|ch|mic)[._ -]?|^|[._ -]+)(\d+)()", re.I)

_HIDDEN, _OUTPUTS = "it is hidden", "it holds unbraid's outputs"

PassedOver = defaultdict[str, list[str]]
"""Relative paths, by the reason."""


def read_folder(
    folder: Location,
    out: Location,
    *,
    group_channels: bool,
    mono_folders: bool = False,
    passed_over: PassedOver | None = None,
) -> list[Entry]:
    """Every audio file below `folder`, in name order. The others are added to `passed_over`.

    mono_folders: a folder of mono files is one recording. So it is with `group_channels` alone,
        unless they are numbered.
    """
    if folder.resolved() == out.resolved():
        raise InputError(f"{folder} holds the recordings, so it cannot take the outputs. Choose another.")
    skipped: PassedOver = defaultdict(list) if passed_over is None else passed_over
    found = _walk(folder.url, "", (), out, skipped) if folder.is_local else _remote_files(folder, skipped)
    by_folder = defaultdict(list)
    for path in sorted(_audio_files(sorted(found), skipped)):
        by_folder[path.rpartition("/")[0]].append(path)
    entries = []
    for parent, paths in by_folder.items():
        numbered = _by_numbers(folder, set(paths)) if group_channels or mono_folders else []
        groups = sum(len(entry.inputs) > 1 for entry in numbered)
        # Numbers that part the files into several recordings, or order them all, say more than the folder.
        is_whole = groups < 1 + mono_folders and len(numbered) > 1 and len(paths) <= CHANNELS[1]
        if is_whole and _are_mono(folder, paths):
            entries.append(_entry(folder, parent or folder.resolved().name, list(enumerate(paths))))
        elif group_channels or (mono_folders and groups and _are_mono(folder, paths[:1])):
            entries += numbered
        else:
            entries += [_entry(folder, path.rpartition(".")[0], [(0, path)]) for path in paths]
    return sorted(entries, key=lambda entry: entry.origin)


def _are_mono(folder: Location, paths: list[str]) -> bool:
    """A file that cannot be read counts as mono, so that its recording fails with that cause."""
    for path in paths:
        with contextlib.suppress(InputError):
            if AudioFile.probe(folder / path).channels > 1:
                return False
    return True


def _by_numbers(folder: Location, paths: set[str]) -> list[Entry]:
    """Files whose names differ only in a channel number are one recording."""
    entries = []
    for pattern in (_TRACK, _MARKED, _IN_AN_ARRAY, _TASCAM, _CLOSING):
        for name, files in _groups(folder, paths, pattern).items():
            if len(files) > 1 or pattern is _CLOSING:
                entries.append(_entry(folder, name, files, are_mono=pattern is not _TRACK))
                paths -= {path for _, path in files}
    return entries + [_entry(folder, path.rpartition(".")[0], [(0, path)]) for path in paths]


def _audio_files(paths: list[str], skipped: PassedOver) -> set[str]:
    kinds = {path: os.path.splitext(path) for path in paths}  # noqa: PTH122
    usual = {stem for stem, suffix in kinds.values() if suffix[1:].lower() in USUAL}
    audio = set()
    for path, (stem, suffix) in kinds.items():
        if suffix[1:].lower() not in EXTENSIONS:
            skipped[f"{suffix.lower()} is not audio" if suffix else "it has no extension"].append(path)
        elif suffix[1:].lower() not in USUAL and stem in usual:
            skipped["an audio file of the same name is used"].append(path)
        else:
            audio.add(path)
    return audio


def _groups(folder: Location, paths: set[str], pattern: re.Pattern[str]) -> dict[str, list[tuple[int, str]]]:
    """By id, the files whose names differ only in the number that `pattern` finds, each with that number."""
    groups = defaultdict(list)
    for path in paths:
        parent, slash, name = path.rpartition(".")[0].rpartition("/")
        if match := pattern.fullmatch(name):
            rest = match[1] + match[3] if match[1] else match[3].lstrip("._ -")
            groups[parent + slash + rest if rest else parent or folder.resolved().name].append(
                (int(match[2]), path)
            )
    return groups


def _entry(folder: Location, name: str, files: list[tuple[int, str]], *, are_mono: bool = True) -> Entry:
    numbers = dict(files)
    if not are_mono:  # Tr12 is the pair of tracks 1 and 2, unless there is a track 11.
        files = [
            (n // 10 if n in (12, 34, 56, 78) and n - 1 not in numbers else n, path) for n, path in files
        ]
    paths = [path for _, path in sorted(files)]
    try:
        if len(numbers) < len(files):
            raise InputError(f"two of {', '.join(paths)} have the same channel number.")
        inputs = tuple((folder / path).url for path in paths)
        # Numbered files with several channels each are more likely separate takes.
        declared = (1,) * len(paths) if are_mono and paths[1:] else None
        return Entry(parse_id(name), inputs, paths[0], declared=declared)
    except InputError as error:
        raise InputError(f"{folder / paths[0]}: {error}") from error


def _walk(
    folder: str, prefix: str, ancestors: tuple[str, ...], out: Location, skipped: PassedOver
) -> Iterator[str]:
    """Follows links, of which corpora are often made, and does not pass over what it cannot list."""
    real = os.path.realpath(folder)
    if real in ancestors:
        skipped["it links to a folder above it"].append(prefix)
    if real in ancestors or real == out.resolved().url:
        return
    try:
        children = list(os.scandir(folder))
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed: {error.strerror}.") from error
    if ancestors and any(child.name == STATE for child in children):
        skipped[_OUTPUTS].append(prefix)
        return
    for child in children:
        if child.name.startswith("."):
            skipped[_HIDDEN].append(prefix + child.name)
        elif os.path.isdir(child.path):  # noqa: PTH112 (DirEntry's own raises on a loop of links)
            yield from _walk(child.path, f"{prefix}{child.name}/", (*ancestors, real), out, skipped)
        else:
            yield prefix + child.name


def _remote_files(folder: Location, skipped: PassedOver) -> list[str]:
    paths = folder.files()
    outputs = tuple({path.partition(f"/{STATE}/")[0] + "/" for path in paths if f"/{STATE}/" in path})
    paths = [path for path in paths if not path.startswith(outputs)]
    skipped[_OUTPUTS] += outputs
    skipped[_HIDDEN] += [path for path in paths if "/." in f"/{path}"]
    return [path for path in paths if "/." not in f"/{path}"]
