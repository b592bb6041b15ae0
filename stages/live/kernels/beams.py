"""The beams of `local_beams`, on-line: made anew for each block, from the last second and running sums."""

import math

import numpy as np

from unbraid.stages.filtering.kernels.local_beams import beam_moments, steer
from unbraid.stages.live.kernels.frames import push, squared
from unbraid.stages.live.kernels.talkers import Talker
from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.onsets import onset_weights
from unbraid.stages.numerics.tiles import TILE

f32 = np.float32

_RECENT = f32(0.5)
"""The weight that the last second has beside its part in the running sums."""


class RunningBeams:
    """memory: frames of a talker's speech over which their sums fall to 1 / e."""

    def __init__(self, bins: int, channels: int, memory: float) -> None:
        self._spectrum = np.zeros((bins, channels, TILE), np.complex64)
        self.power = np.zeros((bins, TILE), f32)
        """(frequency, TILE): of the last frames, over all channels."""
        self.onsets = np.zeros((bins, TILE), f32)
        """(frequency, TILE): their onset weights."""
        self._sums: dict[Talker, Array] = {}
        self._memory, self._block = memory, 0

    def listen(self, spectrum: Array, talkers: list[Talker]) -> None:
        """Take in a block (frequency, channel, time), and forget whoever is not among `talkers`."""
        self._block = spectrum.shape[2]
        push(self._spectrum, spectrum)
        push(self.power, squared(spectrum).sum(axis=1))
        push(self.onsets, onset_weights(self.power[:, -self._block - 2 :], (2,))[:, 2:])
        self._sums = {talker: sums for talker, sums in self._sums.items() if talker in talkers}

    def steer(self, talkers: list[Talker], masks: Array, reference: int) -> Array:
        """The beams' outputs (frequency, talker, TILE), from `masks` of that shape."""
        count = len(talkers)
        # The kernel's least power is meant for powers near 1, and quiet speech is far under that.
        level, weights = self.power * f32(1e6), np.ones((count, TILE), f32)
        moments = beam_moments(self._spectrum, level, self.onsets, masks, weights, np.array([0, count]))
        for k, talker in enumerate(talkers):
            recent = moments[:, :, k]
            sums = self._sums.setdefault(talker, np.zeros_like(recent))
            sums *= f32(math.exp(-self._block / self._memory))
            sums += recent * f32(self._block / TILE)  # A frame stays for several blocks.
            recent *= _RECENT
            recent += sums
        outputs, zeros = np.empty(masks.shape, np.complex64), np.zeros(count, np.int64)
        steer(self._spectrum, moments[0], moments[1], zeros, zeros + reference, zeros > 0, outputs)
        return outputs
