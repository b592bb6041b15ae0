"""What a user should be told about a live separation, whose outputs talkers take and leave."""

from collections.abc import Sequence

import numpy as np

from unbraid.pipeline import Result
from unbraid.pipeline.variable import Array
from unbraid.stages.variables import ACTIVE, CHANNEL_IN_USE, HOLDER
from unbraid.workflows.io.audio.recording import Recording

_MOST_CHANGES = 4
_TO_COUNT = 2.0
"""Seconds for which a talker must sound in an output to count as one of its talkers."""


def channel_changes(in_use: Array, names: Sequence[str]) -> list[tuple[int, str]]:
    """The frame and the words for each change in `in_use` (channel, time), whose channels have `names`."""
    return [
        (frame + 1, f"{names[channel]} {_state(in_use[:, frame + 1], channel)}")
        for frame, channel in np.argwhere(np.diff(in_use).T).tolist()
    ]


def doubts(result: Result, recording: Recording) -> list[str]:
    """Channels that failed, and outputs that hold nobody or several."""
    names = [variable.name for variable in (ACTIVE, HOLDER, CHANNEL_IN_USE)]
    if not set(names) <= result.variables.keys():
        return []
    found = result.load(*names)
    times, active, in_use = found["time"].values, ACTIVE.array(found), CHANNEL_IN_USE.array(found)
    # Screening, if it was asked for, may have left channels out before the method saw them.
    is_whole = len(in_use) == recording.channels
    called = [
        recording.channel_name(n) if is_whole else f"channel {n} of those kept" for n in range(len(in_use))
    ]
    changes = channel_changes(in_use, called)
    said = [f"from {times[frame]:.1f} s, {change}." for frame, change in changes[:_MOST_CHANGES]]
    if not active.any():
        return [*said, "no talker was found, so every output is silent. Try the default method."]
    for output, (holders, sounds) in enumerate(zip(HOLDER.array(found), active, strict=True), 1):
        frames = np.unique(holders[sounds & (holders >= 0)], return_counts=True)[1]
        if (talkers := int(np.sum(frames * times[-1] / len(times) > _TO_COUNT))) > 1:
            said.append(
                f"output {output} was held by {talkers} talkers in turn, or by one who changed places. "
                "With more --sources, fewer must share."
            )
    return said


def _state(in_use: Array, channel: int) -> str:
    if in_use[channel]:
        return "works again"
    alone = ", and the last one is passed on unseparated" if in_use.sum() < 2 else ""
    return f"is silent or does not hear the room, so it is left out{alone}"
