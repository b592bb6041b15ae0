"""Pictures of how the input was prepared: screening, clocks and dereverberation."""

import itertools

import numpy as np
from matplotlib.axes import Axes

from unbraid.pipeline.variable import Array
from unbraid.stages.preparation import Fault, Synchronise
from unbraid.workflows.inspection.colours import INK, WARNING, class_colour
from unbraid.workflows.inspection.pictures import style
from unbraid.workflows.inspection.signals import Signals
from unbraid.workflows.inspection.view import View

_MOST_COLUMNS = 700
_MOST_FAULTS_MARKED = 200
_MOST_REMOVED_DB = 15


def likeness(view: View) -> Axes:
    """How alike each two channels are, over the whole recording."""
    mean = view.whole("likeness", stretch=2000).astype(np.float32).mean(axis=0)
    np.fill_diagonal(mean, np.nan)
    axes = style.heat_map(mean, "Channel", "Channel", "Correlation (%)", limits=(0, 100))
    _number_channels(view, axes, "xy")
    return axes


def channels(view: View) -> Axes:
    """Each channel's level over the whole recording, with its faults marked."""
    faults, levels = view.whole("fault"), view.whole("channel_level", tick=50_000)
    starts = np.unique(np.linspace(0, levels.shape[1], _MOST_COLUMNS, endpoint=False).astype(int))
    levels = np.fmax.reduceat(levels, starts, axis=1)
    top = float(np.nan_to_num(levels, nan=-200).max())
    ticks = view.stage.layout.axes["tick"].values
    assert ticks is not None
    seconds = float(ticks[0] + ticks[-1])
    axes = style.heat_map(levels, "Time (s)", "Channel", "Level (dB)", (top - 60, top), (0, seconds))
    for channel, row in enumerate(faults):
        edges = np.flatnonzero(np.diff(row, prepend=-1, append=-1))
        runs = [(first, last) for first, last in itertools.pairwise(edges) if row[first]]
        runs = sorted(runs, key=lambda run: run[0] - run[1])[:_MOST_FAULTS_MARKED]
        bars = [(seconds * first / len(row), seconds * (last - first) / len(row)) for first, last in runs]
        axes.broken_barh(bars, (channel - 0.45, 0.9), facecolor="none", edgecolor=WARNING, hatch="//")
        if runs:
            middle = np.clip(bars[0][0] + bars[0][1] / 2, 0.1 * seconds, 0.9 * seconds)
            plate = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
            name = Fault(row[runs[0][0]]).name.lower()
            axes.text(middle, channel, name, color=WARNING, ha="center", va="center", size=9, bbox=plate)
    _number_channels(view, axes, "y")
    return axes


def offsets(view: View) -> Axes:
    """The shifts that the rough search found likely; the likeliest is the largest dot."""
    shifts = view.whole("rough_shift")
    axes = style.canvas("Started later than the first (s)", "Device")
    for guess, column in enumerate(-shifts.T):
        axes.scatter(column, np.arange(1, len(column) + 1), 60 / (1 + guess) ** 2, INK, linewidths=0)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set(ylim=(len(shifts) + 0.5, 0.5), yticks=range(1, len(shifts) + 1))
    style.grid(axes)
    return axes


def clocks(view: View) -> Axes:
    """How far each device's clock is from the first one's, as the recording goes on."""
    seconds, steps = view.sound.samples / view.sound.rate, view.stage.parameters.get("steps")
    axes = style.canvas("Time on the first device (s)", "Drift since the start (ms)", right=0.66, top=0.15)
    shifts, drifts = (np.nan_to_num(view.whole(name)) for name in ("clock_shift", "clock_drift"))
    for index, (shift, drift) in enumerate(zip(shifts, drifts, strict=True)):
        label = f"{index + 1}: {0 - 1e3 * shift:+.1f} ms, {1e6 * drift:+.1f} ppm"
        moments, sizes = np.array([(0, 0), *(steps[index] if steps else ()), (seconds, 0)]).T
        times, gained = np.repeat(moments, 2)[1:-1], np.repeat(np.cumsum(sizes)[:-1], 2)
        axes.plot(times, 1e3 * (drift * times + gained), color=class_colour(index), label=label)
    look = {"fontsize": 8.5, "handlelength": 0.8, "frameon": False}
    axes.legend(title="Device: start, drift", loc="upper left", bbox_to_anchor=(1, 1), **look)
    axes.margins(x=0)
    style.grid(axes)
    return axes


def donors(view: View) -> Axes:
    power = np.square(view.whole("donors", donor=400)).mean(axis=-1)
    levels = 10 * np.log10(power + 1e-12)
    axes = style.heat_map(
        levels, "Frame, in order of time", "Channel", "Level (dB)", (levels.max() - 60, levels.max())
    )
    _number_channels(view, axes, "y")
    return axes


def is_filtered(view: View) -> bool:
    """Whether the stage changed nothing but the audio, and left it on its clock."""
    only_audio = view.stage.variables.keys() == {"audio"} and view.provides("audio", "channel", "sample")
    return only_audio and view.stage.kind != Synchronise.__name__ and bool(_audio_before(view))


def _audio_before(view: View) -> Signals | None:
    """The audio that a stage changed, if it kept its shape and can still be read."""
    if view.stage is view.sound.run.stages[0]:
        return None
    earlier = view.before.providers.get("audio")
    if earlier is view.sound.run.stages[0]:
        signals = view.sound.audio
    else:
        signals = Signals.stored(earlier, "audio") if earlier and earlier.state == "done" else None
    return signals if signals and signals.shape == view.stage.array("audio").shape else None


def removed(view: View) -> Axes:
    """How much the stage took from each point of the excerpt."""
    sound, before = view.sound, _audio_before(view)
    assert before
    pair = (signals.read(sound.span) for signals in (before, Signals.stored(view.stage, "audio")))
    frequencies, spectra = sound.spectrum(np.stack([each[sound.shown_channel(len(each))] for each in pair]))
    power = _smoothed(np.abs(spectra) ** 2) + 1e-7 * style.peak_of(np.abs(spectra[0]) ** 2) + 1e-30
    strength = (10 * np.log10(power[0] / power[1]) / _MOST_REMOVED_DB).clip(0, 1)
    size = {"top": 0.15, "right": style.BESIDE_BAR}
    image = style.tinted(strength, WARNING)
    axes = style.time_frequency(image, np.array(sound.seconds), frequencies, blend=True, **size)
    style.colour_bar(
        axes, style.tinted(np.linspace(0, 1, 128), WARNING), (0, _MOST_REMOVED_DB), "Removed (dB)"
    )
    return axes


def _smoothed(power: Array) -> Array:
    """Over three bins and three frames, as single points vary by several dB for no reason."""
    for axis in (-1, -2):
        power = (power + np.roll(power, 1, axis) + np.roll(power, -1, axis)) / 3
    return power


def _number_channels(view: View, axes: Axes, along: str) -> None:
    count = view.stage.sizes["channel"]
    numbers = view.sound.numbers(count)
    places = range(0, count, 1 + count // 17)
    for axis in along:
        getattr(axes, f"set_{axis}ticks")(places, [numbers[place] for place in places])
