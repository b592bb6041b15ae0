"""A cache of compiled kernels that survives damage and several nodes, and loads sooner than numba's own.

It leans on private parts of numba, and is the only module that does. Where they have changed, so that this
module fails to import or to work, kernels use numba's own cache.
"""

import contextlib
import hashlib
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, cpu, serialize
from numba.core.runtime import rtsys

# If a later numba needed more than its runtime to load a kernel, the process would crash and not raise.
_NEWEST_TRIED = (0, 68)


def knows_option(name: str) -> bool:
    """Whether `numba.njit` takes this option. It would refuse an unknown one only at the first call."""
    return hasattr(cpu.CPUTargetOptions, name)


def attach(compiled: Any) -> None:
    """Give this cache to a function from `numba.njit`."""
    if not hasattr(compiled, "_cache"):
        raise AttributeError("numba keeps a function's cache elsewhere.")
    compiled._cache = _Cache(compiled.py_func)


class _Entries:
    """A file with a checksum for each signature and kind of CPU.

    numba's own index numbers its files, so two nodes that compile at once can swap their machine code, and
    it trusts what it reads. Here a damaged or foreign file counts as missing, and is then written anew.
    """

    def __init__(self, stem: Path) -> None:
        self._stem = stem

    def load(self, key: object) -> Any:
        with contextlib.suppress(OSError):
            content = self._file(key).read_bytes()
            if content[:32] == self._checksum(key, content[32:]):
                return pickle.loads(content[32:])
        return None

    def save(self, key: object, compiled: Any) -> None:
        content, partial = serialize.dumps(compiled), Path(f"{self._stem}.{uuid.uuid4().hex[:12]}.tmp")
        try:
            partial.write_bytes(self._checksum(key, content) + content)
            partial.replace(self._file(key))
        finally:
            partial.unlink(missing_ok=True)

    def flush(self) -> None:
        for file in self._stem.parent.glob(f"{self._stem.name}.*.nbc"):
            file.unlink(missing_ok=True)

    def _file(self, key: object) -> Path:
        return Path(f"{self._stem}.{self._checksum(key, b'').hex()[:16]}.nbc")

    def _checksum(self, key: object, content: bytes) -> bytes:
        """numba's key holds the signature and the CPU's name and features."""
        return hashlib.sha256(f"{self._stem.name} {numba.__version__} {key}".encode() + content).digest()


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """numba's cache, kept in `_Entries`, with numba's own to fall back on if that raises."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function, self._is_broken = function, False
        self._cache_file = _Entries(Path(self.cache_path, self._impl.filename_base))

    def load_overload(self, *arguments: Any) -> Any:
        try:
            found = self._load(*arguments)
        except Exception:
            found, self._is_broken = None, True
        if found is None:  # An earlier process may have fallen back.
            with contextlib.suppress(Exception):  # numba raises on a damaged file. Compiling again is safe.
                found = caching.FunctionCache(self._function).load_overload(*arguments)
        return found

    def save_overload(self, *arguments: Any) -> None:
        if not self._is_broken:
            with contextlib.suppress(Exception):
                super().save_overload(*arguments)
                return
        with contextlib.suppress(Exception):  # A full home folder costs the next run time, and no more.
            caching.FunctionCache(self._function).save_overload(*arguments)

    def _load(self, signature: Any, context: Any) -> Any:
        """numba would first import all that it can compile, with SciPy, which takes a third of a short run.

        Compiled code needs only numba's runtime, unless it hashes. So kernels must use no sets or dicts.
        """
        if tuple(map(int, numba.__version__.split(".")[:2])) > _NEWEST_TRIED:
            return super().load_overload(signature, context)
        rtsys.initialize(context)
        return self._load_overload(signature, context)
