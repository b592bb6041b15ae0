"""Two steps that are wanted alone, on bare arrays: dereverberation, and beams from masks."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from unbraid import stages
from unbraid.pipeline import InputError, Pipeline, Variable
from unbraid.pipeline.variable import Array
from unbraid.stages.variables import AUDIO, POSTERIOR, SEPARATED, SPECTRUM
from unbraid.workflows.io.audio.recording import CHANNELS, SAMPLE_RATES


def dereverberate(audio: ArrayLike, sample_rate: float, **parameters: Any) -> Array:
    """Remove late reverberation by weighted prediction error (WPE).

    audio: (channel, sample), or (sample,) for one channel.
    sample_rate: Hz.
    parameters: those of `stages.Dereverberate`, such as `taps` and `delay`.

    Returns float32 samples of the same shape and level. Unlike `separate`, it does not screen the channels.
    """
    if not (
        isinstance(sample_rate, int | float | np.number) and SAMPLE_RATES[0] <= sample_rate <= SAMPLE_RATES[1]
    ):
        low, high = SAMPLE_RATES
        raise InputError(f"The sample rate must be from {low} to {high} Hz, not {sample_rate!r}.")
    samples = _checked("audio", audio, AUDIO, "iuf", may_lack_first=True)
    scaled, scale = _at_full_scale(np.atleast_2d(samples), AUDIO)
    data = xr.Dataset({AUDIO.name: (AUDIO.dims, scaled)}, attrs={"sample_rate": float(sample_rate)})
    dry = stages.Dereverberate().replace(**parameters)(data)[AUDIO.name].values
    return np.asarray(dry * scale, np.float32).reshape(samples.shape)


def beamform(
    spectrum: ArrayLike, masks: ArrayLike, *, reference_channel: int | None = 0, floor: float = 1.0
) -> Array:
    """Steer a minimum-variance distortionless (MVDR) beam at each source, from its time-frequency mask.

    spectrum: complex (channel, time, frequency), of any STFT. librosa and torch put frequency before time:
        give their arrays as `x.swapaxes(-1, -2)`. A DataArray with these dimensions may have any order.
    masks: (source, time, frequency), or (time, frequency) for one source; from 0 to 1.
    reference_channel: the microphone at which the sources are heard. None takes the cleanest.
    floor: each beam is multiplied by its mask, but by no less than this. 1 keeps the filter linear.

    Returns the complex64 spectrum of each beam, in the shape of `masks`.
    """
    values = _checked("spectrum", spectrum, SPECTRUM, "c")
    shares = _checked("masks", masks, POSTERIOR, "biuf", may_lack_first=True)
    if shares.shape[-2:] != values.shape[1:]:
        raise InputError(
            f"The spectrum has {values.shape[1:]} along (time, frequency), and the masks "
            f"{shares.shape[-2:]}. They must be the same."
        )
    if not -1e-3 <= shares.min() <= shares.max() <= 1 + 1e-3:
        raise InputError(
            f"The masks must lie from 0 to 1, and lie from {shares.min():.3g} to {shares.max():.3g}. "
            "Clip them, or put logits through a sigmoid."
        )
    scaled, scale = _at_full_scale(values, SPECTRUM)
    posterior = shares.reshape(-1, *values.shape[1:]).astype(POSTERIOR.dtype)
    data = xr.Dataset({SPECTRUM.name: (SPECTRUM.dims, scaled), POSTERIOR.name: (POSTERIOR.dims, posterior)})
    steps = (
        stages.MaskCovariances(),
        stages.DesignMVDR(reference=reference_channel),
        stages.Beamform(floor=floor),
    )
    beams = Pipeline(steps)(data)[SEPARATED.name].values[:, 0]
    return np.asarray(beams * scale, np.complex64).reshape(shares.shape)


def _checked(name: str, given: Any, variable: Variable, kinds: str, *, may_lack_first: bool = False) -> Array:
    """`given` as an array along the dimensions of `variable`, whose dtype is of one of NumPy's `kinds`."""
    if isinstance(given, xr.DataArray) and set(given.dims) <= set(variable.dims):
        given = given.transpose(*variable.dims, missing_dims="ignore")
    values, rank = np.asarray(given), len(variable.dims)
    wanted = f"The {name} must be an array ({', '.join(variable.dims)})"
    if values.dtype.kind not in kinds:
        raise InputError(
            f"{wanted} of {'complex' if kinds == 'c' else 'real'} numbers, not of {values.dtype}."
        )
    if values.ndim not in (rank, rank - may_lack_first) or not values.size:
        raise InputError(f"{wanted}, not one of the shape {values.shape}.")
    if values.ndim == rank and variable.dims[0] == "channel" and len(values) > CHANNELS[1]:
        raise InputError(
            f"{wanted} of up to {CHANNELS[1]} channels, and has the shape {values.shape}. Transpose it."
        )
    if not np.isfinite(values).all():
        raise InputError(f"The {name} must hold finite numbers only, with no NaN.")
    return values


def _at_full_scale(values: Array, variable: Variable) -> tuple[Array, np.float64]:
    """The stages work in single precision, so the level is taken out, exactly. Returns it too."""
    peak = np.abs(values, dtype=np.float64 if values.dtype.kind in "iu" else None).max()
    scale = np.ldexp(1.0, np.frexp(float(peak))[1])
    return (values / scale).astype(variable.dtype), scale
