"""Scores as text. It loads no numerical library."""

import math
from collections.abc import Sequence

ERROR_RATES = dict.fromkeys(("der", "missed", "false_alarm", "confusion"), "speech")
ERROR_RATES |= dict.fromkeys(("cpwer", "tcpwer"), "words")
"""The metrics for which lower is better, each with the column that it is a percentage of."""

_TITLES = {"quality": "Estimated SDR", "cpwer": "cpWER", "tcpwer": "tcpWER", "missed": "Missed"}
_TITLES |= {"false_alarm": "False alarm", "confusion": "Confusion", "estimated_der": "Estimated DER"}


def title(metric: str) -> str:
    """As the field writes it."""
    return _TITLES.get(metric) or metric.upper().replace("_GAIN", " gain").replace("_", "-")


def unit(metric: str) -> str:
    """To follow its title."""
    if metric in ERROR_RATES or metric == "estimated_der":
        return " (%)"
    return "" if metric.startswith("estoi") else " (dB)"


def number(value: float, metric: str, sign: str = "") -> str:
    """With the digits that mean something."""
    return "-" if math.isnan(value) else f"{value:{sign}.{3 if metric.startswith('estoi') else 2}f}"


def interval(low: float, high: float, metric: str, sign: str = "") -> str:
    return "-" if math.isnan(low) else f"{number(low, metric, sign)} to {number(high, metric, sign)}"


def table(rows: Sequence[Sequence[str]], text_columns: int) -> str:
    """Plain aligned text, which never wraps or shortens a file's name."""
    aligned = []
    for index, column in enumerate(zip(*rows, strict=True)):
        justify, width = str.ljust if index < text_columns else str.rjust, max(map(len, column))
        aligned.append([justify(cell, width) for cell in column])
    return "\n".join("  ".join(row) for row in zip(*aligned, strict=True))
