"""unbraid stream"""

import contextlib
import io
import json
import os
import stat
import sys
import warnings
from collections.abc import Iterator
from time import monotonic
from typing import TYPE_CHECKING, Any, TextIO, cast

import click

from unbraid.workflows.cli.command import Command, say
from unbraid.workflows.cli.options import method_options
from unbraid.workflows.cli.pace import Pace
from unbraid.workflows.methods import STREAM_DEFAULT, STREAM_DEFAULT_WITH_GEOMETRY

if TYPE_CHECKING:
    from unbraid.pipeline.variable import Array

_FORMATS = click.Choice(["s16le", "s24le", "s32le", "f32le"])
_READ_BYTES = 1 << 16
_FILE_MARKS = (b"RIFF", b"RF64", b"fLaC", b"OggS", b"FORM")


@click.command(cls=Command, short_help="Separate raw PCM from standard input as it arrives.")
@click.option("--sources", metavar="N", type=int, required=True, help="The number of outputs.")
@click.option("--channels", metavar="N", type=int, required=True, help="Of the input.")
@click.option("--select", metavar="1-4", help="Use only these channels, counted from 0.")
@click.option("--rate", metavar="HZ", type=float, required=True, help="Of the input, and so of the output.")
@click.option(
    "--format", "input_format", type=_FORMATS, default="s16le", show_default=True, help="Of the input."
)
@click.option("--output-format", type=_FORMATS, help="f32le never clips.  [default: as the input]")
@click.option(
    "--images", is_flag=True, help="Write each source at every microphone: source 1's channels first."
)
@click.option(
    "--events", metavar="FILE", help="Add a line of JSON whenever an output starts, turns or stops."
)
@click.option(
    "--method",
    metavar="NAME",
    help=f"live or online.  [default: {STREAM_DEFAULT}; with a geometry, {STREAM_DEFAULT_WITH_GEOMETRY}]",
)
@click.option("--workflow", metavar="FILE.toml", help="Your own list of causal stages, in place of a method.")
@method_options
def stream(
    input_format: str, output_format: str | None, rate: float, events: str | None, **options: Any
) -> None:
    """Separate interleaved raw PCM from standard input, as it arrives.

    Standard output gets one channel for each source, in step with the input and exactly as long. `live` takes
    any array in a normal room, and leaves silent the outputs that nobody holds. `online` needs a dry room and
    microphones in a line: give --spacing or --microphones.
    """
    from unbraid.pipeline import InputError
    from unbraid.workflows.io.audio.pcm import decode, encode, sample_bytes
    from unbraid.workflows.separation.stream import Stream

    if sys.stdin.isatty() or sys.stdout.isatty():
        raise click.UsageError(
            "The audio comes on standard input and leaves on standard output: redirect both."
        )
    separator = Stream(sample_rate=rate, **options)
    channels, clipped = options["channels"], 0
    if options["images"] and separator.flush().shape[1] == 1:
        raise click.UsageError("This method gives each source at one microphone only. Drop --images.")

    def write(separated: "Array") -> None:
        nonlocal clipped
        if log and separator.events:  # Before their audio, so that a reader of both has them in time.
            log.writelines(json.dumps(event) + "\n" for event in separator.events)
            log.flush()
        sources, heard_at, samples = separated.shape
        data, beyond = encode(separated.reshape(sources * heard_at, samples), output_format or input_format)
        clipped += beyond
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()

    source = cast(io.BufferedReader, sys.stdin.buffer)
    size, waiting, started = channels * sample_bytes(input_format), b"", False
    with _events_file(events) as log, _warnings_said():
        say(f"Ready. The latency is {separator.latency} samples ({1000 * separator.latency / rate:.0f} ms).")
        pace = Pace() if _may_be_live(source) else None
        try:
            while chunk := source.read1(_READ_BYTES):  # Returns what has come, without waiting for more.
                began, waiting = monotonic(), waiting + chunk
                if not started and waiting.startswith(_FILE_MARKS):
                    raise InputError(
                        "The input is an audio file, not raw PCM. Decode it first, as with `ffmpeg -i FILE "
                        f"-f {input_format} -`, or use `unbraid separate`."
                    )
                whole = len(waiting) - len(waiting) % size
                started |= whole > 0
                separated = separator.process(decode(waiting[:whole], input_format, channels))
                ready, waiting = monotonic(), waiting[whole:]
                write(separated)
                if pace and (news := pace.note(whole / size / rate, ready - began, monotonic() - ready)):
                    say(news)
        except InputError:
            write(separator.flush())
            raise
        write(separator.flush())
    if clipped:
        say(f"Warning: {clipped} samples were clipped. Use --output-format f32le.")
    if waiting:
        raise InputError(
            f"The input ended {len(waiting)} bytes into a sample of {size}. Check --channels and --format."
        )


def _may_be_live(source: io.BufferedReader) -> bool:
    """A file can wait."""
    with contextlib.suppress(OSError):
        return not stat.S_ISREG(os.fstat(source.fileno()).st_mode)
    return True


def _events_file(name: str | None) -> contextlib.AbstractContextManager[TextIO | None]:
    """It is added to, so that nothing is lost: it may be a log of earlier runs, or a named pipe."""
    if name is None:
        return contextlib.nullcontext()
    with contextlib.suppress(OSError):
        is_output = os.path.samestat(os.stat(name), os.fstat(sys.stdout.fileno()))  # noqa: PTH116
        name = "-" if is_output and name != os.devnull else name
    if name == "-":
        raise click.UsageError("Standard output carries the audio. Give --events a file, or /dev/stderr.")
    try:
        return open(name, "a", encoding="utf-8")  # noqa: PTH123
    except OSError as error:
        raise click.UsageError(f"{name}: the events cannot be written there ({error.strerror}).") from error


@contextlib.contextmanager
def _warnings_said() -> Iterator[None]:
    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        yield
