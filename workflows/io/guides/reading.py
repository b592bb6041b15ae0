"""From a file or folder in any of the formats to a `Guide`."""

import os
from collections.abc import Iterator

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.io.guides.gathering import gather
from unbraid.workflows.io.guides.guide import Guide
from unbraid.workflows.io.guides.kaldi import read_kaldi
from unbraid.workflows.io.guides.lines import are_labels, is_stm, read_labels, read_stm
from unbraid.workflows.io.guides.recording_guide import RecordingGuide
from unbraid.workflows.io.guides.records import is_table, read_records
from unbraid.workflows.io.guides.rttm import is_rttm, read_rttm
from unbraid.workflows.io.guides.textgrid import is_textgrid, read_textgrid
from unbraid.workflows.io.guides.turn import LARGEST, NOBODY, SILENCE, UNNAMED, Listed, parse_name
from unbraid.workflows.io.json_text import looks_like_json
from unbraid.workflows.io.text import read_text

_FORMATS = (
    "RTTM, SegLST, STM, a TextGrid, Lhotse supervisions or cuts, whisperX's JSON, Audacity's labels, a Kaldi "
    "folder with segments and utt2spk, or a table with the columns speaker, start and end"
)
# Of a folder that has several kinds, the first is read.
_KINDS = (".rttm", ".json", ".textgrid", ".stm", ".jsonl", ".tsv", ".csv", ".lab", ".txt")


def read_guide(path: str | os.PathLike[str] | Location) -> Guide:
    """A file, whose content tells its format; a Kaldi data folder; or a folder of files of one kind."""
    location = Location.of(path)
    folder = location if location.is_folder() else location.parent
    if location.name in ("segments", "utt2spk") or (folder == location and (folder / "segments").exists()):
        files = {"": read_kaldi(folder)}
    elif folder == location:
        files = {name: _named_after_it(folder / name) for name in _files_in(folder)}
    else:
        files = {location.name: _file(location)}
    guide = gather(str(location), folder, files)
    if not guide.recordings:
        raise InputError(f"{location} lists no turns. A guide is {_FORMATS}.")
    if UNNAMED in guide.recordings and len(guide.recordings) > 1:
        raise InputError(f"{location}: {guide.recordings[UNNAMED][0]} names no recording, as the others do.")
    if all(turn.speaker == NOBODY for turns in guide.recordings.values() for turn in turns):
        raise InputError(
            f"{location}: the speaker is missing from every turn. whisperX needs --diarize, and Audacity's "
            "labels need the speakers' names."
        )
    return guide


def is_stated_by(file: Location, guide: RecordingGuide) -> bool:
    """Whether `guide` came from this file, from a copy of it, or from a file that it was joined into."""
    try:
        is_blank = not guide.turns and file.exists() and not read_text(file, limit=LARGEST).strip()
        return is_blank or read_guide(file).digest == guide.listed
    except InputError:
        return False


def _files_in(folder: Location) -> list[str]:
    names = [name for name in folder.children() if not name.startswith(".")]
    for kind in _KINDS:
        if found := [name for name in names if name.lower().removesuffix(".gz").endswith(kind)]:
            return found
    raise InputError(
        f"{folder} holds no `segments`, and no {', '.join(_KINDS)} files. A guide is {_FORMATS}."
    )


def _named_after_it(file: Location) -> Iterator[Listed]:
    """A file that names no recording is for the one that it is named after. An empty one finds it silent."""
    name, is_empty = parse_name(file.name.removesuffix(".gz").rpartition(".")[0], "file's name"), True
    for each in _file(file):
        is_empty = False
        yield each._replace(recording=each.recording or name)
    if is_empty:
        yield Listed(name, SILENCE)


def _file(location: Location) -> Iterator[Listed]:
    name, text = str(location), read_text(location, limit=LARGEST)
    suffix = location.name.lower().removesuffix(".gz").rpartition(".")[2]
    if not text.strip():
        return iter(())
    if is_textgrid(text):
        return read_textgrid(name, text)
    if looks_like_json(text) or is_table(text):
        return read_records(name, text)
    if is_rttm(text):
        return read_rttm(name, text)
    if is_stm(text) and not (suffix != "stm" and are_labels(text)):
        return read_stm(name, text)
    if are_labels(text):
        return read_labels(name, text)
    if suffix in ("rttm", "stm"):  # Their readers say what is wrong with which line.
        return (read_rttm if suffix == "rttm" else read_stm)(name, text)
    first = text.lstrip().partition("\n")[0][:80]
    raise InputError(f"{location}: not a guide: it begins with {first!r}. A guide is {_FORMATS}.")
