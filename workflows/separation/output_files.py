"""The names of the files that a run writes into a recording's folder, and which of them may go."""

import re
from collections.abc import Collection

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import PARTIAL, Location
from unbraid.workflows.io import turns
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.own_files import RECEIPTS, RECORD, OwnFiles
from unbraid.workflows.io.result_file import RESULT, STORE

SPEAKERS = "speakers.rttm"
VOICEPRINTS = "voiceprints.json"

_FOLDERS = (turns.FOLDER, turns.WAV_FOLDER, "tracks")
_OUTPUT = re.compile(rf"(source_\d+|noise)\.(wav|flac)|speakers\.rttm|turns\.json|({'|'.join(_FOLDERS)})/.+")


def is_corrected(folder: Location) -> bool:
    """Whether the folder has a speakers.rttm that is not, or no longer, what unbraid wrote."""
    return bool(OwnFiles(folder).foreign([SPEAKERS]))


def is_intact_output(own: OwnFiles, name: str, checksum: str) -> bool:
    """Whether an output file is there and as it was written. A corrected list of turns counts too."""
    return own.checksum(name) == checksum or (name in (SPEAKERS, turns.LISTING) and bool(own.foreign([name])))


def is_written_by_a_run(name: str) -> bool:
    """Whether a recording's folder may come to hold something of this name."""
    return name in (
        RESULT,
        STORE,
        RECORD,
        VOICEPRINTS,
        turns.FOLDER,
        turns.WAV_FOLDER,
        *RECEIPTS.values(),
    ) or bool(_OUTPUT.fullmatch(name))


def check_replaceable(own: OwnFiles, recording: Recording, needed: Collection[str]) -> None:
    """Refuse if result.json, or a file of a `needed` name, would replace an input or someone else's file."""
    folder, remedy = own.folder, "Move it, or choose another folder."
    if folder.exists() and not folder.is_folder():
        raise InputError(f"{folder} is a file. Choose a folder for the output.")
    for inner in (folder / name for name in {name.rpartition("/")[0] for name in needed} - {""}):
        if inner.exists() and not inner.is_folder():
            raise InputError(f"{inner} is a file, and the outputs need a folder of that name. {remedy}")
    for name in _inputs_among(folder, recording, needed):
        raise InputError(f"{folder / name} is an input of this run, and would be overwritten. {remedy}")
    if (folder / RESULT).exists() and not _is_a_result(folder / RESULT):
        raise InputError(f"{folder / RESULT} was not written by unbraid, and would be overwritten. {remedy}")
    own.check(needed)


def remove_stale_outputs(own: OwnFiles, recording: Recording, kept: Collection[str]) -> None:
    """Delete what earlier runs wrote and this one did not. An edited turns.json keeps its files."""
    stale = {name for name in own.names() if _OUTPUT.fullmatch(name)} - set(kept)
    if own.foreign(stale & {turns.LISTING}):
        stale = {name for name in stale if name.partition("/")[0] not in (turns.LISTING, turns.FOLDER)}
    own.remove(stale - set(_inputs_among(own.folder, recording, stale)))


def has_partial_files(folder: Location) -> bool:
    """Whether a writer was killed in a recording's folder."""
    return any(map(PARTIAL.fullmatch, folder.children()))


def remove_partial_files(folder: Location) -> None:
    """Delete what killed writers left in a recording's folder. Hold its lock."""
    for each in (folder, *(folder / name for name in set(_FOLDERS).intersection(folder.children()))):
        each.remove_partial_files()


def _inputs_among(folder: Location, recording: Recording, names: Collection[str]) -> list[str]:
    inputs = {file.location.resolved() for file in recording.files}
    return [name for name in names if (folder / name).resolved() in inputs]


def _is_a_result(file: Location) -> bool:
    """result.json is itself a record, and begins by saying whose. One that was cut short counts."""
    try:
        with file.open() as stream:
            head = stream.read(512)
    except OSError:  # A folder or a broken link, unless another run is just replacing it.
        return not file.exists()
    return b'"unbraid_version"' in head or b'{\n  "unbraid_version"'.startswith(head)
