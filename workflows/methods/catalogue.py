"""From a method's name to its stages."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from unbraid.pipeline import InputError, Pipeline, Stage
from unbraid.pipeline.errors import unknown_name
from unbraid.stages.variables import Positions
from unbraid.workflows.io.geometry import line_array, read_positions
from unbraid.workflows.methods.binwise import binwise
from unbraid.workflows.methods.covariance_models import fullrank, rank1
from unbraid.workflows.methods.gss import gss
from unbraid.workflows.methods.kinds import LIMITS, kind_of
from unbraid.workflows.methods.live import live
from unbraid.workflows.methods.meeting import meeting
from unbraid.workflows.methods.mvdr import mvdr
from unbraid.workflows.methods.online import online
from unbraid.workflows.methods.refined import best, refined
from unbraid.workflows.methods.tdoa import tdoa
from unbraid.workflows.methods.tracking import tracking
from unbraid.workflows.methods.tracks import tracks
from unbraid.workflows.methods.wpe import wpe

_METHODS: dict[str, Callable[..., list[Stage]]] = {
    method.__name__: method
    for method in (
        refined,
        meeting,
        gss,
        tracks,
        live,
        mvdr,
        wpe,
        best,
        binwise,
        fullrank,
        rank1,
        tdoa,
        tracking,
        online,
    )
}


def method_stages(name: str, sources: int, microphones: Positions | None, /, **options: Any) -> list[Stage]:
    """A method's stages, with their defaults. It is given those of the `options` that it takes."""
    if name not in _METHODS:
        raise unknown_name("method", name, _METHODS)
    taken = inspect.signature(_METHODS[name]).parameters
    options = {key: value for key, value in options.items() if key in taken}
    build = _built if _is_hashable((sources, microphones, *options.values())) else _built.__wrapped__
    return list(build(_METHODS[name], sources, microphones, **options))


@functools.lru_cache(maxsize=64, typed=True)
def _built(method: Callable[..., list[Stage]], /, *arguments: Any, **options: Any) -> tuple[Stage, ...]:
    """A run asks for its stages several times, and checking their parameters is slow. Stages never change."""
    return tuple(method(*arguments, **options))


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def get_method(
    name: str,
    sources: int | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    spacing: float | None = None,
    channels: int = 2,
    microphones: Any = None,
) -> Pipeline:
    """A method as a `Pipeline`, to take apart, and to give to `separate` as its `method`.

    name: one that `unbraid methods` lists.
    sources: how many there are, for a method that needs to be told.
    settings: parameters to change, as in `{"stft.frame": 0.064}`.
    spacing, channels: metres between neighbouring microphones in a line, and how many there are.
    microphones: or their positions, as `separate` takes them.
    """
    if spacing is not None and microphones is not None:
        raise InputError("Give the spacing or the microphone positions, not both.")
    if isinstance(sources, str):
        raise InputError(f"A method is made for a number of sources, not for {sources!r}.")
    positions = None if microphones is None else read_positions(microphones)
    positions = positions if spacing is None else line_array(spacing, channels)
    if sources is None:
        if LIMITS[kind_of(method_stages(name, 2, positions))].needs_sources:
            raise InputError(f"The method {name} is made for a number of sources. Give it.")
        sources = len(positions) if positions else channels
    return Pipeline(method_stages(name, sources, positions)).with_settings(settings or {})
