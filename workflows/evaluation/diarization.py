"""The diarization error rate of NIST's Rich Transcription evaluations, with overlapping speech scored."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from unbraid.pipeline.variable import Array
from unbraid.workflows.io.guides import Turn

Span = tuple[float, float]
"""A start and an end, in seconds."""


class DiarizationError(NamedTuple):
    """Seconds. Two speakers at once count twice."""

    speech: float
    """Of the reference, within what is scored."""
    missed: float
    false_alarm: float
    confusion: float


def diarization_error(
    true: Sequence[Turn], found: Sequence[Turn], scored: Sequence[Span], collar: float = 0.0
) -> DiarizationError:
    """The error under the one-to-one mapping of speakers that makes it least.

    scored: the stretches that count.
    collar: seconds that do not count, on each side of the start and of the end of every true turn.

    Where turns of one speaker overlap, that speaker counts once.
    """
    from scipy.optimize import linear_sum_assignment

    forgiven = [(edge - collar, edge + collar) for turn in true for edge in (turn.start, turn.end)]
    # Nothing changes between two neighbouring edges, so the sums over these intervals are exact.
    edges = np.unique([*scored, *forgiven, *((turn.start, turn.end) for turn in (*true, *found))])
    seconds = np.diff(edges) * (_covered(scored, edges) & ~_covered(forgiven, edges))
    reference, hypothesis = _speaking(true, edges), _speaking(found, edges)
    together = (reference * seconds) @ hypothesis.T
    correct = together[linear_sum_assignment(together, maximize=True)].sum()
    speakers, claimed = reference.sum(axis=0), hypothesis.sum(axis=0)
    return DiarizationError(
        speech=float(seconds @ speakers),
        missed=float(seconds @ np.maximum(speakers - claimed, 0)),
        false_alarm=float(seconds @ np.maximum(claimed - speakers, 0)),
        confusion=max(round(float(seconds @ np.minimum(speakers, claimed) - correct), 9), 0.0) + 0.0,
    )


def _speaking(turns: Sequence[Turn], edges: Array) -> Array:
    """(speaker, interval between edges) bool."""
    spans: dict[str, list[Span]] = {}
    for turn in turns:
        spans.setdefault(turn.speaker, []).append((turn.start, turn.end))
    rows = [_covered(own, edges) for own in spans.values()]
    return np.array(rows, bool).reshape(len(rows), len(edges) - 1)


def _covered(spans: Iterable[Span], edges: Array) -> Array:
    """Whether each interval between `edges` lies within a span. The spans begin and end at edges."""
    starts, ends = np.searchsorted(edges, np.reshape(list(spans), (-1, 2)).T)
    opened = np.bincount(starts, minlength=len(edges)) - np.bincount(ends, minlength=len(edges))
    return np.asarray(opened.cumsum()[:-1] > 0)
