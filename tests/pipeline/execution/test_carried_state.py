"""A stage whose pieces hand on a state."""

import numpy as np
import pytest
import xarray as xr
from toy_stages import RunningTotal

from unbraid.pipeline import Pipeline

DATA = xr.Dataset({"step": ("time", np.arange(1000.0))})


def assert_totals(found):
    np.testing.assert_array_equal(found["total"], DATA["step"].cumsum())


@pytest.mark.parametrize("keep", ["all", "models"])
def test_pieces_run_in_order_on_threads(tmp_path, keep):
    result = Pipeline([RunningTotal()]).run(DATA, store=tmp_path / "store", workers=3, keep=keep)
    assert result.stages[0].pieces > 1
    assert_totals(result.load())


def test_on_a_cluster_and_lazily(cluster, tmp_path):
    assert_totals(Pipeline([RunningTotal()]).run(DATA, store=tmp_path / "store", client=cluster).load())
    lazy = RunningTotal()(DATA.chunk(time=90))
    assert_totals(lazy.compute())
    assert float(lazy["total"][-1]) == DATA["step"].sum()


def test_an_interrupted_stage_starts_again(tmp_path, monkeypatch):
    compute = RunningTotal.compute_piece

    def first_half(stage, data, piece):
        return compute(stage, data, piece) if piece.span.start < 500 else 1 / 0

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(RunningTotal, "compute_piece", first_half)
        Pipeline([RunningTotal()]).run(DATA, store=tmp_path / "store", workers=1)
    assert_totals(Pipeline([RunningTotal()]).run(DATA, store=tmp_path / "store", workers=1).load())
