"""Pictures of spectra, of how their points are classified and aligned, and of how models converge."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from unbraid.pipeline.variable import ALIGNED, Array
from unbraid.workflows.inspection.colours import GREY, INK, WARNING, class_colour
from unbraid.workflows.inspection.pictures import style
from unbraid.workflows.inspection.view import View

DOUBTFUL_CONFIDENCE = 0.25
"""A bin whose classes resemble their own source by less than this more than the others may be misplaced."""
_NOBODY = "#a5abb5"


def level(view: View) -> Axes:
    spectrum = view.read("spectrum").transpose("channel", "frequency", "time")
    image = style.tinted(style.loudness((np.abs(spectrum.values) ** 2).mean(axis=0)), style.NEUTRAL)
    axes = _beside_bar(image, spectrum)
    style.level_bar(axes, style.NEUTRAL)
    return axes


def cues(view: View) -> Axes:
    """The phase between two microphones at every point: what separation has to go on."""
    spectrum = view.read("spectrum").transpose("channel", "frequency", "time")
    cross = spectrum.values[-1] * spectrum.values[0].conj()
    wheel = colormaps["twilight_shifted"]
    hues = wheel(np.angle(cross) / (2 * np.pi) % 1)[..., :3]
    axes = _beside_bar(style.on_white(hues, _visibility(np.abs(cross))), spectrum)
    steps = wheel(np.linspace(-0.5, 0.5, 128, endpoint=False) % 1)
    style.colour_bar(axes, steps, (-np.pi, np.pi), "Phase difference (rad)", style.RADIANS)
    return axes


def classes(view: View, *, aligned: bool = True) -> Axes:
    """Each point in the colours of the classes that share it, pale where the mixture is quiet."""
    shares = view.shares(aligned=aligned)
    colours = style.colours(shares)
    # Squaring favours the winner, or else three even shares of any colours would look alike.
    weights = shares.values**2 / np.maximum((shares.values**2).sum(axis=0), 1e-30)
    hues = np.einsum("kft,kc->ftc", weights, np.array([to_rgb(c) for c in colours.values()], np.float32))
    power = _mixture_power(view, shares)
    axes = _on_grid(hues if power is None else style.on_white(hues, _visibility(power)), shares, blend=False)
    style.legend(axes, colours)
    return axes


def turn_masks(view: View) -> Axes:
    """Each point in the colours of the talkers who share it, and grey as far as it is nobody's."""
    masks = view.read("posterior").transpose(ALIGNED, "frequency", "time")
    colours = style.colours(masks) | {"Nobody": _NOBODY}
    shares = np.nan_to_num(masks.values).clip(0, 1)
    weights = np.concatenate([shares, np.maximum(1 - shares.sum(axis=0, keepdims=True), 0)]) ** 2
    palette = np.array([to_rgb(colour) for colour in colours.values()], np.float32)
    hues = np.einsum("kft,kc->ftc", weights / weights.sum(axis=0), palette)
    power = _mixture_power(view, masks)
    axes = _on_grid(hues if power is None else style.on_white(hues, _visibility(power)), masks, blend=False)
    style.legend(axes, colours)
    return axes


def unaligned(view: View) -> Axes:
    return classes(view, aligned=False)


def weight(view: View) -> Axes:
    values = view.read("weight").transpose("frequency", "time")
    full, colour = max(float(np.nanmax(values.values)), 1e-30), np.array(to_rgb(style.NEUTRAL))
    axes = _beside_bar(style.on_white(colour, np.nan_to_num(values.values / full).clip(0, 1)), values)
    style.colour_bar(axes, style.on_white(colour, np.linspace(0, 1, 128)), (0, full), "Weight (ratio)")
    return axes


def turns(view: View) -> Axes:
    values = view.read("turns", aligned=False).transpose(..., "time")
    times, label = style.time_axis(values["time"].values)
    axes = style.canvas(label, "Share of the turn")
    axes.stackplot(times, values.values, colors=list(style.colours(values).values()), linewidth=0)
    axes.margins(0)
    style.legend(axes, style.colours(values))
    return axes


def certainty_by_bin(view: View) -> tuple[xr.DataArray, float]:
    """The probability of the likeliest class, with points weighted by their magnitude; and that of chance."""
    shares = view.shares()
    power = _mixture_power(view, shares)
    weights = np.ones(shares.shape[1:]) if power is None else np.sqrt(power) + 1e-30
    largest = np.average(shares.values.max(axis=0), axis=1, weights=weights)
    return xr.DataArray(largest, [shares["frequency"]]), 1 / len(shares)


def bin_weights(view: View, values: xr.DataArray) -> Array:
    """The mixture's mean magnitude at the frequencies of `values`."""
    if not view.sound.audio:
        return np.ones(values.sizes["frequency"])
    times = np.linspace(*view.sound.seconds, 64)
    power = view.sound.power_at(view.sound.audio, times, values["frequency"].values)
    return np.asarray(np.sqrt(power).mean(axis=1) + 1e-30)


def certainty(view: View) -> Axes:
    largest, chance = certainty_by_bin(view)
    axes = _by_frequency(largest["frequency"].values, largest.values, "Probability of the likeliest class")
    axes.axhline(chance, color=GREY, linestyle="--", linewidth=1)
    axes.set_ylim(0, 1.02)
    style.legend(axes, {}, **{"Mean of a bin's points": {"color": INK}, "Chance": {"linestyle": "--"}})
    return axes


def permutation(view: View) -> Axes:
    """For each source, the class that it takes in each bin."""
    chosen = view.read("permutation").transpose("frequency", ALIGNED)
    count = chosen.sizes[ALIGNED]
    palette = np.array([to_rgb(class_colour(index)) for index in range(count)], np.float32)
    image = np.repeat(palette[chosen.values.clip(0, count - 1)], 40, axis=1)
    image[:, np.isin(np.arange(image.shape[1]) % 40, (0, 1, 38, 39))] = 1
    axes = style.canvas("Source", "Frequency (Hz)")
    style.paint(axes, image, (0.5, count + 0.5), chosen["frequency"].values, blend=False)
    axes.set_xticks(range(1, count + 1))
    for label, colour in zip(axes.get_xticklabels(), style.colours(chosen).values(), strict=True):
        label.set(color=colour, weight="bold", size=11)
    style.legend(axes, style.colours(chosen.rename({ALIGNED: "component"})))
    return axes


def confidence(view: View) -> Axes:
    values = view.read("confidence")
    frequencies = values["frequency"].values
    axes = _by_frequency(frequencies, values.values, "Confidence")
    doubtful = values.values < DOUBTFUL_CONFIDENCE
    axes.plot(frequencies[doubtful], values.values[doubtful], ".", color=WARNING, markersize=3.5)
    axes.axhline(DOUBTFUL_CONFIDENCE, color=GREY, linestyle="--", linewidth=1)
    axes.set_ylim(
        min(np.nanmin(values.values, initial=0), 0) - 0.03, np.nanmax(values.values, initial=1) + 0.03
    )
    style.legend(axes, {f"Doubtful: {doubtful.mean():.0%} of the bins": WARNING})
    return axes


def rounds(view: View) -> Axes:
    """The confidence of every alignment that repeats this one, up to it."""
    repeats = view.rounds
    low, middle, high = np.transpose(
        [np.quantile(View(view.sound, stage).read("confidence").values, [0.1, 0.5, 0.9]) for stage in repeats]
    )
    axes = _band(np.arange(len(repeats)), low, middle, high, "Stage", "Confidence")
    axes.set_xticks(range(len(repeats)), [stage.name for stage in repeats])
    return axes


def convergence(view: View) -> Axes:
    """What EM has gained since its first iteration; the leap from the start would dwarf the rest."""
    values = view.read("log_likelihood").transpose("iteration", ...).values
    values = values.reshape(len(values), -1).astype(np.float64)
    first = 1 if len(values) > 2 else 0
    gain = np.nan_to_num(values[first:] - values[first])
    last = view.stage.sizes["iteration"] - 1
    low, middle, high = np.quantile(gain, [0.1, 0.5, 0.9], axis=1)
    steps = np.linspace(0, last, len(values))[first:]
    return _band(steps, low, middle, high, "Iteration", "Log-likelihood gained (nat a point)")


def _band(steps: Array, low: Array, middle: Array, high: Array, x: str, y: str) -> Axes:
    axes = style.canvas(x, y)
    axes.fill_between(steps, low, high, color="#d5dae2", linewidth=0)
    axes.plot(steps, middle, color=INK, marker="o" if len(steps) < 40 else "", markersize=3)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    style.grid(axes)
    marks = {"Median bin": {"color": INK}, "Middle 80% of the bins": {"color": "#d5dae2", "linewidth": 7}}
    style.legend(axes, {}, **marks)
    return axes


def _by_frequency(frequencies: Array, values: Array, label: str) -> Axes:
    axes = style.canvas("Frequency (Hz)", label, right=0.955)
    axes.plot(frequencies, values, color=INK, linewidth=0.8)
    style.frequency_scale(axes, frequencies[-1], "x")
    style.grid(axes)
    return axes


def _on_grid(image: Array, values: xr.DataArray, *, blend: bool = True) -> Axes:
    return style.time_frequency(image, values["time"].values, values["frequency"].values, blend=blend)


def _beside_bar(image: Array, values: xr.DataArray) -> Axes:
    times, frequencies = values["time"].values, values["frequency"].values
    return style.time_frequency(image, times, frequencies, top=0.15, right=style.BESIDE_BAR)


def _mixture_power(view: View, values: xr.DataArray) -> Array | None:
    sound = view.sound
    return (
        sound.power_at(sound.audio, values["time"].values, values["frequency"].values)
        if sound.audio
        else None
    )


def _visibility(power: Array) -> Array:
    """Loudness, mostly relative to each bin's own peak: a fault in a quiet band must show too."""
    peaks = np.quantile(np.nan_to_num(power), 0.97, axis=1, keepdims=True).astype(np.float64)
    reference = np.maximum(peaks, 1e-4 * peaks.max() + 1e-30)
    return np.asarray(style.loudness(power / reference, 1.0, 34) ** 0.8)
