"""A comparison: each variant is a corpus run, which takes over the stages that another has computed."""

import contextlib
import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.comparison import wording
from unbraid.workflows.comparison.entries import AS_REFERENCES, with_references
from unbraid.workflows.comparison.page import PAGE, page_of, write_pages
from unbraid.workflows.comparison.results import COLUMNS, QUALITY, Cell, Results, estimates, leading_estimate
from unbraid.workflows.comparison.together import separate_together
from unbraid.workflows.comparison.variants import Methods, Variant, by_likeness, make_variants
from unbraid.workflows.corpus.exports import check_replaceable, write_exports
from unbraid.workflows.corpus.journal import STATE, Row, is_corpus
from unbraid.workflows.corpus.manifests import read_corpus
from unbraid.workflows.corpus.request import Request
from unbraid.workflows.corpus.runner import CorpusRun
from unbraid.workflows.corpus.status import corpus_status
from unbraid.workflows.corpus.turn_labels import labels_of
from unbraid.workflows.evaluation import tables
from unbraid.workflows.evaluation.corpus import FILES, write_scores
from unbraid.workflows.evaluation.own_results import OwnResults
from unbraid.workflows.evaluation.scorer import Scorer
from unbraid.workflows.evaluation.true_turns import TrueTurns
from unbraid.workflows.evaluation.wording import ERROR_RATES
from unbraid.workflows.evaluation.wording import table as aligned
from unbraid.workflows.evaluation.words import can_score_words
from unbraid.workflows.evaluation.workers import Workers
from unbraid.workflows.inspection.wording import counted
from unbraid.workflows.io.manifests.entry import Entry
from unbraid.workflows.io.printable import printable
from unbraid.workflows.io.sources import SourcesAsked, parse_sources
from unbraid.workflows.methods import DEFAULT
from unbraid.workflows.methods.recipe import Recipe
from unbraid.workflows.transcription.recogniser import Recogniser
from unbraid.workflows.transcription.transcribe import transcribe_folders

if TYPE_CHECKING:
    from distributed import Client

TABLE = "comparison.csv"

_LOG = logging.getLogger("unbraid")
_OWNER = f"{STATE}/comparison"


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found. Printed, it is the command's table."""

    table: pd.DataFrame
    """A row for each variant and metric, as in comparison.csv."""
    recordings: pd.DataFrame
    """Each `id` under each `variant`: its metrics, and the `seconds` that separating it took."""
    failed: list[tuple[str, str, str]]
    """The variant, the id and the cause of each failure."""
    _text: str = field(default="", compare=False)

    def __repr__(self) -> str:
        return self._text


def compare(
    corpus: str | os.PathLike[str],
    sources: SourcesAsked | None = None,
    *,
    out: str | os.PathLike[str],
    references: str | os.PathLike[str] | None = None,
    methods: Methods = (),
    workflows: Sequence[str | os.PathLike[str]] = (),
    grid: Mapping[str, Iterable[Any]] | None = None,
    settings: Mapping[str, Any] | None = None,
    spacing: float | None = None,
    microphones: Any = None,
    dereverb: bool = False,
    sync: bool = False,
    noise: bool = False,
    guide: str | os.PathLike[str] | None = None,
    channels: str | Sequence[int] | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    group_channels: bool = False,
    allow_commands: bool = False,
    format: str | None = None,
    reference_channel: int | None = None,
    keep: Literal["all", "models"] | None = None,
    target: str | None = None,
    collar: float | None = None,
    uem: str | os.PathLike[str] | None = None,
    normaliser: str | None = None,
    metric: str | None = None,
    model: str | os.PathLike[str] | None = None,
    language: str | None = None,
    reports: int = 0,
    workers: int | None = None,
    client: "Client | None" = None,
    memory_limit: int | None = None,
) -> Comparison:
    """Separate a corpus in several ways, and set each beside the first. Call it again to resume, or to add.

    corpus: a folder or manifest, as for `separate_corpus`.
    sources: where the manifest does not say. By default, as many as a recording has references.
    out: gets a corpus run for each variant, comparison.csv, the scores, and the page index.html.
    references, target, collar, uem, normaliser: as for `evaluate_corpus`: true sources, or true turns.
        Without references, the estimated SDR is compared, or for meetings the estimated diarization error.
    methods: names or Pipelines; or a dictionary of them, by the names that you want shown.
    workflows: TOML files of stages.
    grid: the values to try, as in `{"refilter.blend": [0.5, 1], "dereverb": [False, True]}`. Each method
        runs with every combination of the settings that it has.
    settings: fixed values, likewise for the methods that have them.
    guide: who speaks when, for the variants that can follow one. With `{"guide": [False, True]}` in the
        grid, a method that can also do without runs both ways.
    keep: leave each recording's store, with "all" stages or the "models", for later calls to borrow from.
    metric: the score that the table and the page lead with; by default "sdr", or against turns "der".
        "cpwer" and "tcpwer" have every variant transcribed.
    model, language: for that, as for `transcribe`.
    reports: draw every stage of this many recordings, those on which the variants differ most. It
        keeps the models.

    The other keywords are those of `separate_corpus`, and hold for every variant. A recording that fails
    raises nothing: it is in `failed`. Raises `InputError` before any work for an unusable manifest, variant
    or references.
    """
    options = Recipe.options_among(locals())
    del options["settings"]
    folder = Location.of(out)
    _check_options(
        metric, reports, has_references=references is not None, rules=[target, collar, uem, normaliser]
    )
    scorer = (
        None
        if references is None
        else Scorer.of(
            references,
            folder,
            target=target,
            channel=reference_channel,
            collar=collar,
            uem=uem,
            normaliser=normaliser,
            wants_turns=metric in tables.TURN_METRICS,
        )
    )
    metric = _leading_metric(metric, scorer)
    recogniser = _recogniser(metric, scorer, model, language)
    options |= {"rttm": True} if scorer and scorer.scores_turns else {}
    keep = keep or ("models" if reports else None)
    default = "meeting" if guide else DEFAULT
    variants = make_variants(methods, workflows, grid or {}, settings or {}, default, **options)
    count = parse_sources(sources) if sources is not None else AS_REFERENCES if scorer else None
    if not any(v.recipe.limits.needs_sources and not v.recipe.needs_guide for v in variants):
        count = count or 1  # No variant will need it.
    entries = read_corpus(
        Location.of(corpus),
        folder,
        count,
        group_channels=group_channels,
        mono_folders=any(variant.recipe.gives_tracks for variant in variants),
        allow_commands=allow_commands,
        channels=channels,
        start=start,
        end=end,
        guide=guide,
        takes_turns=any(variant.recipe.is_meeting for variant in variants),
    )
    if guide and not any(variant.takes_guide for variant in variants):
        raise InputError("None of the variants can follow a guide. Add --method meeting.")
    if "guide" in (grid or {}) and not any(entry.guide for entry in entries):
        raise InputError("To compare guided with blind separation, give --guide.")
    entries = with_references(entries, scorer.references) if scorer else entries
    own = _checked_folder(folder, entries)
    stores, runs = dict.fromkeys([*(variant.folder for variant in variants), *_earlier_variants(folder)]), {}
    for variant in by_likeness(variants):
        request = Request.of(str(folder / variant.folder), variant.recipe, format, keep, False, memory_limit)
        shared = tuple(folder / name for name in stores if name != variant.folder)
        runs[variant.name] = _planned(variant, replace(request, shared=shared), entries)

    if recogniser and not (folder / _OWNER).exists():
        recogniser.load()  # A wrong name must not come to light after hours of separating.

    with contextlib.ExitStack() as stack:
        cluster = Workers(stack, workers, client, memory_limit)
        stack.enter_context((folder / _OWNER).locked())
        (folder / _OWNER / "owner").write(b"unbraid")  # An object store has no empty folders.
        cells = _separate(runs, cluster)
        if recogniser:
            _transcribe(cells, variants, recogniser, folder)
        if scorer:
            _score(cells, variants, scorer, folder, cluster)
        if warned := sum(any(cell.warnings for cell in each.values()) for each in cells.values()):
            _LOG.warning("%d of the recordings have warnings; their pages list them.", warned)
        results = Results(folder, variants, cells, metric if scorer else leading_estimate(cells))
        _write_tables(results, scorer, own)
        write_pages(results, reports, cluster, own)
    rows = [
        {"id": key, "variant": name, **cell.scores, "seconds": cell.row["seconds"]}
        for key, each in cells.items()
        for name, cell in ((variant.name, each[variant.name]) for variant in variants)
    ]
    lines = [[printable(cell) for cell in line] for line in wording.table(results)]
    return Comparison(
        pd.DataFrame(results.table, columns=COLUMNS),
        pd.DataFrame(rows, columns=["id", "variant", *results.metrics, "seconds"]),
        results.failures(),
        "\n".join([aligned(lines, text_columns=1), *wording.notes(results)]),
    )


def _check_options(metric: str | None, reports: int, *, has_references: bool, rules: Sequence[Any]) -> None:
    """rules: the options that say how to score."""
    if metric not in (None, *(known := (*tables.METRICS, *tables.TURN_METRICS))):
        raise InputError(f"The metric must be one of {', '.join(known)}, not {metric!r}.")
    if not has_references and any(each is not None for each in (metric, *rules)):
        raise InputError(
            "A metric, or a rule of scoring, needs references. Without them, estimated quality is compared."
        )
    if not isinstance(reports, int) or reports < 0:
        raise InputError(f"reports must be a number of recordings, not {reports!r}.")


def _leading_metric(metric: str | None, scorer: Scorer | None) -> str:
    if scorer is None:
        return QUALITY
    if metric not in (None, *scorer.metrics):
        raise InputError(f"The references are turns, and {metric} needs true sources. Use der or cpwer.")
    return metric or scorer.metrics[0]


def _recogniser(
    metric: str, scorer: Scorer | None, model: str | os.PathLike[str] | None, language: str | None
) -> Recogniser | None:
    """The one that the metric needs, if any."""
    if not (scorer and isinstance(scorer.references, TrueTurns) and ERROR_RATES[metric] == "words"):
        if model or language:
            raise InputError("A model and a language are for --metric cpwer or tcpwer.")
        return None
    if not scorer.references.has_words:
        raise InputError(
            f"{scorer.references.guide.name} has no words, which {metric} needs. Use --metric der."
        )
    if not can_score_words():
        raise InputError(f"The metric {metric} needs meeteval: pip install 'unbraid[recognition]'")
    return Recogniser.of(model, language)


def _checked_folder(out: Location, entries: Sequence[Entry]) -> OwnResults:
    if is_corpus(out) or (out.exists() and not out.is_folder()):
        raise InputError(f"{out} is a file, or holds a corpus run. Choose another folder for the comparison.")
    return OwnResults.claim(out, [TABLE, *FILES, PAGE, *(page_of(entry.id) for entry in entries)], _OWNER)


def _earlier_variants(out: Location) -> list[str]:
    return [name for name in out.children() if is_corpus(out / name)]


def _planned(variant: Variant, request: Request, entries: list[Entry]) -> CorpusRun:
    """A guide is for the variants that can follow one."""
    is_guided = variant.takes_guide
    try:
        if not is_guided:
            entries = [replace(entry, guide=None) for entry in entries]
        if not any(entry.guide for entry in entries):
            variant.recipe.check_unguided()
        if variant.recipe.limits.needs_sources and not all(entry.sources or entry.guide for entry in entries):
            raise InputError("it takes no guide, so it needs a number of sources. Add --sources.")
        check_replaceable(request.out, turns=variant.recipe.is_meeting)
        return CorpusRun(request, entries, request.digests(entries), (1, 1), labels_of(entries))
    except InputError as error:
        raise InputError(f"{variant.name}: {error}") from error


def _separate(runs: Mapping[str, CorpusRun], workers: Workers) -> dict[str, dict[str, Cell]]:
    """What shares through stores goes one variant after another, so that no two compute the same stage."""
    first = next(iter(runs.values()))
    for run in runs.values():
        run.save_plan()
    if first.request.keeps_store:
        left = [[each.entry for each in run.attempts() if not each.is_unchanged()] for run in runs.values()]
    else:
        left = separate_together(list(runs.values()), workers)
    cells: dict[str, dict[str, Cell]] = {entry.id: {} for entry in first.entries}
    for (name, run), entries in zip(runs.items(), left, strict=True):
        if entries:
            _LOG.info("%s: %s to separate.", name, counted(len(entries), "recording"))
            rest = replace(run, request=replace(run.request, keep_models=True), entries=entries)
            rest.execute(workers.processes, workers.started())
        else:
            write_exports(run.request.out)
        state = corpus_status(run.request.out)
        for row in (*state.done, *state.failed):
            scores = {} if row["error"] else estimates(row)
            cells[row["id"]][name] = Cell(row, scores, warnings=list(row["warnings"]), error=row["error"])
    return cells


def _transcribe(
    cells: Mapping[str, Mapping[str, Cell]],
    variants: Sequence[Variant],
    recogniser: Recogniser,
    out: Location,
) -> None:
    """Adds the failures to `cells`."""
    for variant in variants:
        done = {key: out / variant.folder / key for key, each in cells.items() if each[variant.name].scores}
        for key, cause in transcribe_folders(done, recogniser)[1].items():
            cell = cells[key][variant.name]
            cell.scores, cell.error = {}, f"Not transcribed: {cause}"


def _score(
    cells: Mapping[str, Mapping[str, Cell]],
    variants: Sequence[Variant],
    scorer: Scorer,
    out: Location,
    workers: Workers,
) -> None:
    """Adds the scores to `cells`."""
    folders = {
        key: done
        for key, each in cells.items()
        if (done := {v.name: out / v.folder / key for v in variants if each[v.name].scores})
    }
    for outcome in scorer.run(folders, out, workers) if folders else []:
        for name in folders[outcome["id"]]:
            cell = cells[outcome["id"]][name]
            if outcome["status"] == "done":
                cell.sources = outcome["rows"][name]
                cell.scores |= tables.recording_scores(cell.sources)
                cell.warnings += outcome["warnings"][name]
            else:
                cell.scores, cell.error = {}, f"Not scored: {outcome['error']}"


def _write_tables(results: Results, scorer: Scorer | None, own: OwnResults) -> None:
    own.write([(TABLE, tables.as_csv(COLUMNS, results.table))])
    rows: list[Row] = [
        {"variant": name, "id": key} | row
        for key, each in results.cells.items()
        for name, cell in each.items()
        for row in (cell.sources if scorer else [cell.scores])
    ]
    columns = scorer.columns if scorer else ("id", *results.metrics)
    write_scores(own, ("variant", *columns), rows)
