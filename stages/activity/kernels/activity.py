"""Voice activity detection (VAD) by energy, on separated signals. Over all sources, it is a diarization.

With E_kt the energy of source k in cell t, S its mean over five cells, and depth and leakage as ratios:

    active_kt = E_kt > (sum_t E_kt^2 / sum_t E_kt) / depth  and  S_kt > max_j S_jt / leakage

wherever the sources together stand above the background. Short gaps are then bridged, and short runs dropped.
"""

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.runs import runs_of

_BAND = (100, 4000)
_REACH = 2  # Cells to each side over which sources are compared.
_BANGS = 0.999  # Above this quantile of a source's cells, a slammed door would set its level.
_BACKGROUND = 0.02  # This quantile of the cells' energy is taken as the background level.
_ABOVE_BACKGROUND = 2.0
_NEVER_BACKGROUND = 0.1  # Of the loudest source. Where nobody pauses, the quietest cells are speech too.


def cell_energies(images: Array, cell: int, sample_rate: float) -> Array:
    """(source, time): the mean power within the speech band of each `cell` samples."""
    from scipy.fft import rfft

    sources, channels, samples = images.shape
    low, high = (round(edge * cell / sample_rate) for edge in _BAND)
    taper = np.sin(np.pi * (np.arange(cell) + 0.5) / cell) ** 2 / cell  # Keeps offsets and rumble out.
    energy = np.zeros((sources, -(-samples // cell)))
    for k, m in np.ndindex(sources, channels):
        cells = np.pad(images[k, m], (0, -samples % cell)).reshape(-1, cell)
        energy[k] += (np.abs(rfft(cells * taper)[:, low:high]) ** 2).sum(axis=1)
    return np.asarray(energy * 16 / 3 / channels, np.float32)


def find_speech(energy: Array, depth: float, leakage: float, pause: int, shortest: int) -> Array:
    """(source, time) bool. `depth` and `leakage` are in dB, `pause` and `shortest` in cells."""
    energy = energy.astype(np.float64)
    smooth = _mean_nearby(energy, _REACH)
    # A mean weighted by energy does not depend on how much of the time a source is silent.
    usual = np.minimum(energy, np.quantile(energy, _BANGS, axis=1, keepdims=True))
    loud = (usual**2).sum(axis=1, keepdims=True) / np.maximum(usual.sum(axis=1, keepdims=True), 1e-300)
    total = smooth.sum(axis=0)
    background = np.quantile(total[total > 0], _BACKGROUND) if total.any() else 0.0
    active = (
        (energy > loud * 10 ** (-depth / 10))
        & (smooth > smooth.max(axis=0) * 10 ** (-leakage / 10))
        & (total > min(_ABOVE_BACKGROUND * background, _NEVER_BACKGROUND * loud.max()))
    )
    for row in active:
        tidy(row, pause, shortest)
    return np.asarray(active)


def tidy(active: Array, pause: int, shortest: int) -> None:
    """In `active` (time,), bridge gaps shorter than `pause`, then drop runs shorter than `shortest`."""
    for start, stop in runs_of(active).ravel()[1:-1].reshape(-1, 2):
        active[start:stop] = stop - start < pause
    for start, stop in runs_of(active):
        active[start:stop] = stop - start >= shortest


def _mean_nearby(energy: Array, reach: int) -> Array:
    padded = np.pad(energy, [(0, 0), (reach, reach)], mode="edge")
    return np.asarray(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=1).mean(axis=2))
