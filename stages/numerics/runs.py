"""Runs of consecutive marked frames."""

import numpy as np

from unbraid.stages.numerics.jit import Array


def runs_of(marked: Array) -> Array:
    """The start and stop (run, 2) of each run of True in `marked` (time,)."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
