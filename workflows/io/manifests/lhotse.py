"""Lhotse's manifests of recordings and of cuts."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from unbraid.pipeline import InputError
from unbraid.workflows.io.manifests.entry import Entry, Pipe, parse_id
from unbraid.workflows.io.manifests.manifest_file import ManifestFile
from unbraid.workflows.io.manifests.tables import PATH_COLUMNS
from unbraid.workflows.io.selection import parse_seconds

_WHOLE = 0.001  # Seconds by which a cut of a whole recording may differ from it.


def is_lhotse(row: Mapping[str, Any]) -> bool:
    """Whether a row is from any of Lhotse's manifests. In unbraid's own, `sources` is a count."""
    return not row.keys() & PATH_COLUMNS and (
        isinstance(row.get("sources"), list)
        or bool(row.keys() & {"recording", "recording_id", "supervisions", "tracks"})
    )


def is_cut(row: Mapping[str, Any]) -> bool:
    """Whether a row of Lhotse's is a cut."""
    return bool(row.keys() & {"recording", "supervisions", "tracks"})


def read_lhotse(manifest: ManifestFile, rows: Iterable[tuple[int, Mapping[str, Any]]]) -> list[Entry]:
    """An entry for each recording or cut."""
    entries = []
    for number, row in rows:
        with manifest.line(number) as origin:
            manifest.has_turns |= bool(row.get("supervisions"))
            entries.append((_cut if is_cut(row) else _entry)(manifest, row, origin))
    return entries


def _cut(manifest: ManifestFile, row: Mapping[str, Any], origin: str) -> Entry:
    recording = row.get("recording")
    if not isinstance(recording, dict):
        raise InputError(
            "the cut has no recording of its own: it is mixed, padded or features only. Save its audio with "
            "CutSet.save_audios."
        )
    # One channel cannot be separated, so a MonoCut stands for all those of its recording.
    if isinstance(channels := row.get("channel"), list) and len(channels) > 1:
        recording = recording | {"channel_ids": channels}
    entry = _entry(manifest, recording | {"id": row.get("id")}, origin)
    with contextlib.suppress(InputError):  # Only the cut's own id has to name a folder.
        entry = replace(entry, part_of=parse_id(recording.get("id")))
    start, duration = (parse_seconds(row.get(key), key) for key in ("start", "duration"))
    if not start and abs(duration - (_number(recording, "duration") or -1)) < _WHOLE:
        return entry
    return replace(entry, start=start, end=round(start + duration, 9))


def _entry(manifest: ManifestFile, row: Mapping[str, Any], origin: str) -> Entry:
    sources = row.get("sources")
    if not (isinstance(sources, list) and sources and all(isinstance(source, dict) for source in sources)):
        raise InputError("not a Lhotse recording or cut with its sources. Supervisions go to --guide.")
    if transforms := row.get("transforms"):
        listed = transforms if isinstance(transforms, list) else [transforms]
        names = ", ".join(str(each.get("name") if isinstance(each, dict) else each) for each in listed)
        raise InputError(
            f"the recording has transforms ({names[:200]}), which unbraid does not apply. Save the "
            "transformed audio to files, or remove them."
        )
    labels = [_channel_list(source.get("channels"), "a source's channels") for source in sources]
    every = [label for own in labels for label in own]
    wanted = every if row.get("channel_ids") is None else _channel_list(row["channel_ids"], "channel_ids")
    if len(set(every)) < len(every) or not set(wanted) <= set(every):
        raise InputError(f"the sources, with channels {every}, do not hold each of {wanted} once.")
    used = [(source, own) for source, own in zip(sources, labels, strict=True) if set(own) & set(wanted)]
    stacked = [label for _, own in used for label in own]
    return Entry(
        parse_id(row.get("id")),
        tuple(_input(manifest, source) for source, _ in used),
        origin,
        channels=tuple(index for index, label in enumerate(stacked) if label in wanted),
        declared=tuple(len(own) for _, own in used),
        declared_rate=_number(row, "sampling_rate"),
        # The length may be that of a file which is not in use.
        declared_samples=_number(row, "num_samples") if len(used) == len(sources) else None,
    )


def _number(row: Mapping[str, Any], key: str) -> float | None:
    value: float | None = row.get(key)
    if value is not None and type(value) not in (int, float):
        raise InputError(f"{key} must be a number, not {value!r:.60}.")
    return value


def _channel_list(value: Any, what: str) -> list[int]:
    if not (isinstance(value, list) and value and all(type(label) is int for label in value)):
        raise InputError(f"{what} must be a list of whole numbers, not {value!r:.60}.")
    return value


def _input(manifest: ManifestFile, source: Mapping[str, Any]) -> str | Pipe:
    kind, text = source.get("type"), source.get("source")
    if kind not in ("file", "url", "command"):
        raise InputError(f"sources of type {kind!r:.60} are not read; file, url and command are.")
    if not isinstance(text, str):
        raise InputError(f"a source of type {kind} needs its `source` as text.")
    return manifest.pipe(text.strip()) if kind == "command" else manifest.tool_path(text.strip())
