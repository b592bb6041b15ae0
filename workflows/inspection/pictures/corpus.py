"""The pictures of a corpus."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from unbraid.pipeline.variable import Array
from unbraid.workflows.inspection.colours import INK, WARNING
from unbraid.workflows.inspection.corpus_state import Corpus
from unbraid.workflows.inspection.pictures import style
from unbraid.workflows.inspection.pictures.catalogue import Kind
from unbraid.workflows.separation.diarization import DOUBTFUL_ERROR
from unbraid.workflows.separation.quality import DOUBTFUL


def throughput(corpus: Corpus) -> Axes:
    (clock, clock_unit), (audio, audio_unit) = (
        (seconds / 3600, "h") if seconds[-1] > 7200 else (seconds, "s") for seconds in corpus.timeline()
    )
    axes = style.canvas(f"Time running ({clock_unit})", f"Audio separated ({audio_unit})")
    axes.plot(clock, audio, color=INK)
    axes.margins(0, 0.03)
    style.grid(axes)
    return axes


def qualities(corpus: Corpus) -> Axes:
    values = corpus.estimates("quality")
    edges = np.arange(np.floor(min(*values, 0)), np.floor(max(*values, 12)) + 2)
    return _histogram(values, edges, edges[:-1] < DOUBTFUL, "Estimated SDR (dB)")


def diarization_errors(corpus: Corpus) -> Axes:
    """The threshold is an edge of the bars, so that none holds both kinds."""
    values, line = (
        np.round(100 * np.array(corpus.estimates("diarization_error")), 6),
        round(100 * DOUBTFUL_ERROR, 6),
    )
    width = 1 if values.max() < 40 else 2
    edges = np.arange(line % width, max(values.max(), 2 * line) + 2 * width, width)
    return _histogram(values, edges, edges[:-1] >= line, "Estimated diarization error (%)")


def _histogram(values: ArrayLike, edges: Array, is_doubtful: Array, label: str) -> Axes:
    axes, width = style.canvas(label, "Recordings"), edges[1] - edges[0]
    colours = np.where(is_doubtful, WARNING, style.NEUTRAL).tolist()
    axes.bar(edges[:-1] + width / 2, np.histogram(values, edges)[0], 0.9 * width, color=colours)
    axes.locator_params(integer=True)
    style.grid(axes)
    style.legend(axes, {"Doubtful": WARNING, "Others": style.NEUTRAL})
    return axes


KINDS = (
    Kind(
        "throughput",
        "Throughput",
        "The slope is the speed of all workers together. Pauses between runs are left out.",
        lambda corpus: corpus.done,
        throughput,
    ),
    Kind(
        "qualities",
        "Estimated quality",
        "Judged from the outputs, without references. It says which recordings to listen to first.",
        lambda corpus: corpus.estimates("quality"),
        qualities,
    ),
    Kind(
        "diarization_errors",
        "Estimated diarization error",
        "Judged without references. It says which sessions to listen to first, and their warnings say why.",
        lambda corpus: corpus.estimates("diarization_error"),
        diarization_errors,
    ),
)
