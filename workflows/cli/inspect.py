"""unbraid inspect"""

import click

from unbraid.workflows.cli.command import say
from unbraid.workflows.cli.evaluate import ListCommand
from unbraid.workflows.io.printable import printable


@click.command(cls=ListCommand, short_help="See and hear what every stage of a run did.")
@click.argument("folder", metavar="DIR")
@click.option(
    "--report", metavar="FILE.html", help="Write a page of pictures and players that needs no network."
)
@click.option(
    "--references", metavar="FILE...", multiple=True, help="The true sources: adds scores to the page."
)
@click.option(
    "--start", metavar="SECONDS", type=float, help="Where the page's excerpt of a long recording begins."
)
@click.option(
    "--reports",
    metavar="N",
    type=click.IntRange(0),
    default=20,
    show_default=True,
    help="For a corpus: how many recordings get a page of their own, the most doubtful first.",
)
@click.option("--verify", is_flag=True, help="Check every checksum; the exit status is 1 if one fails.")
def inspect(
    folder: str,
    report: str | None,
    references: tuple[str, ...],
    start: float | None,
    reports: int,
    verify: bool,
) -> None:
    """Print the stages of a run, finished or not, with their parameters, variables, size, time and state.

    DIR is the --out folder of `separate` or `corpus`, or a store. For a corpus it prints the progress, the
    doubtful recordings and the causes of failures. Nothing in DIR is changed.
    """
    from unbraid.pipeline import StoreError
    from unbraid.pipeline.storage import Location
    from unbraid.workflows.corpus.journal import is_corpus

    location = Location.of(folder)
    if (references or start is not None) and (not report or is_corpus(location)):
        raise click.UsageError("--references and --start go with the --report of a single recording.")
    if report:
        from unbraid.workflows.inspection.page_file import check_replaceable

        check_replaceable(Location.of(report))
    if is_corpus(location):
        problems = _inspect_corpus(folder, report, reports, verify)
    else:
        problems = _inspect_run(folder, report, references, start, verify)
    if report:
        say(f"Wrote {report}.")
    for problem in problems:
        click.echo(printable(problem))
    if problems:
        # A corpus skips finished recordings without reading them.
        first = "Delete the result.json of these recordings, and run" if is_corpus(location) else "Run"
        raise StoreError(f"Verification failed. {first} the same command again to recompute what is damaged.")
    if verify:
        click.echo("Every checksum is right.")


def _inspect_run(
    folder: str, report: str | None, references: tuple[str, ...], start: float | None, verify: bool
) -> list[str]:
    from unbraid.workflows.inspection.run import open_run

    run = open_run(folder)
    click.echo(printable(repr(run)))
    if report:
        run.report(report, references=references or None, start=start)
    return run.verify() if verify else []


def _inspect_corpus(folder: str, report: str | None, reports: int, verify: bool) -> list[str]:
    from unbraid.pipeline.storage import Location
    from unbraid.workflows.inspection.corpus_state import Corpus

    corpus = Corpus.read(Location.of(folder))
    click.echo(printable("\n".join(corpus.lines())))
    if report:
        from unbraid.workflows.inspection.corpus_page import write_corpus_report  # It loads matplotlib.

        if pages := write_corpus_report(corpus, Location.of(report), reports):
            say(f"Wrote the recordings' pages to {pages}.")
    return list(corpus.problems()) if verify else []
