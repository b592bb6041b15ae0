"""Permutation alignment by following each transfer function across frequency."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.pipeline.variable import Array
from unbraid.stages.alignment.kernels.kalman import drift_by_bin, relative_error, track
from unbraid.stages.numerics.assignment import assign_all, identity_orders
from unbraid.stages.variables import CELL_COUNT, MIXING, MIXING_ERROR, PERMUTATION, SPREAD, TRACKED


@dataclass(frozen=True, kw_only=True)
class AlignByTracking(Stage):
    """Permutation alignment by tracking transfer functions across bins with extended Kalman filters.

    The smoothed tracks become the `mixing`, relative to the first microphone.

    magnitude_drift: how much a magnitude is expected to change over 100 Hz. Echoes call for more.
    phase_drift: the same for a phase, in radians, beyond its steady slope.
    starts: tracking is tried from the best separated bin of this many bands, and the likeliest run is kept.
    width: the standard deviation of every class's transfer function, for classes that come without one:
        those of any stage but ClusterCells.
    """

    name: str = "align"
    magnitude_drift: Annotated[float, Between(1e-4, 10)] = 0.05
    phase_drift: Annotated[float, Between(1e-4, 10)] = 0.05
    starts: Annotated[int, Between(1, 64)] = 6
    width: Annotated[float | None, Between(0, 10)] = None

    provides = (MIXING, MIXING_ERROR, TRACKED, PERMUTATION)
    footprint = 30.0

    @property
    def requires(self) -> tuple[Variable, ...]:
        needed = (MIXING, SPREAD, CELL_COUNT) if self.width is None else (MIXING,)
        return tuple(variable.unaligned for variable in needed)

    def check(self, outline: xr.Dataset) -> None:
        if outline.sizes["frequency"] < 3 or outline.sizes["channel"] < 2:
            raise InputError(f"Stage {self.name} needs at least three bins and two channels.")

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"source": outline.sizes["component"]}

    def compute(self, data: xr.Dataset) -> Outputs:
        ratios, spread, cells = self._clusters(data)
        drift = drift_by_bin(data["frequency"].values, self.magnitude_drift, self.phase_drift)
        tracks = track(ratios, spread, cells, drift=drift, starts=self.starts)
        order = identity_orders(*cells.shape)
        assign_all(-np.sum(np.abs(tracks.transfer[:, :, None] - ratios[:, None]) ** 2, axis=-1), order)
        mixing = np.insert(tracks.transfer, 0, 1, axis=-1)
        return self.label(mixing, relative_error(ratios, spread, cells), tracks.cluster >= 0, order)

    def _clusters(self, data: xr.Dataset) -> tuple[Array, Array, Array]:
        mixing = MIXING.unaligned.array(data).astype(np.complex128)
        heard = np.abs(mixing[..., :1]) > 1e-4 * np.abs(mixing).max(axis=-1, keepdims=True)
        ratios = np.where(heard, mixing[..., 1:], 1) / np.where(heard, mixing[..., :1], 1)
        if self.width is None:
            return ratios, SPREAD.unaligned.array(data)[:, :, 1:], CELL_COUNT.unaligned.array(data)
        spread = np.broadcast_to(self.width**2 * np.eye(2), (*ratios.shape, 2, 2))
        return ratios, spread, np.where(heard[..., 0], np.inf, 0)
