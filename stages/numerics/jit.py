"""The one way in which kernels are compiled: serial, without the GIL, cached on disk."""

import contextlib
import functools
import hashlib
import importlib.util
import json
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event  # Its documented event API.
from numpy.typing import NDArray

try:
    from unbraid.stages.numerics import kernel_cache
except Exception:  # numba's private parts have changed.
    kernel_cache = None  # type: ignore[assignment]

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile `function` on its first call. Division by zero follows NumPy and does not raise."""
    return _compile(function)


def inner(function: Function) -> Function:
    """A kernel that allocates nothing. It skips reference counts, which would cost more than a short loop."""
    return _compile(function, _nrt=False, forceinline=True)


def _compile(function: Function, **tuning: Any) -> Function:
    """tuning: options that only save time, and that a later numba may drop."""
    tuning["no_cfunc_wrapper"] = True
    options = {name: value for name, value in tuning.items() if _is_known(name)}
    options |= {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    # numba notices edits to a kernel's own file only. The name of its cache entry covers the rest.
    sources = _source_digest(function.__module__, Path(function.__code__.co_filename))
    settings = json.dumps(options, sort_keys=True, default=sorted)
    function.__qualname__ += "_" + hashlib.sha256((sources + settings).encode()).hexdigest()[:8]
    compiled = numba.njit(**options)(function)
    try:
        kernel_cache.attach(compiled)
    except Exception:
        with contextlib.suppress(RuntimeError):  # No folder is writable, so each process compiles for itself.
            compiled = numba.njit(cache=True, **options)(function)
    return cast(Function, compiled)


def _is_known(option: str) -> bool:
    try:
        return kernel_cache.knows_option(option)
    except Exception:
        return False


@functools.cache
def _source_digest(module: str, file: Path) -> str:
    """A digest of a module and of all that it imports from its package, directly or not, except this file."""
    root = file.parents[module.count(".") - (file.stem != "__init__")] if "." in module else file.parent
    files, waiting = {module: file}, [module]
    while waiting:
        name = waiting.pop()
        found = _imports(name, files[name], root)
        waiting += found.keys() - files.keys() - {__name__}
        files |= found
    files.pop(__name__, None)
    return hashlib.sha256(b"".join(files[name].read_bytes() for name in sorted(files))).hexdigest()


@functools.cache
def _imports(module: str, file: Path, root: Path) -> dict[str, Path]:
    """The modules that `module` imports from its top package, whose folder is `root`, with their files."""

    def locate(name: str) -> dict[str, Path]:
        top, *below = name.split(".")
        places = (Path(f"{root.joinpath(*below)}.py"), root.joinpath(*below, "__init__.py"))
        place = next(filter(Path.is_file, places), None) if top == module.partition(".")[0] else None
        return {name: place} if place else {}

    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    code = re.sub(r"#.*|\\\n", "", file.read_text("utf-8"))
    found: dict[str, Path] = {}
    for origin, names in _IMPORT.findall(code):  # Parsing whole files would slow every start.
        origin = importlib.util.resolve_name(origin, package)
        for name in re.findall(r"([\w.*]+)(?:\s+as\s+\w+)?", names):
            found |= (locate(f"{origin}.{name}") or locate(origin)) if origin else locate(name)
    return found


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains, once, why a first run is slow."""

    said = False

    def on_start(self, compiling: Any) -> None:
        if not self.said and str(compiling.data["dispatcher"].py_func.__module__).startswith("unbraid."):
            self.said = True
            logging.getLogger("unbraid").info("Compiling kernels for this machine; later runs skip this.")

    def on_end(self, compiled: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
