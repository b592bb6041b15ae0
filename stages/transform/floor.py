"""The steady noise under a recording, as stages with any framing see it."""

import numpy as np
import xarray as xr

from unbraid.pipeline.variable import Array
from unbraid.stages.transform.kernels.fourier import Framing
from unbraid.stages.transform.kernels.over_floor import Floor, noise_whitening, speech_presence
from unbraid.stages.transform.stft import framing_of
from unbraid.stages.variables import FLOOR, SPECTRUM

# The SNR, as a power ratio, at which a point shows its direction. It is high because on a small array talkers
# differ only in the weak principal components.
_CLEAR = 10.0


def is_noisy(data: xr.Dataset) -> bool:
    """Whether `data` holds a floor, and it is one that needs modelling."""
    return FLOOR.name in data.variables and bool(data.variables[FLOOR.name].values.any())


def floor_at(data: xr.Dataset, framing: Framing, hertz: Array) -> Floor:
    """The noise in the bins at `hertz` of frames cut by `framing`."""
    known = data.variables["floor_frequency"].values
    nearest = np.rint(np.interp(hertz, known, np.arange(len(known)))).astype(np.int64)
    needed, places = np.unique(nearest, return_inverse=True)
    covariance = FLOOR.array(data)[needed] * np.float32(window_energy(framing))
    return Floor(covariance[places], noise_whitening(covariance)[places])


def window_energy(framing: Framing) -> float:
    """The power that white noise of unit variance has at a point."""
    return float(np.sum(framing.analysis_window().astype(np.float64) ** 2))


def clarity(data: xr.Dataset) -> Array:
    """(frequency, time) in (0, 1): whether a point stands far enough above the noise to show its direction.

    It needs one bin and one frame to each side.
    """
    floor = floor_at(data, framing_of(data), data.variables["frequency"].values)
    return speech_presence(SPECTRUM.array(data), floor.whitening, _CLEAR, 1, 1)
