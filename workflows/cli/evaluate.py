"""unbraid evaluate"""

import contextlib
import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from unbraid.workflows.cli.command import Command, interruptible, say
from unbraid.workflows.evaluation import wording
from unbraid.workflows.io.printable import printable

if TYPE_CHECKING:
    import pandas as pd

    from unbraid.workflows.evaluation.corpus import CorpusScores

_LIST_FLAGS = ("--references", "--estimates")
_MESSAGES_SHOWN = 10
_SESSIONS_SHOWN = 20

target_option = click.option(
    "--target",
    type=click.Choice(["image", "early", "dry"]),
    help="Which of a folder's references: with all, the first, or none of the echoes.",
)


def turn_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The rules of scoring against true turns."""
    options = (
        click.option(
            "--collar",
            metavar="SECONDS",
            type=float,
            help="With true turns: leave out this much on each side of their edges.  [default: 0]",
        ),
        click.option(
            "--uem", metavar="FILE", help="With true turns: score only the stretches that it lists."
        ),
        click.option(
            "--normaliser",
            type=click.Choice(["english", "basic", "none"]),
            help="Of the words.  [default: by the references' letters]",
        ),
    )
    for option in reversed(options):
        command = option(command)
    return command


class ListCommand(Command):
    """Lets one flag take all the values that follow it, as a shell pattern gives them; click takes one."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        flag = ""
        for argument, following in zip(args, [*args[1:], "-"], strict=False):
            if argument in _LIST_FLAGS and following.startswith("-"):
                raise click.UsageError(f"{argument} needs at least one file.", ctx)
            if argument.startswith("-"):
                flag = argument.partition("=")[0]
            elif flag in _LIST_FLAGS and spread[-1] != flag:
                spread.append(flag)
            spread.append(argument)
        return super().parse_args(ctx, spread)


@click.command(cls=ListCommand, short_help="Score sources, turns or words against the truth.")
@click.argument("folder", metavar="[DIR]", required=False)
@click.option(
    "--references",
    metavar="FILE...",
    multiple=True,
    required=True,
    help="Each true source alone. With DIR, one FOLDER or MANIFEST of them, or the true TURNS.",
)
@click.option("--estimates", metavar="FILE...", multiple=True, help="As many, in any order; in place of DIR.")
@click.option("--mixture", metavar="FILE", help="The recording itself; adds the gains over it.")
@click.option(
    "--reference-channel",
    metavar="N",
    type=click.IntRange(min=0),
    help="Score this microphone only, counted from 0; for estimates of one channel.",
)
@click.option("--estoi", is_flag=True, help="Add extended STOI, for dry references. DIR always gets it.")
@click.option("--json", "as_json", is_flag=True, help="Print the scores, or for DIR their means, as JSON.")
@target_option
@click.option("--all-channels", is_flag=True, help="With DIR: ISR, SIR and SAR at all microphones, not two.")
@turn_options
@click.option("--out", metavar="FOLDER", help="With DIR: write the scores here.  [default: DIR]")
@click.option("--workers", metavar="N", type=click.IntRange(min=1), help="Processes.  [default: all cores]")
@click.option("--scheduler", metavar="ADDRESS", help="Score on this Dask cluster: its address or file.")
def evaluate(
    folder: str | None,
    references: tuple[str, ...],
    estimates: tuple[str, ...],
    mixture: str | None,
    reference_channel: int | None,
    estoi: bool,
    as_json: bool,
    **for_a_corpus: Any,
) -> None:
    """Score separated sources against the true ones, in dB; or turns and words, in percent.

    \b
    unbraid evaluate --references FILE... --estimates FILE...
    unbraid evaluate DIR --references FOLDER|MANIFEST
    unbraid evaluate DIR --references TURNS

    SDR counts all errors, ISR the filtering of the source itself, SIR the other sources, and SAR the rest
    (the BSS Eval image metrics). SI-SDR is SDR with the level forgiven. Estimates are assigned to references
    by the highest mean SIR. All files need the same channels, length and sample rate.

    DIR is the --out folder of `corpus` or `separate`, and FOLDER is laid out as SMS-WSJ, WHAMR, LibriMix or
    scenes are. It writes a row for each source to DIR/scores.csv and scores.jsonl, and prints the means.
    Run it again to resume. The exit status is 1 if any recording could not be scored.

    TURNS is anything that --guide reads. It gives each recording's diarization error (DER) and its parts;
    and if it has words and DIR is transcribed, cpWER and tcpWER.
    """
    if folder is None:
        if not estimates:
            raise click.UsageError("Give --estimates FILE..., or a run's folder DIR before --references.")
        for name in (
            name for name, value in for_a_corpus.items() if value is not None and value is not False
        ):
            raise click.UsageError(f"--{name.replace('_', '-')} goes with a run's folder DIR.")
        return _score_files(references, estimates, mixture, reference_channel, estoi, as_json)
    if estimates or mixture:
        raise click.UsageError("DIR names its own estimates and mixtures. Give DIR or --estimates, not both.")
    if len(references) > 1:
        raise click.UsageError(
            "With DIR, --references is one folder or manifest, or the turns. For audio, use --estimates."
        )
    if for_a_corpus["workers"] and for_a_corpus["scheduler"]:
        raise click.UsageError("Give --workers or --scheduler, not both.")
    scores = interruptible(
        lambda: _score_corpus(folder, references[0], reference_channel=reference_channel, **for_a_corpus),
        "Finished scores are kept: run the same command again to resume.",
    )
    _print_corpus(scores, (for_a_corpus["out"] or folder).rstrip("/"), as_json)
    if scores.failed:
        raise click.exceptions.Exit(1)


def _score_files(
    references: tuple[str, ...],
    estimates: tuple[str, ...],
    mixture: str | None,
    channel: int | None,
    estoi: bool,
    as_json: bool,
) -> None:
    from unbraid import workflows
    from unbraid.workflows.evaluation.tables import for_json

    result = workflows.evaluate(
        references, estimates, mixture=mixture, reference_channel=channel, estoi=estoi
    )
    assigned = [estimates[index] for index in result["estimate"].values]
    scores = {str(name): score.values.tolist() for name, score in result.drop_vars("estimate").items()}
    say_some([f"Warning: {warning}" for warning in result.attrs.get("warnings", [])])
    if as_json:
        lists = {name: list(map(for_json, row)) for name, row in scores.items()}
        click.echo(json.dumps({"references": references, "estimates": assigned, **lists}, allow_nan=False))
        return
    columns = [
        ["Reference", *map(printable, references), "Mean"],
        ["Estimate", *map(printable, assigned), ""],
    ]
    for name, row in scores.items():
        columns.append([wording.title(name), *(wording.number(x, name) for x in [*row, sum(row) / len(row)])])
    click.echo(wording.table(list(zip(*columns, strict=True)), text_columns=2))


def _score_corpus(folder: str, references: str, scheduler: str | None, **options: Any) -> "CorpusScores":
    from unbraid.workflows.evaluation.corpus import evaluate_corpus
    from unbraid.workflows.separation.cluster import connect

    with connect(scheduler) if scheduler else contextlib.nullcontext() as client:
        return evaluate_corpus(folder, references, client=client, **options)


def _print_corpus(scores: "CorpusScores", out: str, as_json: bool) -> None:
    from unbraid.workflows.evaluation.tables import for_json

    say_some([f"Warning: {name}: {each}" for name, found in scores.warnings.items() for each in found])
    say_some([f"Not scored: {name}: {cause}" for name, cause in scores.failed.items()])
    rows = scores.sources
    counts, is_turns = rows.drop_duplicates("id"), "der" in rows
    excess = counts["estimates"] - counts["references"]
    few, many = int((excess < 0).sum()), int((excess > 0).sum())
    means = scores.means.to_dict("index")
    if as_json:
        about = {"recordings": len(counts), "too_few": few, "too_many": many, "failed": scores.failed}
        plain = {name: {key: for_json(x) for key, x in mean.items()} for name, mean in means.items()}
        click.echo(json.dumps(about | {"means": plain}, allow_nan=False))
    elif len(counts):
        means = {name: mean for name, mean in means.items() if mean["recordings"]}
        if is_turns:
            _print_sessions(rows, list(means))
        lines = [["", "Total (%)" if is_turns else "Mean", "95% interval", "Recordings"]]
        for name, mean in means.items():
            shown = wording.number(mean["mean"], name), wording.interval(mean["low"], mean["high"], name)
            lines.append([wording.title(name), *shown, str(mean["recordings"])])
        click.echo(wording.table(lines, text_columns=1))
        if few or many:
            missed, surplus = int(-excess[excess < 0].sum()), int(excess[excess > 0].sum())
            if not is_turns:  # A silent output is an estimate, but matches nothing.
                missed, surplus = (int((rows["match"] == kind).sum()) for kind in ("missed", "surplus"))
            click.echo(
                f"Wrong count in {few + many} of {len(counts)} recordings: too few "
                f"{'speakers' if is_turns else 'sources'} in {few} ({missed} missed), too many in {many} "
                f"({surplus} surplus)."
            )
        if is_turns and (lacking := int(rows["cpwer"].isna().sum())):
            say(f"No word errors for {lacking}: they need references with words, and `unbraid transcribe`.")
    say(f"{len(counts)} scored, {len(scores.failed)} not. Wrote {out}/scores.csv and scores.jsonl.")


def _print_sessions(rows: "pd.DataFrame", metrics: list[str]) -> None:
    """The worst first."""
    lines = [["Recording", "Speakers", "Found", *map(wording.title, metrics)]]
    for row in (
        rows.sort_values("der", ascending=False, kind="stable").head(_SESSIONS_SHOWN).to_dict("records")
    ):
        about = printable(row["id"]), str(row["references"]), str(row["estimates"])
        lines.append([*about, *(wording.number(row[name], name) for name in metrics)])
    more = f"And {len(rows) - _SESSIONS_SHOWN} with a lower DER.\n" * (len(rows) > _SESSIONS_SHOWN)
    click.echo(f"{wording.table(lines, text_columns=1)}\n{more}")


def say_some(messages: list[str]) -> None:
    """The first few of what may be one for every recording."""
    for message in messages[:_MESSAGES_SHOWN]:
        say(message)
    if len(messages) > _MESSAGES_SHOWN:
        say(f"And {len(messages) - _MESSAGES_SHOWN} more.")
