"""Pictures of blind diarization: the mixture's voice, where sound arrives from, and whose seat that is."""

import numpy as np
from matplotlib.axes import Axes

from unbraid.pipeline.variable import Array
from unbraid.workflows.inspection.colours import GREY, INK
from unbraid.workflows.inspection.pictures import style
from unbraid.workflows.inspection.pictures.speakers import NOBODY, colours_of
from unbraid.workflows.inspection.view import View

_MOST_MOMENTS = 15_000
_MOST_COLUMNS = 600
_MOST_LABELS = 13
_NO_DELAY, _NO_DIFFERENCE = 60, 3
"""Microseconds and dB: spreads that chance and turning heads reach."""


def pitch(view: View) -> Axes:
    values = view.read("pitch")
    axes = style.canvas("Time (s)", "Pitch (Hz)", top=0.15)
    axes.plot(values["time"].values, values.where(values > 0).values, ".", color=INK, markersize=2.5)
    axes.set_xlim(view.sound.seconds)
    style.grid(axes)
    return axes


def timbre(view: View) -> Axes:
    levels = view.read("timbre").transpose("mel", "time").values
    limits = levels.max() - style.RANGE_DB, levels.max()
    axes = style.heat_map(levels, "Time (s)", "Mel band", "Level (dB)", limits, view.sound.seconds)
    axes.invert_yaxis()
    return axes


def arrivals(view: View) -> Axes:
    """The place of each arrival over the whole recording, by seat or by talker once those are known."""
    strength = view.whole("arrival_strength", moment=_MOST_MOMENTS)
    has_seats = view.has("arrival_seat", "moment")
    seats = view.whole("arrival_seat", moment=_MOST_MOMENTS) if has_seats else np.full(len(strength), -1)
    is_clear = strength >= np.quantile(strength, 0.7)
    places, label, least_reach = _places(view, is_clear)
    axes = style.canvas("Time (s)", label)
    seconds = view.sound.samples / view.sound.rate
    times = np.linspace(0, seconds, len(strength), endpoint=False)
    sizes = 22 * min(1, 1500 / len(times)) ** 0.5 * strength.clip(0) / max(strength.max(), 1e-30)
    colours, key = colours_of(view, seats, times)
    for shown in (colours == NOBODY, colours != NOBODY):
        if shown.any():
            axes.scatter(times[shown], places[shown], sizes[shown], colours[shown].tolist(), linewidths=0)
    reach = max(1.3 * np.quantile(np.abs(places[is_clear]), 0.98), least_reach)
    axes.set(xlim=(0, seconds), ylim=(-reach, reach))
    style.legend(axes, key or {"Arrival, by strength": GREY})
    return axes


def _places(view: View, is_clear: Array) -> tuple[Array, str, float]:
    """The delays (moment,) of the pair that varies most, their label, and the least reach of their axis.

    Microphones at one point have no delays, so there it is their level differences.
    """

    def spread(values: Array) -> Array:
        return np.asarray(np.ptp(np.quantile(values[:, is_clear], [0.1, 0.9], axis=1), axis=0))

    leads = 1e6 * view.whole("arrival_delay", moment=_MOST_MOMENTS)
    numbers = view.sound.numbers(view.providers["audio"].sizes["channel"])
    first, second = np.triu_indices(len(numbers), 1)
    is_by_level = view.has("arrival_level", "channel", "moment") and spread(leads).max() < _NO_DELAY
    if is_by_level:
        levels = 20 * np.log10(np.maximum(view.whole("arrival_level", moment=_MOST_MOMENTS), 0.01))
        differences = levels[second] - levels[first]
        is_by_level = spread(differences).max() > _NO_DIFFERENCE
    values, what, unit = (differences, "Level", "dB") if is_by_level else (leads, "Lead", "µs")
    pair = int(spread(values).argmax())
    label = f"{what} of channel {numbers[second[pair]]} over {numbers[first[pair]]} ({unit})"
    return values[pair], label, 3 if is_by_level else 10


def seat_shares(view: View) -> Axes:
    """Over the whole recording, for the seats in use."""
    shares = view.whole("seat_share", time=30_000)
    used = np.flatnonzero(shares.any(axis=1)) if shares.any() else np.zeros(1, int)
    means = style.pooled(shares[used], _MOST_COLUMNS)
    across = 0, view.sound.samples / view.sound.rate
    axes = style.heat_map(100 * means, "Time (s)", "Seat", "Share of the speech band (%)", (0, 100), across)
    placeless = len(shares) - 1 if view.provides("stream_seat", "stream", "time") else None
    rows = np.arange(len(used))[:: -(len(used) // _MOST_LABELS + 1)]  # The last row always has a label.
    axes.set_yticks(rows, ["None" if seat == placeless else str(seat) for seat in used[rows]])
    return axes
