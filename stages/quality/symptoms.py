"""What can be measured of a separation without references. `estimate` weighs it.

Each output's share of a time-frequency point stands in for the posterior, so any method can be judged.
"""

from functools import cached_property

import numpy as np

from unbraid.stages.numerics.gcc_phat import correlate, phase_transform
from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.onsets import onset_weights
from unbraid.stages.numerics.steady import noise_floor
from unbraid.stages.transform import Framing

RUN = 4
"""Frames come in runs of this many neighbours."""

_FRAME = 0.064
_BAND = (80, 4000)
# Of the band: the starts of eight parts. The first three hold a voice's lower formant, the rest its upper.
_PARTS, _LOW_PARTS = np.array([0, 0.045, 0.11, 0.17, 0.235, 0.365, 0.49, 0.745]), 3
_FEWEST_BINS = 24
_TINY = np.float32(1e-12)


def frame_length(sample_rate: int) -> int:
    """In samples."""
    return Framing.nearest(_FRAME, 0, sample_rate).length


def measure(images: Array, mixture: Array, noise: Array | None, sample_rate: int) -> "Symptoms | None":
    """None if the outputs are silent, or too short or narrow to judge. Signals as in `estimate_quality`."""
    length = frame_length(sample_rate)
    low, high = (min(round(edge * length / sample_rate), length // 2) for edge in _BAND)
    peak = float(np.abs(images[:, 0]).max(initial=0))
    if not 0 < peak < np.inf or images.shape[-1] < length or high - low < _FEWEST_BINS:
        return None
    window = (np.hanning(length) * length).astype(np.float32)

    def spectrum(signals: Array) -> Array:
        frames = np.divide(_in_groups(signals, length), np.float32(peak), dtype=np.float32)
        frames *= window  # NumPy's transform stays in float32 only if it also scales.
        return np.fft.rfft(frames, norm="forward")[..., low:high]

    power = _power(spectrum(images[:, 0])) + _TINY
    background = np.zeros_like(power[0]) if noise is None else _power(spectrum(noise[0]))
    heard = mixture[_few_channels(mixture)]
    if images.shape[1] > 1:  # Their sum is the input as the method saw it: repaired, in step, dereverberated.
        parts = [*images] if noise is None else [*images, noise]
        heard = np.array([sum(part[channel] for part in parts) for channel in _few_channels(images[0])])
    return Symptoms(power, background, spectrum(heard), low)


class Symptoms:
    """Each is (source,) and in dB, unless it says otherwise, and is computed when it is first asked for.

    power: of the outputs (source, time, frequency). background: that of the noise output (time, frequency).
    heard: the input's spectrum (channel, time, frequency). first_bin: where in a frame's bins they start.
    """

    def __init__(self, power: Array, background: Array, heard: Array, first_bin: int) -> None:
        self._power, self._heard, self._first_bin = power, heard, first_bin
        self._speech = power.sum(axis=0)
        self._total = self._speech + background
        self._floor = _floor(self._total)
        self._energy = power.sum(axis=(1, 2))
        self.frames = power.shape[1]

    @cached_property
    def leads(self) -> Array:
        """Whether it is the loudest output for a run's worth of the louder half of the frames."""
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
        return self._part_of_energy(1 - self._power / self._total)

    @cached_property
    def unity(self) -> Array:
        """The correlation of its low and high bands' envelopes, less that with another output's.

        A voice's bands rise and fall together, unless they were swapped.
        """
        parts = np.round(_PARTS * self._power.shape[2]).astype(np.intp)
        envelopes = np.add.reduceat(self._power, parts, axis=2) ** 0.25
        envelopes -= envelopes.mean(axis=1, keepdims=True)
        envelopes /= np.linalg.norm(envelopes, axis=1, keepdims=True) + 1e-9
        alike = envelopes[..., :_LOW_PARTS].mean(axis=2) @ envelopes[..., _LOW_PARTS:].mean(axis=2).T
        others = (alike + alike.T) / 2 * (1 - np.eye(len(alike)))
        return np.asarray(alike.diagonal() - others.max(axis=1))

    @cached_property
    def noise(self) -> Array:
        """The share of its energy that is steady background."""
        return self._part_of_energy(np.minimum(1, 3 * self._floor / self._speech)[None])

    @cached_property
    def apart(self) -> Array:
        """How far its direction is from the nearest other's: 0 for unrelated phases, less for like ones."""
        waves = self._waves.reshape(len(self._power), -1)
        unlike = 1 - (waves @ waves.conj().T).real / max(waves.shape[1], 1)
        return _decibels((unlike + np.eye(len(waves))).min(axis=1), 0.02)

    @cached_property
    def stray(self) -> Array:
        """The share of its onsets that come from another direction than its own."""
        weights, pairs = _in_groups(self._onsets.swapaxes(1, 2), RUN), max(len(self._cross), 1)
        runs = np.einsum("kfrt,pfrt->kprf", weights, _in_groups(self._cross.swapaxes(1, 2), RUN))
        own = np.einsum("kprf,kpf->kr", runs, self._waves.conj()).real / pairs
        best = self._correlation(runs, 4).max(axis=3).sum(axis=1) / pairs
        over_chance = np.maximum(best - np.sqrt(2 * (weights**2).sum(axis=(1, 3))), 0)
        loudness = np.sqrt(_in_groups(self._power.sum(axis=2), RUN).sum(axis=2))
        say = loudness * over_chance / (weights.sum(axis=(1, 3)) + 1)
        return _decibels(
            (say * np.clip(1 - own / (best + 1e-3), 0, 1)).sum(axis=1) / (say.sum(axis=1) + 1e-9)
        )

    @cached_property
    def decay(self) -> float:
        """The fall from one frame to the next that a tenth of the loud points exceed. Echoes slow it."""
        runs = _in_groups(_blurred(self._total, 1).T, RUN)
        before, after = runs[..., :-1], runs[..., 1:]
        loud = before > 100 * self._floor[:, None, None]
        return float(np.quantile(_decibels(before[loud] / after[loud]), 0.9)) if loud.any() else np.inf

    @cached_property
    def _onsets(self) -> Array:
        """(source, time, frequency): how far each point is new, and the output's own."""
        new = onset_weights(self._total.T, (1,), 4 * self._floor[:, None]).T
        return np.asarray(new * (self._power / self._total) ** 2)

    @cached_property
    def _cross(self) -> Array:
        """(pair, time, frequency): the phase of the first channel against each other one."""
        phases = phase_transform(self._heard)
        return np.asarray(phases[0] * phases[1:].conj())

    @cached_property
    def _waves(self) -> Array:
        """(source, pair, frequency): the plane wave that fits each output's onsets best (GCC-PHAT)."""
        mean = np.einsum("ktf,ptf->kpf", self._onsets, self._cross) / (
            self._onsets.sum(axis=1)[:, None] + 0.3
        )
        correlation = self._correlation(mean, 8)
        turns = correlation.argmax(axis=2)[..., None] / correlation.shape[2]
        return np.asarray(np.exp(-2j * np.pi * turns * (self._first_bin + np.arange(mean.shape[2]))))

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
