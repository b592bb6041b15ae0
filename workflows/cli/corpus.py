"""unbraid corpus"""

import re
import shutil
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from unbraid.workflows.cli.command import Command, interruptible, say
from unbraid.workflows.cli.options import (
    output_options,
    parse_bytes,
    recipe_options,
    selection_options,
    voices_option,
)
from unbraid.workflows.cli.status import warning_lines
from unbraid.workflows.io.printable import printable

if TYPE_CHECKING:
    from unbraid.workflows.corpus.runner import CorpusRun

_REFUSALS_SHOWN = 20
_RECORDINGS_WARNED_OF = 5
_READING = ("group_channels", "allow_commands", "channels", "start", "end", "guide")


def _parse_shard(ctx: click.Context, option: click.Parameter, text: str | None) -> tuple[int, int] | None:
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text or "")
    if text is not None and not match:
        raise click.BadParameter(f"{text!r} is not I/N, as in 3/10.")
    return (int(match[1]), int(match[2])) if match else None


@click.command(cls=Command, short_help="Separate a folder or a manifest of recordings.")
@click.argument("recordings", metavar="FOLDER|MANIFEST")
@click.option("--sources", metavar="N|auto", help="How many in each recording, unless the manifest says.")
@click.option("--out", metavar="DIR", required=True, help="A folder or URL.")
@recipe_options
@selection_options
@voices_option
@click.option("--link-speakers", is_flag=True, help="Give each person one name in all recordings.")
@output_options
@click.option(
    "--keep",
    type=click.Choice(["all", "models"]),
    help="Leave each recording's stages.zarr, with every stage or only what is learned.",
)
@click.option("--keep-stages", is_flag=True, help="The same as --keep all.")
@click.option("--group-channels", is_flag=True, help="Take a.CH1.wav, a.CH2.wav ... as one recording.")
@click.option("--allow-commands", is_flag=True, help="Run the shell commands in a Kaldi or Lhotse manifest.")
@click.option("--dry-run", is_flag=True, help="Give the count, hours, memory and disk, and write nothing.")
@click.option("--shard", metavar="I/N", callback=_parse_shard, help="Do one of N parts; I from 0 or from 1.")
@click.option("--workers", metavar="N", type=click.IntRange(min=1), help="Processes.  [default: all cores]")
@click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster: its address or scheduler file."
)
@click.option("--memory-limit", metavar="SIZE", callback=parse_bytes, help="Such as 2GB, for each worker.")
def corpus(**options: Any) -> None:
    """Separate every recording below FOLDER, or in MANIFEST: CSV, TSV or JSON with a `path` column, a
    Kaldi wav.scp, or Lhotse recordings or cuts.

    Writes DIR/<id>/source_1.wav ... for each, DIR/results.jsonl, and a wav.scp and recordings.jsonl.gz of
    the separated audio. Run the same command again to skip what is done, retry what failed, and redo what
    changed. The exit status is 1 if any recording failed.
    """
    if options["workers"] and options["scheduler"]:
        raise click.UsageError("Give --workers or --scheduler, not both.")
    resume = "Finished work is kept: run the same command again to resume."
    if interruptible(lambda: _corpus(**options), resume):
        raise click.exceptions.Exit(1)


def _corpus(
    recordings: str,
    sources: Any,
    out: str,
    audio_format: str | None,
    reference_channel: int | None,
    keep: str | None,
    keep_stages: bool,
    voices: str | None,
    link_speakers: bool,
    dry_run: bool,
    shard: tuple[int, int] | None,
    workers: int | None,
    scheduler: str | None,
    memory_limit: int | None,
    **options: Any,
) -> int:
    """Returns how many failed."""
    from unbraid.workflows.corpus.request import Request
    from unbraid.workflows.corpus.runner import CorpusRun
    from unbraid.workflows.methods.recipe import Recipe
    from unbraid.workflows.separation.cluster import default_workers
    from unbraid.workflows.separation.names.choosing import Naming

    reading = {name: options.pop(name) for name in _READING}
    options["rttm"] |= link_speakers or voices is not None
    recipe = Recipe.of(**options, guided=reading["guide"] is not None, reference_channel=reference_channel)
    request = Request.of(out, recipe, audio_format, keep, keep_stages, memory_limit)
    run = CorpusRun.of(
        recordings, sources, request, shard, Naming.of(recipe, voices, link_speakers), **reading
    )
    workers = workers or default_workers(memory_limit)
    if dry_run:
        return _dry_run(run, None if scheduler else workers)
    state = run.execute(workers, scheduler)
    for line in warning_lines(state.done, _RECORDINGS_WARNED_OF):
        say(f"Warning: {line}")
    retry = " Run the same command again to retry those." if state.failed else ""
    say(f"{len(state.done)} done, {len(state.failed)} failed.{retry}")
    click.echo(f"{out.rstrip('/')}/results.jsonl")
    return len(state.failed)


def _dry_run(run: "CorpusRun", workers: int | None) -> int:
    from unbraid.pipeline.execution import machine_memory
    from unbraid.workflows.corpus.dispatch import long_recordings_at_once
    from unbraid.workflows.corpus.estimate import estimate

    request = run.request
    limit = request.memory_limit or machine_memory() // (workers or 1)
    found = estimate(replace(request, memory_limit=limit), run.entries)
    done = sum(attempt.is_unchanged() for attempt in run.attempts())
    at_once = None if request.keeps_store else long_recordings_at_once(workers or 1)
    stores = sum(sorted(found.stores, reverse=True)[:at_once])
    memory = f"{_size(found.memory)} for each worker"
    disk = f"{_size(found.outputs + stores)}: outputs {_size(found.outputs)}, stages {_size(stores)}"
    if request.out.is_local:
        nearest = next(filter(Path.exists, (Path(request.out.url), *Path(request.out.url).parents)))
        disk += f"; {_size(shutil.disk_usage(nearest).free)} free"
    click.echo(f"Recordings   {len(run.entries)}" + f", of which {done} are done" * bool(done))
    click.echo(f"Audio        {found.seconds / 3600:.{2 if found.seconds > 360 else 4}f} hours")
    click.echo(
        f"Peak memory  {memory}" + (f", {_size(workers * found.memory)} for {workers}" if workers else "")
    )
    click.echo(f"Disk         {disk}")
    if found.piped:
        click.echo(f"These figures leave out {found.piped} recordings whose commands were not run.")
    if found.refused:
        click.echo(f"{len(found.refused)} would fail:")
    for name, cause in list(found.refused.items())[:_REFUSALS_SHOWN]:
        click.echo(printable(f"  {name}: {cause}"))
    return len(found.refused)


def _size(count: int) -> str:
    power = min((len(str(count)) - 1) // 3, 5)
    return f"{count / 1000**power:.3g} {' kMGTP'[power].strip()}B".replace("1e+03", "1000")
