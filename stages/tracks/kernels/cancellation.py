"""Crosstalk cancellation: each talker's close microphone predicts their bleed into the others.

In each bin, a channel is its wearer's voice e_c plus the other voices r_k through filters of a few frames:

    x_c(t) = e_c(t) + sum over k and l of h_ckl r_k(t - l)

The filters minimise  sum_t |e_c|^2 / v_c(t) + sum_l |h_ckl|^2 / (b_ck a_l).  That is iteratively reweighted
least squares: v_c is the power that the last round left, so the filters learn from the wearer's pauses. The
second term is a prior, with the measured coupling b, so where there is no bleed nothing is subtracted.
The reference r_k is e_k, masked where it is no more than bleed itself.
"""

import numpy as np

from unbraid.stages.numerics.jit import Array, inner, kernel
from unbraid.stages.numerics.probabilities import sum_nearby
from unbraid.stages.tracks.kernels.bands import TINY, Bands
from unbraid.stages.transform.kernels.fourier import Framing, istft, stft

TAPS = 4
TAP_SHARES = np.array([8, 4, 2, 1], np.float32) / 15
"""a_l of the equations."""
_ROUNDS = 3
_LEFT_BY_A_ROUND = 0.15
_HIGHEST = 10_000
"""Hz. Above this, the least movement of a head changes the filters."""
_SLAB = 128
"""Bins that are worked on together, so that they stay in the cache."""


def long_framing(sample_rate: float) -> Framing:
    """With `TAPS` such frames, a filter spans most of a room's response."""
    return Framing.nearest(0.256, 0.75, sample_rate)


def cancel_bleed(audio: Array, sample_rate: float, coupling: Array, floor: Array) -> Array:
    """`audio` (channel, sample) less the bleed that fixed filters predict. See `Calibration` for the rest."""
    bands = Bands(framing := long_framing(sample_rate), sample_rate)
    spectrum = stft(audio, 0, framing, slice(0, framing.frames(audio.shape[1])))
    coupling, noise = bands.interpolated(coupling), bands.interpolated(floor)[..., None] + TINY
    for first in range(0, int(np.searchsorted(bands.hertz, _HIGHEST)) - 1, _SLAB):
        slab = slice(first, first + _SLAB)
        heard = spectrum[slab] / np.sqrt(bands.window_energy)
        spectrum[slab] = _cancel(heard, coupling[slab], noise[slab]) * np.sqrt(bands.window_energy)
    return istft(spectrum, 0, framing, slice(0, audio.shape[1]))


def _cancel(heard: Array, coupling: Array, noise: Array) -> Array:
    """e (frequency, channel, time) of the equations."""
    own, filters = heard.copy(), np.zeros((*coupling.shape, TAPS), np.complex64)
    is_open = heard != 0  # A gate, or the end of a file, says nothing about the filters.
    for number in range(_ROUNDS):
        power = sum_nearby(np.abs(own) ** 2, 2, 0) / np.float32(5)
        lasting = power.copy()
        np.maximum(power[..., 1:], np.float32(0.3) * power[..., :-1], out=lasting[..., 1:])
        ratio = (np.float32(2 * _LEFT_BY_A_ROUND**number) * coupling @ lasting + noise) / (power + TINY)
        references = own * (1 / (1 + np.minimum(ratio, 1e6) ** 2))
        refit(heard, references, is_open / (power + noise), coupling, filters, own)
        own *= is_open
    return own


@kernel
def refit(
    heard: Array, references: Array, weights: Array, coupling: Array, filters: Array, own: Array
) -> None:
    """Solve for each talker's `filters` (frequency, channel, talker, tap) in turn, with the others held.

    heard, references, weights: x, r and 1 / v (frequency, channel, time). `own` is set to the new e.
    """
    bins, channels, frames = heard.shape
    # Real and imaginary parts lie in rows of their own, which vectorises. A reference starts with zeros.
    past, error = np.zeros((channels, 2, TAPS - 1 + frames), np.float32), np.empty((2, frames), np.float32)
    system = np.empty((TAPS, TAPS + 1), np.complex128)
    for f in range(bins):
        for k in range(channels):
            for t in range(frames):
                past[k, 0, TAPS - 1 + t] = references[f, k, t].real
                past[k, 1, TAPS - 1 + t] = references[f, k, t].imag
        for c in range(channels):
            for t in range(frames):
                error[0, t], error[1, t] = heard[f, c, t].real, heard[f, c, t].imag
            for k in range(channels):
                for tap in range(TAPS):
                    if filters[f, c, k, tap] != 0:
                        _subtract(error, past[k], TAPS - 1 - tap, filters[f, c, k, tap])
            for k in range(channels):
                if coupling[f, c, k] <= 0:
                    continue
                # The unknown is the change of the filter.
                for i in range(TAPS):
                    for j in range(i + 1):
                        system[i, j] = _correlate(weights[f, c], past[k], TAPS - 1 - i, past[k], TAPS - 1 - j)
                        system[j, i] = np.conj(system[i, j])
                    prior = 1 / (coupling[f, c, k] * TAP_SHARES[i] + 1e-30)
                    system[i, i] = system[i, i].real * 1.00001 + prior
                    system[i, TAPS] = _correlate(weights[f, c], past[k], TAPS - 1 - i, error, 0)
                    system[i, TAPS] -= prior * filters[f, c, k, i]
                _eliminate(system)
                for tap in range(TAPS):
                    filters[f, c, k, tap] += system[tap, TAPS]
                    _subtract(error, past[k], TAPS - 1 - tap, np.complex64(system[tap, TAPS]))
            for t in range(frames):
                own[f, c, t] = complex(error[0, t], error[1, t])


@inner
def _correlate(weights: Array, first: Array, first_start: int, second: Array, second_start: int) -> complex:
    """The weighted sum of conj(first) times second."""
    a, b, c, d = (
        first[0, first_start:],
        first[1, first_start:],
        second[0, second_start:],
        second[1, second_start:],
    )
    real = imag = np.float32(0)
    for t in range(len(weights)):
        real += weights[t] * (a[t] * c[t] + b[t] * d[t])
        imag += weights[t] * (a[t] * d[t] - b[t] * c[t])
    return complex(real, imag)


@inner
def _subtract(error: Array, reference: Array, start: int, factor: np.complex64) -> None:
    real, imag, a, b = error[0], error[1], reference[0, start:], reference[1, start:]
    for t in range(len(real)):
        real[t] -= factor.real * a[t] - factor.imag * b[t]
        imag[t] -= factor.real * b[t] + factor.imag * a[t]


@inner
def _eliminate(system: Array) -> None:
    """Gauss-Jordan elimination, which leaves the solution in the last column. The matrix is positive."""
    for i in range(TAPS):
        scale = 1 / system[i, i].real
        for j in range(i, TAPS + 1):
            system[i, j] *= scale
        for row in range(TAPS):
            factor = system[row, i]
            if row != i:
                for j in range(i, TAPS + 1):
                    system[row, j] -= factor * system[i, j]
