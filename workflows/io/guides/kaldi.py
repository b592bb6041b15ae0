"""The turns of a Kaldi data folder: `segments`, `utt2spk` and perhaps `text`."""

import math
from collections.abc import Iterator

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.io.guides.rttm import from_field
from unbraid.workflows.io.guides.turn import LARGEST, Listed, make_turn, parse_name, parse_time
from unbraid.workflows.io.text import at_line, numbered_lines, read_text


def read_kaldi(folder: Location) -> Iterator[Listed]:
    """An end of -1 is the recording's. A wav.scp only says which files the recordings are."""
    if not (folder / "utt2spk").exists():
        raise InputError(f"{folder} has `segments` but no `utt2spk`, which says whose each turn is.")
    speakers = _by_key(folder / "utt2spk")
    texts, files, languages, genders = (
        _by_key(folder / name) if (folder / name).exists() else {}
        for name in ("text", "wav.scp", "utt2lang", "spk2gender")
    )
    for recording, path in files.items():
        yield Listed(
            parse_name(from_field(recording), "recording"), None, () if path[-1:] in "|" else (path,)
        )
    segments = folder / "segments"
    for number, key, rest in _lines(segments):
        with at_line(segments, number):
            if len(fields := rest.split()) not in (3, 4):  # A last field is a channel.
                found = f"{key} {rest}"[:80]
                raise InputError(f"expected an id, a recording, a start and an end, and found {found!r}.")
            start, end = parse_time(fields[1], "start"), parse_time(fields[2], "end")
            if key not in speakers:
                raise InputError(f"utt2spk has no speaker for {key[:80]!r}.")
            end = math.inf if end == -1 else end
            labels = {"language": languages.get(key), "gender": genders.get(speakers[key])}
            who, origin = from_field(speakers[key]), f"line {number}"
            turn = make_turn(who, start, end, origin, key, texts.get(key), labels)
            yield Listed(parse_name(from_field(fields[0]), "recording"), turn)


def has_speakers(folder: Location) -> bool:
    """Whether it has turns. Before diarization, utt2spk gives each segment to itself or to its recording."""
    if not ((folder / "segments").exists() and (folder / "utt2spk").exists()):
        return False
    speakers = _by_key(folder / "utt2spk")
    return any(
        speakers.get(key) not in (key, *rest.split()[:1]) for _, key, rest in _lines(folder / "segments")
    )


def _by_key(file: Location) -> dict[str, str]:
    values: dict[str, str] = {}
    for number, key, value in _lines(file):
        if values.setdefault(key, value) != value:
            raise InputError(f"{file}, line {number}: {key[:80]!r} is listed twice, and differently.")
    return values


def _lines(file: Location) -> Iterator[tuple[int, str, str]]:
    for number, line in numbered_lines(read_text(file, limit=LARGEST)):
        key, *rest = line.split(maxsplit=1)
        yield number, key, "".join(rest)
