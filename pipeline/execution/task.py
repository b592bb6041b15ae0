"""The work on one piece of one stage, with the stages that are fused into it: read, compute, check, write."""

import copy
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import xarray as xr

from unbraid.pipeline.errors import UnbraidError
from unbraid.pipeline.execution.held import Pieces
from unbraid.pipeline.execution.process import compile_seconds
from unbraid.pipeline.planning import Index, Output, index_of, take
from unbraid.pipeline.planning.steps import Part, last_reads
from unbraid.pipeline.planning.wiring import Link
from unbraid.pipeline.protocol import Outputs
from unbraid.pipeline.storage.chunks import Sums
from unbraid.pipeline.variable import ALIGNED, UNALIGNED, Array, Variable

Arrays = dict[str, dict[str, Any]]
"""By provider and variable name, anything that takes an `Index`."""


@dataclass(frozen=True)
class Done:
    """The value of a task in the graph."""

    arrays: Mapping[str, Array] = field(default_factory=dict)
    """The piece, unless the task had a place to write it."""
    sums: Mapping[str, Sums] = field(default_factory=dict)
    seconds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """By stage, the time that it took, and the share of that which went to compiling."""
    carried: dict[str, Any] = field(default_factory=dict)
    """What a stage that `carries` hands to its next piece."""


class Target(Protocol):
    """Where a stage's pieces are written."""

    def write(self, pieces: Mapping[str, tuple[Index, Array]]) -> Mapping[str, Sums]: ...

    def finished(self, indices: Mapping[str, Index]) -> Mapping[str, Sums] | None:
        """The checksums of a piece that is there already."""


@dataclass(frozen=True)
class Inflow:
    """An input that comes through the graph, piece by piece."""

    output: Output
    dim: str | None
    pieces: tuple[tuple[slice, int], ...]
    """Each one's span along `dim`, and its place among the values that the task is given."""


@dataclass(frozen=True, eq=False)
class Task:
    """Repeating one is harmless."""

    parts: list[Part]
    arrays: Arrays
    inflows: tuple[Inflow, ...] = ()
    target: Target | None = None
    before: int | None = None
    """For a stage that `carries`, the place of its last piece among the values that the task is given."""
    runs_once: bool = False
    """It runs in this process, and only once, so that it may use up the state that it is handed."""

    def __call__(self, upstream: list[Done]) -> Done:
        last = self.parts[-1]
        indices = {variable.name: index_of(variable, last.produced) for variable in last.made.variables}
        # A cluster runs a task again if its value was lost with a worker, although its piece was not.
        if self.target and not last.stage.carries and (sums := self.target.finished(indices)):
            return Done(sums=sums)
        carried = {} if self.before is None else upstream[self.before].carried
        carried = carried if self.runs_once else copy.deepcopy(carried)
        arrays = {provider: dict(own) for provider, own in self.arrays.items()}
        for inflow in self.inflows:
            variable = inflow.output.variable
            pieces = [(span, upstream[place].arrays[variable.name]) for span, place in inflow.pieces]
            arrays.setdefault(inflow.output.provider, {})[variable.name] = _pieces(
                variable, inflow.dim, pieces
            )
        seconds: dict[str, tuple[float, float]] = {}
        last_read = last_reads(self.parts)
        for number, part in enumerate(self.parts):
            name, started, compiled = part.stage.name, time.perf_counter(), compile_seconds()
            done = Done(_compute(part, arrays, carried if part is last else {}))
            if part is not last:
                _hand_on(part, done.arrays, arrays.setdefault(name, {}))
                arrays = {key: own for key, own in arrays.items() if last_read.get(key, 0) > number}
                done = Done()
            elif self.target:
                done = Done(sums=self.target.write({k: (indices[k], v) for k, v in done.arrays.items()}))
            spent, compiling = seconds.get(name, (0.0, 0.0))
            seconds[name] = spent + time.perf_counter() - started, compiling + compile_seconds() - compiled
        return replace(done, seconds=seconds, carried=carried)


def _pieces(variable: Variable, dim: str | None, pieces: list[tuple[slice, Array]]) -> Pieces:
    return Pieces(variable.order.index(dim) if dim else None, pieces)


def _hand_on(part: Part, made: Mapping[str, Array], held: dict[str, Pieces]) -> None:
    for variable in part.made.variables:
        earlier = held[variable.name].pieces if variable.name in held else []
        pieces = [*earlier, (part.piece.span, made[variable.name])]
        held[variable.name] = _pieces(variable, part.stage.split, pieces)


def _compute(part: Part, arrays: Arrays, carried: dict[str, Any]) -> dict[str, Array]:
    """The part's outputs, bare and in memory order."""

    def read(output: Output) -> Array:
        variable = output.variable
        return np.asarray(take(arrays[output.provider][variable.name], index_of(variable, part.piece.window)))

    data = part.given.dataset(_resolve(link, *map(read, link.outputs)) for link in part.links)
    try:
        outputs = part.stage.compute_piece(data, replace(part.piece, carried=carried))
    except Exception as error:
        error.add_note(f"In stage {part.stage.name}.")
        raise
    return {variable.name: _bare(part, variable, outputs) for variable in part.made.variables}


def _bare(part: Part, variable: Variable, outputs: Outputs) -> Array:
    output = outputs.get(variable.name)
    expected = dict(zip(variable.order, part.made.shape(variable), strict=True))
    if not isinstance(output, xr.DataArray | xr.Variable):
        raise UnbraidError(f"Stage {part.stage.name} did not return a labelled {variable}.")
    if dict(output.sizes) != expected:
        raise UnbraidError(
            f"Stage {part.stage.name} returned {variable.name} with sizes {dict(output.sizes)}, "
            f"where {expected} were declared."
        )
    values = np.transpose(output.values, output.get_axis_num(variable.order))
    return np.require(values, variable.dtype, "C")


def _resolve(link: Link, values: Array, permutation: Array | None = None) -> Array:
    """A link's values as the stage needs them: aligned, and in the needed variable's order."""
    dims = list(link.origin.variable.order)
    if link.permutation and permutation is not None:
        order = link.permutation.variable.order
        shared = [dim for dim in order if dim != ALIGNED]
        permutation = np.moveaxis(permutation, order.index(ALIGNED), -1)
        leading = [dims.index(dim) for dim in (*shared, UNALIGNED)]
        rows = np.indices(permutation.shape, sparse=True)[:-1]
        values = np.moveaxis(values, leading, range(len(leading)))[(*rows, permutation)]
        dims = [*shared, ALIGNED, *(dim for dim in dims if dim not in (*shared, UNALIGNED))]
    return np.transpose(values, [dims.index(dim) for dim in link.needed.order])
