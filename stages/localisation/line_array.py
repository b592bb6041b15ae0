"""The geometry of microphones in a line, for the stages that model a source by one delay."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import InputError
from unbraid.pipeline.variable import Array
from unbraid.stages.localisation.geometry import distinct_positions
from unbraid.stages.variables import SPEED_OF_SOUND, Positions


@dataclass(frozen=True)
class Line:
    """A delay is the arrival at the first microphone less the arrival at the second."""

    travel: float
    """Seconds that sound takes from the first microphone to the second."""
    offsets: Array
    """Each microphone's place along the line: the first is at 0 and the second at 1."""

    @classmethod
    def of(cls, microphones: Positions | None, stage: str) -> "Line":
        """The line through `microphones`, or an error that says what the stage of that name lacks."""
        places = np.array(distinct_positions(microphones, stage))
        places -= places[0]
        distances = np.linalg.norm(places[:, None] - places, axis=-1)
        closest = distances[np.triu_indices(len(places), 1)].min()
        axis = places[distances[0].argmax()] / distances[0].max()
        along = places @ axis
        astray = np.linalg.norm(places - np.outer(along, axis), axis=1)
        if astray.max() > closest / 10:
            raise InputError(
                f"Stage {stage} needs microphones in a straight line, and number {astray.argmax()}, from 0, "
                f"is {astray.max():.3f} m off it. Give only the channels in line, or use another method."
            )
        return cls(float(abs(along[1]) / SPEED_OF_SOUND), along / along[1])

    def degrees(self, delay: Array) -> Array:
        """Directions, 0 to 180, from the axis that points from the first microphone to the second."""
        return np.asarray(np.degrees(np.arccos(np.clip(delay / self.travel, -1, 1))))


def bin_width(data: xr.Dataset) -> float:
    """Hz between bins. Stages that count bins from 0 Hz need the whole spectrum."""
    frequency = data["frequency"].values
    if len(frequency) < 2 or frequency[0] != 0:
        raise InputError("The spectrum must hold every bin from 0 Hz up.")
    return float(frequency[1])
