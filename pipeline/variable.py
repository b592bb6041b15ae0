"""What stages pass to each other."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

Array = NDArray[Any]

# Classes that were found piece by piece lie along UNALIGNED. A later variable called PERMUTATION says
# which of them is which along ALIGNED.
UNALIGNED = "component"
ALIGNED = "source"
PERMUTATION = "permutation"
# The dimensions that grow with a recording's length. Results that are split along one can be streamed.
ALONG_TIME = ("time", "sample")


def labelled(dims: tuple[str, ...], values: Any, attrs: Mapping[str, Any] | None) -> xr.Variable:
    """An array with names for its axes. xarray's usual checks would import dask.array, which takes 0.4 s."""
    try:
        return xr.Variable(dims, values, attrs, fastpath=True)
    except TypeError:  # xarray does not promise to keep that keyword.
        return xr.Variable(dims, values, attrs)


@dataclass(frozen=True)
class Variable:
    """The name, dimensions and meaning of an array.

    `dims` is the order that users see. `order`, if given, is the order in memory, on disk and in kernels;
    the one is a view of the other, so nothing is copied between stages.
    """

    name: str
    dims: tuple[str, ...]
    dtype: str = "float32"
    units: str = "1"
    description: str = ""
    order: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "dims", tuple(self.dims))
        object.__setattr__(self, "order", tuple(self.order or self.dims))

    def __str__(self) -> str:
        return f"{self.name} ({', '.join(self.dims)})"

    @property
    def attrs(self) -> dict[str, str]:
        """The attributes that the labelled array carries."""
        return {"units": self.units, "long_name": self.description or self.name}

    @functools.cached_property
    def unaligned(self) -> Self:
        """The same variable, for classes whose order is not yet aligned."""

        def rename(dims: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(UNALIGNED if dim == ALIGNED else dim for dim in dims)

        return replace(self, dims=rename(self.dims), order=rename(self.order))

    def array(self, data: xr.Dataset) -> Array:
        """This variable's values in `data`: bare, contiguous and in `order`. Do not write to them."""
        found = data.variables[self.name]
        values = np.transpose(found.values, found.get_axis_num(self.order))
        # A read-only array is another type to numba, and would be compiled for again.
        return np.require(values, self.dtype, ["C", "W", "A"])

    def label(self, values: Any) -> xr.Variable:
        """The labelled view of a bare array whose axes are in `order`."""
        view = values.transpose([self.order.index(dim) for dim in self.dims])
        return labelled(self.dims, np.asarray(view) if np.isscalar(view) else view, self.attrs)

    @classmethod
    def describing(cls, name: str, given: xr.Variable) -> Self:
        """The description of an array that a user supplied."""
        return cls(
            name,
            tuple(map(str, given.dims)),
            given.dtype.name,
            str(given.attrs.get("units", "1")),
            str(given.attrs.get("long_name", "")),
        )
