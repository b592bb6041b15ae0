"""The outcome of a comparison: each recording under each variant, and the paired differences."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from unbraid.pipeline.storage import Location
from unbraid.workflows.comparison.variants import Variant
from unbraid.workflows.corpus.journal import Row
from unbraid.workflows.evaluation.tables import METRICS, Mean, corpus_mean, weights
from unbraid.workflows.evaluation.wording import ERROR_RATES

QUALITY, ESTIMATED_DER = ESTIMATES = ("quality", "estimated_der")
"""What needs no references: a clip's SDR in dB, and a blind meeting's diarization error in percent."""
COLUMNS = (
    *("variant", "metric", "mean", "low", "high", "difference", "difference_low", "difference_high"),
    *("better", "worse", "recordings", "failed", "seconds", "folder"),
)


@dataclass
class Cell:
    """One recording under one variant."""

    row: Row
    """As in results.jsonl."""
    scores: dict[str, float] = field(default_factory=dict)
    """Means over its sources, or its error rates. Empty if it has an `error`."""
    sources: list[Row] = field(default_factory=list)
    """As in scores.jsonl."""
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


def estimates(row: Row) -> dict[str, float]:
    """Those of a row of results.jsonl, and NaN for one that it lacks."""
    quality, error = row["quality"], row["diarization_error"]
    return {
        QUALITY: math.nan if quality is None else quality,
        ESTIMATED_DER: math.nan if error is None else 100 * error,
    }


def leading_estimate(cells: Mapping[str, Mapping[str, Cell]]) -> str:
    """The metric of a comparison without references."""
    known = _known_metrics(cells)
    return ESTIMATED_DER if ESTIMATED_DER in known and QUALITY not in known else QUALITY


def _known_metrics(cells: Mapping[str, Mapping[str, Cell]]) -> set[str]:
    scores = (cell.scores for each in cells.values() for cell in each.values())
    return {name for each in scores for name, value in each.items() if math.isfinite(value)}


@dataclass(frozen=True)
class Results:
    """Complete, once made."""

    out: Location
    variants: list[Variant]
    cells: dict[str, dict[str, Cell]]
    """By id, and by the variant's name."""
    metric: str
    """The one that is shown first."""

    @functools.cached_property
    def metrics(self) -> tuple[str, ...]:
        if not (self.is_of_turns or self.is_estimated):
            return (*METRICS, QUALITY)
        known = _known_metrics(self.cells) | {self.metric}
        return tuple(name for name in (ERROR_RATES if self.is_of_turns else ESTIMATES) if name in known)

    @property
    def is_of_turns(self) -> bool:
        """Whether the metrics are error rates: totals and not means, of which the lower is the better."""
        return self.metric in ERROR_RATES

    @property
    def is_estimated(self) -> bool:
        return self.metric in ESTIMATES

    @property
    def is_lower_better(self) -> bool:
        return self.is_of_turns or self.metric == ESTIMATED_DER

    def having(self, metric: str) -> list[str]:
        """The usable variants, less those whose method makes no such estimate."""
        if metric not in ESTIMATES:
            return self.usable
        return [
            name
            for name in self.usable
            if any(math.isfinite(self.value(key, name, metric)) for key in self.cells)
        ]

    def gain(self, difference: float) -> float:
        """A difference with the sign that makes positive better."""
        return -difference if self.is_lower_better else difference

    @functools.cached_property
    def usable(self) -> list[str]:
        """The variants that worked on some recording. The first is the baseline."""
        names = (variant.name for variant in self.variants)
        return [name for name in names if any(cells[name].scores for cells in self.cells.values())]

    @functools.cached_property
    def common(self) -> list[str]:
        """The recordings on which all of those worked: failing on a hard one must not raise a mean."""
        return [key for key, cells in self.cells.items() if all(cells[name].scores for name in self.usable)]

    def value(self, recording: str, variant: str, metric: str | None = None) -> float:
        return self.cells[recording][variant].scores.get(metric or self.metric, math.nan)

    def difference(self, recording: str, variant: str, metric: str | None = None) -> float:
        """From the baseline."""
        if not self.usable:
            return math.nan
        return self.value(recording, variant, metric) - self.value(recording, self.usable[0], metric)

    def spread(self, recording: str) -> float:
        """Between its best and its worst variant."""
        values = [x for x in (self.value(recording, name) for name in self.usable) if math.isfinite(x)]
        return max(values) - min(values) if values else 0.0

    @functools.cached_property
    def table(self) -> list[Row]:
        """A row of `COLUMNS` for each variant and metric."""
        return [self._row(variant, metric) for variant in self.variants for metric in self.metrics]

    def failures(self) -> list[tuple[str, str, str]]:
        """The variant, the id and the cause of each."""
        cells = ((name, key, cell) for key, each in self.cells.items() for name, cell in each.items())
        return [(name, key, cell.error) for name, key, cell in cells if cell.error]

    def _row(self, variant: Variant, metric: str) -> Row:
        name, own = variant.name, [cells[variant.name] for cells in self.cells.values()]
        having = self.having(metric)
        known = [key for key in self.common if all(math.isfinite(self.value(key, v, metric)) for v in having)]
        mean = corpus_mean(metric, [self.cells[key][name].scores for key in known])
        differences = [self.difference(key, name, metric) for key in known if name != self.usable[0]]
        paired = Mean.of(
            differences, weights(metric, [self.cells[key][self.usable[0]].scores for key in known])
        )
        gains = list(map(self.gain, differences))
        values = (
            *(name, metric, *mean[:3], *paired[:3]),
            *(sum(x > 0 for x in gains), sum(x < 0 for x in gains), mean.recordings),
            *(sum(bool(cell.error) for cell in own), sum(cell.row.get("seconds", 0.0) for cell in own)),
            variant.folder,
        )
        return dict(zip(COLUMNS, values, strict=True))
