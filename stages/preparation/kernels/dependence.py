"""Channels that are made from other channels: copies, mixes, and a device's processed output.

Lags are peaks of the phase-transform cross-correlation (GCC-PHAT). With those removed, each bin of a channel
is predicted from the other channels by least squares. For Q, the inverse of the channels' covariance,

    the error is (Q x)_c / Q_cc,    and its power is 1 / Q_cc.

A copy or a plain mix leaves no error, with weights of one size at all frequencies. A microphone's errors are
alike in log magnitude and in phase. Gain control and noise suppression change the magnitude alone.
"""

import numpy as np

from unbraid.stages.numerics.gcc_phat import correlate, phase_transform
from unbraid.stages.numerics.jit import Array

_BAND = (200, 3800)
_LONGEST_LAG = 0.3
_MOST_BINS = 64
_RIDING = 1.55


def lags(runs: Array, reference: int, sample_rate: float) -> Array:
    """Samples by which each channel of `runs` (channel, run, sample) is later; 0 where small or unclear."""
    length = runs.shape[-1]
    hertz = np.fft.rfftfreq(length, 1 / sample_rate)
    spectra = np.fft.rfft(runs, norm="forward")[..., hertz < _BAND[1]]
    spectra = phase_transform(spectra)
    spectra[..., : np.searchsorted(hertz, _BAND[0])] = 0
    most = min(round(_LONGEST_LAG * sample_rate), length // 3)
    shifts = np.arange(-most, most + 1)
    correlation = np.abs(correlate((spectra * spectra[reference].conj()).sum(axis=1), length)[:, shifts])
    peak = correlation.max(axis=1)
    near = correlation[:, np.abs(shifts) < 0.001 * sample_rate].max(axis=1)
    is_clear = (peak > 12 * np.median(correlation, axis=1)) & (peak > 2 * near)
    return np.where(is_clear, shifts[correlation.argmax(axis=1)], 0)


def aligned_spectra(runs: Array, late: Array, length: int, sample_rate: float) -> tuple[Array, Array]:
    """Some bins (frequency, channel, frame) of `runs` with the lags `late` removed.

    Also returns where each frame starts, in the runs laid end to end.
    """
    starts = np.arange(-min(late.min(), 0), runs.shape[-1] - length - max(late.max(), 0) + 1, length // 2)
    window = np.asarray(np.sin(np.pi * np.arange(length) / length) ** 2, np.float32)
    low, high = (round(hertz * length / sample_rate) for hertz in _BAND)
    bins = slice(low, high, -((low - high) // _MOST_BINS))
    views = np.lib.stride_tricks.sliding_window_view(runs, length, axis=-1)
    spectra = [
        np.fft.rfft(view[:, starts + lag] * window, norm="forward")[..., bins].reshape(
            -1, len(range(high)[bins])
        )
        for view, lag in zip(views, late, strict=True)
    ]
    places = np.arange(runs.shape[1])[:, None] * runs.shape[-1] + starts
    return np.ascontiguousarray(np.transpose(spectra, (2, 0, 1)), np.complex128), places.ravel()


def derived_channels(x: Array, is_close: bool = False) -> dict[int, int]:
    """The channels of `x` (frequency, channel, frame) that are made from others.

    Each has the channel that it copies, or -1 for a mix. Among close microphones only a plain mix is looked
    for: one voice at several of them looks like a copy, and several voices look like gain control.
    """
    kept, derived = list(range(x.shape[1])), {}
    processed = []
    while len(kept) > 2:
        prediction = Prediction(x[:, kept])
        incoherence = prediction.incoherence()
        pairs = np.triu_indices(len(kept), 1)
        if incoherence.max() < 0.05:  # One source and no room: every channel is a copy of every other.
            break
        closest, unexplained = incoherence[pairs].argmin(), prediction.unexplained()
        first, second, best = pairs[0][closest], pairs[1][closest], int(unexplained.argmin())
        if not is_close and incoherence[first, second] < min(
            0.01, 0.02 * np.median(incoherence[pairs]) + 1e-3
        ):
            derived[kept[second]] = kept[first]
            del kept[second]
        elif unexplained[best] < 0.02 and prediction.unevenness(best) < 0.03:
            derived[kept.pop(best)] = -1
        elif not is_close and (riding := prediction.gain_riding()).max() > _RIDING:
            processed.append(kept.pop(int(riding.argmax())))
        else:
            break
    # Sources that were panned by level alone look like gain control in every pair of channels.
    if processed and Prediction(x[:, kept]).gain_riding().max() <= _RIDING:
        derived |= dict.fromkeys(processed, -1)
    return derived


def own_power(x: Array) -> tuple[Array, Array]:
    """Each channel's power in `x` (frequency, channel, frame), and the share that no other predicts."""
    covariance = x @ x.conj().mT
    power = np.diagonal(covariance, axis1=1, axis2=2).real + 1e-60
    inverse = np.linalg.inv(covariance + 1e-7 * power[:, None] * np.eye(x.shape[1]))
    errors = 1 / np.diagonal(inverse, axis1=1, axis2=2).real
    return power.sum(axis=0), errors.sum(axis=0) / power.sum(axis=0)


def misfit(x: Array, channel: int, others: list[int], usual: Array, during: Array) -> float:
    """How badly `others` predict a channel of `x` `during` some frames, with the weights of the `usual` ones.

    From 0 to 1, whatever the channel's gain.
    """
    x = x / (np.linalg.norm(x[:, others], axis=1, keepdims=True) + 1e-30)
    known, target = x[:, others], np.exp(1j * np.angle(x[:, [channel]]))
    covariance = known[..., usual] @ known[..., usual].conj().mT + 1e-3 * usual.sum() * np.eye(len(others))
    weights = np.linalg.solve(covariance, known[..., usual] @ target[..., usual].conj().mT)
    predicted = weights.conj().mT @ known[..., during]
    return float(1 - abs(np.vdot(predicted, target[..., during])) / (np.abs(predicted).sum() + 1e-30))


class Prediction:
    """Each channel of `x` (frequency, channel, frame) as the others predict it."""

    def __init__(self, x: Array) -> None:
        x = x / np.sqrt(np.mean(np.abs(x) ** 2, axis=(0, 2), keepdims=True) + 1e-300)
        # Quiet points count nearly as much as loud ones.
        power = np.mean(np.abs(x) ** 2, axis=1, keepdims=True)
        self.x = x / np.sqrt(power + np.median(power, axis=2, keepdims=True) + 1e-300)
        self.covariance = self.x @ self.x.conj().mT / x.shape[2]
        self.power = np.diagonal(self.covariance, axis1=1, axis2=2).real + 1e-30
        self.inverse = np.linalg.inv(self.covariance + 1e-7 * self.power[:, None] * np.eye(x.shape[1]))
        self.diagonal = np.diagonal(self.inverse, axis1=1, axis2=2).real

    def incoherence(self) -> Array:
        """(channel, channel): the share of power that one other channel leaves unexplained, in most bins."""
        coherence = np.abs(self.covariance) ** 2 / (self.power[:, None] * self.power[..., None])
        return np.asarray(np.quantile(1 - coherence, 0.75, axis=0))

    def unexplained(self) -> Array:
        """(channel,): the share of power that all others leave unexplained."""
        return np.asarray(np.median(1 / (self.diagonal * self.power), axis=0))

    def unevenness(self, channel: int) -> float:
        """How much the sizes of a channel's weights vary with frequency, relative to their length."""
        sizes = np.delete(np.abs(self.inverse[:, channel]) / self.diagonal[:, channel, None], channel, axis=1)
        usual = np.median(sizes, axis=0)
        return float(
            np.quantile(np.linalg.norm(sizes - usual, axis=1), 0.7) / (np.linalg.norm(usual) + 1e-30)
        )

    def gain_riding(self) -> Array:
        """(channel,): the error in log magnitude over the error in phase. About 1 for a microphone."""
        x = self.x.astype(np.complex64)
        predicted = (self.x - self.inverse @ self.x / self.diagonal[..., None]).astype(np.complex64)
        ratio = x * predicted.conj()
        size = np.abs(predicted) + np.float32(1e-12)
        gain = np.log(np.abs(x) / size + np.float32(1e-6))
        weights = size / size.sum(axis=(0, 2), keepdims=True)
        gain -= np.sum(weights * gain, axis=(0, 2), keepdims=True)
        errors = [np.sum(weights * np.abs(error), axis=(0, 2)) for error in (gain, np.angle(ratio))]
        return np.asarray(errors[0] / (errors[1] + 0.02))
