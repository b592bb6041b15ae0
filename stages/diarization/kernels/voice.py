"""What tells one voice from another: the pitch, by autocorrelation, and the mel spectrum.

pitch = 1 / argmax_d sum_f sqrt(P_f) cos(2 pi f d), over the lowest harmonics
"""

import numpy as np

from unbraid.stages.numerics.jit import Array

BANDS = 24
_PITCHES = np.geomspace(65, 400, 160)
_HARMONICS = (60, 1300)
"""Hz."""
_LEAST_PERIODICITY = 0.3


def pitch_of(power: Array, hertz: Array) -> Array:
    """Hz (time,), or 0 where a frame of `power` (frequency, time) has none. hertz: (frequency,)."""
    low = (hertz > _HARMONICS[0]) & (hertz < _HARMONICS[1])
    magnitude = np.sqrt(power[low])
    # Half the pitch fits the harmonics as well, but for the width of their peaks and this slight tilt.
    combs = np.cos(2 * np.pi * hertz[low] / _PITCHES[:, None]) * (_PITCHES[:, None] / 200) ** 0.05
    fit = combs.astype(np.float32) @ magnitude / (magnitude.sum(axis=0) + np.float32(1e-30))
    return np.where(fit.max(axis=0) > _LEAST_PERIODICITY, _PITCHES[fit.argmax(axis=0)], 0).astype(np.float32)


def mel_levels(power: Array, hertz: Array) -> Array:
    """dB (BANDS, time), in triangular mel bands from 100 Hz to the last of `hertz`."""
    mel = np.log1p(hertz / 700)
    centres, step = np.linspace(np.log1p(100 / 700), mel[-1], BANDS + 2, retstep=True)
    triangles = np.maximum(1 - np.abs(mel - centres[1:-1, None]) / step, 0).astype(np.float32)
    return np.asarray(10 * np.log10(triangles @ power + np.float32(1e-30)))
