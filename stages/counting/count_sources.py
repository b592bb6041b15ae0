"""How many sources there are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Stage
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.stages.counting.kernels.onsets import Onsets
from unbraid.stages.counting.kernels.places import SCRATCH, chance_support, find_places
from unbraid.stages.variables import (
    COUNT,
    MAX_SOURCES,
    ONSET_CORRELATION,
    ONSET_DELAY,
    ONSET_ERROR,
    ONSET_PLACE,
    ONSET_SHARPNESS,
    ONSET_STRENGTH,
    ONSET_TIME,
    PLACE_DELAY,
    SUPPORT,
    SUPPORT_NEEDED,
    SourceCount,
)

# Within this factor of what is needed, a place could have gone either way.
_CLOSE = 1.5


@dataclass(frozen=True, kw_only=True)
class CountSources(Stage):
    """Counts the places from which onsets keep coming.

    share: of all the onsets' strength, which a place must outweigh in some stretch of time. Lower it to find
        talkers who are always drowned out.
    tolerance: seconds by which the delays from one spot may vary.
    sway: spots this close, as a share of the largest delays, are one talker. It is about an angle in radians.
    fewest, most: the count is kept between these.
    """

    name: str = "count"
    share: Annotated[float, Between(0, 1)] = 0.02
    tolerance: Annotated[float, Between(1e-7, 0.01)] = 5e-6
    sway: Annotated[float, Between(0, 2)] = 0.22
    fewest: SourceCount = 1
    most: SourceCount = MAX_SOURCES

    version = 2
    footprint = 5.0
    requires = (ONSET_TIME, ONSET_DELAY, ONSET_ERROR, ONSET_STRENGTH, ONSET_CORRELATION, ONSET_SHARPNESS)
    provides = (COUNT, SUPPORT, SUPPORT_NEEDED, PLACE_DELAY, ONSET_PLACE)

    def check(self, outline: xr.Dataset) -> None:
        if self.fewest > self.most:
            raise InputError(f"{self.name}.fewest, {self.fewest}, is above {self.name}.most, {self.most}.")

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"place": MAX_SOURCES + 1}  # The last shows whether there are more than can be separated.

    def scratch(self, outline: xr.Dataset) -> int:
        return SCRATCH

    def compute(self, data: xr.Dataset) -> Outputs:
        time, *onsets = (variable.array(data) for variable in self.requires)
        support, centres, owner = find_places(
            time, Onsets(*onsets), MAX_SOURCES + 1, tolerance=self.tolerance, sway=self.sway, share=self.share
        )
        needed = chance_support(len(time))
        count = np.clip(np.count_nonzero(support > needed), self.fewest, self.most)
        return self.label(np.asarray(count), support, np.asarray(needed), centres, owner)


def doubt(count: int, support: Sequence[float], needed: float) -> str | None:
    """A sentence on why the count may be wrong, or None if the evidence is clear."""
    found = sum(value > needed for value in support)
    if not found:
        return f"No source stands out by its direction, so the count of {count} is a guess."
    if found != count:
        seen = f"{found} or more" if found == len(support) else found
        return f"The evidence is for {seen} source(s), but the count was limited to {count}."
    if count > 1 and support[count - 1] < _CLOSE * needed:
        return f"The count of {count} is a close call: it may be {count - 1}."
    if support[count] > needed / _CLOSE:
        return f"The count of {count} is a close call: it may be {count + 1}."
    return None
