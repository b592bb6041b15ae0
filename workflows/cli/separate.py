"""unbraid separate"""

import contextlib
import functools
from typing import Any, Literal

import click

from unbraid.workflows.cli.command import Command, interruptible, say
from unbraid.workflows.cli.options import (
    output_options,
    parse_bytes,
    parse_count,
    recipe_options,
    selection_options,
    voices_option,
)
from unbraid.workflows.cli.progress import stage_progress
from unbraid.workflows.io.sources import SourcesAsked


@click.command(cls=Command, short_help="Separate one recording into its sources.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "--sources",
    metavar="N|auto",
    callback=parse_count,
    help="How many there are, from 1 to 8 (16 in a meeting); auto counts them. A guide tells it.",
)
@click.option("--out", metavar="DIR", default="separated", show_default=True, help="A folder or URL.")
@click.option(
    "--id",
    "name",
    metavar="NAME",
    help="The recording's id in RTTM, SegLST and file names.  [default: what the INPUTs' names share]",
)
@recipe_options
@selection_options
@voices_option
@output_options
@click.option(
    "--keep",
    type=click.Choice(["all", "models"]),
    help="Store every stage, or only what is learned.  [default: all; for tracks and live, models]",
)
@click.option("--until", metavar="STAGE", help="Stop after this stage.")
@click.option("--workers", metavar="N", type=click.IntRange(min=1), help="Threads.  [default: all cores]")
@click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster: its address or scheduler file."
)
@click.option(
    "--memory-limit",
    metavar="SIZE",
    callback=parse_bytes,
    help="Such as 2GB: for all threads together, or for each task on a cluster.",
)
def separate(**options: Any) -> None:
    """Separate one recording into its sources. Several INPUTs are its channels.

    Writes DIR/source_1.wav ... (each source as heard at every microphone, loudest first), the stages in
    DIR/stages.zarr, and last DIR/result.json. Run the same command again to resume.
    """
    interruptible(
        lambda: _separate(**options), "Finished work is kept: run the same command again to resume."
    )


def _separate(
    inputs: tuple[str, ...],
    sources: SourcesAsked | None,
    out: str,
    audio_format: str | None,
    reference_channel: int | None,
    channels: str | None,
    start: str | None,
    end: str | None,
    guide: str | None,
    name: str | None,
    voices: str | None,
    keep: Literal["all", "models"] | None,
    until: str | None,
    workers: int | None,
    scheduler: str | None,
    memory_limit: int | None,
    **recipe_settings: Any,
) -> None:
    from unbraid.pipeline.execution import make_executor
    from unbraid.pipeline.storage import Location
    from unbraid.workflows.io.audio.output_format import OutputFormat
    from unbraid.workflows.io.audio.recording import Recording
    from unbraid.workflows.io.guides import read_guide
    from unbraid.workflows.io.result_file import STORE
    from unbraid.workflows.io.turns.labels import is_a_name
    from unbraid.workflows.methods.recipe import Recipe
    from unbraid.workflows.separation.cluster import check_workers, connect, memory_of_a_task
    from unbraid.workflows.separation.job import Job, Resources
    from unbraid.workflows.separation.names.choosing import Naming
    from unbraid.workflows.separation.names.renaming import given_names, labels_of, rename
    from unbraid.workflows.separation.output_folder import as_written, separate_into

    @functools.cache
    def warn(warning: str) -> None:
        say(f"Warning: {warning}")

    if workers and scheduler:
        raise click.UsageError("Give --workers or --scheduler, not both.")
    recipe_settings["rttm"] |= voices is not None
    recipe = Recipe.of(**recipe_settings, guided=guide is not None, reference_channel=reference_channel)
    if sources is None and guide is None and recipe.limits.needs_sources and not recipe.needs_guide:
        raise click.UsageError("Missing option '--sources'.")
    recording, folder = Recording.of(inputs, channels=channels, start=start, end=end), Location.of(out)
    turns = None if guide is None else read_guide(guide).turns_in(recording, id=name)
    output = OutputFormat.of(audio_format, reference_channel, of_tracks=recipe.gives_tracks)
    naming = Naming.of(recipe, voices)
    for warning in naming.known.warnings if naming else ():
        warn(warning)
    with (
        connect(scheduler) if scheduler else contextlib.nullcontext() as client,
        stage_progress() as progress,
    ):
        if client:
            check_workers(client, [file.location for file in recording.files], folder)
            memory_limit = memory_limit or memory_of_a_task(client)
        resources = Resources(make_executor(workers, client), memory_limit, progress, keep)
        job = Job(recording, recipe, sources, folder / STORE, resources, until, turns, on_warning=warn)
        as_written(output, job).check(recording)
        summary = separate_into(folder, job, output, name=name)
    if summary is None:
        say(f"Stopped after {until}. See `unbraid inspect`, or run again without --until to finish.")
        return
    obstacles: list[str] = []
    if naming or given_names(summary) != {}:  # Without --voices, an earlier run's names are taken back.
        summary, obstacles = naming.rename_in(folder, summary) if naming else rename(folder, {})
    for warning in (*summary["warnings"], *obstacles):
        warn(warning)
    for device in summary["preparation"].get("devices", ())[1:] if recipe.sync else ():
        offset, drift = device["offset_seconds"], device["drift_ppm"]
        if offset is not None and drift is not None:
            say(f"Synchronised {device['file']}: offset {offset:+.4f} s, drift {drift:+.1f} ppm.")
    if "count" in summary:
        say(f"Counted {summary['count']['sources']} source(s).")
    if naming and not obstacles:
        named = ", ".join(f"{label} is {name}" for label, name in (given_names(summary) or {}).items())
        kept = [label for label in labels_of(summary) if is_a_name(label, of_a_track=recipe.gives_tracks)]
        if len(kept) < len(summary["sources"]):
            say(f"By their voices, {named or 'nobody was recognised'}.")
        if kept:
            say(f"--voices leaves alone those who have a name already: {', '.join(kept)}.")
    if "turns" in summary:
        say(f"Wrote {sum('/' in name for name in summary['checksums'])} turn(s) to {out.rstrip('/')}/turns.")
    reused = sum(stage["status"] == "reused" for stage in summary["stages"])
    say(f"Done in {summary['seconds']:.1f} s; {reused} of {len(summary['stages'])} stages reused.")
    for name in (name for name in summary["checksums"] if "/" not in name or recipe.gives_tracks):
        click.echo(f"{out.rstrip('/')}/{name}")
