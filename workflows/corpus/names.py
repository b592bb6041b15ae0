"""Speakers' names in a corpus. Workers describe and rename each recording; the driver chooses the names."""

import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from unbraid.pipeline import Stage
from unbraid.pipeline.planning import digest
from unbraid.workflows.corpus.attempt import Attempt
from unbraid.workflows.corpus.finished import Finished
from unbraid.workflows.corpus.journal import STATE, Row, latest_lines
from unbraid.workflows.corpus.request import Request, input_stamp
from unbraid.workflows.io.manifests.entry import Entry
from unbraid.workflows.separation.cluster import compare_versions, installed_versions
from unbraid.workflows.separation.names.choosing import Naming
from unbraid.workflows.separation.names.renaming import labels_of, rename
from unbraid.workflows.separation.names.talkers import Talker, stage_digest, talkers_of, voices_of

_LOG = logging.getLogger("unbraid")


@dataclass(frozen=True, kw_only=True)
class _Chore(Attempt):
    """Work on a finished recording, which reads its outputs alone."""

    stage: Stage | None = None
    """It describes the voices."""
    names: Mapping[str, str] | None = None
    """By label, what to call the speakers. None leaves them as they are."""

    def start(self, versions: Mapping[str, str]) -> Row | Attempt:
        compare_versions(versions, installed_versions(), "A worker that joined later")
        stamped = replace(self, inputs=input_stamp(self.entry) if self.is_unchanged() else None)
        return stamped._guarded(stamped._work)

    def _work(self) -> Row:
        summary, warnings = Finished.open(self.folder).summary, list[str]()
        if self.stage:
            voices_of(self.folder, summary, self.stage)
        if self.names is not None:
            summary, warnings = rename(self.folder, self.names)
        row = self._finish(summary)
        row["warnings"] = [*row["warnings"], *warnings]
        row["written"] |= {"described": stage_digest(self.stage)} if self.stage else {}
        return row


@dataclass(frozen=True)
class CorpusNames:
    """It follows the separation of a shard, and separates nothing."""

    request: Request
    naming: Naming | None
    digests: Mapping[str, str]
    shard: tuple[int, int]
    run: Callable[[Sequence[Attempt]], None]
    """Has them done, and enters their rows in the journal and the exports."""

    def update(self, own: Sequence[Entry], everyone: Sequence[Entry]) -> None:
        """Name the speakers of the shard's `own` recordings. The last shard to end links `everyone`."""
        if not self.naming:  # Names of an earlier run, which this one has not asked for, are taken back.
            self.run([replace(each, names={}) for each in self._finished(own) if _names_in(each) != {}])
            return
        self.run([each for each in self._finished(own) if not self._is_described(each)])
        scope = "all" if self.naming.links else "{}-of-{}".format(*self.shard)
        entries = everyone if self.naming.links else own
        with (self.request.out / STATE / "locks" / f"names-{scope}").locked(wait=True):
            record, finished = self.request.out / STATE / "named" / scope, self._finished(entries)
            if (state := self._state(finished)) and record.read() == state:
                return
            if waiting := self._unready(entries, finished, {entry.id for entry in own}):
                _LOG.info("The last shard to end will link the speakers: %d recordings are to come.", waiting)
                return
            self.run(list(self._renamings(finished)))
            record.write(self._state(self._finished(entries)))

    def _renamings(self, finished: Sequence[_Chore]) -> Iterator[_Chore]:
        assert self.naming
        labels, talkers = dict[str, list[str]](), list[Talker]()
        for each in finished:
            summary = Finished.open(each.folder).summary
            labels[each.entry.id] = labels_of(summary)
            talkers += talkers_of(each.folder, summary, self.naming.stage)
        chosen = self.naming.names(talkers)
        _LOG.info("%s", self.naming.outcome(talkers, chosen))
        in_order = iter(chosen)
        for each in finished:
            names = {label: name for label in labels[each.entry.id] if (name := next(in_order)) != label}
            if names != _names_in(each):
                yield replace(each, names=names)

    def _rows(self, entries: Sequence[Entry]) -> dict[str, bytes]:
        return latest_lines(self.request.out, {entry.id: self.digests[entry.id] for entry in entries})

    def _finished(self, entries: Sequence[Entry]) -> list[_Chore]:
        lines, stage = self._rows(entries), self.naming.stage if self.naming else None
        # Without naming, only the few rows that have names are of interest, and the driver's time is scarce.
        rows = (
            (e, json.loads(lines[e.id]))
            for e in entries
            if e.id in lines and (stage or b'"names"' in lines[e.id])
        )
        return [
            _Chore(self.request, entry, self.digests[entry.id], row, stage=stage)
            for entry, row in rows
            if row["status"] == "done"
        ]

    def _is_described(self, chore: _Chore) -> bool:
        assert chore.earlier and chore.stage
        return bool(chore.earlier["written"].get("described") == stage_digest(chore.stage))

    def _unready(self, entries: Sequence[Entry], finished: Sequence[_Chore], own: set[str]) -> int:
        """How many recordings another shard has yet to separate or describe. Failed ones do not count."""
        others = [each for each in finished if each.entry.id not in own]
        if (
            waiting := len(entries)
            - len(self._rows(entries))
            + sum(not self._is_described(e) for e in others)
        ):
            return waiting
        return sum(
            bool(each.earlier and each.earlier["stamp"]) and not each.is_unchanged() for each in others
        )

    def _state(self, finished: Sequence[_Chore]) -> bytes:
        """While this stays the same, the names stand. Empty if that cannot be told."""
        assert self.naming
        stamps = [[each.entry.id, each.earlier and each.earlier["stamp"]] for each in finished]
        return digest([self.naming.digest, stamps]).encode() if all(stamp for _, stamp in stamps) else b""


def _names_in(chore: _Chore) -> Mapping[str, str] | None:
    """Those that the recording has now. None if its renaming was interrupted."""
    assert chore.earlier
    names: Mapping[str, str] | None = chore.earlier["written"].get("names", {})
    return names
