"""Permutation alignment by where each class comes from."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

import unbraid.stages.variables as v
from unbraid.pipeline import Between, InputError, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.alignment.kernels.alignment import (
    align_to_centroids,
    align_to_neighbours,
    alignment_confidence,
    extend_alignment,
    standardise,
)
from unbraid.stages.alignment.kernels.directions import (
    HIGHEST,
    arrival_vectors,
    find_paths,
    principal_vectors,
    spanned_axes,
)
from unbraid.stages.localisation.geometry import check_microphones
from unbraid.stages.numerics.assignment import assign_all, identity_orders
from unbraid.stages.transform.sampling import bins_up_to, spread_frames

_CENTROIDS = 3


@dataclass(frozen=True, kw_only=True)
class AlignByDirection(Stage):
    """Permutation alignment across bins, by direction of arrival, allowing for spatial aliasing.

    It gives each source's `delay` and `direction_deg`, and `azimuth_deg` if the array spans x and y.

    microphones: x, y and z of each, in metres.
    refine: then correct the bins whose activity disagrees, as echoes bend the phases of many.
    frames: at most this many, spread over the recording, are used for that.
    """

    name: str = "align"
    microphones: v.Positions | None = None
    refine: bool = True
    frames: Annotated[int, Between(16)] = 2048

    footprint = 8.0

    @property
    def requires(self) -> tuple[Variable, ...]:
        return v.classes(False, v.COVARIANCE, *[v.POSTERIOR] * self.refine)

    @property
    def provides(self) -> tuple[Variable, ...]:
        return (v.PERMUTATION, v.CONFIDENCE, v.DELAY, v.DIRECTION, *[v.AZIMUTH] * self._sees_azimuth())

    def check(self, outline: xr.Dataset) -> None:
        check_microphones(self.microphones, outline, self.name)
        if "frequency" not in outline.coords or not (outline["frequency"] > 0).any():
            raise InputError(f"Stage {self.name} needs the frequency coordinate, with bins above 0 Hz.")

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"source": outline.sizes["component"]}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"time": spread_frames(outline.sizes["time"], self.frames)} if self.refine else {}

    def scratch(self, outline: xr.Dataset) -> int:
        return 2**20 * (4 * outline.sizes["channel"] + 2 * outline.sizes["component"])  # The search grid.

    def compute(self, data: xr.Dataset) -> Outputs:
        frequency, places = data["frequency"].values, np.array(self.microphones) / v.SPEED_OF_SOUND
        vectors = principal_vectors(v.COVARIANCE.unaligned.array(data))
        paths = find_paths(vectors, frequency, places)
        order, fit = paths.match(vectors, frequency)
        if self.refine:
            order, confidence = _refined(
                order, fit, v.POSTERIOR.unaligned.array(data), bins_up_to(data, HIGHEST)
            )
        else:
            own = np.take_along_axis(fit, order[..., None], axis=2)[..., 0]
            confidence = np.mean(own - (fit.sum(axis=2) - own) / max(order.shape[1] - 1, 1), axis=1)
        toward, axis = arrival_vectors(paths, places), places[1] - places[0]
        direction = np.degrees(np.arccos(np.clip(toward @ axis / np.linalg.norm(axis), -1, 1)))
        azimuth = np.degrees(np.arctan2(toward[:, 1], toward[:, 0])) % 360
        delay = paths.lead[:, 1] - paths.lead[:, 0]
        return self.label(order, confidence, delay, direction, *[azimuth] * self._sees_azimuth())

    def _sees_azimuth(self) -> bool:
        """Whether the array spans both x and y."""
        if not self.microphones:
            return False
        return bool(np.sum(spanned_axes(np.array(self.microphones))[:, :2] ** 2) > 1.99)


def _refined(order: Array, fit: Array, posterior: Array, known: int) -> tuple[Array, Array]:
    """The order that activity leads to from `order`, and its confidence. The first `known` bins lead."""
    sequences = standardise(posterior)
    align_to_centroids(sequences[:known], order[:known], _CENTROIDS)
    if known < len(order):
        extend_alignment(sequences, order, known)
    align_to_neighbours(sequences, order)
    # Two sources may have changed places in most bins, and must keep their own directions.
    places = identity_orders(1, order.shape[1])
    assign_all(np.take_along_axis(fit, order[:, None, :], axis=2)[:known].sum(axis=0)[None], places)
    order = np.ascontiguousarray(order[:, places[0]])
    return order, alignment_confidence(sequences, order)
