"""The talkers of a finished recording, with their voices, which its folder keeps in voiceprints.json."""

import base64
import contextlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from unbraid.pipeline import InputError, Stage
from unbraid.pipeline.planning import digest
from unbraid.pipeline.storage import Location
from unbraid.stages.diarization import Voice, describe_speech, excerpts
from unbraid.workflows.io.audio.reader import AudioFile
from unbraid.workflows.io.own_files import OwnFiles
from unbraid.workflows.io.result_file import has_tracks
from unbraid.workflows.io.turns.labels import is_a_name
from unbraid.workflows.separation.names.known import loudest_channel
from unbraid.workflows.separation.names.renaming import is_edited, labels_of, speakers_of, turns_by_source
from unbraid.workflows.separation.output_files import VOICEPRINTS

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Talker:
    """One output of one recording."""

    session: str
    """Talkers who share it and have different labels are different people."""
    label: str
    """What the run, the guide or the track called them."""
    is_named: bool
    """Whether the label is a person's name, which stays."""
    voice: Voice | None
    """None for one who says too little."""


def stage_digest(stage: Stage) -> str:
    """Of all that decides its voiceprints. `same` only decides how they are compared."""
    identity = stage.identity()
    identity = identity | {"same": None} if isinstance(identity, dict) else identity
    return digest([type(stage).__name__, stage.version, identity])[:20]


def talkers_of(folder: Location, summary: Mapping[str, Any], stage: Stage) -> list[Talker]:
    """In the order of the sources. Their audio is read only if their voices were not saved."""
    # A guide's label is one person in every recording of its session. A blind run's is not.
    session = f"guided {summary['id']}" if "guide" in summary and "id" in summary else folder.url
    # Files that the user has corrected keep their names, so nobody else may be given those.
    labels = speakers_of(summary) if is_edited(folder) else labels_of(summary)
    return [
        Talker(session, label, label != first or is_a_name(label, of_a_track=has_tracks(summary)), voice)
        for label, first, voice in zip(
            labels, labels_of(summary), voices_of(folder, summary, stage), strict=True
        )
    ]


def voices_of(folder: Location, summary: Mapping[str, Any], stage: Stage) -> list[Voice | None]:
    """Of each source: as saved, or else from its audio, and then saved."""
    audio = [summary["checksums"][source["file"]] for source in summary["sources"]]
    made_from = digest([FORMAT_VERSION, stage_digest(stage), audio])
    with contextlib.suppress(ValueError, KeyError, TypeError):
        saved = json.loads((folder / VOICEPRINTS).read() or b"")
        if saved["made_from"] == made_from and len(saved["sources"]) == len(audio):
            return [each and _decoded(**each) for each in saved["sources"]]
    # Only the turns of a meeting and of tracks count from the start of the file.
    rate, is_shifted = summary["input"]["sample_rate"], "turns" in summary or has_tracks(summary)
    first, voices = (summary["input"].get("start") or 0) * is_shifted, []
    for source, turns in zip(summary["sources"], turns_by_source(folder, summary), strict=True):
        spans = [slice(*(max(round(time * rate) - first, 0) for time in turn)) for turn in turns]
        speech = loudest_channel(AudioFile.probe(folder / source["file"]), excerpts(spans, rate))
        voices.append(describe_speech(stage, [(speech, rate)]))
    content = {"made_from": made_from, "sources": [voice and _encoded(voice) for voice in voices]}
    # Where a file of the user's has that name, it stays, and the voices are described each time.
    with folder.locked(wait=True), contextlib.suppress(InputError):
        OwnFiles(folder).write(VOICEPRINTS, json.dumps(content).encode() + b"\n")
    return voices


def _encoded(voice: Voice) -> dict[str, Any]:
    full, telephone = (
        base64.b64encode(each.astype("<f2").tobytes()).decode() for each in (voice.full, voice.telephone)
    )
    return {
        "seconds": voice.seconds,
        "is_narrowband": voice.is_narrowband,
        "full": full,
        "telephone": telephone,
    }


def _decoded(seconds: float, is_narrowband: bool, full: str, telephone: str) -> Voice:
    one, other = np.array([np.frombuffer(base64.b64decode(each), "<f2") for each in (full, telephone)])
    return Voice(one, other, bool(is_narrowband), float(seconds))
