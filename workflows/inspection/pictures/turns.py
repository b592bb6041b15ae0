"""Pictures of a meeting's turns."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from unbraid.pipeline.variable import Array
from unbraid.workflows.inspection.colours import WARNING, source_colour
from unbraid.workflows.inspection.pictures import style
from unbraid.workflows.inspection.sound import Sound
from unbraid.workflows.inspection.view import View


def timeline(sound: Sound) -> Axes:
    """Who speaks when, on the clock of the input file. Unsure turns are hollow."""
    meeting = sound.meeting
    assert meeting
    unit, scale = ("min", 60) if meeting.end - meeting.start > 600 else ("s", 1)
    count = len(meeting.speakers)
    axes = style.canvas(f"Time ({unit})", "", height=max(style.HEIGHT, 1 + 0.2 * count), left=0.2, top=0.1)
    for source in range(count):
        turns = meeting.of_speaker(source)
        bars = [(turn.start / scale, turn.seconds / scale) for turn in turns]
        colours = [source_colour(source) if turn.file else WARNING for turn in turns]
        fills = [
            to_rgba(colour, 0.15 if t.is_unsure else 1) for colour, t in zip(colours, turns, strict=True)
        ]
        edges = [float(turn.is_unsure) for turn in turns]
        axes.broken_barh(bars, (source - 0.35, 0.7), facecolors=fills, edgecolors=colours, linewidths=edges)
    axes.set(xlim=(meeting.start / scale, meeting.end / scale), ylim=(count - 0.5, -0.5))
    axes.set_yticks(range(count), [name if len(name) < 12 else f"{name[:10]}…" for name in meeting.speakers])
    return axes


def azimuths(view: View) -> Axes:
    """Each talker's azimuth over the whole recording, with larger dots where it is clearer."""
    degrees, strengths = (view.whole(name)[view.order] for name in ("azimuth_track", "azimuth_strength"))
    seconds = view.sound.samples / view.sound.rate
    times = (np.arange(degrees.shape[1]) + 0.5) * seconds / degrees.shape[1]
    sizes = 30 * min(1, 300 / len(times)) ** 0.5 * strengths / max(strengths.max(), 1e-30)
    axes = style.canvas("Time (s)", "Azimuth (degrees)")
    for source, (own, size) in enumerate(zip(degrees, sizes, strict=True)):
        axes.scatter(times[size > 0], own[size > 0], size[size > 0], source_colour(source), linewidths=0)
    axes.set(xlim=(0, seconds), ylim=(-8, 368), yticks=range(0, 361, 90))
    style.grid(axes)
    style.legend(axes, {f"Source {source + 1}": source_colour(source) for source in range(len(degrees))})
    return axes


def before_and_after(sound: Sound, signals: Array, start: float, source: int) -> Axes:
    """The spectrograms of (mixture and turn, sample), side by side on one scale, from `start` seconds."""
    frequencies, spectra = sound.spectrum(signals, frame=0.032)
    power = np.abs(spectra) ** 2
    strength = style.loudness(power, style.peak_of(power[0]))
    figure = style.Picture(figsize=(style.WIDTH, 1.9))
    for side, colour in enumerate((style.NEUTRAL, source_colour(source))):
        axes = figure.add_axes((0.115 + 0.385 * side, 0.24, 0.365, 0.72), xlabel="Time (s)")
        span = start, start + signals.shape[1] / sound.rate
        style.paint(axes, style.tinted(strength[side], colour), span, frequencies, blend=True)
        axes.tick_params(colors="#5b6472", labelsize=8.5, length=3, labelleft=not side)
        axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", useOffset=False)
    figure.axes[0].set_ylabel("Frequency (Hz)", labelpad=1)
    style.level_bar(axes, source_colour(source))
    return axes


def talker_channels(view: View) -> Axes:
    """A bar for each talker: how much better their microphone hears them than any other."""
    advantage = view.read("channel_advantage")
    colours = style.colours(advantage)
    axes = style.canvas("Source", "Advantage over the next best (dB)", top=0.15)
    bars = axes.bar(range(1, len(colours) + 1), advantage.values, 0.6, color=list(colours.values()))
    numbers = view.sound.numbers(view.providers["octave_power"].sizes["channel"])
    labels = [f"channel {numbers[channel]}" for channel in view.read("talker_channel").values]
    axes.bar_label(bars, labels, size=9.5, padding=2, rotation=90 * (len(labels) > 5))
    axes.axhline(0, color=style.NEUTRAL, linewidth=0.8)
    axes.set_xticks(range(1, len(colours) + 1))
    axes.set_ylim(min(1.3 * float(advantage.min()), 0) - 5, max(1.3 * float(advantage.max()), 10))
    return axes
