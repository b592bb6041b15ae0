"""Rows of scores: their means with intervals, and their files."""

import csv
import io
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from unbraid.workflows.evaluation.wording import ERROR_RATES

METRICS = ("sdr", "isr", "sir", "sar", "si_sdr", "estoi", "sdr_gain", "sir_gain", "si_sdr_gain", "estoi_gain")
COLUMNS = ("id", "reference", "estimate", "match", "references", "estimates", "channel", *METRICS, "warnings")

TURN_METRICS = tuple(ERROR_RATES)
TURN_COLUMNS = (
    *("id", "references", "estimates", "speech", "der", "missed", "false_alarm", "confusion"),
    *("words", "cpwer", "tcpwer", "substitutions", "deletions", "insertions", "normaliser", "warnings"),
)

_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n")


class Mean(NamedTuple):
    """A mean with its 95% confidence interval, which is NaN for fewer than two values."""

    mean: float
    low: float
    high: float
    recordings: int

    @classmethod
    def of(cls, values: Iterable[float], weights: Iterable[float] | None = None) -> "Mean":
        """Student's interval of the finite ones. Give one a recording: its sources are not independent.

        With weights, the mean is a ratio of two sums, and its standard error is that of a ratio estimator.
        """
        from scipy.special import stdtrit

        pairs = zip(values, itertools.repeat(1.0) if weights is None else weights, strict=False)
        finite, weight = np.reshape([pair for pair in pairs if math.isfinite(pair[0])], (-1, 2)).T
        count = len(finite)
        mean, reach = float(np.average(finite, weights=weight)) if count else math.nan, math.nan
        if count > 1:
            residuals = (finite - mean) * weight / weight.mean()
            reach = float(stdtrit(count - 1, 0.975) * residuals.std(ddof=1) / count**0.5)
        return cls(mean, mean - reach, mean + reach, count)


def recording_scores(rows: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """Each metric over one recording's references, missed ones included; or its error rates and sizes."""
    if "der" in rows[0]:
        return {name: rows[0].get(name, math.nan) for name in (*ERROR_RATES, *ERROR_RATES.values())}
    scored = [row for row in rows if row["match"] != "surplus"]
    return {name: sum(row.get(name, math.nan) for row in scored) / len(scored) for name in METRICS}


def weights(metric: str, recordings: Sequence[Mapping[str, float]]) -> list[float] | None:
    """An error rate weighs as much as the speech or the words that it is a share of."""
    return [each[ERROR_RATES[metric]] for each in recordings] if metric in ERROR_RATES else None


def corpus_mean(metric: str, recordings: Sequence[Mapping[str, float]]) -> Mean:
    """Over what `recording_scores` gave for each. An error rate's interval ends at 0."""
    mean = Mean.of((each.get(metric, math.nan) for each in recordings), weights(metric, recordings))
    return mean._replace(low=0.0) if metric in ERROR_RATES and mean.low < 0 else mean


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> bytes:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def as_json_lines(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> bytes:
    """Text is as it was given."""
    lines = (json.dumps({name: for_json(row.get(name)) for name in columns}) + "\n" for row in rows)
    return "".join(lines).encode()


def for_json(value: Any) -> Any:
    """JSON has no infinite or undefined numbers."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if math.isnan(value) else round(value, 6)
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA) else value
