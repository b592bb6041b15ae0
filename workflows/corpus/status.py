"""The state of a corpus folder, at any moment of a run and across all its shards."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field

from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.journal import Row, latest_rows, public


@dataclass(frozen=True, repr=False)
class CorpusStatus:
    """The recordings of a corpus, in the manifest's order.

    A row is a line of results.jsonl: `id`, `status`, `seconds` (spent on it), `error` (the cause, or None),
    `duration` (of the audio, in seconds), `sources` (how many), the estimates `quality` (SDR in dB) and
    `diarization_error` (0 to 1), whether all outputs are `silent`, `files` (within `DIR/<id>/`) and
    `warnings`. An estimate that the method lacks, and what is unknown for a failure, is None or empty.
    """

    done: list[Row] = field(default_factory=list)
    failed: list[Row] = field(default_factory=list)
    pending: list[str] = field(default_factory=list)
    """The ids that have no outcome yet under the latest command, those in progress included."""
    updated: float | None = None
    """When the last outcome came in, as `time.time()`."""

    def __repr__(self) -> str:
        return f"CorpusStatus({len(self.done)} done, {len(self.failed)} failed, {len(self.pending)} pending)"


def corpus_status(folder: str | os.PathLike[str] | Location) -> CorpusStatus:
    """What is done, failed and pending in the output folder of a corpus. It reads no audio."""
    return status_of(latest_rows(Location.of(folder)))


def status_of(rows: Iterable[Row]) -> CorpusStatus:
    """The journal's rows, sorted by their status."""
    done: list[Row] = []
    failed: list[Row] = []
    pending, updated = [], 0.0
    for row in rows:
        if row["status"] == "pending":
            pending.append(row["id"])
        else:
            (done if row["status"] == "done" else failed).append(public(row))
            updated = max(updated, row.get("finished", 0.0))
    return CorpusStatus(done, failed, pending, updated or None)
