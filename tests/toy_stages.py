"""Small stages with known results, which record their calls. Cluster workers import them from here."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from unbraid.pipeline import Pipeline, Stage, Variable
from unbraid.stages.variables import SPECTRUM

GRID = Variable("grid", ("row", "column"), units="m", order=("column", "row"))
TOTAL = Variable("total", ("row",))

CALLS = []
"""(stage name, first index) of each task that ran in this process."""


class Counted(Stage):
    requires = provides = (GRID,)

    def compute_piece(self, data, piece):
        CALLS.append((self.name, piece.span.start))
        return super().compute_piece(data, piece)


@dataclass(frozen=True, kw_only=True)
class Scale(Counted):
    factor: float = 2.0

    split = "row"

    def compute(self, data):
        return {"grid": data["grid"] * self.factor}


@dataclass(frozen=True, kw_only=True)
class Smooth(Counted):
    reach: int = 2

    split = "column"

    def halo(self, outline):
        return self.reach

    def compute(self, data):
        shifts = range(-self.reach, self.reach + 1)
        return {"grid": sum(data["grid"].shift(column=shift, fill_value=0) for shift in shifts)}


class Total(Counted):
    provides = (TOTAL,)

    def compute(self, data):
        return {"total": data["grid"].sum("column")}


class Gate(Stage):
    """Passes the spectrum on. If GATE names a file, later pieces create it and wait until it is removed."""

    requires = provides = (SPECTRUM,)
    split = "frequency"

    def compute_piece(self, data, piece):
        CALLS.append((self.name, piece.span.start))
        if piece.span.start and "GATE" in os.environ:
            gate = Path(os.environ.pop("GATE"))
            gate.touch()
            while gate.exists():
                time.sleep(0.01)
        return data


def toy_pipeline():
    return Pipeline([Scale(), Smooth(), Total()])


def toy_data(seed=0):
    """Whole numbers, so that every sum is exact."""
    grid = np.random.default_rng(seed).integers(-9, 9, (8, 14)).astype(np.float32)
    return xr.Dataset({"grid": (GRID.dims, grid)}, {"column": ("column", np.arange(14.0), {"units": "s"})})


def toy_answer(data, factor=2.0, reach=2):
    """The `total` of `toy_pipeline`."""
    rows = factor * data["grid"].values
    return np.array([np.convolve(row, np.ones(2 * reach + 1), "same").sum() for row in rows], np.float32)


STEP, SO_FAR = Variable("step", ("time",), "float64"), Variable("total", ("time",), "float64")


@dataclass(frozen=True, kw_only=True)
class RunningTotal(Stage):
    requires, provides, split, carries = (STEP,), (SO_FAR,), "time", True

    def compute_piece(self, data, piece):
        totals = piece.carried.get("total", 0.0) + STEP.array(data).cumsum()
        piece.carried["total"] = totals[-1]
        return self.label(totals)
