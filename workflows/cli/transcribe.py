"""unbraid transcribe"""

from collections.abc import Callable
from typing import Any

import click

from unbraid.workflows.cli.command import Command, interruptible, say
from unbraid.workflows.cli.evaluate import say_some
from unbraid.workflows.transcription import DEFAULT_MODEL


def recogniser_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The choice of a speech recogniser."""
    about_model = f"A recogniser's name on the Hugging Face Hub, or its folder.  [default: {DEFAULT_MODEL}]"
    about_language = "Such as en or german.  [default: detected in each recording]"
    command = click.option("--language", metavar="NAME", help=about_language)(command)
    return click.option("--model", metavar="NAME|FOLDER", help=about_model)(command)


@click.command(cls=Command, short_help="Give each turn of a run or a corpus its words.")
@click.argument("folder", metavar="DIR")
@recogniser_options
def transcribe(folder: str, model: str | None, language: str | None) -> None:
    """Recognise the words of each turn in DIR, the --out folder of `separate` or `corpus`.

    Each recording's folder gets transcript.json (SegLST), transcript.txt, and the subtitles transcript.srt
    and transcript.vtt. A corpus also gets one transcript.json of all. Run it again to resume. The exit
    status is 1 if any recording of a corpus failed.

    It needs: pip install 'unbraid[recognition]'
    """
    from unbraid import workflows

    found = interruptible(
        lambda: workflows.transcribe(folder, model=model, language=language),
        "Finished turns are kept: run the same command again to resume.",
    )
    say_some([f"Not transcribed: {name}: {cause}" for name, cause in found.failed.items()])
    words = sum(len(each.split()) for each in found.turns["words"])
    say(f"{words:,} words in {len(found.turns):,} turns. Wrote {folder.rstrip('/')}/transcript.json.")
    if found.failed:
        raise click.exceptions.Exit(1)
