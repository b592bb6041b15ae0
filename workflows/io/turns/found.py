"""The turns that a method found, in the form that a guide's have."""

import numpy as np

from unbraid.pipeline.variable import Array
from unbraid.workflows.io.guides import RecordingGuide, Turn


def found_turns(
    recording: str,
    active: Array,
    times: Array,
    seconds: float,
    start: float = 0.0,
    names: tuple[str, ...] = (),
) -> RecordingGuide:
    """Each run of `active` as a turn, to the millisecond, so that its RTTM read back gives the same turns.

    active: (source, time) bool, in the order of the outputs.
    names: of the speakers; by default source_1, source_2, ...
    times: the start of each cell, in seconds from the start of the audio.
    seconds, start: the audio's length, and how far into its file it begins.
    """
    start, end = round(start, 6), round(start + seconds, 6)
    edges = np.append(np.round(start + np.asarray(times, np.float64), 3).clip(start, end), end).tolist()
    speakers = names or tuple(f"source_{number}" for number in range(1, len(active) + 1))
    spans = sorted(
        (edges[first], index, edges[last])
        for index, row in enumerate(np.asarray(active, bool))
        for first, last in np.flatnonzero(np.diff(row, prepend=False, append=False)).reshape(-1, 2)
    )
    turns = tuple(Turn(speakers[index], first, last) for first, index, last in spans if last - first >= 5e-4)
    return RecordingGuide(recording, speakers, turns, start)
