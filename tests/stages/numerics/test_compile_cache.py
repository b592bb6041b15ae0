"""The cache of compiled kernels mends itself, keeps CPUs apart, and notices edits to imported modules."""

import os
import subprocess
import sys

import pytest

from unbraid.stages.numerics import jit, kernel_cache


def double(value):
    return 2 * value


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives the kernel as a new process would see it."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    return lambda: jit.kernel(type(double)(double.__code__, globals()))


def is_loaded(kernel):
    assert kernel(21) == 42
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize(
    "damage",
    [lambda old: b"", lambda old: old[:-9], lambda old: old[:900] + bytes([old[900] ^ 1]) + old[901:]],
    ids=["empty", "cut", "flipped bit"],
)
def test_a_damaged_entry_is_replaced(fresh, tmp_path, damage):
    assert not is_loaded(fresh())
    (entry,) = tmp_path.glob("*/*")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [is_loaded(fresh()), is_loaded(fresh())] == [False, True]


def test_each_kind_of_cpu_has_its_own_entry(fresh, tmp_path, monkeypatch):
    assert not is_loaded(fresh())
    (own,) = tmp_path.glob("*/*")
    with monkeypatch.context() as other_node:
        other_node.setattr("numba.core.codegen.CPUCodegen.magic_tuple", lambda _: ("x", "other", ""))
        assert [is_loaded(fresh()), is_loaded(fresh())] == [False, True]
    assert is_loaded(fresh())
    (other,) = set(tmp_path.glob("*/*")) - {own}
    other.replace(own)
    assert not is_loaded(fresh())


@pytest.mark.parametrize(
    "statement",
    [
        "from top.b.helper import f",
        "from top.b import helper",
        "from top.b import (  # (why)\n    other as o,\n    helper,\n)",
        "import numpy, top.b.helper as h",
        "from ..b import helper",
        "from top.b import f",
    ],
)
def test_the_digest_follows_every_kind_of_import(tmp_path, statement):
    def digest(root, deepest):
        files = {
            "a/kernel.py": statement,
            "b/__init__.py": "from .helper import f",
            "b/helper.py": "from top.b.deep import g",
            "b/deep.py": deepest,
            "b/unused.py": root.name,
        }
        for name, text in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(text)
        return jit._source_digest("top.a.kernel", root / "a/kernel.py")

    assert (
        digest(tmp_path / "1", "g = 1") == digest(tmp_path / "2", "g = 1") != digest(tmp_path / "3", "g = 2")
    )


def broken(*_):
    raise TypeError("numba has changed")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("unbraid.stages.numerics.jit.kernel_cache", None),
        ("unbraid.stages.numerics.kernel_cache._Cache.__init__", broken),
        ("unbraid.stages.numerics.kernel_cache.rtsys", None),
        ("unbraid.stages.numerics.kernel_cache.serialize", None),
    ],
    ids=["import", "set-up", "loading", "saving"],
)
def test_numbas_own_cache_takes_over_where_its_private_parts_have_changed(
    fresh, tmp_path, monkeypatch, name, value
):
    monkeypatch.setattr(name, value)
    assert [is_loaded(fresh()), is_loaded(fresh())] == [False, True]
    assert len(list(tmp_path.glob("*/*.nbi"))) == 1  # The index, which only numba's own cache keeps.


def test_a_numba_that_was_never_tried_loads_kernels_its_own_way(fresh, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.__version__", "1.0.0rc1")
    monkeypatch.setattr(kernel_cache, "rtsys", None)
    assert [is_loaded(fresh()), is_loaded(fresh())] == [False, True]
    assert not list(tmp_path.glob("*/*.nbi"))


def test_an_option_that_numba_lacks_is_left_out(fresh):
    compiled = jit._compile(type(double)(double.__code__, globals()), _nrt=False, _withdrawn=True)
    assert compiled(21) == 42
    assert {"_nrt", "_withdrawn"} & compiled.targetoptions.keys() == {"_nrt"}


def test_kernels_work_where_a_private_module_of_numba_is_gone(tmp_path):
    (tmp_path / "program.py").write_text(
        "import numba.core.runtime, numpy\n"
        "runtime = vars(numba.core.runtime).pop('rtsys')\n"
        "from unbraid.stages.numerics import jit, probabilities\n"
        "numba.core.runtime.rtsys = runtime\n"
        "rows = numpy.float32([[1], [3]])\n"
        "probabilities.normalise_rows(rows, rows[0].copy())\n"
        "print(jit.kernel_cache, *rows[:, 0])\n"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run(
        [sys.executable, tmp_path / "program.py"], env=environment, capture_output=True, text=True
    )
    assert done.stdout.split() == ["None", "0.25", "0.75"], done.stderr
