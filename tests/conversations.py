"""Made-up meetings: buzzing voices that take turns around a ring of microphones, with no echoes."""

import numpy as np
import xarray as xr

PITCHES = (110, 210, 150, 270)


def converse(turns, seconds, channels=4, rate=8000, seed=0):
    """The recording as a Dataset, and each talker at microphone 0 (talker, sample).

    turns: (talker, start, end, azimuth in degrees).
    """
    random, samples = np.random.default_rng(seed), round(seconds * rate)
    time, hertz = np.arange(samples) / rate, np.fft.rfftfreq(samples, 1 / rate)
    angles = 2 * np.pi * np.arange(channels) / channels
    images = np.zeros((max(turn[0] for turn in turns) + 1, channels, samples))
    for talker, start, end, azimuth in turns:
        pitch = PITCHES[talker] * (1 + 0.05 * np.sin(5 * time + random.uniform(0, 6)))
        buzz = (np.cumsum(pitch / rate) % 1 - 0.5) + 0.04 * random.standard_normal(samples)
        syllables = np.maximum(np.sin(2 * np.pi * random.uniform(3, 4.5) * (time - start)) + 0.3, 0) ** 2
        formant = 1 + 3 * np.exp(-(((hertz - 700 * (talker + 1)) / 300) ** 2))
        spectrum = np.fft.rfft(0.05 * buzz * syllables * ((time >= start) & (time < end))) * formant
        leads = 0.1 / 343 * np.cos(np.radians(azimuth) - angles)
        images[talker] += np.fft.irfft(spectrum * np.exp(2j * np.pi * leads[:, None] * hertz), samples)
    audio = (images.sum(axis=0) + 2e-4 * random.standard_normal((channels, samples))).astype(np.float32)
    return xr.Dataset({"audio": (("channel", "sample"), audio)}, attrs={"sample_rate": rate}), images[:, 0]


def guide_of(turns):
    return tuple((talker, float(start), float(end)) for talker, start, end, _ in turns)


def si_sdr(reference, estimate):
    target = reference * (reference @ estimate) / (reference @ reference)
    return 10 * np.log10(np.sum(target**2) / np.sum((estimate - target) ** 2))


def wear(turns, seconds, channels, bleed, rate=8000, noise=1e-4):
    """A microphone for each talker (channel, sample), and what each holds of its own talker.

    turns: (talker, start, end). bleed: dB at which each voice reaches the others, a few milliseconds later.
    """
    random = np.random.default_rng(1)
    dry = converse([(*turn, 90) for turn in turns], seconds, 1, rate)[1]
    own = np.zeros((channels, dry.shape[1]))
    own[: len(dry)] = dry[:channels] * (np.abs(dry[:channels]) > 1e-5)
    audio = own + noise * random.standard_normal(own.shape)
    for talker, channel in np.ndindex(len(dry), channels):
        response = random.standard_normal(rate // 50) * np.exp(-np.arange(rate // 50) / (0.004 * rate))
        response = np.pad(response / np.linalg.norm(response), (rate // 300, 0)) * 10 ** (bleed / 20)
        audio[channel] += (talker != channel) * np.convolve(dry[talker], response)[: dry.shape[1]]
    return np.float32(audio), np.float32(own)
