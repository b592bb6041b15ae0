"""The outcome of a comparison: each recording under each variant, and the paired differences."""

import functools
import math
from dataclasses import dataclass, field

from unbraid.pipeline.storage import Location
from unbraid.workflows.comparison.variants import Variant
from unbraid.workflows.corpus.journal import Row
from unbraid.workflows.evaluation.tables import METRICS, Mean, corpus_mean, weights
from unbraid.workflows.evaluation.wording import ERROR_RATES

QUALITY = "quality"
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
        if not self.is_of_turns:
            return (QUALITY,) if self.metric == QUALITY else (*METRICS, QUALITY)
        scores = [cell.scores for cells in self.cells.values() for cell in cells.values()]
        known = {name for each in scores for name, value in each.items() if math.isfinite(value)}
        return tuple(name for name in ERROR_RATES if name in known or name == self.metric)

    @property
    def is_of_turns(self) -> bool:
        """Whether the metrics are error rates: totals and not means, of which the lower is the better."""
        return self.metric in ERROR_RATES

    def gain(self, difference: float) -> float:
        """A difference with the sign that makes positive better."""
        return -difference if self.is_of_turns else difference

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
        known = [
            key for key in self.common if all(math.isfinite(self.value(key, v, metric)) for v in self.usable)
        ]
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
