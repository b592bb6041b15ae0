"""A corpus run: what is left to do, the cluster that does it, and the bookkeeping."""

import contextlib
import functools
import itertools
import json
import logging
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal

from unbraid.pipeline import InputError, Pipeline, StoreError
from unbraid.pipeline.execution import machine_memory, make_executor
from unbraid.pipeline.planning import BASE_MEMORY
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.attempt import Attempt
from unbraid.workflows.corpus.dispatch import Dispatcher
from unbraid.workflows.corpus.exports import check_replaceable, export_folders, write_exports
from unbraid.workflows.corpus.journal import STATE, Journal, Row, latest_lines, latest_rows, write_plan
from unbraid.workflows.corpus.manifests import read_corpus
from unbraid.workflows.corpus.names import CorpusNames
from unbraid.workflows.corpus.request import Request
from unbraid.workflows.corpus.status import CorpusStatus, status_of
from unbraid.workflows.corpus.turn_labels import Labels, labels_of, write_labels
from unbraid.workflows.io.manifests.entry import Entry
from unbraid.workflows.io.sources import SourcesAsked, parse_sources
from unbraid.workflows.methods.recipe import Recipe
from unbraid.workflows.separation.cluster import (
    check_workers,
    connect,
    default_workers,
    local_cluster,
    memory_of_a_task,
)
from unbraid.workflows.separation.names.choosing import Naming

if TYPE_CHECKING:
    from distributed import Client

_LOG = logging.getLogger("unbraid")
_SECONDS_BETWEEN_SAVES = 1.0
_INPUTS_CHECKED = 8


def separate_corpus(
    corpus: str | os.PathLike[str],
    sources: SourcesAsked | None = None,
    *,
    out: str | os.PathLike[str],
    method: str | Pipeline | None = None,
    workflow: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    spacing: float | None = None,
    microphones: Any = None,
    noise: bool = False,
    rttm: bool = False,
    dereverb: bool = False,
    sync: bool = False,
    guide: str | os.PathLike[str] | None = None,
    voices: str | os.PathLike[str] | None = None,
    link_speakers: bool = False,
    channels: str | Sequence[int] | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    group_channels: bool = False,
    allow_commands: bool = False,
    format: str | None = None,
    reference_channel: int | None = None,
    keep: Literal["all", "models"] | None = None,
    keep_stages: bool = False,
    shard: tuple[int, int] | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
    memory_limit: int | None = None,
) -> CorpusStatus:
    """Separate every recording of a folder or manifest into `out/<id>/`. Call it again to resume.

    corpus: a folder; a CSV, TSV or JSON manifest; a wav.scp; or Lhotse recordings or cuts. Or its URL.
    sources: how many there are in each recording for which the manifest does not say.
    method, workflow, settings, spacing, microphones, dereverb, sync: see `separate`.
    guide: who speaks when in all the recordings, for the meeting method. By default, the cuts' supervisions.
    voices: see `separate`. Like `link_speakers`, it implies `rttm`, and separates no finished meeting again.
    link_speakers: give each person one name, person_1 ..., in all recordings. The last shard to end does it.
    channels, start, end: the part to use of each recording for which the manifest does not say.
    noise, rttm: also write each recording's noise.wav, and its speakers.rttm.
    group_channels: in a folder, take files such as a.CH1.wav and a.CH2.wav as one recording.
    allow_commands: run the shell commands that a Kaldi or Lhotse manifest holds.
    format: "wav" (float; the default, but tracks keep their depth), "wav24", "wav16", "flac" or "flac16".
    reference_channel: write each source at this microphone only, counted from 0.
    keep: leave each recording's stages.zarr, with "all" stages or only the "models". By default it goes.
    keep_stages: the same as `keep="all"`.
    shard: (I, N) does the I-th of N parts. I may run from 0 or from 1.
    workers: processes to start on this machine; by default one for each core that has memory.
    client: a Dask cluster to use instead. Its workers must see the audio and `out` under the same names.
    memory_limit: bytes for each worker.

    Returns the state of the corpus, or of the shard. A recording that fails raises nothing: it is in
    `failed`, with its cause. Raises `InputError`, before any work, for an unusable manifest or cluster.
    """
    rttm = rttm or link_speakers or voices is not None
    recipe = Recipe.of(**Recipe.options_among(locals()), guided=guide is not None)
    request = Request.of(out, recipe, format, keep, keep_stages, memory_limit)
    reading = {"group_channels": group_channels, "allow_commands": allow_commands}
    naming = Naming.of(recipe, voices, link_speakers)
    run = CorpusRun.of(
        corpus,
        sources,
        request,
        shard,
        naming,
        guide=guide,
        channels=channels,
        start=start,
        end=end,
        **reading,
    )
    make_executor(workers, client)  # It checks them.
    return run.execute(workers or default_workers(memory_limit), client)


@dataclass(frozen=True)
class CorpusRun:
    """A run that has passed every check that needs no audio."""

    request: Request
    entries: list[Entry]
    """Of this shard."""
    digests: dict[str, str]
    """Of all shards; see `Request.digests`."""
    shard: tuple[int, int]
    labels: Labels
    """Of all shards' turns."""
    naming: Naming | None = None
    everyone: Sequence[Entry] = ()
    """The entries of all shards, where their speakers are to be linked."""

    @classmethod
    def of(
        cls,
        corpus: str | os.PathLike[str],
        sources: SourcesAsked | None,
        request: Request,
        shard: tuple[int, int] | None,
        naming: Naming | None = None,
        **reading: Any,
    ) -> "CorpusRun":
        """Read the manifest; `reading` is for `read_corpus`."""
        index, count = shard or (0, 1)
        if not (count >= 1 and 0 <= index <= count):
            raise InputError(f"There is no shard {index}/{count}: I runs from 1 to N, or from 0 to N - 1.")
        sources = None if sources is None else parse_sources(sources)
        recipe = request.recipe
        if recipe.needs_guide or not recipe.limits.needs_sources:
            sources = sources or 1  # No entry will need it.
        reading |= {"takes_turns": recipe.is_meeting, "needs_turns": recipe.needs_guide}
        reading |= {"mono_folders": recipe.gives_tracks}
        entries = read_corpus(Location.of(corpus), request.out, sources, **reading)
        if not any(entry.guide for entry in entries):
            recipe.check_unguided()
        check_replaceable(request.out, turns=recipe.is_meeting)
        first = (index - 1) % count
        for warning in naming.known.warnings if naming else ():
            _LOG.warning("%s", warning)
        own, everyone = entries[first::count], entries if naming and naming.links else ()
        return cls(
            request, own, request.digests(entries), (first + 1, count), labels_of(entries), naming, everyone
        )

    def save_plan(self) -> None:
        """Record in the output folder what is asked for."""
        self.request.save_defaults(self.entries)
        write_labels(self.request.out, self.labels)
        write_plan(self.request.out, self.digests)

    def attempts(self, request: Request | None = None) -> Iterator[Attempt]:
        """One for each entry, with what the journal has on it."""
        lines = latest_lines(self.request.out, {entry.id: self.digests[entry.id] for entry in self.entries})
        for entry in self.entries:
            row = json.loads(lines.pop(entry.id, b"{}"))
            earlier = row if row.get("status") == "done" else None
            yield Attempt(request or self.request, entry, self.digests[entry.id], earlier)

    def execute(self, workers: int, cluster: "Client | str | None") -> CorpusStatus:
        """Do what is left: on `cluster` (a client, an address or a scheduler file), or on new `workers`."""
        out, limit = self.request.out, self.request.memory_limit
        if limit is not None and limit <= BASE_MEMORY:
            raise InputError(
                f"A worker needs {BASE_MEMORY / 1e9:.2f} GB before it reads any audio, and the limit is "
                f"{limit / 1e9:.2f} GB. --dry-run gives the figure for this corpus."
            )
        with contextlib.ExitStack() as stack:
            client = stack.enter_context(connect(cluster)) if isinstance(cluster, str) else cluster
            if client:
                check_workers(client, self._some_inputs(), out / STATE)
            limit = limit or (memory_of_a_task(client) if client else machine_memory() // workers)
            self._lock(stack)
            self.save_plan()
            # With nothing to do, no worker is started.
            workforce = functools.cache(lambda: client or stack.enter_context(local_cluster(workers)))

            def do_chores(chores: Sequence[Attempt]) -> None:
                if chores:
                    with _Books(out, len(chores), self.shard) as books:
                        books.do(iter(chores), workforce)

            with _Books(out, len(self.entries), self.shard) as books:
                books.retry({entry.id: self.digests[entry.id] for entry in self.entries})
                books.do(books.left_of(self.attempts(replace(self.request, memory_limit=limit))), workforce)
            names = CorpusNames(self.request, self.naming, self.digests, self.shard, do_chores)
            names.update(self.entries, self.everyone)
        own = {entry.id for entry in self.entries}
        return status_of(row for row in latest_rows(out) if row["id"] in own)

    def _lock(self, stack: contextlib.ExitStack) -> None:
        out = self.request.out
        try:
            stack.enter_context((out / STATE / "locks" / "{}-of-{}".format(*self.shard)).locked())
        except StoreError:
            raise StoreError(f"{out} is in use by another run. Wait for it to end, or stop it.") from None

    def _some_inputs(self) -> list[Location]:
        spread = self.entries[:: len(self.entries) // _INPUTS_CHECKED + 1]
        return [Location(entry.inputs[0]) for entry in spread if isinstance(entry.inputs[0], str)]


class _Books:
    """Keeps the journal, the exports and the log up to date as rows come in."""

    def __init__(self, out: Location, total: int, shard: tuple[int, int]) -> None:
        self._out, self._total, self._shard, self._is_alone = out, total, shard, shard[1] == 1
        self._journal = Journal(out)
        self._counts = {"done": 0, "failed": 0, "skipped": 0}
        self._started = time.monotonic()
        self._due = dict.fromkeys(("save", "export"), 0.0) | {"log": self._started + 10}
        if self._is_alone:  # Among shards, a partial file may be one that is being written.
            for folder in (out / STATE, out / STATE / "journal", *export_folders(out)):
                folder.remove_partial_files()

    def __enter__(self) -> "_Books":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        with contextlib.suppress(*[OSError] * bool(error)):  # The error may be that the disk is full.
            self.close()

    def do(self, attempts: Iterator[Attempt], workforce: "Callable[[], Client]") -> None:
        """Run them, and take their rows."""
        if first := next(attempts, None):
            with contextlib.closing(Dispatcher(workforce()).run(itertools.chain([first], attempts))) as rows:
                for row in rows:
                    self.add(row)

    def retry(self, requests: Mapping[str, str]) -> None:
        """From now on, those of these recordings that had failed are pending."""
        for name, line in latest_lines(self._out, requests).items():
            if json.loads(line)["status"] == "failed":
                self._journal.add({"id": name, "status": "pending", "request": requests[name]})
        self._journal.save()

    def left_of(self, attempts: Iterator[Attempt]) -> Iterator[Attempt]:
        """Those that are not known to be done. At a URL, where looking is slow, the workers look."""
        for attempt in attempts:
            if attempt.is_local and attempt.is_unchanged():
                self._counts["skipped"] += 1
                continue
            if attempt.is_local and attempt.earlier:
                self._journal.add({"id": attempt.entry.id, "status": "pending", "request": attempt.digest})
            yield attempt

    def add(self, row: Row | None) -> None:
        """Take a row, or only the passing of time."""
        if row and "finished" in row:  # It came from the journal.
            self._counts["skipped"] += 1
        elif row:
            self._journal.add(row)
            self._counts[row["status"]] += 1
            if row["error"]:
                _LOG.error("Failed: %s: %s", row["id"], row["error"])
        elapsed = time.monotonic() - self._started
        self._now_and_then("save", self._journal.save, _SECONDS_BETWEEN_SAVES)
        self._now_and_then("log", self._log, min(max(elapsed / 10, 10), 600))
        if self._is_alone:  # A thousand shards would each read every journal.
            self._now_and_then("export", lambda: write_exports(self._out), 10)

    def close(self) -> None:
        """Write everything."""
        self._journal.close()
        write_exports(self._out, self._shard)
        if self._counts["skipped"]:
            _LOG.info("Skipped %d that were done already.", self._counts["skipped"])

    def _now_and_then(self, name: str, chore: Callable[[], None], seconds: float) -> None:
        if (started := time.monotonic()) >= self._due[name]:
            chore()
            # However large the corpus, a chore takes no more than 2% of the driver's time.
            self._due[name] = started + max(seconds, 50 * (time.monotonic() - started))

    def _log(self) -> None:
        done, failed, skipped = self._counts.values()
        left = self._total - done - failed - skipped
        line = f"{done + skipped} done, {failed} failed, {left} to go"
        if done and left:
            line += (
                f"; at this rate {timedelta(seconds=round(left * (time.monotonic() - self._started) / done))}"
            )
        _LOG.info("%s.", line)
