"""Stages over labelled arrays: wiring checks, checkpoints in Zarr, and execution on Dask."""

from unbraid.pipeline.errors import InputError, StoreError, UnbraidError, WiringError
from unbraid.pipeline.parameters import Between
from unbraid.pipeline.pipeline import Pipeline
from unbraid.pipeline.progress import Progress
from unbraid.pipeline.result import Result
from unbraid.pipeline.stage import Flow, Piece, Stage
from unbraid.pipeline.variable import Variable

__all__ = [
    "Between",
    "Flow",
    "InputError",
    "Piece",
    "Pipeline",
    "Progress",
    "Result",
    "Stage",
    "StoreError",
    "UnbraidError",
    "Variable",
    "WiringError",
]
