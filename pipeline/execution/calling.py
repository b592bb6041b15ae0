"""Calling stages on a Dataset: at once, or as Dask arrays over the same graph that a run has."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from unbraid.pipeline.errors import InputError
from unbraid.pipeline.execution.executor import Executor, Key, for_any_worker
from unbraid.pipeline.execution.graph import GraphBuilder
from unbraid.pipeline.execution.runner import Runner, make_budget
from unbraid.pipeline.execution.source import Source
from unbraid.pipeline.execution.task import Done
from unbraid.pipeline.planning import INPUT, Layout, Plan, make_plan, wire
from unbraid.pipeline.planning.steps import Step
from unbraid.pipeline.protocol import StageProtocol
from unbraid.pipeline.result import Result
from unbraid.pipeline.variable import Array, Variable


def call(stages: Sequence[StageProtocol], data: xr.Dataset) -> xr.Dataset:
    """The variables that are current after the last stage: computed here, or lazy if `data` is lazy."""
    check_dataset(stages, data)
    layout = Layout.of(data)
    arrays = {variable.name: data.variables[variable.name].data for variable in layout.variables}
    is_lazy = any(hasattr(array, "dask") for array in arrays.values())
    budget = make_budget(Executor(), None, stored=is_lazy, keep="all")
    plan = make_plan(stages, layout, replace(budget, streams_input=True))
    if is_lazy:
        return _lazy_result(plan, arrays).load()
    return Runner.of(replace(Source.of(data), arrays=arrays), None, Executor()).run(plan).load()


def check_dataset(stages: Sequence[StageProtocol], data: Any) -> None:
    """Refuse a bare array, and show the Dataset that these stages want."""
    if isinstance(data, xr.Dataset):
        return
    links = (link for each in wire(stages).links.values() for link in each if link.origin.provider == INPUT)
    needed = {link.needed.name: link.needed.dims for link in links}
    example = ", ".join(f'"{name}": ({dims}, array)' for name, dims in needed.items()).replace("'", '"')
    raise InputError(
        f"Stage {stages[0].name} takes an xarray Dataset, not {type(data).__name__}. Give it "
        f'xr.Dataset({{{example}}}, attrs={{"sample_rate": 16000}}), with your rate in Hz.'
    )


def _lazy_result(plan: Plan, given: dict[str, Any]) -> Result:
    import dask.array

    builder, chunks = GraphBuilder(), dict[tuple[str, str], dict[str, int]]()
    below: dict[Any, Any] = {}
    for variable in plan.layouts[INPUT].variables:
        array = dask.array.asarray(given[variable.name])
        below |= _add_input(builder, variable, array)
        if hasattr(given[variable.name], "dask"):
            chunks[INPUT, variable.name] = dict(zip(variable.order, array.chunksize, strict=True))
    made = {}
    for step in plan.steps:
        spans = step.spans(_piece(step, chunks))
        made[step] = spans, builder.add_step(step, spans)
        sizes = {dim: axis.size for dim, axis in step.made.axes.items()}
        sizes |= {step.stage.split: spans[0].stop} if step.stage.split else {}
        chunks |= {(step.name, v.name): {dim: sizes[dim] for dim in v.order} for v in step.made.variables}
    graph = below | for_any_worker(builder.graph)
    arrays = {INPUT: given}
    for step, (spans, keys) in made.items():
        arrays[step.name] = {
            variable.name: _dask_array(graph, builder, step, variable, spans, keys)
            for variable in step.made.variables
            if any(output.provider == step.name for output in plan.current)
        }
    return Result((), plan.current, plan.layouts, arrays, {})


def _add_input(builder: GraphBuilder, variable: Variable, array: Any) -> dict[Any, Any]:
    """Pieces lie along one dimension: the one with the most chunks. Returns the graph that makes them."""
    from dask.core import flatten

    axis = max(range(array.ndim), key=array.numblocks.__getitem__, default=None)
    array = array.rechunk({other: -1 for other in range(array.ndim) if other != axis})
    edges = [0, *itertools.accumulate((1,) if axis is None else array.chunks[axis])]
    keys = []
    for number, chunk in enumerate(flatten(array.__dask_keys__())):
        keys.append(builder.key(f"{INPUT}.{variable.name}", number))
        builder.graph[keys[-1]] = (functools.partial(_as_piece, variable.name), [chunk])
    spans = list(itertools.starmap(slice, itertools.pairwise(edges)))
    builder.declare(INPUT, [variable], None if axis is None else variable.order[axis], spans, keys)
    return dict(array.__dask_graph__())


def _piece(step: Step, chunks: dict[tuple[str, str], dict[str, int]]) -> int:
    """Pieces follow the chunks of the inputs, where those have some."""
    lengths = [
        chunks.get((link.origin.provider, link.needed.name), {}).get(step.stage.split or "")
        for link in step.links
    ]
    known = [length for length in lengths if length]
    return min(step.longest_piece, known[-1]) if known and step.grain == 1 else step.piece


def _dask_array(
    graph: dict[Any, Any],
    builder: GraphBuilder,
    step: Step,
    variable: Variable,
    spans: list[slice],
    keys: list[Key],
) -> Any:
    import dask.array

    name, split = builder.key(f"{step.name}.{variable.name}", 0)[0], step.stage.split
    chunks = [
        tuple(span.stop - span.start for span in spans) if dim == split else (size,)
        for dim, size in zip(variable.order, step.made.shape(variable), strict=True)
    ]
    pick = functools.partial(_of_piece, variable.name)
    own = {(name, *(n * (dim == split) for dim in variable.order)): (pick, key) for n, key in enumerate(keys)}
    return dask.array.Array(graph | own, name, tuple(chunks), dtype=variable.dtype)


def _as_piece(name: str, values: list[Array]) -> Done:
    return Done({name: values[0]})


def _of_piece(name: str, done: Done) -> Array:
    return done.arrays[name]
