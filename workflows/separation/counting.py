"""The first phase of a run whose number of sources is "auto".

The shapes of a run are planned before it starts, so the counting stages run alone first. The method's stages
then follow them in the same store, and the two phases are reported as one run.
"""

from dataclasses import dataclass
from typing import Any, Self

from unbraid.pipeline import Result
from unbraid.stages.counting import doubt
from unbraid.stages.variables import COUNT, SUPPORT, SUPPORT_NEEDED


@dataclass(frozen=True)
class Count:
    """What the counting stages found. Not all of them give their evidence."""

    sources: int
    support: tuple[float, ...] = ()
    needed: float = 0.0

    @classmethod
    def of(cls, result: Result) -> Self:
        """From a run of the counting stages."""
        if SUPPORT.name not in result.variables:
            return cls(int(result.load(COUNT.name)[COUNT.name]))
        found = result.load(COUNT.name, SUPPORT.name, SUPPORT_NEEDED.name)
        support = tuple(found[SUPPORT.name].values.tolist())
        return cls(int(found[COUNT.name]), support, float(found[SUPPORT_NEEDED.name]))

    @property
    def doubt(self) -> str | None:
        """Why it may be wrong."""
        return doubt(self.sources, self.support, self.needed) if self.support else None

    def warnings(self, recording: str) -> list[str]:
        """The doubt, if there is one, about the recording of that name."""
        return [f"{recording}: {self.doubt}"] if self.doubt else []

    def summary(self) -> dict[str, Any]:
        """The `count` of result.json."""
        return {
            "sources": self.sources,
            "support": [round(value, 3) for value in self.support],
            "support_needed": round(self.needed, 3),
            "doubt": self.doubt,
        }
