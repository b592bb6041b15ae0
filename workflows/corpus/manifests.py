"""From whatever lists a corpus to its entries, checked."""

import itertools
import logging
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.exports import EXPORTS
from unbraid.workflows.corpus.folders import PassedOver, read_folder
from unbraid.workflows.corpus.guided_entries import marked_if_cut, with_guide
from unbraid.workflows.corpus.journal import STATE
from unbraid.workflows.io.audio.extensions import EXTENSIONS
from unbraid.workflows.io.guides import read_guide
from unbraid.workflows.io.guides.kaldi import has_speakers
from unbraid.workflows.io.manifests.entry import Entry
from unbraid.workflows.io.manifests.kaldi import read_kaldi
from unbraid.workflows.io.manifests.lhotse import is_lhotse, read_lhotse
from unbraid.workflows.io.manifests.manifest_file import ManifestFile
from unbraid.workflows.io.manifests.tables import PATH_COLUMNS, read_rows
from unbraid.workflows.io.recording_ids import default_id, says_nothing
from unbraid.workflows.io.selection import parse_channels, parse_seconds
from unbraid.workflows.io.sources import SourcesAsked
from unbraid.workflows.io.tables import Records
from unbraid.workflows.separation.output_files import is_written_by_a_run

_NAMES_SHOWN = 20


def read_corpus(
    corpus: Location,
    out: Location,
    sources: SourcesAsked | None,
    *,
    group_channels: bool = False,
    mono_folders: bool = False,
    allow_commands: bool = False,
    channels: str | Sequence[int] | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    guide: str | os.PathLike[str] | None = None,
    takes_turns: bool = False,
    needs_turns: bool = False,
) -> list[Entry]:
    """The recordings of a folder or manifest. Those that give none of their own get the other arguments.

    mono_folders: a folder of mono files is one recording, whatever they are called.
    takes_turns: the method can be guided, so that without a `guide` the supervisions of cuts serve as one,
        as do the segments of a Kaldi folder.
    needs_turns: it cannot do without.
    """
    chosen = None if channels is None else parse_channels(channels)
    stretch = parse_seconds(start or 0, "start"), None if end is None else parse_seconds(end, "end")
    if stretch[1] is not None and stretch[1] <= stretch[0]:
        raise InputError(f"The end ({stretch[1]:g} s) is not after the start ({stretch[0]:g} s).")
    is_kaldi_folder = _is_kaldi_folder(corpus)
    corpus = corpus / "wav.scp" if is_kaldi_folder else corpus
    manifest = ManifestFile(corpus, allow_commands)
    try:
        listed = _read_folder(corpus, out, group_channels, mono_folders) if corpus.is_folder() else None
    except OSError as error:
        raise InputError(f"{corpus}: cannot be read: {error.strerror}.") from error
    if listed:
        entries = listed
    elif group_channels:
        raise InputError(f"Channels are grouped in a folder only, and {corpus} is none.")
    elif corpus.resolved() in [(out / name).resolved() for name in EXPORTS]:
        raise InputError(f"{corpus} would be overwritten by the outputs. Choose another folder for them.")
    elif not (entries := _read_manifest(manifest)):
        raise InputError(f"{corpus} lists no recordings.")
    _check_ids(corpus, entries)
    entries = _with_sessions(entries)
    # A wav.scp with a number of sources asks for its segments, each separated blindly.
    asks_for_turns = is_kaldi_folder or (corpus.name == "wav.scp" and (sources is None or needs_turns))
    if guide:
        entries = with_guide(entries, read_guide(guide))
    elif takes_turns and asks_for_turns and has_speakers(corpus.parent):
        entries = with_guide(entries, read_guide(corpus.parent))
    elif takes_turns and manifest.has_turns:
        # A recording that a given guide lacks fails with that cause; a cut with no turns is done blind.
        entries = [_unguided(each) for each in with_guide(entries, read_guide(corpus))]
    _check_ids(corpus, entries)
    if takes_turns and len(parts := [e.inputs for e in entries if e.end and not e.guide]) > len(set(parts)):
        logging.getLogger("unbraid").info(
            "%s: each stretch is separated on its own. A meeting does better whole: give its recordings.",
            corpus,
        )
    for index, entry in enumerate(entries):
        try:
            entries[index] = _completed(entry, sources, chosen, stretch)
        except InputError as error:
            raise InputError(f"{corpus}, {entry.origin}: {error}") from error
    return entries


def _with_sessions(entries: list[Entry]) -> list[Entry]:
    """Scorers know the cut S02-0 as S02, and session0/raw_recording as session0. No two may share a name."""

    def session(entry: Entry) -> str | None:
        if entry.start or entry.end:
            return None
        is_anonymous = "/" in entry.id and says_nothing(entry.id.rpartition("/")[2])
        return entry.part_of or (default_id([f"{entry.id}.wav"]) if is_anonymous else None)

    sessions = list(map(session, entries))
    uses = Counter([*sessions, *(entry.id for entry in entries)])
    return [
        replace(e, session=s) if s and uses[s] == 1 else e for e, s in zip(entries, sessions, strict=True)
    ]


def _unguided(entry: Entry) -> Entry:
    return entry if entry.guide and entry.guide.recordings else replace(entry, guide=None)


def _is_kaldi_folder(corpus: Location) -> bool:
    """A wav.scp alone may lie among the audio files that are meant, as it does in a corpus's outputs."""
    if not (corpus.is_folder() and "wav.scp" in (names := corpus.children())):
        return False
    if {"segments", "utt2spk"} & set(names):
        return True
    return not any(name.rpartition(".")[2].lower() in EXTENSIONS for name in corpus.files())


def _completed(
    entry: Entry,
    sources: SourcesAsked | None,
    channels: tuple[int, ...] | None,
    stretch: tuple[float, float | None],
) -> Entry:
    if not (entry.sources or sources or entry.guide):
        raise InputError("no number of sources is given. Add --sources.")
    if channels and entry.channels and entry.declared:  # Lhotse always lists them, so choose among those.
        if max(channels) >= len(entry.channels):
            raise InputError(f"channel {max(channels)} was asked for, and it has {len(entry.channels)}.")
        channels = tuple(entry.channels[channel] for channel in channels)
    else:
        channels = entry.channels or channels
    start, end = (entry.start, entry.end) if entry.start or entry.end else stretch
    guide = marked_if_cut(entry.guide, start, end) if entry.guide and (start or end) else entry.guide
    return replace(
        entry, sources=entry.sources or sources, channels=channels, start=start, end=end, guide=guide
    )


def _read_folder(folder: Location, out: Location, group_channels: bool, mono_folders: bool) -> list[Entry]:
    passed_over: PassedOver = defaultdict(list)
    entries = read_folder(
        folder, out, group_channels=group_channels, mono_folders=mono_folders, passed_over=passed_over
    )
    for reason, paths in sorted(passed_over.items()):
        more = f" and {len(paths) - _NAMES_SHOWN} more" * (len(paths) > _NAMES_SHOWN)
        if names := ", ".join(sorted(paths)[:_NAMES_SHOWN]):
            logging.getLogger("unbraid").warning("Passed over, as %s: %s%s.", reason, names, more)
    if not entries:
        raise InputError(f"{folder} holds no audio files. Their names end in {', '.join(EXTENSIONS)}.")
    return entries


def _read_manifest(manifest: ManifestFile) -> list[Entry]:
    text = manifest.text()
    name = manifest.file.name.lower().removesuffix(".gz")
    if not text or text.isspace():
        return []
    if name.endswith(".scp") or name.startswith("wav.scp"):
        return read_kaldi(manifest, text)
    records = Records.read(text, manifest.file, PATH_COLUMNS)
    first = list(itertools.islice(records.rows, 1))
    rows = itertools.chain(first, records.rows)
    if first and is_lhotse(first[0][1]):
        return read_lhotse(manifest, rows)
    return read_rows(manifest, replace(records, rows=rows))


def _check_ids(corpus: Location, entries: list[Entry]) -> None:
    origins: dict[str, str] = {}
    for entry in entries:
        top, *below = entry.id.split("/")
        if entry.id in origins:
            problem = f"is also that of {origins[entry.id]}. Give each recording an id of its own"
        elif top in (STATE, *EXPORTS) or any(map(is_written_by_a_run, below)):
            problem = "holds the name of one of unbraid's outputs. Choose another"
        else:
            origins[entry.id] = entry.origin
            continue
        raise InputError(f"{corpus}, {entry.origin}: the id {entry.id!r} {problem}.")
