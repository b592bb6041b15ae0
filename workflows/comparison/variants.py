"""What is compared: each method and workflow file, with each combination of the settings that it has."""

import hashlib
import itertools
import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from unbraid.pipeline import InputError, Pipeline, Stage
from unbraid.pipeline.storage import Location
from unbraid.workflows.methods import DEFAULT
from unbraid.workflows.methods.assembly import sketch
from unbraid.workflows.methods.recipe import Recipe

MOST_VARIANTS = 100
SWITCHES = ("dereverb", "noise", "sync", "guide")
"""Options that a grid may vary like a setting."""

Methods = Sequence[str | Pipeline] | Mapping[str, str | Pipeline]


@dataclass(frozen=True)
class Variant:
    """One way to separate."""

    name: str
    recipe: Recipe
    is_blind: bool = False
    """Whether it goes without the guide, although it could follow one."""

    @property
    def takes_guide(self) -> bool:
        return self.recipe.is_meeting and not self.is_blind

    @property
    def folder(self) -> str:
        """Its name, where that is safe on every file system and is not that of another output."""
        plain = re.sub(r"[^a-z0-9_.=+-]+", "_", self.name.replace(" ", "+"))[:120]
        is_exact = plain.replace("+", " ") == self.name and plain[0].isalnum()
        if is_exact and not re.fullmatch(r"recordings|.*\.(csv|jsonl|html)", plain):
            return plain
        return f"{plain.lstrip('.-')}_{hashlib.sha256(self.name.encode(errors='replace')).hexdigest()[:8]}"


def make_variants(
    methods: Methods,
    workflows: Sequence[str | os.PathLike[str]],
    grid: Mapping[str, Iterable[Any]],
    settings: Mapping[str, Any],
    default: str = DEFAULT,
    **options: Any,
) -> list[Variant]:
    """In the order given, methods first. `options` are for `Recipe.of`."""
    values = {key: [value] for key, value in settings.items()}
    for key, given in grid.items():
        if key in values:
            raise InputError(f"{key} is both a fixed setting and in the grid. Give it once.")
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        values[key] = [getattr(value, "tolist", lambda v=value: v)() for value in given] if is_list else []
        if not values[key]:
            raise InputError(f"The grid needs a list of values for {key}, not {given!r}.")
    for key in values.keys() & SWITCHES:
        if not all(isinstance(value, bool) for value in values[key]):
            raise InputError(f"{key} is true or false, as in {key}=false,true.")

    bases = _bases(methods or ([] if workflows else [default]), workflows)
    known = [_settings_of(Recipe.of(**keyword, **options)) for _, keyword in bases]
    if "guide" in values and not any("guide" in own for own in known):
        raise InputError("None of the methods works both with a guide and without. Add --method meeting.")
    # What no method has, such as a setting of the counting, is for all. A mistake is then refused by name.
    common = values.keys() - set().union(*known)
    keys = [[key for key in values if key in own or key in common] for own in known]
    count = sum(math.prod(len(values[key]) for key in own) for own in keys)
    if count > MOST_VARIANTS:
        raise InputError(f"That makes {count} variants, and the limit is {MOST_VARIANTS}. Give fewer values.")
    variants = []
    for (name, keyword), own in zip(bases, keys, strict=True):
        for combination in itertools.product(*(values[key] for key in own)):
            chosen = dict(zip(own, combination, strict=True))
            varied = [f"{key}={_text(value)}" for key, value in chosen.items() if len(values[key]) > 1]
            switches = {key: chosen.pop(key) for key in SWITCHES if key in chosen}
            is_blind = not switches.pop("guide", True)
            recipe = Recipe.of(**keyword, **(options | switches), settings=chosen)
            variants.append(Variant(" ".join([name, *varied]), recipe, is_blind))
    for one, other in itertools.combinations(variants, 2):
        if one.name == other.name:
            raise InputError(f"The variant {one.name} is given twice. Leave one out.")
    return variants


def _bases(methods: Methods, workflows: Sequence[str | os.PathLike[str]]) -> list[tuple[str, dict[str, Any]]]:
    """The name of each method and workflow file, and its keyword for `Recipe.of`."""
    methods = [methods] if isinstance(methods, str | Pipeline) else methods
    workflows = [workflows] if isinstance(workflows, str | os.PathLike) else workflows
    if not isinstance(methods, Mapping):
        named = [(each if isinstance(each, str) else f"custom{n}", each) for n, each in enumerate(methods, 1)]
    elif all(isinstance(name, str) and name.strip() for name in methods):
        named = list(methods.items())
    else:
        raise InputError(f"The methods' names must be text, not {list(methods)!r}.")
    bases: list[tuple[str, dict[str, Any]]] = [(name, {"method": method}) for name, method in named]
    names = [Location.of(file).name for file in workflows]
    for file, name in zip(workflows, names, strict=True):
        bases.append((name if names.count(name) == 1 else os.fspath(file), {"workflow": file}))
    return bases


def by_likeness(variants: Sequence[Variant]) -> list[Variant]:
    """Those that begin with the same stages become neighbours; otherwise the order stays."""
    first: dict[str, int] = {}

    def place(variant: Variant) -> list[int]:
        recipe = variant.recipe
        steps = [f"{recipe.sync}", f"{recipe.dereverb}", *map(repr, _stages(recipe))]
        return [first.setdefault(start, len(first)) for start in itertools.accumulate(steps)]

    return sorted(variants, key=place)


def _settings_of(recipe: Recipe) -> set[str]:
    """Its stages' parameters; and "guide", if it can do with one or without."""
    settings = {f"{stage.name}.{key}" for stage in _stages(recipe) for key in stage.parameters}
    return settings | {"guide"} if recipe.is_meeting and not recipe.needs_guide else settings


def _stages(recipe: Recipe) -> list[Stage]:
    """Those of its method, for two sources."""
    try:
        return sketch(recipe).method
    except InputError:
        return []  # If the fault is not just that of two sources, the run is refused for it.


def _text(value: Any) -> str:
    """As `--set` takes it."""
    if value is None or isinstance(value, str):
        return "none" if value is None else value
    return json.dumps(value, separators=(",", ":"), default=str)
