"""Runs a plan's stages on audio as it arrives, each through its `stream`."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from unbraid.pipeline import InputError
from unbraid.pipeline.planning import INPUT, Axis, Layout, Plan, Step
from unbraid.pipeline.protocol import StageProtocol
from unbraid.pipeline.stage import Flow
from unbraid.pipeline.variable import ALONG_TIME, Array
from unbraid.stages.variables import AUDIO


class Flows:
    """The state of every stage, for one input."""

    def __init__(self, plan: Plan) -> None:
        self._flows = {step: _own_flow(step) or _piecewise(step) for step in plan.steps}
        self._waiting: dict[tuple[str, str], Array] = {}
        self.latency = sum(flow.latency for flow in self._flows.values())
        """The most samples by which the last stage's output lags the input."""

    def advance(self, samples: Array) -> dict[str, Array]:
        """By name, the new part of each variable as its last provider gives it."""
        made: dict[str, Mapping[str, Array]] = {INPUT: {AUDIO.name: samples}}
        for step, flow in self._flows.items():
            new = {link.needed.name: made[link.origin.provider][link.needed.name] for link in step.links}
            made[step.name] = flow.advance(self._in_step(step, new))
        return {name: array for own in made.values() for name, array in own.items()}

    def _in_step(self, step: Step, new: dict[str, Array]) -> dict[str, Array]:
        """Inputs along one dimension may lag by different amounts. What comes early waits for the rest."""
        for dim in ALONG_TIME:
            names = [link.needed.name for link in step.links if link.needed.order[-1:] == (dim,)]
            for name in names if len(names) > 1 else ():
                if (early := self._waiting.pop((step.name, name), None)) is not None:
                    new[name] = np.concatenate([early, new[name]], axis=-1)
            ready = min((new[name].shape[-1] for name in names), default=0)
            for name in (name for name in names if new[name].shape[-1] > ready):
                new[name], self._waiting[step.name, name] = new[name][..., :ready], new[name][..., ready:]
        return new


def _own_flow(step: Step) -> Flow | None:
    """An inherited `stream` does not count if a subclass has since changed what the stage computes."""
    methods = {"stream", "compute", "compute_piece"}
    latest = next(kind for kind in type(step.stage).__mro__ if methods & vars(kind).keys())
    return step.stage.stream(step.outline) if "stream" in vars(latest) else None


def _piecewise(step: Step) -> Flow:
    """A stage that treats each frame or sample by itself needs no `stream`: `compute` takes any number."""
    stage, dim = step.stage, step.stage.split or ""
    is_plain = all(getattr(type(stage), m) is getattr(StageProtocol, m) for m in ("window", "compute_piece"))
    along = [variable for variable in (*stage.requires, *stage.provides) if dim in variable.dims]
    if (
        not (is_plain and dim in ALONG_TIME and not stage.halo(step.outline) and step.grain == 1)
        or any(variable.order[-1] != dim for variable in along)
        or any(link.permutation for link in step.links)
    ):
        raise InputError(
            f"Stage {stage.name} needs more of the recording than has arrived, so it cannot run on a stream. "
            "Use --method live or online, or `unbraid separate`."
        )
    return Flow(functools.partial(_compute, step, [0]))


def _compute(step: Step, done: list[int], new: Mapping[str, Array]) -> dict[str, Array]:
    """done: holds the number of frames or samples so far, which gives the coordinate of the next."""
    dim, given = step.stage.split or "", step.given
    count = next(new[variable.name].shape[-1] for variable in given.variables if dim in variable.dims)
    if not count:
        return {v.name: np.zeros((*step.made.shape(v)[:-1], 0), v.dtype) for v in step.made.variables}
    axis, numbers = given.axes[dim], done[0] + np.arange(count)
    done[0] += count
    values = None if axis.values is None else axis.values[0] + numbers * (axis.values[1] - axis.values[0])
    layout: Layout = replace(given, axes={**given.axes, dim: Axis(count, values, axis.attrs)})
    outputs = step.stage.compute(layout.dataset(new[variable.name] for variable in given.variables))
    return {
        v.name: np.asarray(outputs[v.name].transpose(*v.order).values, v.dtype) for v in step.made.variables
    }
