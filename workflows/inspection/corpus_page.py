"""The report of a corpus folder: progress, throughput, failures, and links to the recordings."""

import logging
import re

from unbraid.pipeline import UnbraidError
from unbraid.pipeline.storage import Location
from unbraid.workflows.inspection import html, page_file
from unbraid.workflows.inspection.corpus_state import MOST_EXAMPLES, Corpus
from unbraid.workflows.inspection.page import run_page
from unbraid.workflows.inspection.pictures.corpus import KINDS
from unbraid.workflows.inspection.stored import StoredRun
from unbraid.workflows.separation.verdict import Verdict, meaning_of_doubt

MOST_ROWS = 5000
"""A browser sorts this many at once; results.jsonl has them all."""
_MOST_CAUSES = 50


def write_corpus_report(corpus: Corpus, page: Location, reports: int) -> Location | None:
    """Also writes the reports of the `reports` most doubtful recordings. Returns their folder, if any."""
    folder = Location(re.sub(r"(?<=[^/])\.\w+$", "", page.url) + "_recordings")
    files = {
        row["id"]: folder / html.report_name(row["id"]) for row in corpus.done[: min(reports, MOST_ROWS)]
    }
    for file in files.values():
        page_file.check_replaceable(file)
    links = {}
    for name, file in files.items():
        try:
            page_file.save(file, run_page(StoredRun.open(corpus.location / name), page=file, corpus=page))
        except UnbraidError as error:  # The corpus may be running, and doing this recording again.
            logging.getLogger("unbraid").warning("%s has no report: %s", name, error)
        else:
            links[name] = html.link(file, page)
    pictures = [html.picture(kind.figure(corpus)) | {"kind": kind} for kind in KINDS if kind.applies(corpus)]
    text = html.render(
        "corpus.html",
        corpus=corpus,
        title=corpus.location.name,
        pictures=pictures,
        causes=corpus.causes(),
        most_causes=_MOST_CAUSES,
        most_examples=MOST_EXAMPLES,
        rows=corpus.done[:MOST_ROWS],
        verdict_of=Verdict.of_row,
        meaning_of_doubt=meaning_of_doubt(corpus.done),
        reports=links,
        folder=html.link(corpus.location, page),
    )
    page_file.save(page, text)
    return folder if links else None
