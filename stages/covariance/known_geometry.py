"""The spatial model of sources whose positions are known."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.stages.covariance.kernels.room_models import (
    diffuse_field,
    direct_paths,
    outer_products,
    reverberant_power,
)
from unbraid.stages.localisation.geometry import check_microphones
from unbraid.stages.variables import COVARIANCE, MIXING, SPECTRUM, SPEED_OF_SOUND, Positions, SourceCount

RoomLength = Annotated[float, Between(0.1, 500)]


@dataclass(frozen=True, kw_only=True)
class CovarianceFromGeometry(Stage):
    """Spatial covariances and mixing vectors from known positions: the direct+diffuse model.

    sources: how many there are.
    microphones: x, y and z of each, in metres.
    positions: x, y and z of each source, from the same origin.
    t60: the reverberation time in seconds. 0 gives the anechoic model, and more the direct+diffuse one.
    room: its three lengths in metres; needed with a `t60`.
    """

    name: str = "known"
    sources: SourceCount
    microphones: Positions | None = None
    positions: Positions = ()
    t60: Annotated[float, Between(0, 30)] = 0.0
    room: tuple[RoomLength, RoomLength, RoomLength] | None = None

    requires = (SPECTRUM,)
    provides = (MIXING, COVARIANCE)
    footprint = 10.0

    def check(self, outline: xr.Dataset) -> None:
        microphones = np.array(check_microphones(self.microphones, outline, self.name))
        if len(self.positions) != self.sources:
            raise InputError(
                f"{self.name}.positions must hold [x, y, z] for each of the {self.sources} sources, "
                f"and holds {len(self.positions)}."
            )
        if self.t60 and self.room is None:
            raise InputError(f"With a t60, {self.name}.room must give the room's three lengths in metres.")
        distance = np.linalg.norm(np.array(self.positions)[:, None] - microphones, axis=-1)
        if distance.min() < 1e-3:
            raise InputError(f"{self.name}.positions puts a source on a microphone.")
        if distance.max() > (np.linalg.norm(self.room) if self.room else 1e4):
            raise InputError(
                f"{self.name}.positions puts a source {distance.max():g} m from a microphone: too far"
                f"{' for the room' if self.room else ''}. Give metres, from the microphones' origin."
            )

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"source": self.sources, "other_channel": outline.sizes["channel"]}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"time": slice(0, 1)}  # Only the coordinates are used.

    def compute(self, data: xr.Dataset) -> Outputs:
        frequency, microphones = data["frequency"].values, np.array(self.microphones)
        mixing = direct_paths(frequency, microphones, np.array(self.positions), SPEED_OF_SOUND)
        covariance = outer_products(mixing)
        if self.t60:
            echoes = reverberant_power(np.array(self.room), self.t60, SPEED_OF_SOUND)
            covariance += echoes * diffuse_field(frequency, microphones, SPEED_OF_SOUND)[:, None]
        # A source's distance says nothing of how loud it is, so all get the same scale.
        gain = np.einsum("fkmm->fk", covariance).real[..., None] / len(microphones)
        return self.label(mixing / np.sqrt(gain), covariance / gain[..., None])
