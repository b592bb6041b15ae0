"""A post-filter for the bleed that cancellation leaves, as when heads move. It is residual echo suppression.

With u_k the power of talker k and its echoes, and rho_ck the share of it that is still found in channel c
while k speaks, the bleed is r_c = sum_k rho_ck u_k. Each point of power p gets the gain

    max(presence * (1 - r / p), sqrt(n / (n + r)))

The second term lowers the bleed to the noise n and no further, so the room tone has no holes. Where nobody
else speaks, r is 0 and the gain is 1.
"""

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.probabilities import sum_nearby
from unbraid.stages.tracks.kernels.bands import EDGES, SPEECH, TINY, Bands, short_framing, speech_level
from unbraid.stages.tracks.kernels.calibration import Calibration
from unbraid.stages.transform.kernels.fourier import istft, stft

_ECHO = np.float32(0.33)
"""The share of an echo's power that lasts from one frame to the next: a T60 of 0.4 s."""
_MEAN_NOISE = np.float32(1.5)
"""Over the floor, which is a low quantile."""
_ABSENT, _PRESENT = 3.0, 9.0
"""dB above bleed and noise, between which a wearer's presence goes from 0 to 1."""
_ALIKE, _REACH = 0.3, 6
"""Two channels agree if their spectrograms correlate so well, relative to so many points on each side."""


def suppress_bleed(
    audio: Array, sample_rate: float, known: Calibration, excess: float, guests: bool
) -> Array:
    """`audio` (channel, sample) with less bleed.

    excess: the factor by which the bleed is overestimated.
    guests: also remove what all channels hear faintly, such as a talker with no microphone.
    """
    bands = Bands(framing := short_framing(sample_rate), sample_rate)
    spectrum = stft(audio, 0, framing, slice(0, framing.frames(audio.shape[1])))
    power, band_noise = bands.power(spectrum), _MEAN_NOISE * known.floor[..., None] + TINY
    noise, band_power = bands.interpolated(band_noise), bands.pooled(power)
    sounding = _with_echoes(np.maximum(sum_nearby(power, 1, 0) / np.float32(3) - noise, 0))
    band_sounding = bands.pooled(sounding)
    shares = bands.interpolated(_shares_left(band_power - band_noise, band_sounding, known))
    bleed = shares @ sounding
    if guests:
        in_band = power[slice(*np.searchsorted(bands.hertz, EDGES[[SPEECH.start, SPEECH.stop]]))]
        _add_guests(bleed, sounding, speech_level(band_sounding), in_band, known)
    bleed *= np.float32(excess)

    above = 10 * np.log10((band_power + TINY) / (bands.pooled(bleed) / np.float32(1.5) + band_noise))
    above = (above + above[SPEECH].mean(axis=0)) / 2
    above = np.maximum(above, sum_nearby(above, 0, 1) / 3)
    absence = np.clip((_PRESENT - above) / (_PRESENT - _ABSENT), 0, 1)
    for c in range(len(audio)):
        point, r, n = np.ascontiguousarray(power[:, c]), bleed[:, c], noise[:, c]
        steadier = sum_nearby(point[:, None], 1, 1)[:, 0] / np.float32(18) + point / 2 + TINY
        bleed_share = r / (r + n)
        gain = (1 - r / steadier) * (1 - bands.interpolated(absence[:, c]) * bleed_share).clip(0)
        spectrum[:, c] *= np.maximum(gain, np.sqrt(1 - bleed_share))
    return istft(spectrum, 0, framing, slice(0, audio.shape[1]))


def _with_echoes(power: Array) -> Array:
    """The mean of `power` (..., time) and its exponential decay over eight frames, in place."""
    echoes = power * (1 - _ECHO)
    for shift in (1, 2, 4):
        echoes[..., shift:] += _ECHO**shift * echoes[..., :-shift]
    power += echoes
    power /= 2
    return power


def _shares_left(power: Array, sounding: Array, known: Calibration) -> Array:
    """rho (band, channel, talker), from the power above the noise and u (band, channel, time)."""
    level = speech_level(sounding) - known.gain[:, None]
    is_alone = level > np.sort(level, axis=0)[-2] + 6
    shares = 0.2 * known.coupling  # For a talker who is too seldom alone here to measure it.
    for talker in np.flatnonzero(known.speaks & (is_alone.sum(axis=1) >= 16)):
        frames = is_alone[talker] & (level[talker] > np.quantile(level[talker, is_alone[talker]], 0.9) - 12)
        ratios = np.maximum(power[..., frames], 0) / (sounding[:, [talker]][..., frames] + TINY)
        shares[..., talker] = np.minimum(np.quantile(ratios, 0.65, axis=2), 0.7 * known.coupling[..., talker])
    return np.asarray(shares)


def _add_guests(bleed: Array, sounding: Array, level: Array, in_band: Array, known: Calibration) -> None:
    """Where two quiet channels hear the same sound about equally, each shows what the other can lose.

    level: (channel, time) of `sounding`. in_band: the power (frequency, channel, time) of the speech band.
    """
    channels, frames = level.shape
    # A guest is about as loud as the other wearers are in a channel.
    loudest = known.voice + np.minimum(known.bleed.max(axis=1) + 15, -4)
    is_loud = sum_nearby((level > loudest[:, None]).astype(np.float32)[None], 0, 1)[0] > 0
    even = np.where(is_loud | (known.twin[:, None] >= 0), np.inf, level - known.gain[:, None])
    roots = in_band**0.25
    changes = roots * (2 * _REACH + 1) / (sum_nearby(roots, 0, _REACH) + TINY) - 1
    # People who laugh together share a rhythm, but not their harmonics.
    changes -= sum_nearby(changes, _REACH, 0) / (2 * _REACH + 1)
    gains = 10 ** (known.gain / 10)
    for c in range(channels):
        # The faintest witness is the least likely to hold a sound of its own wearer, unless it hears nothing.
        witnesses = np.where((np.arange(channels) == c)[:, None] | (even < even[c] - 9), np.inf, even)
        witness, has_witness = witnesses.argmin(axis=0), np.isfinite(witnesses.min(axis=0))
        own, other = changes[:, c], changes[:, witness, np.arange(frames)] * has_witness
        products = np.array([np.sum(a * b, axis=0) for a, b in ((own, other), (own, own), (other, other))])
        common, *sizes = sum_nearby(products[None], 0, _REACH)[0]
        is_alike = common > _ALIKE * np.sqrt(sizes[0] * sizes[1])
        times = np.flatnonzero(is_alike & has_witness & np.isfinite(even[c]))
        witness, louder = witness[times], even[c, times] - even[witness[times], times]
        factor = gains[c] / gains[witness] * np.minimum(10 ** (louder / 10), 4)
        bleed[:, c, times] += sounding[:, witness, times] * factor.astype(np.float32)
