"""What a finished recording says of itself: its estimate, whether that is doubtful, and who comes first."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from unbraid.workflows.io.result_file import estimates_of
from unbraid.workflows.separation.diarization import DOUBTFUL_ERROR
from unbraid.workflows.separation.quality import DOUBTFUL

Row = TypeVar("Row", bound=Mapping[str, Any])


@dataclass(frozen=True)
class Verdict:
    """A clip has an estimated SDR in dB, and a blind meeting an estimated diarization error from 0 to 1.

    The other runs have neither, and are doubtful only if all their outputs are silent.
    """

    quality: float | None = None
    diarization_error: float | None = None
    silent: bool = False

    @classmethod
    def of_row(cls, row: Mapping[str, Any]) -> Self:
        """From a finished recording's row in a corpus."""
        return cls(row["quality"], row["diarization_error"], row["silent"])

    @classmethod
    def of_result(cls, summary: Mapping[str, Any] | None) -> Self:
        """From result.json, if there is one."""
        return cls(**estimates_of(summary)) if summary else cls()

    @property
    def is_doubtful(self) -> bool:
        """Whether someone should listen to it before it is used."""
        is_poor = self.quality is not None and self.quality < DOUBTFUL
        return self.silent or is_poor or (self.diarization_error or 0) >= DOUBTFUL_ERROR

    def __str__(self) -> str:
        if self.silent:
            return "all outputs are silent"
        if self.diarization_error is not None:
            return f"estimated diarization error {self.diarization_error:.0%}"
        return "no estimate" if self.quality is None else f"estimated SDR {self.quality:.1f} dB"


def doubtful_first(rows: Iterable[Row]) -> list[Row]:
    """The silent ones, and then from the worst estimate to the best. Among equals, those with warnings."""

    def rank(row: Row) -> tuple[bool, bool, float, float, bool]:
        verdict = Verdict.of_row(row)
        estimates = -(verdict.diarization_error or 0), verdict.quality or 0
        return not verdict.silent, not verdict.is_doubtful, *estimates, not row["warnings"]

    return sorted(rows, key=rank)


def doubtful(rows: Iterable[Row]) -> list[Row]:
    """Only those that are, the worst first."""
    return doubtful_first(row for row in rows if Verdict.of_row(row).is_doubtful)


def meaning_of_doubt(rows: Iterable[Mapping[str, Any]]) -> str:
    """A sentence that says what makes one of these recordings doubtful."""
    verdicts = list(map(Verdict.of_row, rows))
    if any(each.diarization_error is not None for each in verdicts):
        return f"Doubtful means silent, or an estimated diarization error from {100 * DOUBTFUL_ERROR:g}% up."
    if any(each.quality is not None for each in verdicts):
        return f"Doubtful means silent, or an estimated SDR under {DOUBTFUL:g} dB."
    return "These results have no estimate of their quality, so only a silent one counts as doubtful."
