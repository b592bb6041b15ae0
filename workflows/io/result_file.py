"""The names in a separated recording's folder, and its result.json."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

from unbraid.pipeline.storage import Location

STORE = "stages.zarr"
RESULT = "result.json"


def fingerprints_digest(plan: Iterable[Mapping[str, Any]]) -> str:
    """The `fingerprints` of result.json, which ties it to the plan of a store."""
    return hashlib.sha256(" ".join(f"{e['name']} {e['fingerprint']}" for e in plan).encode()).hexdigest()


def read_result(folder: Location) -> dict[str, Any] | None:
    """The content of result.json, or None if it is missing, damaged or not unbraid's."""
    try:
        summary = json.loads((folder / RESULT).read() or b"")
    except ValueError:
        return None
    return summary if isinstance(summary, dict) and "unbraid_version" in summary else None


def write_result(folder: Location, summary: Mapping[str, Any]) -> None:
    """Replace result.json."""
    with (folder / RESULT).writing(durable=True) as stream:
        stream.write(json.dumps(summary, indent=2).encode() + b"\n")


def estimates_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The `quality`, the `diarization_error` and whether it is `silent`, also of the releases' results.

    Those gave every result but a silent one a quality. A meeting's meant nothing: it was fitted on clips.
    """
    quality = summary.get("quality")
    return {
        "quality": None if "turns" in summary else quality,
        "diarization_error": summary.get("diarization_error"),
        "silent": summary.get("silent", "quality" in summary and quality is None),
    }


def has_tracks(summary: Mapping[str, Any]) -> bool:
    """Whether the outputs that result.json lists are each one microphone's own talker."""
    return any("own_channel" in source for source in summary["sources"])
