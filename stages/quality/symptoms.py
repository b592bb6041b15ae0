"""What can be measured of a separation without references. `estimate` weighs it.

Each output's share of a time-frequency point stands in for the posterior, so any method can be judged.
"""

from functools import cached_property

import numpy as np

from unbraid.stages.numerics.gcc_phat import correlate, phase_transform, polarity
from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.onsets import onset_weights
from unbraid.stages.numerics.steady import noise_floor
from unbraid.stages.transform import Framing

RUN = 4
"""Frames come in runs of this many neighbours."""

_FRAME = 0.064
_BAND = (80, 4000)
# Where eight parts start, as shares of the band. The first three hold a voice's first formant.
_PARTS, _LOW_PARTS = np.array([0, 0.045, 0.11, 0.17, 0.235, 0.365, 0.49, 0.745]), 3
_FEWEST_BINS = 24
_OWN_CHANNEL = 0.6
_LEVEL_WEIGHT = 2.5  # So that level differences 12 dB apart count as much as unrelated phases.
_TINY = np.float32(1e-12)


def frame_length(sample_rate: int) -> int:
    """In samples."""
    return Framing.nearest(_FRAME, 0, sample_rate).length


def measure(images: Array, mixture: Array, noise: Array | None, sample_rate: int) -> "Symptoms | None":
    """None if the outputs are silent, or too short or narrow to judge. Signals as in `estimate_quality`."""
    length = frame_length(sample_rate)
    low, high = (min(round(edge * length / sample_rate), length // 2) for edge in _BAND)
    outputs, loudest = _where_loud(images)
    peak = float(np.abs(outputs).max(initial=0))
    if not 0 < peak < np.inf or images.shape[-1] < length or high - low < _FEWEST_BINS:
        return None
    window = (np.hanning(length) * length).astype(np.float32)

    def spectrum(signals: Array) -> Array:
        frames = np.divide(_in_groups(signals, length), np.float32(peak), dtype=np.float32)
        frames *= window  # NumPy's transform stays in float32 only if it also scales.
        return np.fft.rfft(frames, norm="forward")[..., low:high]

    power = _power(spectrum(outputs)) + _TINY
    background = (
        np.zeros_like(power[0])
        if noise is None
        else _power(spectrum(noise[loudest if len(noise) > loudest else 0]))
    )
    heard = mixture[_few_channels(mixture)]
    if images.shape[1] > 1:  # Their sum is the input as the method saw it: repaired, in step, dereverberated.
        parts = [*images] if noise is None else [*images, noise]
        heard = np.array([sum(part[channel] for part in parts) for channel in _few_channels(images[0])])
    return Symptoms(power, background, spectrum(heard), low)


def _where_loud(images: Array) -> tuple[Array, int]:
    """Each output (source, sample) at the first channel, or at its loudest if that is 6 dB louder.

    On a call, a talker is absent from the other's channel. Also returns the channel of the first output.
    """
    level = np.abs(images[..., ::7]).sum(axis=2, dtype=np.float64)
    channels = np.where(level.max(axis=1) > 2 * level[:, 0], level.argmax(axis=1), 0)
    return images[np.arange(len(images)), channels], int(channels[0])


class Symptoms:
    """Each is (source,) and in dB, unless it says otherwise, and is computed when it is first asked for.

    power: of the outputs (source, time, frequency). background: that of the noise output (time, frequency).
    heard: the input's spectrum (channel, time, frequency). first_bin: where in a frame's bins they start.
    """

    def __init__(self, power: Array, background: Array, heard: Array, first_bin: int) -> None:
        self._power, self._heard, self._first_bin = power, heard, first_bin
        self._speech = power.sum(axis=0)
        self._total = self._speech + background
        self._share = power / self._total
        self._floor = _floor(self._total)
        self._energy = power.sum(axis=(1, 2))
        self.frames = power.shape[1]

    @cached_property
    def leads(self) -> Array:
        """Whether it is the loudest output in at least RUN of the louder half of the frames."""
        loudness = self._power.sum(axis=2)
        loud = loudness.sum(axis=0) > np.median(loudness.sum(axis=0))
        return np.asarray(np.bincount(loudness.argmax(axis=0)[loud], minlength=len(loudness)) >= RUN)

    @cached_property
    def level(self) -> Array:
        """Its energy, against the mean of all."""
        return _decibels(self._energy / self._energy.mean())

    @cached_property
    def overlap(self) -> Array:
        """The share of its energy at points that the other outputs, or the noise, claim."""
        return self._part_of_energy(1 - self._share)

    @cached_property
    def unity(self) -> Array:
        """The correlation of its low and high bands' envelopes, less that with another output's.

        A voice's bands rise and fall together, unless they were swapped.
        """
        alike = self._band_correlation(_LOW_PARTS)
        others = (alike + alike.T) / 2 * (1 - np.eye(len(alike)))
        return np.asarray(alike.diagonal() - others.max(axis=1))

    @cached_property
    def swap_gain(self) -> Array:
        """(source, source): how much that correlation would rise if two outputs exchanged their low bands.

        It is the most over several boundaries, from 250 to 1500 Hz.
        """
        gains = []
        for low_parts in range(1, 6):
            alike = self._band_correlation(low_parts)
            own = alike.diagonal()
            gains.append((alike + alike.T - own - own[:, None]) / 2)
        return np.asarray(np.max(gains, axis=0))

    @cached_property
    def noise(self) -> Array:
        """The share of its energy that is steady background."""
        return self._part_of_energy(np.minimum(1, 3 * self._floor / self._speech)[None])

    @cached_property
    def apart(self) -> Array:
        """How far its place is from the nearest other's, by delay or by level: 0 for unrelated ones."""
        waves = self._waves.reshape(len(self._power), -1)
        by_delay = 1 - (waves @ waves.conj().T).real / max(waves.shape[1], 1)
        by_level = np.minimum(_LEVEL_WEIGHT * (1 - (self._gains @ self._gains.T) ** 2), 1)
        return _decibels((np.maximum(by_delay, by_level) + np.eye(len(waves))).min(axis=1), 0.02)

    @cached_property
    def stray(self) -> Array:
        """The share of its onsets that come from another direction than its own."""
        weights, pairs = _in_groups(self._onsets.swapaxes(1, 2), RUN), max(len(self._cross), 1)
        runs = np.einsum("kfrt,pfrt->kprf", weights, _in_groups(self._cross.swapaxes(1, 2), RUN))
        own = np.einsum("kprf,kpf->kr", runs, self._waves.conj()).real / pairs
        best = (self._correlation(runs, 4) * self._polarity[:, None, None]).max(axis=3).sum(axis=1) / pairs
        over_chance = np.maximum(best - np.sqrt(2 * (weights**2).sum(axis=(1, 3))), 0)
        loudness = np.sqrt(_in_groups(self._power.sum(axis=2), RUN).sum(axis=2))
        votes = loudness * over_chance / (weights.sum(axis=(1, 3)) + 1)
        astray = np.vecdot(votes, np.clip(1 - own / (best + 1e-3), 0, 1)) / (votes.sum(axis=1) + 1e-9)
        return _decibels(np.where(self._has_own_channel, 0, astray))

    @cached_property
    def decay(self) -> float:
        """How fast sound dies away: the 90th percentile of loud points' fall from one frame to the next."""
        runs = _in_groups(_blurred(self._total, 1).T, RUN)
        before, after = runs[..., :-1], runs[..., 1:]
        loud = before > 100 * self._floor[:, None, None]
        return float(np.quantile(_decibels(before[loud] / after[loud]), 0.9)) if loud.any() else np.inf

    @cached_property
    def _onsets(self) -> Array:
        """(source, time, frequency): how far each point is new, and the output's own."""
        new = onset_weights(self._total.T, (1,), 4 * self._floor[:, None]).T
        return np.asarray(new * self._share**2)

    @cached_property
    def _cross(self) -> Array:
        """(pair, time, frequency): the phase of the first channel against each other one."""
        phases = phase_transform(self._heard)
        return np.asarray(phases[0] * phases[1:].conj())

    @cached_property
    def _waves(self) -> Array:
        """(source, pair, frequency): the plane wave that fits each output's onsets best."""
        correlation = self._onset_correlation * self._polarity[:, None]
        turns = correlation.argmax(axis=2)[..., None] / correlation.shape[2]
        bins = self._first_bin + np.arange(self._power.shape[2])
        return np.asarray(np.exp(-2j * np.pi * turns * bins) * self._polarity[:, None])

    @cached_property
    def _onset_correlation(self) -> Array:
        """(source, pair, lag): the GCC-PHAT of each output's onsets."""
        sums = np.einsum("ktf,ptf->kpf", self._onsets, self._cross)
        return self._correlation(sums / (self._onsets.sum(axis=1)[:, None] + 0.3), 8)

    @cached_property
    def _polarity(self) -> Array:
        """(pair,): -1 where a microphone is inverted."""
        return np.array([polarity(pair) for pair in self._onset_correlation.swapaxes(0, 1)], np.float32)

    @cached_property
    def _gains(self) -> Array:
        """(source, channel): the unit vector of each output's levels at its onsets."""
        power = _power(self._heard)
        shares = (power / (power.sum(axis=0) + _TINY)).reshape(len(power), -1)
        levels = self._onsets.reshape(len(self._power), -1) @ shares.T + _TINY
        return np.asarray(np.sqrt(levels / levels.sum(axis=1, keepdims=True)))

    @cached_property
    def _envelopes(self) -> Array:
        """(source, time, part): each band's compressed power, with mean 0 and norm 1."""
        parts = np.round(_PARTS * self._power.shape[2]).astype(np.intp)
        envelopes = np.add.reduceat(self._power, parts, axis=2) ** 0.25
        envelopes -= envelopes.mean(axis=1, keepdims=True)
        return np.asarray(envelopes / (np.linalg.norm(envelopes, axis=1, keepdims=True) + 1e-9))

    @cached_property
    def _has_own_channel(self) -> Array:
        """(source,) bool: whether it has a channel to itself, as on a call, and so no direction."""
        shares = self._gains**2
        second_largest = np.sort(shares, axis=0)[-2:][0]
        return np.asarray((shares - second_largest).max(axis=1) > _OWN_CHANNEL)

    def _band_correlation(self, low_parts: int) -> Array:
        """(source, source): the mean correlation of one output's low bands with another's high bands."""
        low, high = np.split(self._envelopes, [low_parts], axis=2)
        return np.asarray(low.mean(axis=2) @ high.mean(axis=2).T)

    def _correlation(self, cross: Array, lags_a_bin: int) -> Array:
        return correlate(cross, lags_a_bin * (self._first_bin + cross.shape[-1]), self._first_bin)

    def _part_of_energy(self, fraction: Array) -> Array:
        return _decibels(np.einsum("ktf,ktf->k", self._power, fraction) / self._energy)


def _floor(power: Array) -> Array:
    """(frequency,): the power of the quietest frames of (time, frequency), less those of digital silence."""
    sounding = power[power.max(axis=1) >= min(100 * _TINY, power.max())]
    return _blurred(noise_floor(_blurred(sounding, 1).T, stride=1)[:, 0], 0)


def _few_channels(signal: Array) -> list[int]:
    return sorted({0, len(signal) // 2, len(signal) - 1})


def _power(spectrum: Array) -> Array:
    return np.asarray(spectrum.real**2 + spectrum.imag**2)


def _blurred(values: Array, axis: int) -> Array:
    """The mean of three neighbours."""
    values = np.moveaxis(values, axis, 0)
    sums = values.copy(order="K")
    sums[1:] += values[:-1]
    sums[:-1] += values[1:]
    return np.moveaxis(sums / 3, 0, axis)


def _in_groups(values: Array, size: int) -> Array:
    """The last axis as (group, size), less a remainder."""
    size = min(size, values.shape[-1])
    return values[..., : values.shape[-1] // size * size].reshape(
        *values.shape[:-1], values.shape[-1] // size, size
    )


def _decibels(ratio: Array, least: float = 1e-3) -> Array:
    return np.asarray(10 * np.log10(np.maximum(ratio, least)))
