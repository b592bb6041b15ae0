"""unbraid compare"""

import contextlib
import re
from typing import TYPE_CHECKING, Any

import click

from unbraid.workflows.cli.command import Command, interruptible, say
from unbraid.workflows.cli.evaluate import say_some, target_option, turn_options
from unbraid.workflows.cli.options import output_options, parse_bytes, selection_options, switch_options
from unbraid.workflows.cli.transcribe import recogniser_options
from unbraid.workflows.io.settings import parse_setting
from unbraid.workflows.methods import DEFAULT, METHODS

if TYPE_CHECKING:
    from unbraid.workflows.comparison.compare import Comparison


def _parse_grid(ctx: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for text in texts:
        name, equals, values = text.partition("=")
        for written in _alternatives(values):
            try:
                key, value = parse_setting(name + equals + written)
            except ValueError as error:
                raise click.BadParameter(str(error)) from None
            grid.setdefault(key, []).append(value)
    return grid


def _alternatives(text: str) -> list[str]:
    """The parts between commas that are neither in brackets nor in quotation marks."""
    parts, depth = [""], 0
    for token in re.findall(r'"(?:[^"\\]|\\.)*"?|.', text, re.DOTALL):
        depth += (token == "[") - (token == "]")
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts


@click.command(cls=Command, short_help="Set methods and settings side by side on a corpus.")
@click.argument("corpus", metavar="FOLDER|MANIFEST")
@click.option("--out", metavar="DIR", required=True, help="A folder or URL.")
@click.option("--references", metavar="PATH", help="The true sources or turns, as for `evaluate DIR`.")
@click.option("--sources", metavar="N|auto", help="In each recording.  [default: as many as its references]")
@click.option(
    "--method",
    "methods",
    metavar="NAME",
    multiple=True,
    help=f"May be repeated: {', '.join(METHODS)}.  [default: {DEFAULT}]",
)
@click.option("--workflow", "workflows", metavar="FILE.toml", multiple=True, help="May be repeated.")
@click.option(
    "--set",
    "grid",
    metavar="STAGE.PARAM=A,B,...",
    multiple=True,
    callback=_parse_grid,
    help="Values to try; several make a grid. dereverb, noise, sync and guide take false,true.",
)
@click.option(
    "--metric", metavar="NAME", help="The score to lead with, such as estoi or cpwer.  [default: sdr, or der]"
)
@target_option
@turn_options
@recogniser_options
@click.option(
    "--reports",
    metavar="N",
    type=click.IntRange(min=0),
    default=0,
    help="Draw every stage of the N recordings on which the variants differ most.",
)
@click.option("--spacing", metavar="METRES", type=float, help="Between neighbouring microphones in a line.")
@click.option("--microphones", metavar="FILE", help="Positions in metres: CSV rows of x,y,z, or JSON.")
@switch_options
@click.option("--group-channels", is_flag=True, help="Take a.CH1.wav, a.CH2.wav ... as one recording.")
@click.option("--allow-commands", is_flag=True, help="Run the shell commands in a Kaldi or Lhotse manifest.")
@output_options
@selection_options
@click.option(
    "--keep",
    type=click.Choice(["all", "models"]),
    help="Leave each recording's store, for later comparisons to borrow from.",
)
@click.option("--workers", metavar="N", type=click.IntRange(min=1), help="Processes.  [default: all cores]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster: its address or file.")
@click.option("--memory-limit", metavar="SIZE", callback=parse_bytes, help="Such as 2GB, for each worker.")
def compare(**options: Any) -> None:
    """Separate a corpus with each method and workflow, under each combination of the --set values that it
    has, and set each of these variants beside the first. Stages that they share are computed once.

    Prints the paired differences, and writes DIR/index.html, DIR/comparison.csv and a corpus run for each
    variant. Without --references it compares estimated quality. Run it again to resume, or to add variants.
    The exit status is 1 if any recording failed.
    """
    if options["workers"] and options["scheduler"]:
        raise click.UsageError("Give --workers or --scheduler, not both.")
    resume = "Finished work is kept: run the same command again to resume."
    found = interruptible(lambda: _compare(**options), resume)
    say_some([f"Failed: {variant}: {name}: {cause}" for variant, name, cause in found.failed])
    click.echo(repr(found))
    say(f"Wrote {options['out'].rstrip('/')}/index.html and comparison.csv.")
    if found.failed:
        raise click.exceptions.Exit(1)


def _compare(
    methods: tuple[str, ...], audio_format: str | None, scheduler: str | None, **options: Any
) -> "Comparison":
    from unbraid.workflows.comparison import compare as comparing
    from unbraid.workflows.separation.cluster import connect

    names = [name.strip() for each in methods for name in each.split(",")]
    with connect(scheduler) if scheduler else contextlib.nullcontext() as client:
        return comparing.compare(methods=names, format=audio_format, client=client, **options)
