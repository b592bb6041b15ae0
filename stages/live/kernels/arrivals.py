"""Where new sound comes from, with no knowledge of the array: GCC-PHAT at onsets, over all channels at once.

    strength = sum_tf w_tf (|sum_m u_mtf exp(2 pi i f d_m)|^2 - M) / (M (M - 1) sqrt(sum_tf w_tf^2 / 2))

u is the phase of a point, w its onset weight, and d_m the delay at channel m. The delays are first found
against one channel, and then each against the sum of all the others, which makes them agree on one source.
"""

from typing import NamedTuple

import numpy as np

from unbraid.stages.live.kernels.frames import RunningFloor, phasors, squared
from unbraid.stages.numerics.gcc_phat import correlate, phase_transform
from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.onsets import onset_weights
from unbraid.stages.numerics.probabilities import sum_nearby

POOL = 4
"""Frames that make one arrival."""
_PAST = 2
_LOWEST = 250.0
"""Hz."""
_BAND = 7
"""Bins on each side."""
_OVER_FLOOR, _BAND_OVER_FLOOR = 2.0, 3.5
_LEAST_MASS = 4.0
CHANCE = 3.4
"""The strength that echoes and noise reach."""
_SPREAD_MEMORY = 0.998
"""For each arrival."""


class Arrival(NamedTuple):
    """A new sound."""

    delays: Array
    """(channel,): seconds by which each channel hears it later than their mean."""
    levels: Array
    """(channel,): its magnitude at each channel, in nepers over their mean."""
    strength: float
    """In standard deviations of what two channels with random phases would give."""
    agreement: Array
    """(channel,): how well each channel's phases fit the others', up to 1. Below 0 if it fits inverted."""
    frame: int
    """The number of frames heard by its end."""


class ArrivalFinder:
    """hertz: (frequency,), of the bins that it is given."""

    def __init__(self, channels: int, hertz: Array) -> None:
        self._hertz, self._floor = hertz, RunningFloor(len(hertz))
        self._waiting = np.zeros((_PAST, channels, len(hertz)), np.complex64)
        self._frames = 0
        self._coherence = np.zeros((2, len(hertz)))

    @property
    def spread(self) -> float:
        """Seconds: about the RMS of the delays of a sound that crosses the array. 0 until sound is heard.

        Echoes come from all sides, and the larger an array, the lower the frequency at which they stop being
        coherent across it. A lone talker who faces a line of microphones gives no delays to tell that by.
        """
        agreeing, points = self._coherence
        coherent = self._hertz[1] * np.sum(agreeing > 0.5 * points)
        return float(0.14 / (coherent + 100)) if points.sum() > len(points) else 0.0

    def __call__(self, spectrum: Array, usable: Array) -> list[Arrival]:
        """Those that `spectrum` (time, channel, frequency) completes. Only `usable` channels count."""
        frames = np.concatenate([self._waiting, spectrum])
        count, first = (len(frames) - _PAST) // POOL, self._frames
        self._waiting, self._frames = frames[count * POOL :], first + count * POOL
        if not count:
            return []
        frames = frames[: _PAST + count * POOL]
        powers = squared(frames)
        power = powers[:, usable].sum(axis=1).T
        # Single points of a fan's noise often stand far above its floor. A band of them hardly ever does.
        band = sum_nearby(np.ascontiguousarray(power[:, None]), _BAND, 0)[:, 0] / np.float32(2 * _BAND + 1)
        floor = self._floor(band[:, _PAST:])
        loud = (band > _BAND_OVER_FLOOR * floor) & (self._hertz > _LOWEST)[:, None]
        weights = (loud * onset_weights(power, (1, 2), _OVER_FLOOR * floor, margin=1.5))[:, _PAST:]
        weights = weights.T.reshape(count, POOL, -1)
        clear = np.flatnonzero(np.square(weights).sum(axis=(1, 2)) > _LEAST_MASS)
        if not clear.size or usable.sum() < 2:
            return []

        def chosen(values: Array) -> Array:
            return values[_PAST:].reshape(count, POOL, *values.shape[1:])[clear]

        phases, weights = phase_transform(chosen(frames)), weights[clear]
        self._measure_coherence(phases[:, :, usable], chosen(power.T) > 8 * floor[:, 0])
        # The first guess goes by each channel in turn, so that a bad one cannot spoil them all.
        anchors = np.flatnonzero(usable)[(first // POOL + clear) % usable.sum()]
        delays, strength, agreement = _fit_delays(phases, weights, usable, anchors)
        shares = np.einsum("atf,atmf->am", weights / (chosen(power.T) + np.float32(1e-30)), chosen(powers))
        levels = 0.5 * np.log(np.maximum(shares / shares.max(axis=1, keepdims=True), 1e-3))
        delays, levels = (each - each[:, usable].mean(axis=1, keepdims=True) for each in (delays, levels))
        return [
            Arrival(
                delays[n] / self._hertz[1], levels[n], strength[n], agreement[n], first + (end + 1) * POOL
            )
            for n, end in enumerate(clear.tolist())
            if strength[n] > CHANCE
        ]

    def _measure_coherence(self, phases: Array, loud: Array) -> None:
        channels = phases.shape[2]
        coherence = (squared(phases.sum(axis=2)) - channels) / (channels * (channels - 1))
        self._coherence *= _SPREAD_MEMORY ** len(phases)
        self._coherence += (coherence * loud).sum(axis=(0, 1)), loud.sum(axis=(0, 1))


def _fit_delays(phases: Array, weights: Array, usable: Array, anchors: Array) -> tuple[Array, Array, Array]:
    """The delays (arrival, channel) in frame lengths, the strength (arrival,) and each channel's agreement.

    phases: (arrival, time, channel, frequency). weights: (arrival, time, frequency).
    """
    bins, counted = phases.shape[-1], usable.astype(np.float32)[:, None]
    lags, channels = 4 * (bins - 1), int(usable.sum())
    weighted = phases * weights[:, :, None]

    def against(others: Array) -> Array:
        return correlate((weighted * others.conj()).sum(axis=1), lags)

    def aligned(delays: Array) -> Array:
        return np.asarray(phases * (counted * phasors(delays, bins))[:, None])

    first = aligned(_peak_lag(against(phases[np.arange(len(phases)), :, anchors, None])))
    correlation = against(first.sum(axis=2, keepdims=True) - first)
    delays = _peak_lag(correlation)
    fit = (weights * (squared(aligned(delays).sum(axis=2)) - channels)).sum(axis=(1, 2))
    strength = fit / (channels * (channels - 1) * np.sqrt(np.square(weights).sum(axis=(1, 2)) / 2))
    peak, trough = correlation.max(axis=2), correlation.min(axis=2)
    agreement = np.where(peak > -trough, peak, trough) / (weights.sum(axis=(1, 2))[:, None] * (channels - 1))
    return delays, strength, agreement


def _peak_lag(correlation: Array) -> Array:
    """Where each correlation (..., lag) peaks, in frame lengths, by a parabola through its top."""
    lags, best = correlation.shape[-1], correlation.argmax(axis=-1)
    around = np.take_along_axis(correlation, (best[..., None] + np.arange(-1, 2)) % lags, axis=-1)
    before, at, after = np.moveaxis(around, -1, 0)
    offset = (before - after) / np.minimum(2 * (before - 2 * at + after), -1e-20)
    return np.asarray(((best + lags // 2) % lags - lags // 2 + offset) / lags)
