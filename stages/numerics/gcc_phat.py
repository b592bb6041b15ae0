"""Generalised cross-correlation with the phase transform (GCC-PHAT; Knapp and Carter 1976).

    r(lag) = sum_f w_f Re(u_af conj(u_bf) exp(2 pi i f lag))        u = x / |x|

It peaks at the sound's arrival at microphone a less its arrival at microphone b. Callers choose the weights w
and the frames to pool, so they build the cross-spectrum w u_a conj(u_b) from `phase_transform` themselves.
"""

from typing import NamedTuple

import numpy as np

from unbraid.stages.numerics.jit import Array

# A microphone with a phase error of its own gives troughs as deep as its peaks, yet is not inverted.
_INVERTED = 1.4


class Peaks(NamedTuple):
    """The highest point of each frame's correlation."""

    lag: Array
    """(frame,): signed, in steps of the correlation, and interpolated between them."""
    height: Array
    """(frame,): the sum of the weights if all bins agree on the lag, and less otherwise."""
    correlation: Array
    """(frame, lag), as from `correlate`, but upright even if a microphone is inverted."""


def phase_transform(spectrum: Array) -> Array:
    """x / |x| of any shape, and 0 where x is 0."""
    return np.asarray(spectrum * (1 / (np.abs(spectrum) + np.float32(1e-30))))


def correlate(cross: Array, lags: int, first_bin: int = 0) -> Array:
    """r (..., lag) of cross-spectra (..., frequency) that start at `first_bin`.

    The `lags` steps span one frame's length, so more lags than samples interpolate. They come in the order
    of `np.fft.fftfreq`, so a negative lag is also its own index.
    """
    # NumPy transforms several rows at once only if it need not pad them itself.
    padded = np.zeros((*cross.shape[:-1], lags // 2 + 1), cross.dtype)
    bins = min(cross.shape[-1], padded.shape[-1] - first_bin)
    padded[..., first_bin : first_bin + bins] = cross[..., :bins] * (lags / 2)
    return np.fft.irfft(padded, lags)


def polarity(correlation: Array, margin: float = _INVERTED) -> int:
    """-1 if one of the two microphones is wired the other way round, and otherwise 1.

    Then the correlations (frame, lag) dip where they should peak: the troughs have over `margin` times the
    energy of the peaks. Pass all the frames at hand, as a single one may mislead.
    """
    troughs, peaks = correlation.min(axis=-1), correlation.max(axis=-1)
    return -1 if np.sum(troughs**2) > margin * np.sum(peaks**2) else 1


def find_peaks(cross: Array, lags: int, reach: int | None = None) -> Peaks:
    """The delay in each frame of one pair's cross-spectra (frame, frequency), whatever the polarity.

    lags: as for `correlate`. reach: the largest lag to consider, in steps; by default any.
    """
    correlation = correlate(cross, lags)
    tried = (np.arange(lags) + lags // 2) % lags - lags // 2
    near = correlation
    if reach is not None:
        tried = tried[np.abs(tried) <= reach]
        near = correlation[:, tried]
    if polarity(near) < 0:
        correlation, near = -correlation, -near
    best = tried[near.argmax(axis=1)]
    neighbours = np.take_along_axis(correlation, (best[:, None] + np.arange(-1, 2)) % lags, axis=1)
    before, at, after = neighbours.T.astype(np.float64)
    # The top of a parabola through the three, kept nearer to the best lag than to its neighbours.
    offset = np.clip((before - after) / np.minimum(2 * (before - 2 * at + after), -1e-20), -0.499, 0.499)
    return Peaks(best + offset, at - (before - after) * offset / 4, correlation)
