"""Pictures of the mixture and the separated sources, whatever the method."""

import math

import numpy as np
from matplotlib.axes import Axes

from unbraid.pipeline.variable import Array
from unbraid.stages.variables import SPEED_OF_SOUND
from unbraid.workflows.inspection.colours import GREY, source_colour
from unbraid.workflows.inspection.pictures import style
from unbraid.workflows.inspection.references import Scored
from unbraid.workflows.inspection.sound import Sound

_ACTIVITY_RANGE_DB = 25
_ACTIVITY_CELLS = 600


def spectrogram(sound: Sound, source: int | None) -> Axes:
    """The mixture, or a source counted from 0, on the mixture's scale of levels."""
    signals = [sound.mixture] if source is None else [sound.mixture, sound.separated[source]]
    frequencies, spectra = sound.spectrum(
        np.stack([each[sound.shown_channel(len(each))] for each in signals])
    )
    power = np.abs(spectra) ** 2
    strength = style.loudness(power[-1], style.peak_of(power[0]))
    return levels(sound, strength, frequencies, style.NEUTRAL if source is None else source_colour(source))


def levels(sound: Sound, strength: Array, frequencies: Array, colour: str, height: float = 2.5) -> Axes:
    """A spectrogram of the excerpt, from its `style.loudness` (frequency, time)."""
    size = {"height": height, "top": 0.1, "right": style.BESIDE_BAR}
    axes = style.time_frequency(
        style.tinted(strength, colour), np.array(sound.seconds), frequencies, blend=True, **size
    )
    style.level_bar(axes, colour)
    return axes


def activity(sound: Sound) -> Axes:
    """Each source's level over the whole recording."""
    step = math.ceil(sound.energy.shape[1] / _ACTIVITY_CELLS)
    starts = np.arange(0, sound.energy.shape[1], step)
    energy = np.add.reduceat(sound.energy, starts, axis=1)
    times = (starts + step / 2) * sound.cell / sound.rate
    axes = style.canvas("Time (s)", "Source")
    for index, level in enumerate(0.45 * style.loudness(energy, range_db=_ACTIVITY_RANGE_DB)):
        axes.axhline(index + 1, color="#d9dde3", linewidth=0.8, zorder=0)
        axes.fill_between(
            times, index + 1 - level, index + 1 + level, color=source_colour(index), linewidth=0
        )
    marks = {}
    if sound.is_excerpt:
        axes.axvspan(*sound.seconds, color="#c5cbd4", zorder=0, linewidth=1.5)
        marks["Excerpt"] = {"color": "#c5cbd4", "linewidth": 7}
    axes.set(xlim=(0, sound.samples / sound.rate), ylim=(sound.sources + 0.5, 0.5))
    axes.set_yticks(range(1, sound.sources + 1))
    style.legend(axes, style.source_colours(sound.sources), **marks)
    return axes


def phase(sound: Sound) -> Axes:
    """The phase of each source between two microphones; pale where the two are not coherent."""
    first, second = sorted(sound.channels)
    frequencies, covariance = _covariances(sound, [first, second])
    cross = covariance[..., 1, 0]
    coherence = np.abs(cross) / np.sqrt(covariance[..., 0, 0].real * covariance[..., 1, 1].real + 1e-300)
    return phase_dots(sound, frequencies, cross, style.source_colours(sound.sources), coherence**2)


def phase_dots(
    sound: Sound, frequencies: Array, cross: Array, colours: dict[str, str], weight: Array | None = None
) -> Axes:
    """The angles of `cross` (class, frequency)."""
    first, second = (sound.numbers()[channel] for channel in sorted(sound.channels))
    axes = style.canvas("Frequency (Hz)", f"Phase, microphone {second} less {first} (rad)")
    for index, colour in enumerate(colours.values()):
        alpha = 0.9 if weight is None else 0.1 + 0.9 * np.nan_to_num(weight[index]).clip(0, 1)
        axes.scatter(frequencies, np.angle(cross[index]), s=5, color=colour, alpha=alpha, linewidths=0)
    axes.set(xlim=(0, frequencies[-1]), ylim=(-3.3, 3.3))
    axes.set_yticks(list(style.RADIANS), list(style.RADIANS.values()))
    axes.locator_params(axis="x", nbins=5, prune="upper")
    style.grid(axes)
    style.legend(axes, colours)
    return axes


def direction_scores(sound: Sound) -> tuple[Array, Array, bool]:
    """Degrees, each source's steered response (source, degree), and whether the microphones are in a line.

    Along a line, angles are from the axis from the first microphone to the second. Otherwise they are
    azimuths from the x axis. The response is that of the phase transform (SRP-PHAT).
    """
    places = sound.run.microphones - sound.run.microphones[0]
    spread = np.linalg.svd(places, compute_uv=False)
    in_line = bool(spread[1] < 0.02 * spread[0])
    degrees = np.arange(181 if in_line else 361)
    angles = np.radians(degrees)
    if in_line:
        lead = np.outer(np.cos(angles), places @ places[1] / np.linalg.norm(places[1]))
    else:
        lead = np.stack([np.cos(angles), np.sin(angles)], axis=1) @ places[:, :2].T
    frequencies, covariance = _covariances(sound, list(range(len(places))))
    band = (frequencies > 200) & (frequencies < 5000)
    whitened = covariance[:, band] / (np.abs(covariance[:, band]) + 1e-300)
    steering = np.exp(2j * np.pi * frequencies[band, None, None] * lead / SPEED_OF_SOUND)
    response = np.array(
        [((steering.conj() @ source) * steering).real.sum(axis=(0, 2)) for source in whitened]
    )
    return degrees, response - response.min(axis=1, keepdims=True), in_line


def directions(sound: Sound) -> Axes:
    """Where each separated source seems to come from."""
    degrees, response, in_line = direction_scores(sound)
    figure = style.Picture(figsize=(style.WIDTH, style.HEIGHT))
    axes = figure.add_axes((0.1, -0.23, 0.8, 1.36) if in_line else (0.1, 0.09, 0.8, 0.72), projection="polar")
    labels = {}
    for index, row in enumerate(response):
        lobe, colour = (row / max(row.max(), 1e-300)) ** 4, source_colour(index)
        axes.plot(np.radians(degrees), lobe, color=colour)
        axes.fill_between(np.radians(degrees), lobe, color=colour, alpha=0.18, linewidth=0)
        labels[f"Source {index + 1}: {degrees[row.argmax()]}°"] = colour
    axes.set(xlim=(0, np.radians(degrees[-1])), ylim=(0, 1.05), yticks=[])
    axes.set_xticks(np.radians(np.arange(0, 181 if in_line else 360, 30)))
    axes.tick_params(colors="#5b6472", labelsize=9.5)
    style.grid(axes)
    key = figure.add_axes((0.02, 0.89, 0.96, 0.01), frameon=False, xticks=[], yticks=[])
    style.legend(key, labels)
    where = "0° is along the line to the second microphone" if in_line else "0° is\nthe x axis"
    figure.text(0.5 if in_line else 0.88, 0.03, where, ha="center", color=GREY, size=9.5)
    return axes


def sdr_by_band(sound: Sound, scored: Scored) -> Axes:
    """Over the excerpt."""
    mixture = sound.mixture if scored.channel is None or not sound.audio else sound.mixture[[scored.channel]]
    edges = 1000 * 2 ** (np.arange(-8, 13) / 2 - 0.25)
    edges = np.append(edges[edges < sound.rate / 2 / 1.1], sound.rate / 2)
    centres = np.sqrt(edges[1:] * edges[:-1])

    def bands(signal: Array) -> Array:
        power = (np.abs(np.fft.rfft(signal)) ** 2).sum(axis=0)
        frequencies = np.fft.rfftfreq(signal.shape[1], 1 / sound.rate)
        return np.asarray(np.histogram(frequencies, edges, weights=power.astype(np.float64))[0] + 1e-30)

    axes = style.canvas("Frequency (Hz), in half octaves", "SDR (dB)")
    for index, (true, found) in enumerate(zip(scored.excerpt, sound.separated, strict=True)):
        energy, colour = bands(true), source_colour(index)
        energy[energy < 1e-5 * energy.max()] = np.nan  # A band without the source has no SDR worth showing.
        axes.plot(centres, 10 * np.log10(energy / bands(true - found)), "o-", color=colour, markersize=3.5)
        axes.plot(centres, 10 * np.log10(energy / bands(true - mixture)), ":", color=colour, linewidth=1.1)
    axes.set_xscale("log")
    ticks = [tick for tick in (125, 250, 500, 1000, 2000, 4000, 8000, 16000) if tick < edges[-1]]
    axes.set_xticks(ticks, map(str, ticks))
    axes.minorticks_off()
    style.grid(axes)
    style.legend(axes, style.source_colours(sound.sources), Unseparated={"linestyle": ":"})
    return axes


def _covariances(sound: Sound, channels: list[int]) -> tuple[Array, Array]:
    """The frequencies, and (source, frequency, channel, channel) over the excerpt."""
    covariances = []
    for image in sound.separated:
        frequencies, spectrum = sound.spectrum(image[channels], overlap=0.25)
        by_bin = spectrum.transpose(1, 0, 2)
        covariances.append((by_bin @ by_bin.conj().transpose(0, 2, 1)).astype(np.complex128))
    return frequencies, np.array(covariances)
