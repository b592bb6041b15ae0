"""A new xarray or zarr may change what is private to it, and runs go on."""

import re

import numpy as np
import pytest
import xarray as xr
import zarr

from unbraid import stages
from unbraid.pipeline import Pipeline, variable
from unbraid.pipeline.planning import layout
from unbraid.workflows import get_method


@pytest.fixture
def asked_anew():
    layout._has_shortcut.cache_clear()
    yield
    layout._has_shortcut.cache_clear()


class Changed:
    """Stands for xarray in one module, with another `Dataset` or `Variable`."""

    def __init__(self, **names):
        vars(self).update(names)

    def __getattr__(self, name):
        return getattr(xr, name)


def dataset_with(**private):
    def public(*arguments):
        return xr.Dataset(*arguments)

    vars(public).update(private)
    return public


CHANGES = {
    "gone": {"Dataset": dataset_with()},
    "other arguments": {"Dataset": dataset_with(_construct_direct=lambda arrays: None)},
    "other meaning": {
        "Dataset": dataset_with(_construct_direct=lambda **given: xr.Dataset(given["variables"]))
    },
    "other index": {"indexes": None},
}


@pytest.mark.usefixtures("asked_anew")
@pytest.mark.parametrize("change", CHANGES)
def test_without_xarrays_shortcuts_the_result_is_the_same(mixture, monkeypatch, change):
    method = get_method("binwise", 2)
    usual = method(mixture.dataset())
    layout._has_shortcut.cache_clear()
    monkeypatch.setattr(layout, "xr", Changed(**CHANGES[change]))
    monkeypatch.setattr(variable, "xr", Changed(Variable=lambda *given: xr.Variable(*given)))
    xr.testing.assert_identical(method(mixture.dataset()), usual)
    assert not layout._has_shortcut()


def test_the_metadata_is_what_zarr_writes(mixture, tmp_path):
    get_method("binwise", 2).run(mixture.dataset(), store=tmp_path / "ours")
    arrays = [(path, node) for path, node in zarr.open_group(tmp_path / "ours", mode="r").members(None)]
    arrays = [(path, node) for path, node in arrays if isinstance(node, zarr.Array)]
    assert len(arrays) > 8
    for path, array in arrays:
        zarr.create_array(
            tmp_path / "theirs" / path,
            shape=array.shape,
            chunks=array.chunks,
            dtype=array.dtype,
            fill_value=array.fill_value,
            filters=array.filters,
            compressors=array.compressors,
            dimension_names=array.metadata.dimension_names,
            attributes=dict(array.attrs),
        )
        ours, theirs = ((tmp_path / each / path / "zarr.json").read_text() for each in ("ours", "theirs"))
        assert ours == theirs
        assert np.isfinite(array[...]).all()


def test_a_scalar_opens_with_xarray(mixture, tmp_path):
    Pipeline([stages.ChooseReference(channel=1)]).run(mixture.dataset(), store=tmp_path / "store")
    tree = xr.open_datatree(tmp_path / "store", engine="zarr", consolidated=False)
    assert tree["reference"]["reference_channel"] == 1


def test_nothing_private_is_imported(repository):
    files = [f for layer in ("pipeline", "stages", "workflows") for f in repository.glob(f"{layer}/**/*.py")]
    documented = "from xarray.core import indexing"  # xarray's guide to backends says to.
    texts = {file: file.read_text().replace(documented, "") for file in files}
    assert [file for file, text in texts.items() if re.search(r"\b(zarr|xarray)\.(core|_)", text)] == []
