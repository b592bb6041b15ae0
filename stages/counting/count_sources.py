"""How many sources there are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Stage
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.stages.counting.count_onsets import DELAYS, GAINS
from unbraid.stages.counting.kernels.gains import Gains
from unbraid.stages.counting.kernels.level_places import better_places_by_level
from unbraid.stages.counting.kernels.onsets import Onsets
from unbraid.stages.counting.kernels.places import SCRATCH, find_places
from unbraid.stages.counting.kernels.support import chance_support
from unbraid.stages.variables import (
    COUNT,
    COUNTED_BY_LEVEL,
    MAX_SOURCES,
    ONSET_PLACE,
    ONSET_TIME,
    PLACE_DELAY,
    SUPPORT,
    SUPPORT_NEEDED,
    SourceCount,
)

# Within this factor of what is needed, a place could have gone either way.
_CLOSE = 1.5
_PLACES = MAX_SOURCES + 1  # The last shows whether there are more than can be separated.


@dataclass(frozen=True, kw_only=True)
class CountSources(Stage):
    """Estimates the number of sources, by clustering the onsets' delays or their level differences.

    share: of all the onsets' strength, which a place must outweigh in some stretch of time. Lower it to find
        talkers who are always drowned out.
    tolerance: seconds by which the delays from a talker who keeps still may vary.
    sway: delays this close, as a share of the largest, are one talker's. It is about an angle in radians.
    fewest, most: the count is kept between these.
    """

    name: str = "count"
    share: Annotated[float, Between(0, 1)] = 0.02
    tolerance: Annotated[float, Between(1e-7, 0.01)] = 5e-6
    sway: Annotated[float, Between(0, 2)] = 0.22
    fewest: SourceCount = 1
    most: SourceCount = MAX_SOURCES

    version = 3
    footprint = 5.0
    requires = (ONSET_TIME, *DELAYS, *GAINS)
    provides = (COUNT, SUPPORT, SUPPORT_NEEDED, PLACE_DELAY, ONSET_PLACE, COUNTED_BY_LEVEL)

    def check(self, outline: xr.Dataset) -> None:
        if self.fewest > self.most:
            raise InputError(f"{self.name}.fewest, {self.fewest}, is above {self.name}.most, {self.most}.")

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"place": _PLACES}

    def scratch(self, outline: xr.Dataset) -> int:
        return SCRATCH

    def compute(self, data: xr.Dataset) -> Outputs:
        time = ONSET_TIME.array(data)
        delays = Onsets(*(variable.array(data) for variable in DELAYS))
        gains = Gains(*(variable.array(data) for variable in GAINS))
        by_delay = find_places(
            time, delays, _PLACES, tolerance=self.tolerance, sway=self.sway, share=self.share
        )
        needed = chance_support(len(time))
        by_level = better_places_by_level(time, delays, gains, by_delay, share=self.share, needed=needed)
        places = by_delay if by_level is None else by_level
        count = np.clip(np.count_nonzero(places.support > needed), self.fewest, self.most)
        outputs = count, places.support, needed, places.delay, places.owner, by_level is not None
        return self.label(*map(np.asarray, outputs))


def doubt(count: int, support: Sequence[float], needed: float) -> str | None:
    """A sentence on why the count may be wrong, or None if the evidence is clear."""
    found = sum(value > needed for value in support)
    if not found:
        return f"No source stands out by its direction or level, so the count of {count} is a guess."
    if found != count:
        seen = f"{found} or more" if found == len(support) else found
        return f"The evidence is for {seen} source(s), but the count was limited to {count}."
    if count > 1 and support[count - 1] < _CLOSE * needed:
        return f"The count of {count} is a close call: it may be {count - 1}."
    if support[count] > needed / _CLOSE:
        return f"The count of {count} is a close call: it may be {count + 1}."
    return None
