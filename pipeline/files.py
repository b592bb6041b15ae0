"""Parameters that name files. What decides a result is such a file's content, not its name."""

import functools
import hashlib
import itertools
import os
import time
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from unbraid.pipeline.errors import InputError

# Text that names a larger folder is taken for a place to work in, not for a model.
_MOST_FILES = 1000
_SETTLED_SECONDS = 2.0


def mentions(annotation: Any, *kinds: Any) -> bool:
    """Whether an annotation such as `tuple[Path, ...] | None` has one of these types in it."""
    if typing.get_origin(annotation) is Literal:
        return False
    return annotation in kinds or any(mentions(each, *kinds) for each in typing.get_args(annotation))


def as_text(value: Any) -> Any:
    """`value` with its paths as text, as JSON needs them."""
    if isinstance(value, tuple):
        return tuple(map(as_text, value))
    return os.fspath(value) if isinstance(value, Path) else value


def by_content(label: str, value: Any) -> Any:
    """`value` with a digest in place of each `Path`, and beside each text that names a file or folder."""
    if isinstance(value, tuple | list):
        return [by_content(label, each) for each in value]
    if isinstance(value, dict):
        return {key: by_content(label, each) for key, each in value.items()}
    try:
        if isinstance(value, Path):
            return {"sha256": _content(value)}
        if isinstance(value, str) and _names_an_input(path := Path(os.path.expanduser(value))):  # noqa: PTH111
            return {"name": value, "sha256": _content(path)}
    except OSError as error:
        raise InputError(f"{label} names {value}, which cannot be read: {error.strerror}.") from error
    return value


def _names_an_input(path: Path) -> bool:
    if not os.path.isdir(path):  # noqa: PTH112  Unlike pathlib, this bears text of any length.
        return os.path.isfile(path)  # noqa: PTH113
    if Path.cwd().is_relative_to(path.resolve()):
        return False
    return next(itertools.islice(_files_in(path), _MOST_FILES, None), None) is None


def _files_in(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        yield from filter(Path.is_file, (Path(parent, name) for name in names if not name.startswith(".")))


def _content(path: Path) -> str:
    if path.is_dir():
        listed = [(file.relative_to(path).as_posix(), _content(file)) for file in sorted(_files_in(path))]
        return hashlib.sha256(ascii(listed).encode()).hexdigest()
    state = path.stat()
    # A corpus would read large weights again for each recording. A file that is only just written may
    # change once more within the same tick of the file system's clock, and so is not remembered.
    is_settled = time.time() - state.st_ctime > _SETTLED_SECONDS
    stamp = state.st_ino, state.st_size, state.st_mtime_ns, state.st_ctime_ns
    return (_digest if is_settled else _digest.__wrapped__)(path.resolve(), stamp)


@functools.lru_cache(maxsize=4 * _MOST_FILES)
def _digest(file: Path, stamp: tuple[int, ...]) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
