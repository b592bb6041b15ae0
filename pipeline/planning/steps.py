"""A stage applied to data of a known shape, and the parts of which one of its tasks consists."""

import functools
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from unbraid.pipeline.errors import WiringError
from unbraid.pipeline.planning.layout import Axis, Layout
from unbraid.pipeline.planning.scope import INPUT
from unbraid.pipeline.planning.wiring import Link
from unbraid.pipeline.protocol import Piece, StageProtocol, Window
from unbraid.pipeline.variable import ALIGNED, Array


@dataclass(frozen=True, eq=False)
class Part:
    """One call of a stage: everything about it but the input values."""

    stage: StageProtocol
    links: tuple[Link, ...]
    piece: Piece
    given: Layout
    made: Layout

    @property
    def produced(self) -> Window:
        """The part of the stage's outputs that it stands for."""
        return {self.stage.split: self.piece.span} if self.stage.split else {}


@dataclass(eq=False)
class Step:
    """Lengths and spans count indices along the stage's `split`."""

    stage: StageProtocol
    links: tuple[Link, ...]
    given: Layout
    made: Layout
    outline: xr.Dataset
    streamed: bool = False
    """Its results are not kept: the tasks that need them compute them on the way."""
    fused: tuple["Step", ...] = ()
    """The streamed steps that its tasks compute first, in order."""
    piece: int = 1
    longest_piece: int = 1
    """The longest that fits the memory limit."""
    chunks: dict[str, int] = field(default_factory=dict)
    _memory: dict[int, int] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.stage.name

    @functools.cached_property
    def providers(self) -> set[str]:
        """The names of the stages that it reads."""
        return {output.provider for link in self.links for output in link.outputs}

    @property
    def sources(self) -> set[str]:
        """The names of the kept stages that its tasks read."""
        providers = self.providers.union(*(step.providers for step in self.fused))
        return providers - {step.name for step in self.fused}

    @functools.cached_property
    def length(self) -> int:
        """The length of all pieces together."""
        return self.made.axes[self.stage.split].size if self.stage.split else 1

    @functools.cached_property
    def grain(self) -> int:
        """The length of the shortest piece."""
        return min(self.stage.grain(self.outline), self.length)

    def spans(self, piece: int) -> list[slice]:
        """The pieces, if each is `piece` long."""
        return [slice(start, min(start + piece, self.length)) for start in range(0, self.length, piece)]

    def covering(self, wanted: Iterable[slice | Array]) -> list[slice]:
        """The fewest spans, cut at multiples of the grain, that hold the wanted indices."""
        spans: list[slice] = []
        for start, stop in sorted(run for each in wanted for run in _runs(each, self.length)):
            start, stop = start - start % self.grain, min(stop + -stop % self.grain, self.length)
            if spans and start <= spans[-1].stop:
                spans[-1] = slice(spans[-1].start, max(stop, spans[-1].stop))
            else:
                spans.append(slice(start, stop))
        return spans

    def parts(self, span: slice) -> list[Part]:
        """The calls that produce `span`, in order: the fused steps', each index once, then its own."""
        parts = [self._part(span)]
        for step in reversed(self.fused):
            wanted = [
                part.piece.window.get(step.stage.split or "", slice(None))
                for part in parts
                if any(output.provider == step.name for link in part.links for output in link.outputs)
            ]
            parts += map(step._part, reversed(step.covering(wanted)))
        return parts[::-1]

    def memory(self, piece: int) -> int:
        """Peak bytes of one task."""
        if piece not in self._memory:
            start = (self.length - piece) // 2  # In the middle, a halo has both its sides.
            start -= start % self.grain
            self._memory[piece] = self._peak(self.parts(slice(start, start + piece)))
        return self._memory[piece]

    def _peak(self, parts: list[Part]) -> int:
        scratch = {step.name: step._scratch for step in (*self.fused, self)}
        last_read = last_reads(parts)
        held: dict[str, int] = {}
        peak = 0
        for number, part in enumerate(parts):
            name = part.stage.name
            own = int(part.stage.footprint * (part.given.nbytes + part.made.nbytes)) + scratch[name]
            read = {output.provider for link in part.links for output in link.outputs}
            peak = max(peak, own + sum(size for provider, size in held.items() if provider not in read))
            held[name] = held.get(name, 0) + part.made.nbytes
            held = {provider: size for provider, size in held.items() if last_read.get(provider, 0) > number}
        return peak

    def _part(self, span: slice) -> Part:
        window = self.stage.window(self.outline, span)
        made = self.made.cut({self.stage.split: span} if self.stage.split else {})
        return Part(self.stage, self.links, Piece(span, window, self._sizes), self.given.cut(window), made)

    @functools.cached_property
    def _scratch(self) -> int:
        return self.stage.scratch(self.outline)

    @functools.cached_property
    def _sizes(self) -> dict[Hashable, int]:
        return {dim: axis.size for dim, axis in self.given.axes.items()}


def last_reads(parts: Iterable[Part]) -> dict[str, int]:
    """By provider, the number of the last part that reads it."""
    return {o.provider: n for n, part in enumerate(parts) for link in part.links for o in link.outputs}


def outline_step(stage: StageProtocol, links: tuple[Link, ...], layouts: Mapping[str, Layout]) -> Step:
    """The stage's shapes, given those of the stages before it. Runs its checks."""
    axes: dict[str, Axis] = {}
    owners: dict[str, str] = {}
    for link in links:
        for output in link.outputs:
            aligns = output is link.permutation
            for dim in output.variable.dims if aligns else link.needed.dims:
                if link.permutation and not aligns and dim == ALIGNED:
                    continue
                axis = layouts[output.provider].axes[dim]
                if not axes.setdefault(dim, axis).matches(axis):
                    raise WiringError(
                        f"Stage {stage.name} gets different {dim} axes from {owners[dim]} "
                        f"({axes[dim].size} long) and {output.provider} ({axis.size} long). "
                        "Use `recall` to choose inputs that agree."
                    )
                owners.setdefault(dim, output.provider)
    attrs = layouts[INPUT].attrs
    given = Layout(tuple(link.needed for link in links), axes, attrs)
    outline = given.outline()
    stage.check(outline)
    known = axes | {dim: Axis.of(axis) for dim, axis in stage.axes(outline).items()}
    dims = dict.fromkeys(dim for variable in stage.provides for dim in variable.dims)
    for dim in dims.keys() - known.keys():
        raise WiringError(f"Stage {stage.name} makes the dimension {dim}, so its axes() must give the size.")
    return Step(
        stage, links, given, Layout(stage.provides, {dim: known[dim] for dim in dims}, attrs), outline
    )


def _runs(index: slice | Array, length: int) -> list[tuple[int, int]]:
    """The start and stop of each run of neighbouring indices."""
    if isinstance(index, slice):
        start, stop, _ = index.indices(length)
        return [(start, stop)] if stop > start else []
    runs = np.split(index, np.flatnonzero(np.diff(index) > 1) + 1)
    return [(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]
