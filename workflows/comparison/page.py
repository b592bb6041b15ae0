"""The page of a comparison, and one for each recording. Plots are plain HTML, so every dot is a link."""

import functools
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from unbraid.pipeline import UnbraidError
from unbraid.pipeline.storage import Location
from unbraid.workflows.comparison import wording
from unbraid.workflows.comparison.results import Results
from unbraid.workflows.corpus.journal import Row
from unbraid.workflows.evaluation import wording as scores
from unbraid.workflows.evaluation.own_results import OwnResults
from unbraid.workflows.evaluation.workers import Workers
from unbraid.workflows.inspection import html, page_file
from unbraid.workflows.io.result_file import read_result

PAGE, RECORDINGS, REPORT = "index.html", "recordings", "report.html"
_MOST_DOTS = 20_000
_MOST_FAILURES = 200


def write_pages(results: Results, reports: int, workers: Workers, own: OwnResults) -> None:
    """Also draws every variant's stages for the `reports` recordings on which the variants differ most."""
    page = results.out / PAGE
    order = sorted(results.cells, key=results.spread, reverse=True)
    count = min(len(order), _MOST_DOTS // len(results.variants))
    shown = list(
        dict.fromkeys([*order[:reports], *(order[round(n)] for n in np.linspace(0, len(order) - 1, count))])
    )
    files = {key: results.out / page_of(key) for key in shown}
    drawn = _draw_reports(results, {key: files[key] for key in order[:reports]}, workers)
    own.write(
        (page_of(key), _recording_page(results, key, file, drawn).encode()) for key, file in files.items()
    )
    links = {key: html.link(file, page) for key, file in files.items()}
    rows = [
        row for row in results.table if row["metric"] == results.metric and row["variant"] in results.usable
    ]
    text = html.render(
        "comparison.html",
        title=results.out.name,
        results=results,
        scores=scores,
        table=wording.table(results),
        notes=wording.notes(results),
        rows=rows,
        best=max(
            (row for row in rows if row["recordings"]),
            key=lambda row: results.gain(row["mean"]),
            default=None,
        ),
        overlap_note=wording.overlap_note(rows),
        reused={row["variant"]: _reused(results, row) for row in rows},
        values=_plot(results, rows, shown, results.value, ("mean", "low", "high")),
        differences=_plot(
            results, rows[1:], shown, results.difference, ("difference", "difference_low", "difference_high")
        ),
        links=links,
        failures=results.failures(),
        most_failures=_MOST_FAILURES,
    )
    own.write([(PAGE, text.encode())])


def page_of(recording: str) -> str:
    """The path of its page within the comparison's folder."""
    return f"{RECORDINGS}/{html.report_name(recording)}"


def _reused(results: Results, row: Row) -> tuple[int, int]:
    """How many of its stages a variant took over from others, and how many it has, in the first recording."""
    summary = read_result(results.out / row["folder"] / results.common[0]) if results.common else None
    states = [stage["status"] for stage in (summary or {}).get("stages", [])]
    return sum(state in ("reused", "copied") for state in states), len(states)


def _plot(
    results: Results,
    rows: Sequence[Row],
    shown: Sequence[str],
    value: Callable[[str, str], float],
    columns: tuple[str, str, str],
) -> dict[str, Any] | None:
    """A lane for each variant, with a dot for each recording. Places are percentages of its width."""
    common = set(results.common)
    dots = [{key: value(key, row["variant"]) for key in shown if key in common} for row in rows]
    numbers = [x for lane in dots for x in lane.values() if math.isfinite(x)]
    if not numbers:
        return None
    numbers += [row[name] for row in rows for name in columns if math.isfinite(row[name])]
    ticks = _ticks([*numbers, 0.0] if columns[0] == "difference" else numbers)

    def place(x: float) -> float | None:
        return round(100 * (x - ticks[0]) / (ticks[-1] - ticks[0]), 2) if math.isfinite(x) else None

    # A recording has the same height in every lane, and neighbours in the order are far apart.
    heights = {key: round(10 + 45 * (0.618 * number % 1)) for number, key in enumerate(shown)}
    lanes = [
        {
            "name": row["variant"],
            "dots": [(key, x, place(x), heights[key]) for key, x in lane.items() if math.isfinite(x)],
            "marks": [place(row[name]) for name in columns],
        }
        for row, lane in zip(rows, dots, strict=True)
    ]
    return {"lanes": lanes, "ticks": [(f"{tick:g}", place(tick)) for tick in ticks]}


def _ticks(values: Sequence[float]) -> list[float]:
    """Round numbers that enclose them."""
    least = max(max(values) - min(values), 0.01) / 6
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)
    first = math.floor(min(values) / step)
    return [round(n * step, 9) for n in range(first, max(math.ceil(max(values) / step), first + 1) + 1)]


def _recording_page(results: Results, key: str, page: Location, drawn: set[Location]) -> str:
    cards, inputs = [], None
    for variant in results.variants:
        cell, folder = results.cells[key][variant.name], results.out / variant.folder / key
        if inputs is None and (summary := read_result(folder)):
            inputs = [Location(file) for file in summary["input"]["files"][:1]]
        files = [{"estimate": file} for file in cell.row.get("files", [])]
        sources = files if results.is_of_turns else cell.sources or files
        cards.append(
            {
                "name": variant.name,
                "cell": cell,
                "sources": [row | {"url": html.link(folder / row["estimate"], page)} for row in sources],
                "report": folder / REPORT in drawn and html.link(folder / REPORT, page),
            }
        )
    return html.render(
        "compared_recording.html",
        title=key,
        results=results,
        scores=scores,
        cards=cards,
        mixtures=[html.link(file, page) for file in inputs or [] if file.is_local and file.exists()],
        back=html.link(results.out / PAGE, page),
    )


def _draw_reports(results: Results, pages: Mapping[str, Location], workers: Workers) -> set[Location]:
    """For the recordings whose own `pages` are given. Returns the reports that were written."""
    calls = [
        functools.partial(
            _draw,
            results.out / variant.folder / key,
            recording=key,
            variant=variant.name,
            scores=wording.true_scores(results, key, variant.name),
            links={"Comparison": results.out / PAGE, "Recording": page},
        )
        for key, page in pages.items()
        for variant in results.variants
        if results.cells[key][variant.name].row["status"] == "done"
    ]
    drawn = set()
    for outcome in workers.map(calls, 2):
        if outcome["error"]:
            logging.getLogger("unbraid").warning("%s was not drawn: %s", outcome["file"], outcome["error"])
        else:
            drawn.add(outcome["file"])
    return drawn


def _draw(folder: Location, **compared: Any) -> Row:
    from unbraid.workflows.inspection.page import Compared, run_page  # It loads matplotlib.
    from unbraid.workflows.inspection.stored import StoredRun

    file = folder / REPORT
    try:
        page_file.check_replaceable(file)
        page_file.save(file, run_page(StoredRun.open(folder), page=file, compared=Compared(**compared)))
    except UnbraidError as error:
        return {"file": file, "error": str(error)}
    return {"file": file, "error": None}
