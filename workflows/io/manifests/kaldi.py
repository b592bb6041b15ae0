"""Kaldi's wav.scp, and the `segments` file beside it."""

import logging
import re
from dataclasses import replace

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.io.manifests.entry import Entry, Pipe, parse_id
from unbraid.workflows.io.manifests.manifest_file import LONGEST_PATH, ManifestFile
from unbraid.workflows.io.selection import parse_seconds
from unbraid.workflows.io.text import numbered_lines

_WORD = re.compile(r"""'[^']+'(?!\S)|"[^"]+"(?!\S)|\S+""")


def read_kaldi(manifest: ManifestFile, text: str) -> list[Entry]:
    """An entry for each segment, or for each recording where there are no segments."""
    recordings: dict[str, Entry] = {}
    for number, line in numbered_lines(text):
        with manifest.line(number) as origin:
            key, *rest = line.split(maxsplit=1)
            if not rest:
                raise InputError(f"expected an id and a path, and found only {key[:60]!r}.")
            if (name := parse_id(key)) in recordings:
                raise InputError(f"the id {name!r} is on {recordings[name].origin} too.")
            recordings[name] = Entry(name, _inputs(manifest, rest[0]), origin)
    segments = ManifestFile(manifest.file.parent / "segments")
    if manifest.file.name.lower().startswith("wav.scp") and segments.file.exists():
        return _segments(segments, recordings)
    return list(recordings.values())


def _inputs(manifest: ManifestFile, text: str) -> tuple[str | Pipe, ...]:
    if text.endswith("|"):
        return (manifest.pipe(text[:-1].strip()),)
    if re.search(r"\.ark:\d+(\[.*\])?$", text[-100:]):
        raise InputError(f"{text[-60:]!r} is an offset into an archive. Extract the audio with wav-copy.")
    words = [word.strip(word[0]) if word[0] in "\"'" else word for word in _WORD.findall(text)]
    if len(words) == 1:
        return (manifest.tool_path(words[0]),)
    # To Kaldi the rest of the line is one path, and to ESPnet a file for each channel.
    if all(re.search(r"\.\w{2,4}$", word) for word in words):
        whole = None if len(text) > LONGEST_PATH else Location(manifest.tool_path(text))
        if not (whole and whole.is_local and whole.exists()):
            return tuple(map(manifest.tool_path, words))
    return (manifest.tool_path(text),)


def _segments(segments: ManifestFile, recordings: dict[str, Entry]) -> list[Entry]:
    entries, has_channels = [], False
    for number, line in numbered_lines(segments.text()):
        with segments.line(number) as origin:
            fields = line.split()
            if len(fields) not in (4, 5):
                raise InputError(f"expected an id, a recording, a start and an end, and found {line[:80]!r}.")
            name, recording, start, end, *channel = fields
            if channel and not re.fullmatch(r"\d{1,4}", channel[0]):
                raise InputError(f"the fifth field is a channel, counted from 0, not {channel[0][:60]!r}.")
            if parse_id(recording) not in recordings:
                raise InputError(f"wav.scp has no recording {recording!r}.")
            entry = replace(
                recordings[parse_id(recording)],
                id=parse_id(name),
                part_of=parse_id(recording),
                origin=f"{origin} of segments",
                start=parse_seconds(start, "start"),
                end=None if re.fullmatch(r"-1([.,]0*)?", end) else parse_seconds(end, "end"),
            )
        entries.append(entry)
        has_channels |= bool(channel)
    if has_channels:
        logging.getLogger("unbraid").warning(
            "%s: ignoring the channel in the fifth field, since separation needs all channels.", segments.file
        )
    return entries
