"""The shape of a set of variables, without their values."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from unbraid.pipeline.protocol import Window
from unbraid.pipeline.variable import Array, Variable

Index = tuple[slice | Array, ...]


@dataclass(frozen=True)
class Axis:
    """One dimension: its size and, if it has one, its coordinate."""

    size: int
    values: Array | None = None
    attrs: Mapping[str, Any] | None = None
    _indexes: dict[str, Any] = field(default_factory=dict, init=False, compare=False, repr=False)

    @classmethod
    def of(cls, axis: int | xr.Variable) -> Self:
        """From a size or a coordinate."""
        return cls(axis.size, axis.values, axis.attrs) if isinstance(axis, xr.Variable) else cls(int(axis))

    def matches(self, other: Self) -> bool:
        """Whether variables along the two can stand in one Dataset."""
        if self.values is None or other.values is None or self.values is other.values:
            return self.size == other.size
        return np.array_equal(self.values, other.values)

    def index(self, dim: str) -> tuple[Any, xr.Variable]:
        """Its coordinate under that name, as xarray holds it. Most stages pass their axes on unchanged."""
        if dim not in self._indexes:
            assert self.values is not None
            index = xr.indexes.PandasIndex(
                pd.Index(self.values, name=dim), dim, self.values.dtype, fastpath=True
            )
            coordinate = index.create_variables()[dim]
            coordinate.attrs = self.attrs or {}
            self._indexes[dim] = index, coordinate
        return self._indexes[dim]  # type: ignore[no-any-return]

    def __reduce__(self) -> tuple[Any, ...]:
        return Axis, (self.size, self.values, self.attrs)

    def cut(self, index: slice | Array) -> "Axis":
        """The part that `index` selects."""
        if isinstance(index, slice) and index.indices(self.size) == (0, self.size, 1):
            return self
        size = len(range(self.size)[index] if isinstance(index, slice) else index)
        return Axis(size, None if self.values is None else self.values[index], self.attrs)


@dataclass(frozen=True)
class Layout:
    """Variables, their axes, and the attributes that hold for them all."""

    variables: tuple[Variable, ...]
    axes: Mapping[str, Axis]
    attrs: Mapping[str, Any]

    @classmethod
    def of(cls, data: xr.Dataset) -> Self:
        """The layout of a Dataset."""
        variables = tuple(Variable.describing(str(name), data.variables[name]) for name in data.data_vars)
        axes = {
            str(dim): Axis.of(data.variables[dim] if dim in data.coords else size)
            for dim, size in data.sizes.items()
        }
        return cls(variables, axes, dict(data.attrs))

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """A variable's shape in memory order."""
        return tuple(self.axes[dim].size for dim in variable.order)

    @functools.cached_property
    def nbytes(self) -> int:
        """The size of all the variables."""
        return sum(map(self.nbytes_of, self.variables))

    def nbytes_of(self, variable: Variable) -> int:
        """The size of one."""
        return math.prod(self.shape(variable)) * np.dtype(variable.dtype).itemsize

    def cut(self, window: Window) -> "Layout":
        """The layout of the part that `window` selects."""
        axes = {dim: axis.cut(window[dim]) if dim in window else axis for dim, axis in self.axes.items()}
        return Layout(self.variables, axes, self.attrs)

    def dataset(self, arrays: Iterable[Any]) -> xr.Dataset:
        """Bare arrays, one for each variable and in its memory order, as a labelled Dataset."""
        variables: dict[Any, xr.Variable] = {
            v.name: v.label(array) for v, array in zip(self.variables, arrays, strict=True)
        }
        if _has_shortcut():
            return self._by_shortcut(variables)
        coordinates = {dim: (dim, a.values, a.attrs) for dim, a in self.axes.items() if a.values is not None}
        return xr.Dataset(variables, coordinates, dict(self.attrs))

    def _by_shortcut(self, variables: dict[Any, xr.Variable]) -> xr.Dataset:
        """xarray's constructor aligns and copies what agrees here already: a tenth of a short run."""
        indexes: dict[Any, Any] = {}
        for dim, axis in self.axes.items():
            if axis.values is not None:
                indexes[dim], coordinate = axis.index(dim)
                variables[dim] = coordinate.copy(deep=False)
        sizes = {dim: size for variable in variables.values() for dim, size in variable.sizes.items()}
        return xr.Dataset._construct_direct(
            variables=variables, coord_names=set(indexes), dims=sizes, attrs=dict(self.attrs), indexes=indexes
        )

    def outline(self) -> xr.Dataset:
        """A Dataset of this layout that takes no memory; its values mean nothing."""
        return self.dataset(_nothing(self.shape(v), v.dtype) for v in self.variables)


@functools.cache
def _has_shortcut() -> bool:
    """Whether this xarray's private constructor does what it did. If not, the public one serves."""
    variable = Variable("values", ("x",))
    layout = Layout((variable,), {"x": Axis(2, np.array([3.0, 4.0]), {"units": "s"})}, {"rate": 1})
    try:
        made = layout._by_shortcut({variable.name: variable.label(np.zeros(2, np.float32))})
        found = list(made.data_vars), list(made.indexes["x"]), dict(made.sizes), made["x"].attrs, made.attrs
    except Exception:
        return False
    return found == (["values"], [3.0, 4.0], {"x": 2}, {"units": "s"}, {"rate": 1})


@functools.lru_cache(maxsize=256)
def _nothing(shape: tuple[int, ...], dtype: str) -> Array:
    return np.broadcast_to(np.zeros((), dtype), shape)


def index_of(variable: Variable, window: Window) -> Index:
    """`window` as an index into a variable's bare array."""
    return tuple(window.get(dim, slice(None)) for dim in variable.order)


def take(values: Any, index: Index) -> Any:
    """`values[index]`, where each index array selects along its own axis only."""
    if not isinstance(values, np.ndarray):
        return values[index]
    sliced: Any = (*(part if isinstance(part, slice) else slice(None) for part in index), ...)
    values = values[sliced]
    for axis, part in enumerate(index):
        if not isinstance(part, slice):
            values = np.take(values, part, axis)
    return values


def selected_shape(shape: tuple[int, ...], index: Index) -> list[int]:
    """The shape of what `take` returns."""
    along = zip(shape, index, strict=True)
    return [len(range(size)[part] if isinstance(part, slice) else part) for size, part in along]
