"""How well each microphone hears each talker, whatever its gain.

    clarity = mean over octaves of 10 log10(power while the talker speaks alone / power while they do not)

The second power holds the other talkers and the noise, so a microphone near the mouth stands out.
"""

import numpy as np

from unbraid.stages.numerics.jit import Array

OCTAVES = (250, 500, 1000, 2000, 4000)
"""Hz, their edges."""

_FEWEST_STEPS = 5
_RANGE = 1e-8
"""Of the loudest channel's mean power. Below this all is silence, and a dead channel's clarity is 0."""


def octave_powers(audio: Array, step: int, rate: float) -> Array:
    """(channel, octave, step), from the first third of every `step` samples of `audio` (channel, sample)."""
    length = step // 3
    starts = np.arange(0, audio.shape[1], step)
    window = np.sin(np.pi * (np.arange(length, dtype=np.float32) + 0.5) / length) ** 2
    edges = np.searchsorted(np.fft.rfftfreq(length, 1 / rate), OCTAVES)
    powers = np.empty((len(audio), len(OCTAVES) - 1, len(starts)), np.float32)
    for channel, signal in enumerate(audio):
        frames = np.pad(signal, (0, len(starts) * step - len(signal))).reshape(-1, step)[:, :length]
        power = np.abs(np.fft.rfft(frames * window, norm="forward")[:, : edges[-1]]) ** 2
        for octave in range(len(OCTAVES) - 1):
            powers[channel, octave] = power[:, edges[octave] : edges[octave + 1]].sum(axis=1)
    return powers


def clarity_by_channel(powers: Array, active: Array) -> Array:
    """(talker, channel) in dB, from `powers` (channel, octave, step) and `active` (talker, step)."""
    least = _RANGE * powers.mean(axis=2, dtype=np.float64).max(axis=0) + 1e-60
    clarity, alone = np.zeros((len(active), len(powers))), active.sum(axis=0) == 1
    for talker in np.flatnonzero(active.any(axis=1)):
        speaks = active[talker]
        own = speaks & alone if np.count_nonzero(speaks & alone) >= _FEWEST_STEPS else speaks
        if np.count_nonzero(~speaks) >= _FEWEST_STEPS:
            rest = powers[..., ~speaks].mean(axis=2, dtype=np.float64)
        else:  # The pauses between their words must do.
            rest = np.quantile(powers, 0.1, axis=2)
        ratio = (powers[..., own].mean(axis=2, dtype=np.float64) + least) / (rest + least)
        clarity[talker] = 10 * np.log10(ratio).mean(axis=1)
    return clarity
