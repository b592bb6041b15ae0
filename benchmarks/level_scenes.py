"""Seeded clips whose talkers differ by level and hardly by delay, in two halves that share no voice or room.

`xy`: two cardioids 90 or 120 degrees apart, with up to 2 cm between them. `mid_side`: a cardioid and a figure
of eight, not decoded. `panned`: mono voices, each in a room of its own, placed by a mixing desk.
`call`: a talker on each channel, over digital silence or line noise, and at times with the other's echo.
Two kinds tempt a count too high. `one_spaced`: one talker near broadside of two microphones whose responses
differ by frequency. `early_echoes`: a spaced pair that hears two strong echoes within a millisecond.
"""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyroomacoustics as pra
from rooms import add_noise, around, line_array, load_speech, pick_talkers, simulate_images
from scenes import Scene, save_scene
from scipy.signal import fftconvolve
from wide_scenes import HALVES, take_turns

RATE = 16000
COUNTS = {
    "xy": (1, 1, 2, 2, 2, 2, 2, 2, 3, 3, 3, 3),
    "mid_side": (1, 2, 2, 3),
    "panned": (1, 2, 2, 3, 3, 4, 4, 5),
    "call": (2, 2, 2, 2, 2, 2, 3, 4),
    "one_spaced": (1,) * 12,
    "early_echoes": (1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 3, 3),
}


def spread(count: int, span: float, rng: np.random.Generator) -> np.ndarray:
    """Angles in degrees within `span` around 0, each near the middle of its own equal share."""
    places = np.arange(count) + rng.uniform(0.3, 0.7, count) if count > 1 else rng.uniform(0, 1, 1)
    return rng.permutation(span * (places / count - 0.5))


def coloured(signals: np.ndarray, decibels: float, rng: np.random.Generator) -> np.ndarray:
    """Each channel of (..., channel, sample) through a smooth filter of its own, with no delay."""
    hertz = np.fft.rfftfreq(signals.shape[-1], 1 / RATE)
    knots = np.geomspace(150, 8000, 7)
    gains = [np.interp(hertz, knots, rng.normal(0, decibels, 7)) for _ in range(signals.shape[-2])]
    return np.fft.irfft(np.fft.rfft(signals) * 10 ** (np.array(gains) / 20), signals.shape[-1])


def directional(dry: np.ndarray, kind: str, room: dict[str, Any], rng: np.random.Generator) -> np.ndarray:
    """Images (source, 2, sample) at two directional microphones that face +y."""
    half = rng.choice([45, 60])
    # Where each capsule points, and its share of an omnidirectional pattern.
    capsules = [(90 + half, 0.5), (90 - half, 0.5)] if kind == "xy" else [(90, 0.5), (180, 0.0)]
    centre = np.array([*room["size"][:2] / 2, 1.2]) + rng.uniform(-0.2, 0.2, 3)
    absorption, order = pra.inverse_sabine(room["t60"], room["size"])
    box = pra.ShoeBox(room["size"], fs=RATE, materials=pra.Material(absorption), max_order=min(order, 24))
    places = centre + line_array(2, rng.choice([0, 0, 0.01, 0.02]))
    for place, (azimuth, omni) in zip(places, capsules, strict=True):
        pattern = pra.directivities.CardioidFamily(pra.directivities.DirectionVector(azimuth, 90), p=omni)
        box.add_microphone(place, directivity=pattern)
    for head in around(centre, 90 + spread(len(dry), 160, rng), rng.uniform(0.7, 1.6, len(dry))):
        box.add_source(head)
    box.compute_rir()
    heard = [[fftconvolve(voice, rir[k])[: len(voice)] for rir in box.rir] for k, voice in enumerate(dry)]
    return coloured(np.array(heard), 0.7, rng)


def in_own_rooms(dry: np.ndarray, t60: float, rng: np.random.Generator) -> np.ndarray:
    """(source, sample): each voice with a tail of echoes 8 dB under it."""
    tails = rng.standard_normal((len(dry), RATE // 2)) * 1e-3 ** (np.arange(RATE // 2) / (t60 * RATE))
    tails *= 0.4 / np.linalg.norm(tails, axis=1, keepdims=True)
    return dry + fftconvolve(dry, tails, axes=1)[:, : dry.shape[1]]


def make_clip(
    kind: str, count: int, number: int, voices: list[np.ndarray], rng: np.random.Generator
) -> Scene:
    samples, snr_db = round(rng.uniform(6, 12) * RATE), rng.uniform(18, 40)
    room = {"size": rng.uniform([5.0, 4.6, 2.6], [8.0, 6.5, 3.4]), "t60": rng.uniform(0.2, 0.5)}
    activity = ("turns", "overlap")[number % 2]
    dry = pick_talkers(voices, count, samples, rng) * 10 ** rng.uniform(-0.3, 0, (count, 1))
    if activity == "turns":
        dry *= take_turns(count, samples, RATE, rng)
    if kind == "panned":
        angles = np.radians(45 + spread(count, 100, rng).clip(-45, 45))
        gains = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        images = in_own_rooms(dry, room["t60"], rng)[:, None] * gains[..., None]
    elif kind == "call":
        own = in_own_rooms(dry, room["t60"], rng)[:, None] * np.eye(count)[..., None]
        echo = np.roll(own, (1, round(rng.uniform(0.03, 0.2) * RATE)), axis=(1, 2))
        images = own + (0.03 if number % 3 == 2 else 0) * echo
        snr_db = np.inf if number % 3 == 0 else snr_db
    elif kind == "one_spaced":
        centre = np.array([*room["size"][:2] / 2, 1.2]) + rng.uniform(-0.2, 0.2, 3)
        microphones = centre + line_array(2, rng.choice([0.02, 0.05, 0.2]))
        head = around(centre, rng.uniform(80, 100), 0.8)
        images = coloured(
            simulate_images(dry, microphones=microphones, positions=head, rate=RATE, **room), 4, rng
        )
    elif kind == "early_echoes":
        centre = np.array([*room["size"][:2] / 2, 1.2]) + rng.uniform(-0.2, 0.2, 3)
        heads = around(centre, 90 + spread(count, 140, rng), 0.7)
        images = simulate_images(
            dry, microphones=centre + line_array(2, 0.3), positions=heads, rate=RATE, **room
        )
        for heard in images.reshape(-1, samples):
            heard += sum(rng.uniform(0.5, 0.9) * np.roll(heard, lag) for lag in rng.integers(3, 16, 2))
    else:
        images = directional(dry, kind, room, rng)
    mixture = add_noise(images.sum(axis=0), snr_db, rng)
    gain = 0.9 / max(np.abs(mixture).max(), np.abs(images).max())
    facts = {"sources": count, "kind": kind, "talk": activity, "t60": round(room["t60"], 2)}
    return Scene("levels", f"{kind}_{number:02}", RATE, gain * mixture, gain * images, facts)


def make_half(speech: Path, cache_folder: Path, half: str) -> list[Path]:
    """The folders of one half's clips, making those that are missing."""
    voices = cache(lambda: load_speech(speech, RATE)[HALVES.index(half) :: 2])
    folders = []
    for index, (kind, counts) in enumerate(COUNTS.items()):
        for number, count in enumerate(counts):
            folders.append(cache_folder / f"levels_{half}" / f"{kind}_{number:02}")
            if not (folders[-1] / "scene.json").exists():
                rng = np.random.default_rng([6, HALVES.index(half), index, number])
                save_scene(folders[-1], make_clip(kind, count, number, voices(), rng))
    return folders
