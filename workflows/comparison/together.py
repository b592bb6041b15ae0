"""All variants of a short recording in one task, which hands the stages that they share on in memory.

Through stores, each further variant would cost half a run, and a recording ten times its outputs in disk.
What is not done here, because it is long or it failed, is left to each variant's ordinary corpus run.
"""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

from unbraid.pipeline.execution import machine_memory
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.attempt import Attempt
from unbraid.workflows.corpus.journal import Journal, Row
from unbraid.workflows.corpus.runner import CorpusRun
from unbraid.workflows.evaluation.workers import Workers, now_and_then
from unbraid.workflows.io.manifests.entry import Entry
from unbraid.workflows.io.result_file import STORE
from unbraid.workflows.separation.cluster import check_workers, installed_versions, memory_of_a_task
from unbraid.workflows.separation.job import Carried


def separate_together(runs: Sequence[CorpusRun], workers: Workers) -> list[list[Entry]]:
    """Returns what is left of each run. Neighbours in `runs` should be those that share most."""
    from distributed import KilledWorker

    first = runs[0]
    limit = first.request.memory_limit or machine_memory() // workers.processes
    if workers.client:
        inputs = [Location(each) for each in first.entries[0].inputs if isinstance(each, str)]
        check_workers(workers.client, inputs, first.request.out)
        limit = first.request.memory_limit or memory_of_a_task(workers.client)
    calls, left = [], [{entry.id: entry for entry in run.entries} for run in runs]
    for attempts in zip(
        *(run.attempts(replace(run.request, memory_limit=limit)) for run in runs), strict=True
    ):
        wanted = {}
        for number, attempt in enumerate(attempts):
            has_store = (attempt.folder / STORE).exists()  # It stays, and the ordinary run keeps it true.
            if replace(attempt, request=replace(attempt.request, keep_models=has_store)).is_unchanged():
                del left[number][attempt.entry.id]
            elif not has_store:
                wanted[number] = attempt
        calls += [functools.partial(_separate, wanted, installed_versions())] * bool(wanted)
    journals = [Journal(run.request.out) for run in runs]
    # The ordinary runs know how to find the recording that kills its worker.
    with contextlib.suppress(KilledWorker):
        for outcome in now_and_then(workers.map(calls, 2), len(calls), "separated", journals):
            for number, row in outcome["rows"].items():
                journals[number].add(row)
                del left[number][row["id"]]
    return [list(entries.values()) for entries in left]


def _separate(attempts: Mapping[int, Attempt], versions: Mapping[str, str]) -> Row:
    """The `rows` of those that are done."""
    carried, rows = Carried(), {}
    for number, attempt in attempts.items():
        request = replace(attempt.request, carried=carried)
        row = replace(attempt, request=request).start(versions)
        if isinstance(row, Attempt) or row["status"] != "done":
            carried.runner = None  # It may hold half a stage.
        else:
            rows[number] = row
    return {"rows": rows}
