"""What a guide says of its turns besides speaker, times and words, kept for a corpus's exported cuts.

They lie beside the plan and not in the results, so that a corrected gender separates nothing again.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.journal import STATE
from unbraid.workflows.io.manifests.entry import Entry
from unbraid.workflows.io.turns.listing import Segment

_FILE = f"{STATE}/labels.json"

Labels = Mapping[str, Mapping[str, Mapping[str, Any]]]
"""`Turn.labels`, by recording and turn."""


def labels_of(entries: Iterable[Entry]) -> Labels:
    """Those of the entries' guides."""
    found = {
        entry.id: {
            turn.id or _unnamed(turn.speaker, turn.start): turn.labels
            for turns in entry.guide.recordings.values()
            for turn in turns
            if turn.labels
        }
        for entry in entries
        if entry.guide
    }
    return {name: own for name, own in found.items() if own}


def write_labels(folder: Location, labels: Labels) -> None:
    """Every shard writes the same."""
    if not labels:
        (folder / _FILE).remove()
    elif (folder / _FILE).read() != (content := json.dumps(labels).encode()):
        (folder / _FILE).write(content)


def read_labels(folder: Location) -> Labels:
    """What `write_labels` wrote. A damaged file is mended by the next run."""
    try:
        return dict(json.loads((folder / _FILE).read() or b"{}"))
    except (ValueError, TypeError):
        return {}


def look_up(labels: Labels, recording: str, segment: Segment) -> Mapping[str, Any]:
    """Those of a turn in a recording's turns.json."""
    own = labels.get(recording, {})
    return own.get(segment["id"]) or own.get(_unnamed(segment["speaker"], segment["start_time"]), {})


def _unnamed(speaker: str, start: float) -> str:
    return f"{speaker} at {start}"
