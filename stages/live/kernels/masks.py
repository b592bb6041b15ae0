"""The mixture model of `local_mixture`, on-line: two steps of EM over the last second, for each new block.

    B_k = (sums of earlier steps) + PLANE a_k a_k^H + ROOM B_noise

a_k is the plane wave from a talker's present place. It is all that a newcomer's shape starts from, and it
ties each class to one talker in every bin. A talker's sums forget only while that talker speaks.
"""

import math
from dataclasses import dataclass

import numpy as np

from unbraid.stages.clustering.kernels.local_mixture import BAND, LOADING, band_smoothing, em_step
from unbraid.stages.live.kernels.frames import phasors, push, squared
from unbraid.stages.live.kernels.talkers import Talker
from unbraid.stages.numerics.inverse_forms import inverse_forms
from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.packed import packed_size
from unbraid.stages.numerics.patches import new_tile
from unbraid.stages.numerics.tiles import TILE

f32 = np.float32

PLANE, ROOM = f32(8), f32(8)
"""In frames."""
_NOISE_MEMORY = 600
"""Frames."""
_RECENT = f32(1.5)
"""The weight of the first step's sums in the second."""
_LEAST_PRIOR = f32(0.001)


@dataclass
class _Class:
    sums: Array
    prior: Array
    """(band, TILE), with NaN for frames that are new to it."""
    place: Array | None = None
    plane: Array | None = None


class RunningMasks:
    """channels: those that it looks at. spacing: Hz between bins. memory: frames."""

    def __init__(self, bins: int, channels: Array, spacing: float, memory: float) -> None:
        self._channels, self._spacing, self._memory = channels, spacing, memory
        size, bands = len(channels), -(-bins // BAND)
        self._smoothing = band_smoothing(bands, spacing * BAND)
        self._vectors = new_tile(bins * 2 * size).reshape(bins, 1, 2, size, TILE)
        self._diagonal = slice(0, size * size, size + 1)
        self._noise = self._new_class()
        self._noise.sums[:, self._diagonal] = 0.01
        self._classes: dict[Talker, _Class] = {}
        self._shapes: dict[Talker | None, tuple[Array, Array]] = {}
        self._block = 0

    def listen(self, spectrum: Array, talkers: list[Talker]) -> Array:
        """The first step, in which anybody may speak. Returns the posterior (frequency, 1 + talker, TILE).

        spectrum: (frequency, channel, time), the new block. Class 0 is the noise.
        """
        spectrum, self._block = spectrum[:, self._channels], spectrum.shape[2]
        unit = spectrum * (1 / np.sqrt(squared(spectrum).sum(axis=1, keepdims=True) + f32(1e-30)))
        push(self._vectors[:, 0], np.stack([unit.real, unit.imag], axis=1))
        self._classes = {talker: self._classes.get(talker) or self._new_class() for talker in talkers}
        classes = [self._noise, *self._classes.values()]
        for each in classes:
            push(each.prior, np.full((1, self._block), 1 / len(classes), f32))
        room = ROOM * self._with_trace(self._noise.sums, f32(1))
        shapes = [self._noise.sums, *(c.sums + room + self._plane(t, c) for t, c in self._classes.items())]
        posterior, moments = self._step(classes, np.stack(shapes, axis=1))
        self._shapes = dict(
            zip([None, *talkers], zip(shapes, moments.swapaxes(0, 1), strict=True), strict=True)
        )
        return posterior

    def refine(self, active: list[Talker], learning: list[bool]) -> Array:
        """The second step, among the `active` alone. Returns their masks (frequency, talker, TILE)."""
        classes = [self._noise, *(self._classes[talker] for talker in active)]
        shapes = [self._shapes[each][0] + _RECENT * self._shapes[each][1] for each in (None, *active)]
        posterior, moments = self._step(classes, np.stack(shapes, axis=1))
        for k, each in enumerate(classes):
            if not k or learning[k - 1]:
                each.sums *= f32(math.exp(-self._block / (self._memory if k else _NOISE_MEMORY)))
                each.sums += moments[:, k] * f32(self._block / TILE)  # A frame stays for several blocks.
        self._noise.sums[:, self._diagonal] += f32(1e-8)  # Keeps an empty bin clear of subnormal numbers.
        return np.ascontiguousarray(posterior[:, 1:])

    def _new_class(self) -> _Class:
        rows = packed_size(len(self._channels))
        return _Class(
            np.zeros((len(self._vectors), rows), f32), np.full((len(self._smoothing), TILE), 0.2, f32)
        )

    def _step(self, classes: list[_Class], shapes: Array) -> tuple[Array, Array]:
        """The posterior, and each class's sums over the tile, with a trace of its number of frames."""
        prior = np.stack([each.prior for each in classes], axis=1) + _LEAST_PRIOR
        posterior, shares = np.empty((len(shapes), len(classes), TILE), f32), np.empty_like(prior)
        forms, moments = inverse_forms(shapes, len(self._channels), LOADING), np.empty_like(shapes)
        em_step(self._vectors, forms, prior, np.array([0, len(classes)]), posterior, shares, moments)
        prior = np.tensordot(self._smoothing, shares, 1)
        prior[..., 1:-1] = f32(0.5) * prior[..., 1:-1] + f32(0.25) * (prior[..., 2:] + prior[..., :-2])
        for k, each in enumerate(classes):
            each.prior = prior[:, k].copy()
        return posterior, self._with_trace(moments, posterior @ np.ones((TILE, 1), f32))

    def _with_trace(self, matrices: Array, trace: Array | np.float32) -> Array:
        return np.asarray(
            matrices * (trace / (matrices[..., self._diagonal].sum(axis=-1, keepdims=True) + f32(1e-20)))
        )

    def _plane(self, talker: Talker, own: _Class) -> Array:
        """PLANE a a^H, packed."""
        if own.plane is None or own.place is not talker.place:
            delays, levels = talker.place[:, self._channels]
            gains = np.exp(levels) * np.sqrt(PLANE / np.exp(2 * levels).sum())
            wave = phasors(-delays * self._spacing, len(own.sums)) * gains[:, None].astype(f32)
            products = wave[:, None] * wave.conj()
            lower = np.tri(len(wave), dtype=bool)[..., None]
            own.place, own.plane = talker.place, np.zeros_like(own.sums)
            own.plane[:, : len(wave) ** 2] = (
                np.where(lower, products.real, -products.imag).reshape(-1, len(own.sums)).T
            )
        return own.plane
