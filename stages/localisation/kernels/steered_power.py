"""The azimuth of a talker by steered response power with the phase transform (SRP-PHAT; DiBiase 2000).

    P(place) = sum_ab r_ab(delay_ab(place))        r_ab: GCC-PHAT of microphones a and b

Places of all elevations are tried, and near ones for a wide array, since either would bias the azimuth.
"""

import functools
from typing import NamedTuple

import numpy as np

from unbraid.stages.numerics.gcc_phat import correlate, polarity
from unbraid.stages.numerics.jit import Array

WIDEST = 1.5
"""Metres. Talkers sit among microphones that are further apart, and have no one direction from them."""

_MOST_PAIRS = 36
_NEAR_FIELD = 0.3  # Metres of aperture, from which the wavefront's curvature counts.
_STRAIGHT = 0.02  # An array counts as having no extent along an axis, at this share of its longest.
_AGREEMENT = 10.0  # Degrees within which two measurements are taken to be of one place.


class Places(NamedTuple):
    """The places that are tried."""

    pairs: Array
    """(pair, 2): channels."""
    azimuths: Array
    """(place,) in degrees."""
    paths: Array
    """(pair, place): metres to a pair's first microphone less those to its second."""


def has_azimuth(microphones: Array) -> bool:
    """Whether an array (channel, 3) tells anything about it: not if it is scattered, or an upright line."""
    distances = np.linalg.norm(microphones[:, None] - microphones, axis=-1)
    across = np.linalg.norm(microphones[:, None, :2] - microphones[:, :2], axis=-1)
    return bool(distances.max() <= WIDEST and across.max() > _STRAIGHT * distances.max())


def mirror_axis(microphones: Array) -> float | None:
    """If the array (channel, 3) is a line as seen from above, that line's azimuth, from 0 to under 180.

    A sound and its mirror image in that line reach the microphones alike.
    """
    _, extents, axes = np.linalg.svd(microphones[:, :2] - microphones[:, :2].mean(axis=0))
    if extents[1] > _STRAIGHT * extents[0]:
        return None
    return round(float(np.degrees(np.arctan2(axes[0, 1], axes[0, 0]))), 3) % 180


@functools.lru_cache(maxsize=2)
def places_around(positions: tuple[tuple[float, float, float], ...]) -> Places:
    """Every degree around the array's middle; for a line, those on the left of its `mirror_axis`."""
    microphones = np.array(positions) - np.mean(positions, axis=0)
    pairs = np.transpose(np.triu_indices(len(microphones), 1))
    pairs = pairs[np.linspace(0, len(pairs) - 1, min(len(pairs), _MOST_PAIRS)).round().astype(int)]
    axis, extents = mirror_axis(microphones), np.ptp(microphones, axis=0)
    azimuths = np.arange(360.0) if axis is None else axis + np.arange(181.0)
    is_level = extents[2] <= _STRAIGHT * extents.max()  # Then above and below sound alike.
    is_line = np.linalg.matrix_rank(microphones, _STRAIGHT * np.linalg.norm(microphones, 2)) < 2
    elevations = [0] if is_line else [0, 20, 32, 45, 60] if is_level else list(range(-60, 61, 5))
    distances = [1, 1.5, 3, 100] if np.linalg.norm(extents) > _NEAR_FIELD else [100]
    azimuth, elevation, distance = (each.ravel() for each in np.meshgrid(azimuths, elevations, distances))
    level, height = np.cos(np.radians(elevation)), np.sin(np.radians(elevation))
    places = distance * np.array(
        [level * np.cos(np.radians(azimuth)), level * np.sin(np.radians(azimuth)), height]
    )
    paths = np.linalg.norm(places - microphones[..., None], axis=1)
    return Places(pairs, azimuth % 360, paths[pairs[:, 0]] - paths[pairs[:, 1]])


def strongest_places(
    phases: Array, weights: Array, places: Places, lags: int, lag_metres: float
) -> tuple[Array, Array]:
    """The azimuth (group,) with the most steered power in each group of frames, and its strength.

    phases: (group, frequency, channel, frame), of unit size. weights: (group, frequency, frame).
    lags: as for `correlate`. lag_metres: how far sound goes in one of their steps.

    The strength is in standard deviations of what phases drawn at random would give one pair.
    """
    covariance = (phases * weights[:, :, None]) @ phases.conj().swapaxes(-1, -2)
    power = np.zeros((len(phases), len(places.azimuths)), np.float32)
    for (first, second), paths in zip(places.pairs, places.paths, strict=True):
        correlation = correlate(covariance[..., first, second], lags)
        below, fraction = np.divmod(paths / lag_metres, 1)
        lower, upper = (correlation[:, below.astype(int) + step] for step in (0, 1))
        power += polarity(correlation) * (lower + (upper - lower) * fraction.astype(np.float32))
    chance = len(places.pairs) * np.sqrt(np.sum(weights**2, axis=(1, 2)) / 2 + 1)
    return places.azimuths[power.argmax(axis=1)], np.maximum(power.max(axis=1), 0) / chance


def prevailing_azimuth(azimuths: Array, strengths: Array) -> float | None:
    """The mean of the strongest cluster among measurements, in degrees; None if none has any strength.

    The mean of all would lie between the seats of a talker who moves, and would follow every stray echo.
    """
    if not np.any(strengths > 0):
        return None
    degrees, votes = np.arange(360), np.bincount(np.rint(azimuths).astype(int) % 360, strengths**2.0, 360)
    offsets = (degrees - degrees[:, None] + 180) % 360 - 180
    near = votes * np.maximum(1 - (offsets / (2 * _AGREEMENT)) ** 2, 0)
    best = int(near.sum(axis=1).argmax())
    return round((best + float(np.average(offsets[best], weights=near[best]))) % 360, 1) % 360
