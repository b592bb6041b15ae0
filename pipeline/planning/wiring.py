"""Finds which stage feeds which, from names and dimensions alone."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from unbraid.pipeline.errors import WiringError
from unbraid.pipeline.planning.scope import INPUT, Output, Scope
from unbraid.pipeline.protocol import StageProtocol
from unbraid.pipeline.variable import ALIGNED, PERMUTATION, UNALIGNED, Variable


@dataclass(frozen=True)
class Link:
    """How one requirement is met: by `origin`, put in order by `permutation` if it is not aligned."""

    needed: Variable
    origin: Output
    permutation: Output | None = None

    @property
    def outputs(self) -> tuple[Output, ...]:
        """All that is read for it."""
        return (self.origin, self.permutation) if self.permutation else (self.origin,)


@dataclass(frozen=True)
class Wiring:
    """The stages that run, each one's links, and the variables that are current after it, oldest first."""

    stages: tuple[StageProtocol, ...]
    links: dict[str, tuple[Link, ...]]
    current: dict[str, tuple[Output, ...]]

    def unread_edits(self, results: Iterable[str] | None = None) -> list[str]:
        """The stages that change a variable which nothing reads afterwards.

        results: the variables that are read at the end. By default, all that are current then.
        """
        last = self.current[self.stages[-1].name]
        outputs = [output for output in last if results is None or output.variable.name in results]
        outputs += [output for links in self.links.values() for link in links for output in link.outputs]
        read = {output.provider for output in outputs}
        return [
            stage.name
            for stage in self.stages
            if stage.name not in read and _names(stage.provides) <= _names(stage.requires)
        ]


def wire(stages: Sequence[StageProtocol], inputs: Iterable[Variable] | None = None) -> Wiring:
    """Connect each requirement to its latest provider, and add the stages that carry edits back.

    Without `inputs`, whatever no earlier stage provides is assumed to come with the input.
    """
    inputs = None if inputs is None else tuple(inputs)
    wiring = _connect(tuple(stages), inputs)
    while added := _missing_inverse(wiring):
        after, inverse = added
        wiring = _connect((*wiring.stages[: after + 1], inverse, *wiring.stages[after + 1 :]), inputs)
    return wiring


def _connect(stages: tuple[StageProtocol, ...], inputs: tuple[Variable, ...] | None) -> Wiring:
    scope = Scope()
    scope.provide(INPUT, inputs or ())
    wiring = Wiring(stages, {}, {INPUT: tuple(scope.current.values())})
    taken = {INPUT}
    for stage in stages:
        _check_declaration(stage, taken)
        taken.add(stage.name.lower())
        scope.recall(stage.name, stage.recall)
        needed = stage.reads(scope.current.keys())
        if inputs is None:
            assumed = {v.name: Output(INPUT, v) for v in needed if v.name not in scope.current}
            scope.current = assumed | scope.current
        links = wiring.links[stage.name] = tuple(_link(stage, v, scope.current) for v in needed)
        # Classes that are found piece by piece cannot be those of an input which all pieces share.
        passed_on = [
            link.origin
            for link in links
            if UNALIGNED in link.needed.dims and stage.split in (None, *link.needed.dims)
        ]
        scope.provide(stage.name, stage.provides, passed_on)
        wiring.current[stage.name] = tuple(scope.current.values())
    return wiring


def _missing_inverse(wiring: Wiring) -> tuple[int, StageProtocol] | None:
    """Where a stage would read a transform's input although its output was edited, and so undo the edit.

    Returns the position of the last edit, and the inverse transform that belongs after it.
    """
    position = {INPUT: -1} | {stage.name: number for number, stage in enumerate(wiring.stages)}
    for transform in wiring.stages:
        if not (inverse := transform.inverse()):
            continue
        read = [link.origin for link in wiring.links[transform.name]]
        for reader in range(position[transform.name] + 2, len(wiring.stages)):
            if any(link.origin in read for link in wiring.links[wiring.stages[reader].name]):
                edits = _edits(wiring, transform, wiring.current[wiring.stages[reader - 1].name])
                if edits:
                    return position[edits[-1]], inverse
    return None


def _edits(wiring: Wiring, transform: StageProtocol, current: tuple[Output, ...]) -> list[str]:
    """The stages, in order, through which the transform's output became current without new axes."""
    stages = {stage.name: stage for stage in wiring.stages}
    name = transform.provides[0].name
    provider = next((output.provider for output in current if output.variable.name == name), INPUT)
    edits: list[str] = []
    while provider != transform.name:
        earlier = [link.origin for link in wiring.links.get(provider, ()) if link.needed.name == name]
        if not earlier:
            return []
        keeps_axes = type(stages[provider]).axes is StageProtocol.axes
        edits = [provider, *edits] if keeps_axes else []  # What follows an excerpt edits the excerpt only.
        provider = earlier[0].provider
    return edits


def _names(variables: Iterable[Variable]) -> set[str]:
    return {variable.name for variable in variables}


def _check_declaration(stage: StageProtocol, taken: set[str]) -> None:
    if not isinstance(stage, StageProtocol):
        raise WiringError(f"A pipeline is a list of stages, such as STFT(); {stage!r} is not one.")
    for role, variables in (("requires", stage.requires), ("provides", stage.provides)):
        if not (isinstance(variables, tuple | list) and all(isinstance(v, Variable) for v in variables)):
            raise WiringError(f"`{role}` of stage {stage.name} must be a tuple of Variables: (SPECTRUM,).")
    # Names become folders in the store.
    for name in (stage.name, *(variable.name for variable in stage.provides)):
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,63}", name):
            raise WiringError(f"{name!r} cannot name a stage or variable: use letters, digits, _ and -.")
    if stage.name.lower() in taken:
        raise WiringError(f"The name {stage.name!r} is taken. Give the later stage a `name` of its own.")
    if not stage.provides:
        raise WiringError(f"Stage {stage.name} provides nothing.")
    for variable in stage.provides:
        if stage.split and stage.split not in variable.dims:
            raise WiringError(f"Stage {stage.name} is split by {stage.split}, which {variable} lacks.")


def _link(stage: StageProtocol, needed: Variable, current: dict[str, Output]) -> Link:
    origin = current.get(needed.name)
    if origin is None:
        raise WiringError(
            f"Stage {stage.name} needs {needed}, which nothing before it provides. "
            f"At that point there is: {', '.join(current) or 'nothing'}."
        )
    found = set(origin.variable.dims)
    if found == set(needed.dims):
        return Link(needed, origin)
    remedy = "The dimensions must match."
    if found == set(needed.unaligned.dims):
        permutation = current.get(PERMUTATION)
        if not (remedy := _why_not_aligned(origin, permutation)):
            return Link(needed, origin, permutation)
    raise WiringError(
        f"Stage {stage.name} needs {needed}, but {origin.provider} provides {origin.variable}. {remedy}"
    )


def _why_not_aligned(origin: Output, permutation: Output | None) -> str:
    if permutation is None:
        return "Its classes are not aligned: put an aligning stage between them."
    for dim in set(permutation.variable.dims) - {ALIGNED, *origin.variable.dims}:
        return f"The permutation of {permutation.provider} changes along {dim}, which that lacks."
    if origin.classes and permutation.classes and not origin.classes & permutation.classes:
        return (
            f"The permutation of {permutation.provider} orders the classes that "
            f"{' and '.join(sorted(permutation.classes))} found, not these. Align them with a stage of "
            "their own."
        )
    return ""
