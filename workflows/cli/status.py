"""unbraid status"""

import json
import time
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import click

from unbraid.workflows.cli.command import Command
from unbraid.workflows.io.printable import printable

_FAILURES_SHOWN = 20
_ABOUT_A_DOUBT = ("id", "quality", "diarization_error", "silent", "warnings")


@click.command(cls=Command, short_help="Show what is done, failed and pending in a corpus.")
@click.argument("folder", metavar="DIR")
@click.option(
    "--json", "as_json", is_flag=True, help="Print the counts, every failure and every doubt as JSON."
)
def status(folder: str, as_json: bool) -> None:
    """Show what is done, failed and pending in the output folder of `unbraid corpus`, also while it runs."""
    from unbraid.workflows.corpus.status import corpus_status
    from unbraid.workflows.separation.verdict import doubtful

    state = corpus_status(folder)
    counts = {"done": len(state.done), "failed": len(state.failed), "pending": len(state.pending)}
    if as_json:
        errors = {row["id"]: row["error"] for row in state.failed}
        doubts = [{key: row[key] for key in _ABOUT_A_DOUBT} for row in doubtful(state.done)]
        click.echo(json.dumps(counts | {"errors": errors, "doubtful": doubts}))
        return
    click.echo(", ".join(f"{count} {name}" for name, count in counts.items()))
    if state.done:
        audio, work = (sum(row[key] for row in state.done) for key in ("duration", "seconds"))
        click.echo(f"Separated {_clock(audio)} of audio in {_clock(work)}, summed over the recordings.")
    if state.pending and state.updated:
        click.echo(f"The last recording ended {_clock(time.time() - state.updated)} ago.")
    for row in state.failed[:_FAILURES_SHOWN]:
        click.echo(printable(f"  {row['id']}: {row['error']}"))
    if len(state.failed) > _FAILURES_SHOWN:
        click.echo(f"  ... and {len(state.failed) - _FAILURES_SHOWN} more; --json lists them all.")
    for line in warning_lines(state.done, _FAILURES_SHOWN):
        click.echo(printable(f"Warning: {line}"))


def warning_lines(rows: list[dict[str, Any]], most: int) -> Iterator[str]:
    """The warnings of the `most` recordings that have any, the doubtful first, and how many there are."""
    from unbraid.workflows.separation.verdict import Verdict, doubtful, doubtful_first

    warned = doubtful_first(row for row in rows if row["warnings"] or Verdict.of_row(row).is_doubtful)
    for row in warned[:most]:
        yield from (f"{row['id']}: {warning}" for warning in row["warnings"] or [f"{Verdict.of_row(row)}."])
    if warned:
        doubts = (
            f", and {count} of them {'is' if count == 1 else 'are'} doubtful"
            if (count := len(doubtful(warned)))
            else ""
        )
        yield f"{len(warned)} of the recordings have warnings{doubts}; results.jsonl lists them."


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(max(seconds, 0))))
