"""Carries out a plan: the Dask graph, its tasks, the schedulers and progress."""

from unbraid.pipeline.execution.calling import call, check_dataset
from unbraid.pipeline.execution.checkpoints import Checkpoints
from unbraid.pipeline.execution.executor import Executor, make_executor
from unbraid.pipeline.execution.machine import available_cores, machine_memory
from unbraid.pipeline.execution.process import reuse_freed_memory, single_threaded_blas
from unbraid.pipeline.execution.runner import Runner, make_budget
from unbraid.pipeline.execution.source import Source

__all__ = [
    "Checkpoints",
    "Executor",
    "Runner",
    "Source",
    "available_cores",
    "call",
    "check_dataset",
    "machine_memory",
    "make_budget",
    "make_executor",
    "reuse_freed_memory",
    "single_threaded_blas",
]
