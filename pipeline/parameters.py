"""Checks a stage's parameters against their annotations, so that stages need no such code of their own."""

import functools
import math
import numbers
import os
import sys
import types
import typing
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np

from unbraid.pipeline.errors import InputError, unknown_name


@dataclass(frozen=True)
class Between:
    """Inclusive limits of a number, as in `Annotated[int, Between(1, 8)]`."""

    low: float
    high: float = math.inf

    def __str__(self) -> str:
        return f"at least {self.low:g}" if self.high == math.inf else f"from {self.low:g} to {self.high:g}"


def annotations_of(stage_type: type) -> dict[str, Any]:
    """The annotation of each field of a dataclass."""
    return _annotations_of(stage_type)


@functools.cache
def _annotations_of(stage_type: type) -> dict[str, Any]:
    hints = typing.get_type_hints(stage_type, include_extras=True)
    return {field.name: hints[field.name] for field in fields(stage_type)}


def checked(label: str, value: Any, annotation: Any) -> Any:
    """`value` as the plain, hashable Python value that `annotation` calls for, or an error about `label`."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        value = checked(label, value, arguments[0])
        for limits in arguments[1:]:
            if isinstance(limits, Between) and value is not None and not limits.low <= value <= limits.high:
                raise InputError(f"{label} must be {limits}, not {value!r}.")
        return value
    if origin in (typing.Union, types.UnionType):
        return _checked_union(label, value, arguments)
    if origin is Literal:
        if value not in arguments:
            raise unknown_name(label, str(value), map(str, arguments))
        return value
    if origin is tuple:
        return _checked_tuple(label, value, arguments)
    return _checked_scalar(label, value, annotation)


def _checked_union(label: str, value: Any, options: tuple[Any, ...]) -> Any:
    errors = []
    for option in options:
        try:
            return checked(label, value, option)
        except InputError as error:
            errors.append(str(error))  # The error itself would keep every calling frame alive.
    raise InputError(errors[0])


def _checked_tuple(label: str, value: Any, items: tuple[Any, ...]) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple):
        raise InputError(f"{label} must be a list such as [1, 2], not {value!r}.")
    if items[-1] is Ellipsis:
        items = items[:1] * len(value)
    if len(items) != len(value):
        raise InputError(f"{label} must hold {len(items)} values, not {value!r}.")
    return tuple(checked(label, item, kind) for item, kind in zip(value, items, strict=True))


def _is_finite(value: Any) -> bool:
    return bool(abs(value) <= sys.float_info.max)  # math.isfinite would overflow on a huge integer.


def _checked_scalar(label: str, value: Any, kind: Any) -> Any:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and _is_finite(value)
    if kind is int and is_number and value == int(value):
        return int(value)
    if kind is float and is_number:
        return float(value)
    if kind is str and isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if kind is Path and isinstance(value, str | os.PathLike) and os.fspath(value):
        return Path(value).expanduser().absolute()  # Workers may have another working folder.
    if (kind is bool and isinstance(value, bool)) or (kind is type(None) and value is None):
        return value
    wanted = {
        int: "a whole number",
        float: "a number",
        str: "text",
        Path: "the path of a file or folder",
        bool: "true or false",
        type(None): "none",
    }
    if kind in wanted:
        raise InputError(f"{label} must be {wanted[kind]}, not {value!r}.")
    return value
