"""Pictures of a live separation, whose outputs talkers take and leave."""

import numpy as np
from matplotlib.axes import Axes

from unbraid.pipeline.variable import ALIGNED, Array
from unbraid.workflows.inspection.pictures import generic, style
from unbraid.workflows.inspection.view import View

_MOST_LABELS = 40
"""In a lane."""
_MOST_POINTS = 4000


def holders(view: View) -> Axes:
    """When each output sounds, with the talker's number wherever another takes it."""
    axes = generic.lanes(view, "active")
    talkers, active = _whole(view, "holder"), _whole(view, "active")
    for lane, (who, sounds) in enumerate(zip(talkers, active, strict=True), 1):
        frames = np.flatnonzero(sounds & (who >= 0))
        for frame in frames[np.diff(who[frames], prepend=-1) != 0][:_MOST_LABELS]:
            axes.annotate(who[frame], (_times(view)[frame], lane - 0.31), fontsize=8, va="bottom")
    return axes


def places(view: View) -> Axes:
    """Each sounding talker's delay, between the two channels that tell the talkers apart best."""
    every = slice(None, None, -(-len(_times(view)) // _MOST_POINTS))
    delays = _whole(view, "holder_delay")[..., every]
    delays = np.where(_whole(view, "active")[:, None, every], delays, np.nan)
    heard = np.nan_to_num(delays.swapaxes(0, 1)[:, np.isfinite(delays).any(axis=1)])
    spread = np.var(heard[:, None] - heard, axis=2) if heard.size else 1 - np.eye(len(heard))
    first, second = np.unravel_index(spread.argmax(), spread.shape)
    numbers = view.sound.numbers(len(heard))
    axes = style.canvas("Time (s)", f"Delay, channel {numbers[first]} less {numbers[second]} (µs)")
    colours = style.source_colours(len(delays))
    for own, colour in zip(delays, colours.values(), strict=True):
        axes.plot(_times(view)[every], 1e6 * (own[first] - own[second]), ".", color=colour, markersize=2)
    axes.set_xlim(0, max(_times(view)[-1], 0.01))
    style.legend(axes, colours)
    return axes


def _whole(view: View, name: str) -> Array:
    """(source, ..., time), in the order of the outputs."""
    values = view.stage.variables[name].label(view.whole(name)).transpose(ALIGNED, ..., "time").values
    return np.asarray(values[view.order])


def _times(view: View) -> Array:
    return np.asarray(view.stage.layout.axes["time"].values)
