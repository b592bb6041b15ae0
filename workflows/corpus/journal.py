"""What a corpus folder remembers: the recordings that were asked for, and each one's latest outcome.

Every run writes files of its own and replaces them whole, so shards need no lock and an object store needs
no append. Losing the journal costs time only: a recording's result.json says the same.
"""

import json
import re
import time
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

from unbraid.pipeline import InputError, StoreError
from unbraid.pipeline.storage import Location
from unbraid.workflows.io.result_file import estimates_of

STATE = ".unbraid"
PLAN = "plan.json"
FORMAT_VERSION = 1

Row = dict[str, Any]
"""A line of results.jsonl. In the journal it also has the keys in `PRIVATE`."""
PRIVATE = ("request", "stamp", "finished", "written")

_PAGE = re.compile(r"\d{6,}-[0-9a-f]{12}-\d{6,}\.jsonl")
_ROWS_IN_A_PAGE = 500


class Journal:
    """The writing end, for one run."""

    def __init__(self, folder: Location) -> None:
        self._folder = folder / STATE / "journal"
        # Runs are ordered by counting, since the clocks of a cluster's hosts may disagree.
        generation = 1 + max((int(name.partition("-")[0]) for name in _pages(folder)), default=0)
        self._run = f"{generation:06}-{uuid.uuid4().hex[:12]}"
        self._page = 0
        self._lines: list[bytes] = []
        self._saved = 0

    def add(self, row: Row) -> None:
        """Note an outcome. Others see it after the next `save`."""
        self._lines.append(json.dumps(row | {"finished": round(time.time(), 3)}).encode() + b"\n")

    def save(self) -> None:
        """Write what was added."""
        if len(self._lines) > self._saved:
            (self._folder / f"{self._run}-{self._page:06}.jsonl").write(b"".join(self._lines))
            if len(self._lines) >= _ROWS_IN_A_PAGE:
                self._page, self._lines = self._page + 1, []
            self._saved = len(self._lines)

    def close(self) -> None:
        """Save, and leave a mark that `ended_runs` lists."""
        self.save()
        if self._page or self._saved:
            (self._folder / f"{self._run}.ended").write(b"")


def is_corpus(folder: Location) -> bool:
    """Whether a corpus run has begun in this folder."""
    return (folder / STATE / PLAN).exists()


def write_plan(folder: Location, requests: Mapping[str, str]) -> None:
    """Record the ids of all shards, in order, each with a digest of what is asked for it."""
    content = json.dumps({"format_version": FORMAT_VERSION, "requests": requests}).encode()
    if (folder / STATE / PLAN).read() != content:
        (folder / STATE / PLAN).write(content)


def read_plan(folder: Location) -> dict[str, str]:
    """What `write_plan` recorded last."""
    content = (folder / STATE / PLAN).read()
    if content is None:
        raise InputError(f"{folder} is not the output folder of `unbraid corpus`, or its run has not begun.")
    try:
        plan = json.loads(content)
        if plan["format_version"] <= FORMAT_VERSION:
            return dict(plan["requests"])
    except (ValueError, KeyError, TypeError) as error:
        raise StoreError(f"{folder / STATE / PLAN} is damaged. Run the corpus command again.") from error
    raise InputError(f"{folder} was written by a newer unbraid. Upgrade, or choose another folder.")


def latest_lines(folder: Location, requests: Mapping[str, str]) -> dict[str, bytes]:
    """Each recording's last row, if it answers its request. Left as JSON, which takes far less memory."""
    lines: dict[str, bytes] = {}
    for name in _pages(folder):
        for line in ((folder / STATE / "journal" / name).read() or b"").splitlines():
            try:
                row = json.loads(line)
                if row["request"] == requests.get(row["id"]) and row["status"] in ("done", "failed"):
                    lines[row["id"]] = line
                else:
                    lines.pop(row["id"], None)
            except (ValueError, KeyError, TypeError):
                continue  # A damaged row is a missing one.
    return lines


def latest_rows(folder: Location) -> Iterator[Row]:
    """A row for every recording of the plan, in order; one with no outcome yet is "pending"."""
    requests = read_plan(folder)
    lines = latest_lines(folder, requests)
    for name in requests:
        yield _upgraded(json.loads(lines.pop(name))) if name in lines else {"id": name, "status": "pending"}


def _upgraded(row: Row) -> Row:
    """A row that a release wrote, with today's estimates."""
    if "silent" in row:
        return row
    if row["status"] != "done":
        return row | {"diarization_error": None, "silent": None}
    is_meeting = "turns.json" in row.get("written", {}).get("files", ())
    return row | estimates_of(row | {"turns": {}} if is_meeting else row)


def public(row: Row) -> Row:
    """A row as results.jsonl has it."""
    return {key: value for key, value in row.items() if key not in PRIVATE}


def ended_runs(folder: Location) -> list[str]:
    """A name for each run that wrote rows and came to its end."""
    return [name for name in (folder / STATE / "journal").children() if name.endswith(".ended")]


def _pages(folder: Location) -> list[str]:
    return list(filter(_PAGE.fullmatch, (folder / STATE / "journal").children()))
