"""What the microphones' positions add to any method that gives turns."""

import numpy as np

from unbraid.pipeline import Stage
from unbraid.stages import LocateTurns, MaskedFromImages
from unbraid.stages.localisation import has_azimuth
from unbraid.stages.variables import AZIMUTH_TRACK, MASKED, Positions
from unbraid.workflows.methods import preparing
from unbraid.workflows.methods.found import Found
from unbraid.workflows.methods.kinds import provides


def with_directions(chain: list[Stage], positions: Positions | None, found: Found) -> list[Stage]:
    """`chain`, and the stages that find each talker's azimuth, if the kept channels at `positions` can tell.

    Devices that were synchronised cannot: they were aligned by the very delays that would tell it.
    """
    is_synchronised = any(isinstance(stage, preparing.SYNCHRONISING) for stage in found.preparing or ())
    if (
        not positions
        or is_synchronised
        or provides(chain, AZIMUTH_TRACK)
        or not has_azimuth(np.array(positions))
    ):
        return chain
    added = [*[MaskedFromImages()] * (not provides(chain, MASKED)), LocateTurns(microphones=positions)]
    return chain + preparing.clear_of(added, {stage.name.lower() for stage in chain})
