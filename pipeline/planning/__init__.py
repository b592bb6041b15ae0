"""Works out a run before it starts: wiring, shapes, pieces, fusion and fingerprints. Touches no file."""

from unbraid.pipeline.planning.identity import (
    Defaults,
    defaults_of,
    digest,
    fingerprints,
    first_fingerprint,
    to_json,
)
from unbraid.pipeline.planning.layout import Axis, Index, Layout, index_of, selected_shape, take
from unbraid.pipeline.planning.plan import BASE_MEMORY, Budget, Keep, Plan, make_plan
from unbraid.pipeline.planning.scope import BEFORE, INPUT, Output, Scope
from unbraid.pipeline.planning.steps import Step
from unbraid.pipeline.planning.wiring import Wiring, wire

__all__ = [
    "BASE_MEMORY",
    "BEFORE",
    "INPUT",
    "Axis",
    "Budget",
    "Defaults",
    "Index",
    "Keep",
    "Layout",
    "Output",
    "Plan",
    "Scope",
    "Step",
    "Wiring",
    "defaults_of",
    "digest",
    "fingerprints",
    "first_fingerprint",
    "index_of",
    "make_plan",
    "selected_shape",
    "take",
    "to_json",
    "wire",
]
