"""What identifies a stage's result: its type name and version, its parameters, and what it reads."""

import dataclasses
import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from unbraid.pipeline.errors import InputError
from unbraid.pipeline.files import as_text
from unbraid.pipeline.planning.scope import INPUT
from unbraid.pipeline.planning.wiring import Wiring
from unbraid.pipeline.protocol import StageProtocol

Defaults = dict[str, dict[str, Any]]
"""By type and version, the value of each parameter that a fingerprint passes over."""


def to_json(document: Any, indent: int | None = 1) -> bytes:
    """JSON in one fixed form, so that equal documents are equal bytes."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return (value.astype(str) if value.dtype.kind in "mMS" else value).tolist()
        raise TypeError(f"{value!r} cannot be stored: parameters and attributes must be JSON values.")

    return json.dumps(document, indent=indent, sort_keys=True, default=plain).encode()


def digest(document: Any) -> str:
    """The SHA-256 of a JSON value."""
    return hashlib.sha256(to_json(document)).hexdigest()


def defaults_of(stages: Iterable[StageProtocol], first_seen: Mapping[str, Mapping[str, Any]]) -> Defaults:
    """The stages' defaults, added to those that a store or a corpus saw first.

    Parameters at their defaults are left out of fingerprints, so that a new one discards nobody's run. The
    first default stays the yardstick, so that changing one cannot make an old result pass for a new one.
    """
    defaults = {kind: dict(values) for kind, values in first_seen.items()}
    for stage in stages:
        own = {
            field.name: field.default_factory() if callable(field.default_factory) else field.default
            for field in dataclasses.fields(stage)
            if field.name in stage.parameters
        }
        # A class that was sent to a cluster comes back with a copy of MISSING.
        own = {k: as_text(v) for k, v in own.items() if not isinstance(v, type(dataclasses.MISSING))}
        defaults[_kind(stage)] = _as_json(stage, own) | defaults.get(_kind(stage), {})
    return defaults


def fingerprints(wiring: Wiring, start: str, defaults: Defaults) -> dict[str, str]:
    """By name, the input's fingerprint `start`, and each stage's. It covers the stages that feed it."""
    found = {INPUT: start}
    for stage in wiring.stages:
        identity = _as_json(stage, stage.identity())
        if isinstance(identity, dict):
            usual = defaults[_kind(stage)]
            identity = {key: value for key, value in identity.items() if (key, value) not in usual.items()}
        read = {
            link.needed.name: [found[output.provider] for output in link.outputs]
            for link in wiring.links[stage.name]
        }
        read = read or {INPUT: [start]}  # Such a stage still sees the input's attributes.
        made = [str(variable) for variable in stage.provides]
        found[stage.name] = hashlib.sha256(to_json([_kind(stage), identity, read, made], None)).hexdigest()
    return found


def first_fingerprint(stage: StageProtocol, entry: Mapping[str, Any], upstream: str) -> str | None:
    """The fingerprint of store format 1, had the stage been of the module and parameters in `entry`.

    None if it has a parameter that it did not have then, at another value than its default.
    """
    usual = defaults_of([stage], {})[_kind(stage)]
    added = stage.parameters.keys() - set(entry["parameters"])
    values = _as_json(stage, stage.parameters)
    if any((key, values[key]) not in usual.items() for key in added):
        return None
    identity = stage.identity()
    if isinstance(identity, dict):
        identity = {key: value for key, value in identity.items() if key not in added}
    what = {"type": type(stage).__name__, "module": entry["module"], "version": stage.version}
    return digest([what, stage.name, identity, entry["recall"], upstream])


def _kind(stage: StageProtocol) -> str:
    return f"{type(stage).__name__} {stage.version}" + " (own)" * stage._has_own_code


def _as_json(stage: StageProtocol, value: Any) -> Any:
    try:
        return json.loads(to_json(value, None))
    except TypeError as error:
        raise InputError(f"Stage {stage.name}: {error}") from error
