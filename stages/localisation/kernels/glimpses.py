"""Onset selection: the time-frequency points at which direct sound stands above echoes and noise.

    w = max(1 - (power in the frames before + 4 noise) / power, 0) min(f / 4 kHz, 1)^(1/4)

A *glance* is a block of 64 ms, and its *glimpses* are its points of highest weight. Only their phases are
kept, as in the phase transform (PHAT), and in 256 steps, so that those of many hours fit in memory.
"""

from typing import NamedTuple

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.onsets import onset_weights
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.numerics.probabilities import sum_nearby

f32 = np.float32

FRAMES = 4
"""STFT frames in each block of 64 ms."""
KEPT = 16
"""Time-frequency points that are kept of each block."""
PAST = 2
"""Earlier frames with which a point's power is compared."""
PHASORS = np.exp(2j * np.pi * np.arange(256) / 256).astype(np.complex64)

_BAND = (300.0, 7000.0)
_OVER_NOISE = 4.0


class Glimpses(NamedTuple):
    phases: Array  # (glance, glimpse, channel) uint8: indices of PHASORS
    bins: Array  # (glance, glimpse) int16
    weights: Array  # (glance, glimpse) float32

    def at(self, glances: Array | slice) -> "Glimpses":
        """The glances at these indices. With a 2-D index, the glances of each row are merged into one."""
        phases, bins, weights = (values[glances] for values in self)
        rows = len(bins)
        return Glimpses(
            phases.reshape(rows, -1, phases.shape[-1]), bins.reshape(rows, -1), weights.reshape(rows, -1)
        )


def band_size(hertz: Array) -> int:
    """How many of the bins at `hertz`, from the first, glimpses need."""
    return max(int(np.searchsorted(hertz, _BAND[1], side="right")), KEPT // FRAMES + 1)


def take_glimpses(spectrum: Array, hertz: Array, noise: Array) -> Glimpses:
    """The best points of each glance. spectrum: (frequency, channel, PAST + glances * FRAMES).

    noise: (frequency,), its mean power at a point.
    """
    power = mean_power(spectrum)
    nearby = sum_nearby(power[:, None], 1, 0)[:, 0]
    past = nearby / f32(3) + (_OVER_NOISE * noise[:, None]).astype(f32)
    weights = onset_weights(power, range(1, PAST + 1), past=past)[:, PAST:]
    weights *= (np.minimum(hertz / 4000, 1) ** 0.25 * (hertz >= _BAND[0])).astype(f32)[:, None]
    weights = weights.T.reshape(-1, FRAMES * len(hertz))
    best = np.argpartition(weights, -KEPT, axis=1)[:, -KEPT:]
    frames, bins = np.divmod(best, len(hertz))
    points = spectrum[bins, :, PAST + frames + FRAMES * np.arange(len(best))[:, None]]
    phases = np.rint(np.angle(points) * (128 / np.pi)).astype(np.int16).astype(np.uint8)
    return Glimpses(phases, bins.astype(np.int16), np.take_along_axis(weights, best, axis=1))
