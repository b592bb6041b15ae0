"""The offset and drift between two devices, found blindly, and resampling to undo them.

What the first device records at its sample n, the other records at n + shift + drift * n.

Roughly: the line along which the cross-correlations of the two devices' levels add up most.
Finely: each probe i, at time t_i, gives a phase-transform cross-correlation (GCC-PHAT) c_i. A talker who
stays put gives the same c_i each time, moved by the drift. So with D_ij the correlation of c_i and c_j
(a double cross-correlation), the drift maximises

    the sum over i < j of max(D_ij(drift * (t_j - t_i)), 0)^6.

The high power favours pairs of probes that hold the same talker, whose delay then cancels.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from unbraid.stages.numerics.gcc_phat import correlate, phase_transform
from unbraid.stages.numerics.jit import Array, kernel

MOST_OFFSET = 62.0
"""Seconds."""
MOST_DRIFT = 260e-6
REACH = 32
"""Samples on each side from which one is interpolated."""

_CHUNK, _CHUNKS = 3072, 32
BAND = (150, 3900)
_SLIGHT_DRIFT = 20e-6
LAG_RATE = 8000
LAGS = 2048
_FINER = 4
_PHASES = 1024


def rises(level: Array) -> Array:
    """How `level` (..., tick), in dB and NaN where unknown, changes, with a power of 1. It ignores gain."""
    change = np.zeros(level.shape, np.float32)
    change[..., 1:-1] = np.nan_to_num(level[..., 2:] - level[..., :-2]).clip(-10, 10)
    power = np.sum(change**2, axis=-1, keepdims=True) / np.maximum(
        np.count_nonzero(change, -1, keepdims=True), 1
    )
    # Steady noise is left small.
    return np.asarray(change / np.sqrt(power + 1))


def rough_lines(first: Array, other: Array, tick: float, count: int) -> Array:
    """The `count` likeliest (shift in ticks, drift, score), for the `rises` (tick,) of two devices.

    tick: seconds.
    """
    ticks = len(first)
    margin = math.ceil(MOST_DRIFT * ticks)
    most = min(round(MOST_OFFSET / tick), ticks)
    length, reach = min(_CHUNK, ticks), most + margin
    starts = np.linspace(0, ticks - length, min(math.ceil(ticks / length), _CHUNKS)).astype(np.int64)
    size = 1 << (length + 2 * reach).bit_length()
    padded = np.pad(other, reach)

    def sliding(power: int) -> Array:
        a = np.fft.rfft([first[start : start + length] ** power for start in starts], size)
        b = np.fft.rfft([padded[start : start + length + 2 * reach] ** power for start in starts], size)
        return np.fft.irfft(a.conj() * b, size)[:, : 2 * reach + 1]

    products, variances = sliding(1), sliding(2)
    drifts = np.arange(-margin, margin + 1) / ticks if len(starts) > 1 else np.zeros(1)
    scores, rows = np.zeros((len(drifts), 2 * most + 1)), np.arange(len(starts))[:, None]
    for score, drift in zip(scores, drifts, strict=True):
        line = np.rint(margin + drift * (starts + length / 2)).astype(np.int64)[:, None] + np.arange(
            len(score)
        )
        score[:] = products[rows, line].sum(axis=0) / np.sqrt(np.abs(variances[rows, line].sum(axis=0)) + 10)
    best, lines = scores.max(axis=0), []
    for _ in range(count):
        place = int(best.argmax())
        lines.append((place - most, drifts[scores[:, place].argmax()], max(best[place], 0)))
        best[max(place - 3, 0) : place + 4] = -np.inf
    return np.array(lines)


class Fit(NamedTuple):
    """A line through the probes, relative to the one along which they were cut."""

    shift: float
    """Seconds, at time 0."""
    drift: float
    match: float
    """The peak of the probes' summed correlation, in standard deviations. Unrelated sound stays below 6."""
    gain: float
    """How many times better the probes agree with this drift than with `no_drift`."""


def fit_line(first: Array, other: Array, times: Array, rate: float, no_drift: float, early: Array) -> Fit:
    """Fit the probes (channel, probe, sample) of two devices, which start at the rising `times`, in seconds.

    no_drift: the relative drift at which the clocks would agree.
    early: the seconds (probe,) by which those of `other` were cut before the line.
    """
    length = first.shape[-1]
    times = times + length / rate / 2
    hertz = np.fft.rfftfreq(LAGS, 1 / LAG_RATE)
    onto_line = np.exp(2j * np.pi * np.outer(early, hertz))[:, None].astype(np.complex64)
    spectra = _cross_spectra(first, other, rate) * onto_line
    drift, gain = _fit_drift(spectra, times, no_drift) if len(times) > 2 else (no_drift, 1.0)
    if abs(slip := drift - no_drift) > _SLIGHT_DRIFT:
        # The clocks slip within a probe too, so its delay depends on when its sound comes. Undo that.
        rows = [
            resample(row, 0, -slip * length / 2, slip, slice(0, length)) for row in other.reshape(-1, length)
        ]
        spectra = _cross_spectra(first, np.reshape(rows, other.shape), rate) * onto_line
        drift, _ = _fit_drift(spectra, times, no_drift)
    turns = np.outer(drift * (times - times.mean()), hertz)
    summed = np.sum(spectra * np.exp(2j * np.pi * turns)[:, None], axis=0)
    correlation = np.abs(np.fft.fftshift(np.fft.irfft(summed, _FINER * LAGS), axes=-1))
    correlation /= 1.48 * np.median(correlation[:, LAGS:-LAGS], axis=1, keepdims=True) + 1e-30
    place = int(np.argmax(np.sum(correlation**2, axis=0)))
    shift = (place / _FINER - LAGS / 2) / LAG_RATE - drift * times.mean()
    return Fit(float(shift), drift, float(correlation.max()), gain)


def probe_correlations(first: Array, other: Array, rate: float) -> Array:
    """(pair of channels, probe, lag): the middle `LAGS` lags of each c_i, in the order of `fftfreq`."""
    length = first.shape[-1]
    window = np.asarray(np.sin(np.pi * np.arange(length) / length), np.float32)
    size = round(length * LAG_RATE / rate)
    hertz = np.fft.rfftfreq(size, 1 / LAG_RATE)
    a, b = (
        phase_transform(np.fft.rfft(each * window, norm="forward")[..., : len(hertz)])
        for each in (first, other)
    )
    cross = (a.conj()[:, None] * b).reshape(-1, *a.shape[1:]) * ((hertz > BAND[0]) & (hertz < BAND[1]))
    return correlate(cross, size)[..., np.fft.fftfreq(LAGS, 1 / LAGS).astype(np.int64)]


def _cross_spectra(first: Array, other: Array, rate: float) -> Array:
    """(probe, pair of channels, frequency): the spectra of the `probe_correlations`, of length 1."""
    spectra = np.fft.rfft(probe_correlations(first, other, rate)).swapaxes(0, 1)
    return np.asarray(spectra / (np.linalg.norm(spectra, axis=(1, 2), keepdims=True) + 1e-30), np.complex64)


def _fit_drift(spectra: Array, times: Array, no_drift: float) -> tuple[float, float]:
    size, lag_rate, span = _FINER * LAGS, _FINER * LAG_RATE, times[-1] - times[0]
    step = 0.5 / (lag_rate * span)
    steps = math.ceil(min(MOST_DRIFT, 0.1 / span) / step)
    drifts = np.append(np.arange(-steps, steps + 1) * step, no_drift)
    scores = np.zeros(len(drifts))
    for i in range(len(times) - 1):
        double = np.fft.irfft(np.sum(spectra[i].conj() * spectra[i + 1 :], axis=1), size) * (size / 2)
        places = np.outer(times[i + 1 :] - times[i], drifts * lag_rate)
        nearest = np.rint(places).astype(np.int64)
        low, mid, high = (np.take_along_axis(double, (nearest + n) % size, axis=1) for n in (-1, 0, 1))
        # A parabola, as straight lines would draw every peak to the grid.
        beyond = np.asarray(places - nearest, np.float32)
        values = mid + beyond / 2 * (high - low + beyond * (high + low - 2 * mid))
        values = np.maximum(values, 0) * (np.abs(places) < size / 2)
        scores += np.sum(np.square(values * values * values), axis=0)
    best = int(scores[1:-2].argmax()) + 1
    before, at, after = scores[best - 1 : best + 2]
    bend = before - 2 * at + after
    nudge = np.clip(0.5 * (before - after) / bend, -1, 1) if bend < 0 else 0
    return float(drifts[best] + nudge * step), float((at + 1e-20) / (scores[-1] + 1e-20))


def resample(signal: Array, start: int, shift: float, drift: float, samples: slice) -> Array:
    """The values at n + shift + drift * n, for n in `samples`, of a signal that is known from `start` on.

    It is taken as zero elsewhere. Interpolation is by a Kaiser-windowed sinc.
    """
    needed = samples_under(shift, drift, samples)
    padded = np.zeros(needed.stop - needed.start, np.float32)
    low, high = max(needed.start, start), min(needed.stop, start + len(signal))
    if low < high:
        padded[low - needed.start : high - needed.start] = signal[low - start : high - start]
    if not drift and shift == int(shift):
        return padded[REACH : REACH + samples.stop - samples.start]
    result = np.empty(samples.stop - samples.start, np.float32)
    _interpolate(padded, needed.start, shift, drift, samples.start, _sinc_table(), result)
    return result


def samples_under(shift: float, drift: float, samples: slice) -> slice:
    """The samples that `resample` reads, which may reach past both ends of the signal."""
    first, last = (math.floor(n + shift + drift * n) for n in (samples.start, samples.stop))
    return slice(first - REACH, last + REACH + 2)


@functools.cache
def _sinc_table() -> Array:
    """(phase, tap): the weights of the samples from 1 - REACH to REACH, for a point just after sample 0."""
    distance = np.arange(1 - REACH, REACH + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    window = np.i0(7 * np.sqrt(1 - (distance / REACH) ** 2)) / np.i0(7)
    return np.asarray(np.sinc(distance) * window, np.float32)


@kernel
def _interpolate(
    signal: Array, start: int, shift: float, drift: float, first: int, table: Array, result: Array
) -> None:
    for i in range(result.size):
        place = shift + drift * (first + i)
        whole = math.floor(place)
        weights = table[int((place - whole) * _PHASES + 0.5)]
        near = signal[first + i + whole - start + 1 - REACH :]
        total = np.float32(0)
        for k in range(2 * REACH):
            total += weights[k] * near[k]
        result[i] = total
