"""What the planner and the tasks ask of a stage. `Stage` adds running one."""

import functools
import inspect
import os
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import xarray as xr

from unbraid.pipeline.errors import InputError, unknown_name
from unbraid.pipeline.files import as_text, by_content, mentions
from unbraid.pipeline.parameters import annotations_of, checked
from unbraid.pipeline.variable import Array, Variable

Axes = Mapping[str, int | xr.Variable]
Outputs = Mapping[Any, xr.DataArray | xr.Variable]
Window = Mapping[str, slice | Array]

_NO_PARAMETERS = ("name", "recall")


@dataclass(frozen=True)
class Piece:
    """Where one task's work lies in the whole."""

    span: slice
    """The indices to produce along the stage's `split`."""
    window: Window
    """The indices of the inputs that were read for it."""
    sizes: Mapping[Hashable, int]
    """The sizes of the whole inputs."""
    carried: dict[str, Any] = field(default_factory=dict)
    """For a stage that `carries`: whatever it left here in the piece before."""

    def first(self, dim: str) -> int:
        """The index, in the whole inputs, at which the piece's inputs start along `dim`."""
        read = self.window.get(dim, slice(0, None))
        return int(read.start if isinstance(read, slice) else read[0])


@dataclass(frozen=True)
class Flow:
    """A causal stage at work on a stream."""

    advance: Callable[[Mapping[str, Array]], Mapping[str, Array]]
    """From the new part of each input to that of each output, by name and in `order`. Parts may be empty."""
    latency: int = 0
    """The most samples by which it holds its outputs back."""


@dataclass(frozen=True, kw_only=True)
class StageProtocol:
    """Parameters, what is needed and provided, and the work on one piece."""

    name: str = ""
    """What `--set` and the store call this stage. By default, the class name in lower case."""
    recall: tuple[str, ...] = ()
    """Earlier stages whose outputs become the current ones again, from this stage on.

    "before NAME" brings back what that stage superseded, whichever stage provided it.
    """

    version: ClassVar[int] = 1
    """Raise it when the same parameters give another result, so that stored results are not reused."""
    footprint: ClassVar[float] = 3.0
    """Peak memory of a task, as a multiple of the bytes of its inputs and outputs."""
    carries: ClassVar[bool] = False
    """Its pieces run in order, and hand on a state in `Piece.carried`. An interrupted one starts again."""

    _has_own_code: ClassVar[bool] = False
    """Set for a user's class, so that the store does not take it for a built-in one of the same name."""

    def __init_subclass__(cls) -> None:
        members = (value for key, value in vars(cls).items() if not key.startswith("__"))
        if not cls.__module__.startswith("unbraid.") and any(hasattr(each, "__get__") for each in members):
            cls._has_own_code = True

    @property
    def requires(self) -> tuple[Variable, ...]:
        """The variables that `compute` is given."""
        return ()

    @property
    def provides(self) -> tuple[Variable, ...]:
        """The variables that `compute` returns."""
        return ()

    @property
    def split(self) -> str | None:
        """The dimension, present in every output, along which pieces are independent. None: one piece."""
        return None

    def compute(self, data: xr.Dataset) -> Outputs:
        """The outputs for one NumPy-backed piece. They must not depend on where the piece was cut."""
        raise NotImplementedError(f"{type(self).__name__} defines no compute().")

    def reads(self, available: Collection[str]) -> tuple[Variable, ...]:
        """`requires`, unless the inputs depend on which variables are `available`, as optional ones do."""
        return self.requires

    def axes(self, outline: xr.Dataset) -> Axes:
        """The size, or the coordinate, of each output dimension that is new or differs from the inputs'."""
        return {}

    def check(self, outline: xr.Dataset) -> None:
        """Raise `InputError` if this stage cannot work on such data. Called before anything runs."""

    def halo(self, outline: xr.Dataset) -> int:
        """How many neighbours on each side of a piece `compute` needs. Their results are discarded."""
        return 0

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        """What to read in order to produce `span`: a slice, or rising indices, for each dimension cut."""
        if self.split is None:
            return {}
        halo = self.halo(outline)
        return {
            self.split: slice(max(span.start - halo, 0), min(span.stop + halo, outline.sizes[self.split]))
        }

    def grain(self, outline: xr.Dataset) -> int:
        """Pieces are cut only at multiples of this, along `split`."""
        return 1

    def scratch(self, outline: xr.Dataset) -> int:
        """Bytes that a task needs whatever the length of its piece, beyond `footprint`."""
        return 0

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        """Exactly `piece.span` of the outputs. Override this, not `compute`, to know the piece's place."""
        outputs = self.compute(data)
        read = piece.window.get(self.split or "")
        if not isinstance(read, slice) or read == piece.span:
            return outputs
        inner = {self.split: slice(piece.span.start - read.start, piece.span.stop - read.start)}
        return {name: output.isel(inner) for name, output in outputs.items()}

    def stream(self, outline: xr.Dataset) -> Flow | None:
        """For a causal stage with a memory, a fresh one for a stream. `outline` is that of one second."""
        return None

    def inverse(self) -> "StageProtocol | None":
        """For a transform, the stage that turns its outputs back into its inputs.

        It is added where those outputs were edited and a later stage reads the inputs again.
        """
        return None

    def label(self, *arrays: Array) -> Outputs:
        """Bare arrays, one for each of `provides` and each in its variable's `order`, as outputs."""
        return {var.name: var.label(array) for var, array in zip(self.provides, arrays, strict=True)}

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters by name, as JSON values."""
        values = {key: getattr(self, key) for key in annotations_of(type(self)) if key not in _NO_PARAMETERS}
        return values | {key: as_text(values[key]) for key in _may_name_files(type(self))}

    def identity(self) -> Any:
        """What decides the result, as JSON values: the parameters, and the content of the files they name."""
        files = _may_name_files(type(self))
        return self.parameters | {key: by_content(f"{self.name}.{key}", getattr(self, key)) for key in files}

    def replace(self, **changes: Any) -> Self:
        """A copy with other parameters."""
        for key in changes.keys() - annotations_of(type(self)).keys():
            raise unknown_name(f"parameter of {self.name} called", key, self.parameters)
        return replace(self, **changes)

    def __post_init__(self) -> None:
        stage_type = type(self)
        if inspect.get_annotations(stage_type) and "__dataclass_fields__" not in vars(stage_type):
            raise InputError(f"Decorate {stage_type.__name__} with @dataclass(frozen=True, kw_only=True).")
        if not self.name:
            object.__setattr__(self, "name", stage_type.__name__.lower())
        for key, annotation in annotations_of(stage_type).items():
            object.__setattr__(self, key, checked(f"{self.name}.{key}", getattr(self, key), annotation))


def _may_name_files(stage_type: type) -> list[str]:
    """The parameters whose values may be, or hold, text or a path."""
    return _text_parameters(stage_type)


@functools.cache  # Apart, since mypy takes no class of ours for hashable.
def _text_parameters(stage_type: type) -> list[str]:
    kinds = str, Path, os.PathLike, Any, dict, list, tuple
    parameters = {k: v for k, v in annotations_of(stage_type).items() if k not in _NO_PARAMETERS}
    return [key for key, annotation in parameters.items() if mentions(annotation, *kinds)]
