"""The work on one recording of a corpus, from its entry to its row."""

import contextlib
import errno
import hashlib
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from unbraid.pipeline import InputError, UnbraidError
from unbraid.pipeline.execution import Executor, reuse_freed_memory
from unbraid.pipeline.progress import Listener
from unbraid.pipeline.storage import Location, Store
from unbraid.workflows.corpus.journal import STATE, Row
from unbraid.workflows.corpus.kaldi_audio import write_kaldi_audio
from unbraid.workflows.corpus.request import Request, input_stamp, open_recording
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.audio.scan import scan
from unbraid.workflows.io.manifests.entry import Entry, Pipe
from unbraid.workflows.io.manifests.pipes import run_pipe
from unbraid.workflows.io.own_files import OwnFiles
from unbraid.workflows.io.result_file import STORE, estimates_of, has_tracks, read_result
from unbraid.workflows.io.turns import read_turns
from unbraid.workflows.separation.cluster import compare_versions, installed_versions
from unbraid.workflows.separation.job import Job
from unbraid.workflows.separation.names.renaming import given_names
from unbraid.workflows.separation.output_files import (
    has_partial_files,
    is_corrected,
    is_intact_output,
    remove_partial_files,
)
from unbraid.workflows.separation.output_folder import separate_into


@dataclass(frozen=True)
class Attempt:
    """Repeating one is harmless. `start` runs on a worker, and `continue_in_pieces` on the driver."""

    request: Request
    entry: Entry
    digest: str
    """Of the request for this entry."""
    earlier: Row | None = None
    """Its row, if the journal has it as done."""
    recording: Recording | None = None
    """Set once it has proved too long for one task."""
    inputs: str | None = None
    """Their stamp, from before they were read."""

    @property
    def folder(self) -> Location:
        """Where its results go."""
        return self.request.out / self.entry.id

    @property
    def is_local(self) -> bool:
        """Whether none of its files is at a URL."""
        return self.folder.is_local and all(file.is_local for file in self._files)

    def is_unchanged(self) -> bool:
        """Whether it is done, and none of its inputs and outputs has been written since. Reads no file."""
        if not (self.earlier and self.earlier["stamp"]):
            return False
        stamp = self.request.stamp(self.entry, input_stamp(self.entry), self.earlier["written"]["files"])
        return stamp == self.earlier["stamp"] and not has_partial_files(self.folder)

    def start(self, versions: Mapping[str, str]) -> "Row | Attempt":
        """The row, or for a long recording the attempt to continue with."""
        compare_versions(versions, installed_versions(), "A worker that joined later")
        reuse_freed_memory()
        if self.earlier and self.is_unchanged():
            return self.earlier
        stamped = replace(self, inputs=input_stamp(self.entry))
        return stamped._guarded(stamped._start)

    def continue_in_pieces(self, executor: Executor, progress: Listener) -> "Row | Attempt":
        """The row of a long recording, whose tasks `executor` runs."""

        def work() -> Row:
            assert self.recording
            job = self.request.stored_job(self.entry, self.recording, executor, progress)
            return self._separate(job)

        return self._guarded(work)

    def failure(self, cause: str, seconds: float = 0.0) -> Row:
        """Its row, had it failed."""
        for file, each in zip(self._files, self.entry.inputs, strict=True):
            cause = (
                cause.replace(file.url, f"The output of `{each.command}`")
                if isinstance(each, Pipe)
                else cause
            )
        row = {"id": self.entry.id, "status": "failed", "seconds": round(seconds, 4), "error": cause}
        unknown = dict.fromkeys(("duration", "sources", "quality", "diarization_error", "silent"))
        return row | unknown | {"files": [], "warnings": [], "request": self.digest}

    def _start(self) -> "Row | Attempt":
        for file, each in zip(self._files, self.entry.inputs, strict=True):
            if isinstance(each, Pipe):
                run_pipe(each, file)
        recording = open_recording(self.entry, self._files)
        # With kept stages, running again is what checks those too. It must not cost someone's corrections.
        has_corrections = self.request.recipe.rttm and is_corrected(self.folder)
        may_skip = not self.request.keeps_store or (has_corrections and (self.folder / STORE).exists())
        if may_skip and (summary := self._intact_result(recording)):
            with self.folder.locked(wait=True):
                remove_partial_files(self.folder)
            return self._finish(summary)
        job = self.request.short_job(self.entry, recording)
        return self._separate(job) if job else replace(self, recording=recording)

    def _guarded(self, work: "Callable[[], Row | Attempt]") -> "Row | Attempt":
        """Turns an error into a row, unless it is one that would strike the other recordings too."""
        started = time.perf_counter()
        outcome: Row | Attempt
        try:
            outcome = work()
        except Exception as error:
            if is_not_about_the_recording(error):
                raise
            outcome = self.failure(_cause(error), time.perf_counter() - started)
        if not isinstance(outcome, Attempt):
            self._remove_piped_audio()
        return outcome

    def _separate(self, job: Job) -> Row:
        summary = separate_into(
            self.folder,
            job,
            self.request.output,
            request=self.digest,
            name=self.entry.session or self.entry.id,
        )
        assert summary
        return self._finish(summary)

    def _intact_result(self, recording: Recording) -> dict[str, Any] | None:
        """Its result.json, if that is for this request and these samples, and its files are undamaged."""
        summary, own = read_result(self.folder), OwnFiles(self.folder)
        with contextlib.suppress(KeyError, TypeError, FileNotFoundError):
            if (
                summary
                and summary["request"] == self.digest
                and summary["input"]["sample_rate"] == recording.sample_rate
                and summary["input"]["samples"] == recording.samples
                and all(is_intact_output(own, *listed) for listed in summary["checksums"].items())
                and all(source["file"] in summary["checksums"] for source in summary["sources"])
                and summary["input"]["sha256"] == scan(recording, keep=False).digest
            ):
                return summary
        return None

    def _finish(self, summary: Mapping[str, Any]) -> Row:
        if not self.request.keeps_store and (self.folder / STORE).exists():
            with self.folder.locked(wait=True), contextlib.suppress(InputError):  # Someone else's stays.
                Store(self.folder / STORE).remove()
        if "turns" in summary:  # The exports would do this too, but on the driver.
            write_kaldi_audio(self.folder, read_turns(self.folder) or [])
        given, files = summary["input"], list(summary["checksums"])
        stamp = self.request.stamp(self.entry, self.inputs, files)
        # The folder is no longer locked, so the stamp could be that of another run's files.
        is_own = (read_result(self.folder) or {}).get("checksums") == summary["checksums"]
        is_mono = summary["output"]["reference_channel"] is not None or has_tracks(summary)
        return {
            "id": self.entry.id,
            "status": "done",
            "seconds": summary["seconds"],
            "error": None,
            "duration": given["samples"] / given["sample_rate"],
            "sources": len(summary["sources"]),
            **estimates_of(summary),
            "files": [source["file"] for source in summary["sources"]],
            "warnings": summary["warnings"],
            "request": self.digest,
            "stamp": stamp if is_own else None,
            "written": {
                "files": files,
                "sample_rate": given["sample_rate"],
                "samples": summary["output"].get("samples", given["samples"]),
                "channels": 1 if is_mono else given["channels"],
                **({} if (names := given_names(summary)) == {} else {"names": names}),
            },
        }

    @property
    def _files(self) -> list[Location]:
        """Its inputs. What a command prints is saved where every worker can read it."""
        return [
            self._piped / f"{number}.audio" if isinstance(each, Pipe) else Location(each)
            for number, each in enumerate(self.entry.inputs)
        ]

    @property
    def _piped(self) -> Location:
        name = hashlib.sha256(self.entry.id.encode(errors="surrogateescape")).hexdigest()[:20]
        return self.request.out / STATE / "piped" / name

    def _remove_piped_audio(self) -> None:
        if any(isinstance(each, Pipe) for each in self.entry.inputs):
            for name in self._piped.children():
                (self._piped / name).remove()
            self._piped.remove_empty_folders()


class StoppedError(UnbraidError):
    """The run as a whole cannot go on."""


def is_not_about_the_recording(error: BaseException) -> bool:
    """A full disk, a lost worker or a lost scheduler."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    is_full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
    return is_full or isinstance(error, KilledWorker | CancelledError | StoppedError)


def _cause(error: Exception) -> str:
    if isinstance(error, UnbraidError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: " * bool(error.filename) + f"{error.strerror}."
    return " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", [])])
