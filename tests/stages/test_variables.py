"""Every variable that a built-in stage exchanges is in the registry."""

import importlib
import inspect
import pkgutil
from collections import defaultdict

from unbraid import stages
from unbraid.pipeline import Stage, Variable
from unbraid.stages import variables
from unbraid.stages.preparation import Fault

REGISTRY = {name: value for name, value in vars(variables).items() if isinstance(value, Variable)}


def variables_in(module):
    """Those that the module names, and those that its stages declare."""
    for value in vars(module).values():
        if isinstance(value, Variable):
            yield value
        elif inspect.isclass(value) and issubclass(value, Stage):
            for declared in (getattr(value, "requires", ()), getattr(value, "provides", ())):
                yield from declared if isinstance(declared, tuple) else ()


def test_no_variable_is_defined_outside_the_registry():
    known = {*REGISTRY.values(), *(variable.unaligned for variable in REGISTRY.values())}
    names = [module.name for module in pkgutil.walk_packages(stages.__path__, "unbraid.stages.")]
    found = {(name, variable) for name in names for variable in variables_in(importlib.import_module(name))}
    assert {variable for _, variable in found} >= {variables.AUDIO, variables.CLOCK_SHIFT}
    assert [f"{name}: {variable}" for name, variable in found if variable not in known] == []


def test_a_name_means_one_variable():
    constants = defaultdict(list)
    for constant, variable in REGISTRY.items():
        constants[variable.name].append(constant)
    # Stores hold both as "noise", so that name cannot change. No method has both.
    assert [sorted(shared) for shared in constants.values() if len(shared) > 1] == [["BACKGROUND", "NOISE"]]


def test_the_fault_variable_explains_every_code():
    assert variables.FAULT.description == ", ".join(f"{int(kind)} {kind.name.lower()}" for kind in Fault)
