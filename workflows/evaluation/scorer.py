"""Scoring many recordings, against their true sources or their true turns: on Dask, and resumably."""

import functools
import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.finished import Finished
from unbraid.workflows.corpus.journal import STATE, Journal, Row, latest_lines
from unbraid.workflows.evaluation import tables
from unbraid.workflows.evaluation.recording import Scoring
from unbraid.workflows.evaluation.references import References
from unbraid.workflows.evaluation.session import Session, SessionScoring
from unbraid.workflows.evaluation.true_turns import TrueTurns
from unbraid.workflows.evaluation.workers import Workers, now_and_then
from unbraid.workflows.io.guides import Guide, read_guide
from unbraid.workflows.separation.cluster import check_workers

SCORES = f"{STATE}/scores"
"""Where a folder keeps the journal of its scores."""

_LOG = logging.getLogger("unbraid")
_WORTH_A_CLUSTER = 16  # Recordings. Fewer are done before new workers have started.
_LOOKS_AT_ONCE = 16  # Files at a URL are slow to answer.
_TURN_SUFFIXES = (".rttm", ".stm", ".textgrid", "/segments")

Work = Scoring | SessionScoring
Value = TypeVar("Value")


@dataclass(frozen=True)
class Scorer:
    """How recordings are scored."""

    references: References | TrueTurns
    channel: int | None = None
    all_channels: bool = False

    @classmethod
    def of(
        cls,
        references: str | os.PathLike[str],
        out: Location,
        *,
        target: str | None = None,
        channel: int | None = None,
        all_channels: bool = False,
        collar: float | None = None,
        uem: str | os.PathLike[str] | None = None,
        normaliser: str | None = None,
        wants_turns: bool = False,
    ) -> Self:
        """The references' content tells their kind, unless an option that suits only one kind does.

        out: a folder of outputs, which is not searched for references.
        """
        wants_sources = bool(target or all_channels)
        if wants_turns or (collar, uem, normaliser) != (None, None, None):
            if wants_sources:
                raise InputError("--target and --all-channels are for true sources, not for turns and words.")
            found: References | Guide = read_guide(references)
        else:
            found = References.read(references, out, target) if wants_sources else _either(references, out)
        true = TrueTurns.of(found, collar, uem, normaliser) if isinstance(found, Guide) else found
        return cls(true, channel, all_channels)

    @property
    def scores_turns(self) -> bool:
        return isinstance(self.references, TrueTurns)

    @property
    def metrics(self) -> tuple[str, ...]:
        return tables.TURN_METRICS if self.scores_turns else tables.METRICS

    @property
    def columns(self) -> tuple[str, ...]:
        """Of scores.csv."""
        return tables.TURN_COLUMNS if self.scores_turns else tables.COLUMNS

    def run(
        self, folders: Mapping[str, Mapping[str, Location]], out: Location, workers: Workers
    ) -> list[Row]:
        """An outcome of `Work.run` for each id, whose separations are in `folders`. `out` remembers."""
        with ThreadPoolExecutor(1 if out.is_local else _LOOKS_AT_ONCE) as pool:
            planned = self._plan(folders, pool)
            work = [each for each in planned if isinstance(each, Work)]
            digests = dict(pool.map(lambda each: (each.name, each.digest()), work))
        outcomes = {each["id"]: each for each in planned if isinstance(each, dict)}
        if not work:
            causes = [f"{name}: {outcome['error']}" for name, outcome in outcomes.items()]
            cause = next(iter(causes), "they are references themselves.")
            raise InputError(f"No recording can be scored. {cause}")
        if passed := planned.count(None):
            _LOG.info("Passed over %d recordings that are references or noise.", passed)
        with (out / SCORES).locked():
            (out / SCORES / "owner").write(b"unbraid")  # An object store has no empty folders.
            earlier = map(json.loads, latest_lines(out / SCORES, digests).values())
            outcomes |= {row["id"]: row for row in earlier if row["status"] == "done"}
            left = [each for each in work if each.name not in outcomes]
            if skipped := len(work) - len(left):
                _LOG.info("Skipped %d that were scored already.", skipped)
            outcomes |= _score(left, digests, Journal(out / SCORES), workers)
        return [outcomes[name] for name in folders if name in outcomes]

    def _plan(
        self, folders: Mapping[str, Mapping[str, Location]], pool: ThreadPoolExecutor
    ) -> Sequence[Work | Row | None]:
        """For each: the work; or the outcome, if it cannot be done; or nothing for what is no mixture."""
        true = self.references
        if isinstance(true, References):
            plan = functools.partial(self._against_sources, true, is_alone=len(folders) == 1)
            return list(pool.map(lambda name: _or_failure(name, plan, name, folders[name]), folders))
        read = functools.partial(Session.read, with_words=true.has_words)
        found = list(pool.map(lambda name: _or_failure(name, read, name, folders[name]), folders))
        sessions = [each for each in found if isinstance(each, Session)]
        parts = true.shared_out([each.names for each in sessions], [each.files for each in sessions])
        work = [
            _or_failure(s.name, SessionScoring.of, s, part) for s, part in zip(sessions, parts, strict=True)
        ]
        return [*work, *(each for each in found if not isinstance(each, Session))]

    def _against_sources(
        self, true: References, name: str, folders: Mapping[str, Location], *, is_alone: bool
    ) -> Scoring | None:
        runs = {key: Finished.open(folder) for key, folder in folders.items()}
        path = next(iter(next(iter(runs.values())).summary["input"]["files"]), None)
        if path and true.include(path):
            return None
        outputs = {
            key: (run.folder, {part: run.summary[part] for part in ("input", "sources", "output")})
            for key, run in runs.items()
        }
        return Scoring(name, outputs, true.of(name, path, is_alone=is_alone), self.channel, self.all_channels)


def _or_failure(name: str, call: Callable[..., Value], *arguments: Any) -> Value | Row:
    """The call's result, or the outcome of a recording that cannot be scored."""
    try:
        return call(*arguments)
    except InputError as error:
        return {"id": name, "status": "failed", "error": str(error)}


def _either(references: str | os.PathLike[str], out: Location) -> References | Guide:
    """A folder that holds both, as a scene may, gives its sources."""
    location = Location.of(references)
    if location.url.lower().removesuffix(".gz").endswith(_TURN_SUFFIXES):
        return read_guide(location)
    causes = {}
    for kind in ("sources", "turns") if location.is_folder() else ("turns", "sources"):
        try:
            return read_guide(location) if kind == "turns" else References.read(references, out)
        except InputError as error:
            causes[kind] = str(error)
    if causes["sources"] == causes["turns"]:
        raise InputError(causes["turns"])
    raise InputError(f"Read as true sources: {causes['sources']}\nRead as true turns: {causes['turns']}")


def _score(work: Sequence[Work], digests: Mapping[str, str], journal: Journal, workers: Workers) -> Row:
    """The outcomes by id."""
    if workers.client and work:
        check_workers(workers.client, work[0].needs, None)
    outcomes: Row = {}
    ended = workers.map([each.run for each in work], _WORTH_A_CLUSTER)
    for outcome in now_and_then(ended, len(work), "scored", [journal]):
        outcomes[outcome["id"]] = outcome
        journal.add(outcome | {"request": digests[outcome["id"]]})
    return outcomes
