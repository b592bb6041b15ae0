"""Where a track's decoded samples belong, by its container's timestamps.

A frame's lag is its timestamp less the samples before it. Sound that was lost raises the lag for good. Uneven
timestamps, as of a recording over a network, only make it waver, and their samples follow on without a break.
"""

from dataclasses import dataclass

import numpy as np

from unbraid.pipeline.variable import Array

LATEST_START = 60.0
"""Seconds. A file in which nothing starts sooner was cut from a longer one, and kept its timestamps."""

_LASTING = 5.0
"""Seconds for which a change of the lag must hold."""
_SHORTEST_GAP = 0.002
"""Seconds. Matroska rounds its timestamps to milliseconds."""


@dataclass(frozen=True)
class Timeline:
    """One track. All numbers are samples."""

    start: int
    """The timestamp at which it begins."""
    decoded: int
    gaps: tuple[tuple[int, int], ...] = ()
    """After how many decoded samples each comes, and its length."""
    unexplained: int = 0
    """By how much more time its timestamps span than its samples and gaps fill."""

    @property
    def samples(self) -> int:
        """Its length, with the gaps."""
        return self.decoded + sum(length for _, length in self.gaps)


def timeline_of(stamps: Array, sizes: Array, sample_rate: int) -> Timeline:
    """From each decoded frame's timestamp and size (frame,), both in samples."""
    if not len(stamps):
        return Timeline(0, 0)
    places = np.cumsum(sizes) - sizes
    lags, decoded, rounding = stamps - places, int(sizes.sum()), _SHORTEST_GAP * sample_rate
    if np.ptp(lags) <= rounding:
        return Timeline(int(stamps[0]), decoded)

    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    usual = int(np.median(sizes))
    reach = int(_LASTING * sample_rate / usual / 2)
    lowest_from = minimum_filter1d(lags, 2 * reach + 1, mode="nearest", origin=-reach)
    highest_until = maximum_filter1d(lags, 2 * reach + 1, mode="nearest", origin=reach)
    jitter = max(-np.quantile(np.diff(lags), 0.1, method="higher"), 0)  # A gap never lowers the lag.
    # After a stall, the lag comes back only as nearly as the two clocks agree.
    least = rounding + jitter + np.diff(lags).clip(0) / 100
    gaps, previous = [], 0
    for frame in 1 + np.flatnonzero(lowest_from[1:] - highest_until[:-1] > least):
        length = int(lowest_from[frame] - lags[max(frame - 2 * reach - 1, previous) : frame].min())
        whole_frames = round(length / usual) * usual
        gaps.append((int(places[frame]), whole_frames if abs(length - whole_frames) < rounding else length))
        previous = int(frame)
    change = int(lags[-1] - lags[0]) - sum(length for _, length in gaps)
    return Timeline(int(stamps[0]), decoded, tuple(gaps), change)
