"""Pictures of who is who: the separated streams' voices, and how sure the diarization is."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from unbraid.pipeline.variable import Array
from unbraid.stages.diarization import SNIPPET
from unbraid.workflows.inspection.colours import GREY, WARNING, source_colour
from unbraid.workflows.inspection.meeting import UNSURE
from unbraid.workflows.inspection.pictures import style
from unbraid.workflows.inspection.pictures.speakers import NOBODY, colours_of, frame_times
from unbraid.workflows.inspection.view import View
from unbraid.workflows.separation.verdict import Verdict

_MOST_SNIPPETS = 4800
_PHRASE = 8
"""Snippets, about two seconds. One snippet says more about its vowel than about its talker."""
_MOST_COLUMNS = 1500
_CAUSES = ("Two voices in one output", "One voice in two outputs", "Speech given to nobody", "Much noise")


def stream_pitch(view: View) -> Axes:
    """The median pitch of each snippet that is mostly voiced, over the whole recording."""
    pitch, times = view.whole("stream_pitch"), frame_times(view, "stream_pitch")
    starts = np.arange(0, len(times) - SNIPPET + 1, SNIPPET)
    starts = starts[:: len(starts) // _MOST_SNIPPETS + 1]
    frames = pitch[:, starts[:, None] + np.arange(SNIPPET)]
    stream, snippet = np.nonzero((frames > 0).mean(axis=2) > 0.3)
    voiced = np.sort(frames[stream, snippet], axis=1)  # The zeros come first.
    hertz = voiced[np.arange(len(voiced)), SNIPPET - 1 - (voiced > 0).sum(axis=1) // 2]
    middles = starts[snippet] + SNIPPET // 2
    colours, key = colours_of(view, view.whole("stream_seat")[stream, middles], times[middles])
    axes = style.canvas("Time (s)", "Pitch (Hz)")
    size = 14 * min(1, 500 / max(len(middles), 1)) ** 0.5
    _dots(axes, times[middles], hertz, np.full(len(middles), size), colours)
    top = 1.1 * hertz.max(initial=300)
    ticks = [tick for tick in (60, 100, 150, 200, 300, 500, 1000) if tick <= top]
    axes.set(yscale="log", xlim=(0, times[-1]), ylim=(55, top))
    axes.set_yticks(ticks, list(map(str, ticks)))
    axes.minorticks_off()
    style.grid(axes)
    if key:
        style.legend(axes, key)
    return axes


def voices(view: View) -> Axes:
    """A dot for each phrase, on the first two principal components. Talkers only colour it."""
    means, weights, seats, seconds, residuals = _phrases(view)
    axes = style.canvas("First principal component", "Second principal component")
    axes.set(xticks=[], yticks=[])
    if len(means) < 3:
        axes.text(0.5, 0.5, "Too little voice to draw", ha="center", color=GREY, transform=axes.transAxes)
        return axes
    # As in diarization, what varies within a phrase is put down to the words, and counts less.
    within = residuals.T @ residuals
    within += (0.5 * np.trace(within) / len(within) + 1e-4 * np.mean(means**2) + 1e-30) * np.eye(len(within))
    points = (means - np.average(means, axis=0, weights=weights)) @ np.linalg.cholesky(np.linalg.inv(within))
    components = np.linalg.svd(points * np.sqrt(weights)[:, None], full_matrices=False).Vh[:2]
    x, y = np.pad(points @ components.T, [(0, 0), (0, 2 - len(components))]).T
    colours, key = colours_of(view, seats, seconds)
    _dots(axes, x, y, 70 * min(1, 100 / len(x)) ** 0.5 * weights / weights.max(), colours)
    style.legend(axes, key)
    return axes


def turn_confidence(view: View) -> Axes:
    """A lane for each talker, filled as high as their confidence."""
    confidence = view.whole("turn_confidence", time=_MOST_COLUMNS)[view.order]
    times = np.linspace(0, frame_times(view, "turn_confidence")[-1], confidence.shape[1])
    count = len(confidence)
    axes = style.canvas("Time (s)", "Source", height=max(style.HEIGHT, 1 + 0.2 * count))
    for source, values in enumerate(confidence):
        floor, colour = source + 1.4, source_colour(source)
        for heights, shade in ((values > 0, to_rgba(colour, 0.2)), (values, to_rgba(colour))):
            axes.fill_between(times, floor, floor - 0.8 * heights, step="mid", color=shade, linewidth=0)
        axes.axhline(floor - 0.8 * UNSURE, color=GREY, linestyle=":", linewidth=0.8)
    axes.set(xlim=(0, times[-1]), ylim=(count + 0.5, 0.5), yticks=range(1, count + 1))
    style.legend(axes, {}, **{f"Unsure below {UNSURE:.0%}": {"linestyle": ":"}})
    return axes


def doubt(view: View) -> Axes:
    """A bar for each cause. The largest is red if the result is doubtful."""
    shares = 100 * view.whole("doubt")
    axes = style.canvas("Share of the speech at stake (%)", "", height=2.2, top=0.1, left=0.36)
    is_doubtful = Verdict.of_result(view.sound.run.result).is_doubtful
    colours = [WARNING if is_doubtful and share == shares.max() else style.NEUTRAL for share in shares]
    axes.bar_label(axes.barh(_CAUSES, shares, 0.6, color=colours), fmt="%.1f", size=9.5, padding=3)
    axes.set(xlim=(0, max(1.15 * shares.max(), 10)), ylim=(len(shares) - 0.5, -0.5))
    return axes


def _phrases(view: View) -> tuple[Array, Array, Array, Array, Array]:
    """For each seat's part of a phrase: the mean voice (phrase, feature), its weight, seat and time.

    Then the weighted deviations (snippet, feature) from those means. Of hours, an even sample is read.
    """
    provider, times = view.providers["voice"], frame_times(view, "stream_seat")
    snippets = np.arange(provider.sizes["snippet"])
    snippets = snippets[snippets // _PHRASE % (len(snippets) // _MOST_SNIPPETS + 1) == 0]
    weights = view.whole("voice_weight")[:, snippets]
    middles = np.broadcast_to(np.minimum(snippets * SNIPPET + SNIPPET // 2, len(times) - 1), weights.shape)
    seats = view.whole("stream_seat")[:, middles[0]]
    used = (weights > 0) & (seats >= 0)
    values = np.asarray(provider.array("voice")[slice(None), snippets, slice(None)], float)[used]
    weights, seats, middles = weights[used], seats[used], middles[used]

    keys, phrase = np.unique([middles // (SNIPPET * _PHRASE), seats], axis=1, return_inverse=True)
    totals = np.bincount(phrase, weights, keys.shape[1])
    means = np.zeros((len(totals), values.shape[1]))
    np.add.at(means, phrase, values * (weights / totals[phrase])[:, None])
    residuals = (values - means[phrase]) * np.sqrt(weights / max(len(values), 1))[:, None]
    seconds = np.bincount(phrase, weights * times[middles], len(totals)) / totals
    solid = totals >= 0.2 * totals.max(initial=0)
    return means[solid], totals[solid], keys[1, solid], seconds[solid], residuals


def _dots(axes: Axes, x: Array, y: Array, sizes: Array, colours: Array) -> None:
    """Nobody's lie beneath the others."""
    for shown in (colours == NOBODY, colours != NOBODY):
        if shown.any():
            axes.scatter(x[shown], y[shown], sizes[shown], colours[shown].tolist(), linewidths=0, alpha=0.85)
