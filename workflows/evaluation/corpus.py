"""Scoring a whole corpus run, or the folder of one separation."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.finished import finished_folders
from unbraid.workflows.corpus.journal import Row
from unbraid.workflows.evaluation import tables
from unbraid.workflows.evaluation.own_results import OwnResults
from unbraid.workflows.evaluation.scorer import SCORES, Scorer
from unbraid.workflows.evaluation.workers import Workers

if TYPE_CHECKING:
    from distributed import Client

CSV, JSON_LINES = FILES = ("scores.csv", "scores.jsonl")


@dataclass(frozen=True, repr=False)
class CorpusScores:
    """What `evaluate_corpus` found."""

    sources: pd.DataFrame
    """As in scores.csv: a row for each reference and surplus estimate; against turns, for each recording."""
    means: pd.DataFrame
    """For each metric its `mean` over the `recordings`, and the 95% interval from `low` to `high`. For error
    rates, in percent, it is their total: all errors over all speech, or over all words."""
    failed: dict[str, str]
    """By id, why a recording has no scores."""
    warnings: dict[str, list[str]]
    """By id, such as that the estimates merely come late."""

    def __repr__(self) -> str:
        return f"CorpusScores({self.sources['id'].nunique()} recordings scored, {len(self.failed)} not)"


def evaluate_corpus(
    folder: str | os.PathLike[str],
    references: str | os.PathLike[str],
    *,
    target: str | None = None,
    reference_channel: int | None = None,
    all_channels: bool = False,
    collar: float | None = None,
    uem: str | os.PathLike[str] | None = None,
    normaliser: str | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
) -> CorpusScores:
    """Score every recording of a corpus run, and write scores.csv and scores.jsonl. Call it again to resume.

    folder: the output folder of `separate_corpus`, or of one separation.
    references: the true sources: a folder laid out as SMS-WSJ, WHAMR, LibriMix or scenes are, or a manifest.
        Or the true turns, in any form that a guide may have. They give the diarization error; and if they
        have words and the run is transcribed, cpWER and tcpWER.
    target: which of a folder's references: "image", "early" or "dry". By default, the first that it has.
    reference_channel: score this microphone only, counted from 0.
    all_channels: take ISR, SIR and SAR over all microphones, like SDR, and not the first two. It is slow.
    collar: seconds on each side of a true turn's start and end that the diarization error leaves out.
    uem: a UEM file, or a folder of them: the stretches in which turns and words are scored.
    normaliser: of the words: "english", "basic" or "none". By default the references' letters choose.
    out: a folder for the scores, in place of `folder`.
    workers: processes to start on this machine; one for each core by default.
    client: a Dask cluster to use instead. Its workers must see the files under the same names.

    A wrong number of sources is scored. A recording that cannot be scored raises nothing: it is in `failed`.
    Raises `InputError` if `folder` holds no run, or the references suit none of its recordings.
    """
    run = Location.of(folder)
    folders, failed = finished_folders(run)
    out_folder = Location.of(out) if out else run
    own = OwnResults.claim(out_folder, FILES, SCORES)
    scorer = Scorer.of(
        references,
        run,
        target=target,
        channel=reference_channel,
        all_channels=all_channels,
        collar=collar,
        uem=uem,
        normaliser=normaliser,
    )
    if scorer.scores_turns and reference_channel is not None:
        raise InputError(f"{references} holds turns, and a reference channel is for true sources.")
    with contextlib.ExitStack() as stack:
        cluster = Workers(stack, workers, client)
        outcomes = scorer.run({name: {"": each} for name, each in folders.items()}, out_folder, cluster)
    done = [outcome for outcome in outcomes if outcome["status"] == "done"]
    rows = [{"id": outcome["id"]} | row for outcome in done for row in outcome["rows"][""]]
    write_scores(own, scorer.columns, rows)
    each = [tables.recording_scores(outcome["rows"][""]) for outcome in done]
    means = [tables.corpus_mean(name, each) for name in scorer.metrics]
    return CorpusScores(
        pd.DataFrame(rows, columns=scorer.columns),
        pd.DataFrame(means, index=scorer.metrics),
        failed | {outcome["id"]: outcome["error"] for outcome in outcomes if outcome["status"] == "failed"},
        {outcome["id"]: outcome["warnings"][""] for outcome in done if outcome["warnings"][""]},
    )


def write_scores(own: OwnResults, columns: Sequence[str], rows: Sequence[Row]) -> None:
    """Both files."""
    own.write([(CSV, tables.as_csv(columns, rows)), (JSON_LINES, tables.as_json_lines(columns, rows))])
