"""Time differences of arrival, and the geometry of the array."""

from unbraid.stages.localisation.geometry import MissingGeometryError
from unbraid.stages.localisation.kernels.steered_power import (
    WIDEST,
    has_azimuth,
    mirror_axis,
    prevailing_azimuth,
)
from unbraid.stages.localisation.line_array import Line

__all__ = ["WIDEST", "Line", "MissingGeometryError", "has_azimuth", "mirror_axis", "prevailing_azimuth"]
