"""Gives the speakers of a finished recording other names, in all of its files.

It may be killed at any moment. First result.json takes a copy of the lists of turns, as `renaming`, and drops
the checksums of the files that will change. So the folder still counts as finished, and the rest can be done
any number of times: the turns are cut anew from the talkers' audio, which never changes.
"""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.io import turns
from unbraid.workflows.io.guides import RecordingGuide, Turn
from unbraid.workflows.io.guides.recording_guide import in_time
from unbraid.workflows.io.guides.rttm import read_rttm, renamed_rttm
from unbraid.workflows.io.own_files import OwnFiles
from unbraid.workflows.io.result_file import RESULT, has_tracks, read_result, write_result
from unbraid.workflows.io.turns.listing import FIELDS
from unbraid.workflows.separation.output_files import SPEAKERS, remove_partial_files

Summary = dict[str, Any]
"""What result.json holds."""

_UNDER_WAY = "renaming"


def speakers_of(summary: Mapping[str, Any]) -> list[str]:
    """What each source is called now."""
    return [source.get("speaker", f"source_{n}") for n, source in enumerate(summary["sources"], 1)]


def labels_of(summary: Mapping[str, Any]) -> list[str]:
    """What each source was called before it was named by its voice."""
    return [
        source.get("label", now) for source, now in zip(summary["sources"], speakers_of(summary), strict=True)
    ]


def given_names(summary: Mapping[str, Any]) -> dict[str, str] | None:
    """By label, the names that were given. None if that was interrupted."""
    pairs = zip(labels_of(summary), speakers_of(summary), strict=True)
    return None if _UNDER_WAY in summary else {label: name for label, name in pairs if label != name}


def is_edited(folder: Location) -> bool:
    """Whether the user has corrected its lists of turns."""
    return bool(OwnFiles(folder).foreign([SPEAKERS, turns.LISTING]))


def turns_by_source(folder: Location, summary: Mapping[str, Any]) -> list[list[tuple[float, float]]]:
    """The start and end of each source's turns, as its speakers.rttm counts time."""
    lists = summary.get(_UNDER_WAY) or _to_be_renamed(folder, summary)
    listed = [Turn(each["speaker"], each["start_time"], each["end_time"]) for each in lists["segments"] or ()]
    with contextlib.suppress(InputError):  # An edit has spoiled it.
        listed = listed or [each.turn for each in read_rttm(SPEAKERS, lists["rttm"]) if each.turn]
    return [[(t.start, t.end) for t in listed if t.speaker == name] for name in speakers_of(summary)]


def rename(folder: Location, names: Mapping[str, str]) -> tuple[Summary, list[str]]:
    """Call each speaker what `names` has for their label, or else by that label.

    Returns what result.json then holds, and warnings. If a file of the user's is in the way, nothing changes.
    """
    with folder.locked(wait=True):
        if not (summary := read_result(folder)):
            raise InputError(f"{folder / RESULT} is missing or damaged. Run the same command again.")
        wanted = [names.get(label, label) for label in labels_of(summary)]
        if wanted == speakers_of(summary) and _UNDER_WAY not in summary:
            return summary, []
        own = OwnFiles(folder)
        remove_partial_files(folder)
        before = summary.get(_UNDER_WAY) or _to_be_renamed(folder, summary)
        renamed = dict(zip(speakers_of(summary), wanted, strict=True))
        outdated = [name for name in own.names() if _names_a_speaker(name)]
        guide, fields = _turns(summary, before["segments"], renamed) if not is_edited(folder) else (None, {})
        needed = turns.paths_of(guide) if guide else []
        for name in own.foreign([SPEAKERS, *outdated, *needed]):
            remedy = " To keep your corrections, give it from there as --guide." * (name == SPEAKERS)
            return summary, [
                f"{folder / name} is not what unbraid wrote, so this recording's speakers were not renamed. "
                f"Move it out of the folder, and run again.{remedy}"
            ]

        unchanged = {name: crc for name, crc in summary["checksums"].items() if not _names_a_speaker(name)}
        write_result(folder, summary | {"checksums": unchanged, _UNDER_WAY: before})
        written = {SPEAKERS: own.write(SPEAKERS, renamed_rttm(before["rttm"], renamed).encode())}
        if guide:
            written |= _cut_turns(own, summary, guide, fields)
        own.remove(set(outdated) - set(written))
        summary = {key: value for key, value in summary.items() if key != _UNDER_WAY}
        summary |= {"sources": _sources(summary, wanted), "checksums": unchanged | written}
        write_result(folder, summary)
        return summary, []


def _names_a_speaker(file: str) -> bool:
    return file.partition("/")[0] in (SPEAKERS, turns.LISTING, turns.FOLDER, turns.WAV_FOLDER)


def _to_be_renamed(folder: Location, summary: Mapping[str, Any]) -> dict[str, Any]:
    """The content of speakers.rttm and of turns.json."""
    rttm, segments = (folder / SPEAKERS).read(), turns.read_turns(folder) if "turns" in summary else []
    if (rttm is None or segments is None) and not is_edited(folder):
        raise InputError(f"{folder} has lost its list of turns. Run the same command again.")
    return {"rttm": (rttm or b"").decode(errors="replace"), "segments": segments}


def _turns(
    summary: Summary, segments: Sequence[Mapping[str, Any]], renamed: Mapping[str, str]
) -> tuple[RecordingGuide | None, dict[Turn, dict[str, Any]]]:
    """A meeting's turns under their new names, and the other fields that turns.json has of each."""
    if "turns" not in summary:
        return None, {}
    listed = []
    for each in (*segments, *summary["turns"]["failed"]):
        is_made_up = each["id"] == PurePosixPath(each.get("audio_path", "")).stem  # It holds the old name.
        said = (
            each["start_time"],
            each["end_time"],
            None if is_made_up else each["id"],
            each.get("words") or None,
        )
        listed.append(
            (Turn(renamed[each["speaker"]], *said), {k: v for k, v in each.items() if k not in FIELDS})
        )
    session = segments[0]["session_id"] if segments else summary.get("id", "")
    start = (summary["input"].get("start") or 0) / summary["input"]["sample_rate"]
    in_order = tuple(sorted((turn for turn, _ in listed), key=in_time))
    return RecordingGuide(session, tuple(renamed.values()), in_order, start), dict(listed)


def _cut_turns(
    own: OwnFiles, summary: Summary, guide: RecordingGuide, fields: Mapping[Turn, Mapping[str, Any]]
) -> dict[str, str]:
    """Updates `summary`, and returns the checksums."""
    tracks = [own.folder / source["file"] for source in summary["sources"]]
    bits = 16 if summary["output"]["format"].endswith("16") else 24
    written = turns.write_turns(
        own, guide, tracks, summary["input"]["sample_rate"], bits=bits, fields=[fields]
    )
    summary["turns"] |= written.summary
    return written.checksums


def _sources(summary: Summary, names: Sequence[str]) -> list[dict[str, Any]]:
    """One who gets their label back is listed as if they had never had a name."""
    had_none = "turns" not in summary and not has_tracks(summary)
    sources = []
    for source, label, name in zip(summary["sources"], labels_of(summary), names, strict=True):
        dropped = () if name != label else ("label", "speaker") if had_none else ("label",)
        sources.append(
            {k: v for k, v in (source | {"speaker": name, "label": label}).items() if k not in dropped}
        )
    return sources
