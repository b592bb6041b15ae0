"""The finished recordings of a run or a corpus, as what comes after separation reads them."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.journal import is_corpus, latest_rows
from unbraid.workflows.io.guides import Turn, is_usable, read_guide
from unbraid.workflows.io.result_file import RESULT, has_tracks, read_result


def finished_folders(run: Location) -> tuple[dict[str, Location], dict[str, str]]:
    """By id: the folder of each finished recording, and why the others have none."""
    if not is_corpus(run):
        if not read_result(run):
            raise InputError(f"{run} is not the output folder of `unbraid corpus` or of a finished run.")
        return {run.resolved().name: run}, {}
    folders, failed = {}, {}
    for row in latest_rows(run):
        if row["status"] == "done":
            folders[row["id"]] = run / row["id"]
        else:
            failed[row["id"]] = "it is not separated" + (f": {row['error']}" if row.get("error") else " yet.")
    if not folders:
        raise InputError(f"{run} holds no separated recording yet. `unbraid status` says why.")
    return folders, failed


@dataclass(frozen=True)
class Finished:
    """One recording's output folder. All times are seconds from the start of the input file."""

    folder: Location
    summary: Mapping[str, Any]
    """What its result.json holds."""

    @classmethod
    def open(cls, folder: Location) -> Self:
        if not (summary := read_result(folder)):
            raise InputError(f"{folder / RESULT} is missing or damaged. Separate it again.")
        return cls(folder, summary)

    @property
    def span(self) -> tuple[float, float]:
        """The part of the input that was separated."""
        given = self.summary["input"]
        first, rate = given.get("start") or 0, given["sample_rate"]
        return first / rate, (first + self.summary["output"].get("samples", given["samples"])) / rate

    @property
    def files(self) -> dict[str, Location]:
        """The audio of each speaker."""
        sources = enumerate(self.summary["sources"], 1)
        return {each.get("speaker", f"source_{n}"): self.folder / each["file"] for n, each in sources}

    @property
    def audio_digest(self) -> str:
        """Changes with the separated audio, and not with the speakers' names."""
        sums = [self.summary.get("checksums", {}).get(each["file"]) for each in self.summary["sources"]]
        return hashlib.sha256(f"{sums} {self.span}".encode()).hexdigest()[:20]

    def turns(self) -> tuple[str | None, tuple[Turn, ...]]:
        """The recording's id and its turns, as speakers.rttm has them now. Without turns it has no id."""
        if "rttm" not in self.summary:
            raise InputError(f"{self.folder} has no turns. Separate with --rttm, or with --method meeting.")
        file = self.folder / self.summary["rttm"]
        if (content := file.read()) is None:
            raise InputError(f"{file} is missing. Separate it again.")
        if not content.strip():
            return None, ()
        guide = read_guide(file)
        if len(guide.recordings) > 1:
            raise InputError(f"{file} lists several recordings: {guide.known}. Leave only its own in it.")
        ((name, turns),) = guide.recordings.items()
        # The RTTM of a meeting or of tracks counts from the start of the file. Others count from --start.
        shift = 0.0 if "turns" in self.summary or has_tracks(self.summary) else self.span[0]
        return name, tuple(
            replace(t, start=t.start + shift, end=t.end + shift) for t in turns if is_usable(t)
        )
