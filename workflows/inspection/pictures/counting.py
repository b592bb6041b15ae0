"""Pictures of the evidence for the number of sources."""

import numpy as np
from matplotlib.axes import Axes

from unbraid.pipeline.variable import Array
from unbraid.stages.counting import microphone_pairs
from unbraid.workflows.inspection.colours import GREY, INK, class_colour
from unbraid.workflows.inspection.pictures import style
from unbraid.workflows.inspection.view import View

_NOT_COUNTED = "#c3c9d2"
_LEAST_GAIN = 0.01  # A channel that holds nothing of a talker is drawn 40 dB down.
_ROOMY = 2000
"""Onsets. The dots of more are drawn smaller."""


def onsets(view: View) -> Axes:
    """Each onset's delay, or its level difference if those made the count, in the colour of its place."""
    by_level = view.provides("counted_by_level") and bool(view.whole("counted_by_level"))
    values, strength, label, reach = _level_differences(view) if by_level else _delays(view)
    times, axes = view.whole("onset_time"), style.canvas("Time (s)", label)
    sizes = (2 + 40 * strength / max(strength.max(), 1e-30)) * (strength > 0)
    sizes *= min(1, _ROOMY / len(times)) ** 0.5
    counted = _counted(view) if view.provides("support", "place") else {}
    place = view.whole("onset_place") if counted else np.full(len(times), -1)
    stray = (place < 0) | (place >= len(counted))
    axes.scatter(times[stray], values[stray], sizes[stray], _NOT_COUNTED if counted else GREY, linewidths=0)
    for index, colour in enumerate(counted.values()):
        own = place == index
        axes.scatter(times[own], values[own], sizes[own], colour, linewidths=0)
    axes.set_ylim(-reach, reach)
    style.legend(axes, counted | {"Others": _NOT_COUNTED} if counted else {"Onset, by strength": GREY})
    return axes


def _delays(view: View) -> tuple[Array, Array, str, float]:
    """What `onsets` draws: the values, their strength, the label of their axis and its reach."""
    pair = int(np.count_nonzero(view.whole("onset_error"), axis=1).argmax())  # One without a dead channel.
    delays, strength = 1e6 * view.whole("onset_delay")[pair], view.whole("onset_strength")
    channels = view.providers["audio"].sizes["channel"]  # Only those that screening kept.
    first, second = (view.sound.numbers(channels)[n] for n in microphone_pairs(channels)[pair])
    strong = np.abs(delays[strength >= 0.25 * strength.max()])
    has_places = view.provides("support", "place")
    centres = 1e6 * view.whole("place_delay")[pair, : len(_counted(view))] if has_places else 0
    reach = 1.4 * max(np.quantile(strong, 0.8), np.max(np.abs(centres)), 10)
    return delays, strength, f"Lead of microphone {second} over {first} (µs)", float(reach)


def _level_differences(view: View) -> tuple[Array, Array, str, float]:
    """Likewise, for the two channels whose gains vary most."""
    gains, strength = np.abs(view.whole("onset_gain")), view.whole("onset_gain_strength")
    strong = strength >= 0.25 * strength.max()
    pair = np.sort(np.argsort(-gains[:, strong].std(axis=1))[:2])
    first, second = (view.sound.numbers(len(gains))[n] for n in pair)
    decibels = np.diff(20 * np.log10(np.maximum(gains[pair], _LEAST_GAIN)), axis=0)[0]
    reach = 1.3 * max(np.quantile(np.abs(decibels[strong]), 0.98), 3)
    return decibels, strength, f"Level of microphone {second} over {first} (dB)", float(reach)


def support(view: View) -> Axes:
    """The support of each place, against what a source needs."""
    values, needed, counted = view.whole("support"), float(view.whole("support_needed")), _counted(view)
    axes = style.canvas("Place", "Support")
    colours = [*counted.values(), *[_NOT_COUNTED] * (len(values) - len(counted))]
    bars = axes.bar([chr(65 + index) for index in range(len(values))], values, 0.6, color=colours)
    axes.bar_label(bars, fmt=lambda value: f"{value:.{2 if value < 10 else 0}f}", size=9.5)
    axes.axhline(needed, color=INK, linestyle="--", linewidth=1)
    axes.set_yscale("symlog", linthresh=needed)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylim(0, 2 * max(values.max(), needed))
    style.legend(
        axes, {}, **{f"Needed: {needed:.2f}; count: {len(counted)}": {"linestyle": "--", "color": INK}}
    )
    return axes


def _counted(view: View) -> dict[str, str]:
    """Places come before any source has a number, so they have letters, like unaligned classes."""
    count = int(view.whole("source_count"))
    return {f"Place {chr(65 + index)}": class_colour(index) for index in range(count)}
