"""Options that `separate` and `corpus` share."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from unbraid.workflows.io.settings import parse_setting
from unbraid.workflows.io.sources import SourcesAsked, parse_sources
from unbraid.workflows.methods import DEFAULT, METHODS

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")


def recipe_options(command: Function) -> Function:
    """Adds the options that `Recipe.of` takes, under the same names."""
    options = [
        click.option("--method", metavar="NAME", help=f"{', '.join(METHODS)}.  [default: {DEFAULT}]"),
        click.option(
            "--workflow", metavar="FILE.toml", help="Your own list of stages, in place of a method."
        ),
        method_options,
        switch_options,
        click.option("--rttm", is_flag=True, help="Write who speaks when to speakers.rttm."),
    ]
    return _with(options, command)


def switch_options(command: Function) -> Function:
    """Adds those of them that `compare` takes too."""
    options = [
        click.option("--dereverb", is_flag=True, help="Remove late echoes (WPE) before the method."),
        click.option("--sync", is_flag=True, help="Bring several devices' files onto the first one's clock."),
        click.option("--noise", is_flag=True, help="Move the steady background into noise.wav."),
    ]
    return _with(options, command)


def method_options(command: Function) -> Function:
    """Adds the settings and the geometry, for a command whose method is fixed."""
    options = [
        click.option(
            "--set",
            "settings",
            metavar="STAGE.PARAM=VALUE",
            multiple=True,
            callback=_parse_settings,
            help="Change a parameter; may be repeated. `unbraid methods` lists them.",
        ),
        click.option(
            "--spacing", metavar="METRES", type=float, help="Between neighbouring microphones in a line."
        ),
        click.option(
            "--microphones", metavar="FILE", help="Positions in metres: CSV rows of x,y,z, or JSON."
        ),
    ]
    return _with(options, command)


def selection_options(command: Function) -> Function:
    """Adds `channels`, `start`, `end` and `guide`, as text."""
    options = [
        click.option("--channels", metavar="0-3,6", help="Use only these, counted from 0."),
        click.option("--start", metavar="SECONDS", help="Leave out what comes before."),
        click.option("--end", metavar="SECONDS", help="Leave out what comes after."),
        click.option(
            "--guide",
            metavar="FILE",
            help="Who speaks when, for --method meeting or gss: RTTM, SegLST, TextGrid, Lhotse, Kaldi ...",
        ),
    ]
    return _with(options, command)


def voices_option(command: Function) -> Function:
    """Adds `voices`."""
    text = "Known people's speech: Ann.wav or Ann/ for each. Talkers who match take that name."
    return click.option("--voices", metavar="DIR", help=text)(command)


def output_options(command: Function) -> Function:
    """Adds `audio_format` and `reference_channel`."""
    command = click.option(
        "--reference-channel",
        metavar="N",
        type=click.IntRange(min=0),
        help="Write each source at this microphone only, counted from 0.",
    )(command)
    return click.option(
        "--format",
        "audio_format",
        type=click.Choice(["wav", "wav24", "wav16", "flac", "flac16"]),
        help="Float WAV (the default), or WAV or FLAC at 24 or 16 bits. Tracks default to their own depth.",
    )(command)


def parse_bytes(ctx: click.Context, option: click.Parameter, text: str | None) -> int | None:
    """A size such as 2GB or 500MiB."""
    if text is None:
        return None
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]?)(i?)b?\s*", text.lower())
    if not match or not float(match[1]):
        raise click.BadParameter(f"{text!r} is not a size such as 2GB or 500MB.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def parse_count(ctx: click.Context, option: click.Parameter, text: str | None) -> SourcesAsked | None:
    """A whole number, or auto."""
    return None if text is None else _as_usage(parse_sources, text)


def _with(options: list[Any], command: Function) -> Function:
    for option in reversed(options):
        command = option(command)
    return command


def _parse_settings(ctx: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    return dict(_as_usage(parse_setting, text) for text in texts)


def _as_usage(parse: Callable[[str], Value], text: str) -> Value:
    try:
        return parse(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
