"""The `unbraid` command. Modules here import the numerical stack only inside a running command."""

import atexit
import contextlib
import ctypes
import gc

import click

from unbraid.workflows.cli.compare import compare
from unbraid.workflows.cli.corpus import corpus
from unbraid.workflows.cli.evaluate import evaluate
from unbraid.workflows.cli.inspect import inspect
from unbraid.workflows.cli.methods import methods
from unbraid.workflows.cli.separate import separate
from unbraid.workflows.cli.status import status
from unbraid.workflows.cli.stream import stream
from unbraid.workflows.cli.transcribe import transcribe


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="unbraid")
@click.option("--debug", is_flag=True, help="Show a traceback with an error.")
def main(debug: bool) -> None:
    """Blind separation of multi-microphone audio.

    Exit status: 0 done, 1 the run failed, 2 bad usage or input.
    """


main.add_command(separate)
main.add_command(corpus)
main.add_command(status)
main.add_command(inspect)
main.add_command(stream)
main.add_command(methods)
main.add_command(transcribe)
main.add_command(evaluate)
main.add_command(compare)


def run() -> None:
    """The command as a process of its own."""
    # The libraries make 300,000 objects that are never garbage. Searching them again and again while
    # they load, and once more at exit, would be a fifth of a short run.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    _keep_freed_memory()
    main()


def _keep_freed_memory() -> None:
    """glibc returns each large array to the system, which then zeroes the next: a tenth of a long run."""
    with contextlib.suppress(AttributeError, OSError):  # Not glibc.
        mallopt, trim_threshold, mmap_max, arena_max = ctypes.CDLL(None).mallopt, -1, -4, -8
        for option, value in ((arena_max, 1), (mmap_max, 0), (trim_threshold, 256 << 20)):
            mallopt(option, value)
