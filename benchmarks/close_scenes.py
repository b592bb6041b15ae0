"""Seeded conversations with a microphone for each talker, in two halves that share no voice or room.

People sit round a table. They take turns, overlap, give back-channels, breathe into their microphones and
once all laugh together. Voices differ by up to 8 dB and gains by up to 12. Lengths are in metres.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from meeting_scenes import HALVES, RATE, _scrap, _voices
from noisy_scenes import default_cache
from rooms import around, room_responses
from scipy.signal import butter, lfilter, oaconvolve, resample_poly, sosfilt

_POSES = 3


@dataclass(frozen=True)
class Setting:
    """`distance` is from a mouth to its microphone.

    moves: heads sway by several centimetres, and the microphones with them.
    silent: the last wearer never speaks. guest: one more person speaks, who has no microphone.
    monologue: the first wearer has nearly all the turns.
    """

    wearers: int
    distance: float
    t60: float
    rate: int = 16_000
    seconds: int = 60
    moves: bool = False
    silent: bool = False
    guest: bool = False
    monologue: bool = False


SETTINGS = {
    "tuning": {
        "headsets_4": Setting(4, 0.03, 0.45),
        "headsets_2_moving": Setting(2, 0.05, 0.35, moves=True, monologue=True),
        "booms_3_48k": Setting(3, 0.12, 0.3, rate=48_000, seconds=40),
        "booms_6": Setting(6, 0.08, 0.25),
        "lapels_2": Setting(2, 0.22, 0.4),
        "lapels_3_moving": Setting(3, 0.18, 0.35, moves=True),
        "lapels_3_silent": Setting(3, 0.2, 0.5, silent=True, seconds=40),
        "booms_2_guest": Setting(2, 0.1, 0.4, guest=True),
        "stands_4": Setting(4, 0.29, 0.35),
    },
    "held_out": {
        "headsets_3_48k": Setting(3, 0.03, 0.4, rate=48_000, seconds=40),
        "headsets_4_moving": Setting(4, 0.04, 0.3, moves=True),
        "booms_2_monologue": Setting(2, 0.07, 0.55, monologue=True),
        "booms_3": Setting(3, 0.12, 0.45),
        "booms_8": Setting(8, 0.1, 0.25, seconds=80),
        "booms_3_guest": Setting(3, 0.09, 0.35, guest=True),
        "lapels_2_48k_moving": Setting(2, 0.2, 0.3, rate=48_000, seconds=40, moves=True),
        "lapels_4_silent": Setting(4, 0.17, 0.4, silent=True),
        "lapels_2": Setting(2, 0.24, 0.5),
        "stands_4": Setting(4, 0.3, 0.4),
    },
}


@dataclass(frozen=True)
class CloseScene:
    """The recording is the sum of `own`, `bleed` and `noise`, each (channel, sample)."""

    name: str
    rate: int
    own: np.ndarray
    bleed: np.ndarray
    noise: np.ndarray
    turns: np.ndarray
    """(turn, 3): the wearer, and the start and end in seconds."""

    @property
    def mixture(self) -> np.ndarray:
        return self.own + self.bleed + self.noise

    @property
    def speakers(self) -> np.ndarray:
        """The channels whose wearers speak."""
        return np.unique(self.turns[:, 0]).astype(int)

    def with_bleed(self, decibels: float) -> "CloseScene":
        """With the bleed scaled, so that it is so far below the voices over all channels together."""
        factor = 10 ** (decibels / 20) * self.own.std() / self.bleed.std()
        return replace(self, name=f"{self.name} at {decibels:g} dB", bleed=np.float32(factor) * self.bleed)


def close_scenes(data: Path, half: str) -> Iterator[CloseScene]:
    """Every scene of a half. They are kept in $UNBRAID_SCENES, or else in ~/.cache/unbraid/scenes."""
    for name, setting in SETTINGS[half].items():
        file = default_cache() / f"close_{half}" / f"{name}.npz"
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            rng = np.random.default_rng([19, HALVES.index(half), *name.encode()])
            np.savez(file, **_make(setting, _voices(data, half), rng))
        with np.load(file) as kept:
            yield CloseScene(name, setting.rate, **kept)


def _make(setting: Setting, voices: list, rng: np.random.Generator) -> dict[str, np.ndarray]:
    wearers, people = setting.wearers, setting.wearers + setting.guest
    dry, turns = _conversation(setting, [voices[k] for k in rng.permutation(8)[:people]], rng)
    dry = _at_rate(dry * 10 ** rng.uniform(-0.2, 0.2, (people, 1)), setting.rate)
    samples = dry.shape[1]
    own, bleed = np.zeros((2, wearers, samples))
    poses = _responses(setting, rng)
    for person in range(people):
        path = np.interp(np.arange(samples) / (3 * setting.rate), np.arange(99), rng.uniform(size=99))
        for pose, responses in enumerate(poses):
            weight = np.maximum(1 - np.abs(path * (len(poses) - 1) - pose), 0)
            heard = oaconvolve((dry[person] * weight)[None], responses[person], axes=-1)[:, :samples]
            is_own = (np.arange(wearers) == person)[:, None]
            own, bleed = own + heard * is_own, bleed + heard * ~is_own
    # The room's noise is 30 dB below a voice from 1 m away, whose response has a gain of 1.
    rumble = lfilter([0.3], [1, -(0.95 ** (RATE / setting.rate))], rng.standard_normal(own.shape))
    noise = 0.03 * (rumble / rumble.std() + 0.2 * rng.standard_normal(own.shape))
    gains = 10 ** rng.uniform(-0.3, 0.3, (wearers, 1))
    gains *= 0.7 / np.abs(gains * (own + bleed + noise)).max()
    parts = {"own": own, "bleed": bleed, "noise": noise}
    worn = np.array([turn for turn in turns if turn[0] < wearers])
    return {name: np.float32(gains * part) for name, part in parts.items()} | {"turns": worn}


def _responses(setting: Setting, rng: np.random.Generator) -> list[np.ndarray]:
    """For each pose, the responses (person, channel, tap)."""
    people = setting.wearers + setting.guest
    size = rng.uniform([5.0, 4.2, 2.6], [7.5, 5.5, 3.2]).round(2)
    azimuths = rng.uniform(0, 360) + (np.arange(people) + rng.uniform(-0.2, 0.2, people)) * 360 / people
    mouths = around([*size[:2] / 2, 1.2], azimuths, rng.uniform(0.85, 1.15, people) * (0.5 + 0.1 * people))
    ways = around([0, 0, -1], azimuths + 180 + rng.uniform(-40, 40, people), np.ones(people))
    offsets = ways / np.sqrt(2) * setting.distance * rng.uniform(0.85, 1.15, (people, 1))
    poses = []
    for _ in range(_POSES if setting.moves else 1):
        heads = mouths + setting.moves * rng.uniform(-0.04, 0.04, mouths.shape)
        slack = setting.moves * setting.distance * rng.uniform(-0.08, 0.08, mouths.shape)
        microphones = (heads + offsets + slack)[: setting.wearers]
        responses = room_responses(
            size=size, t60=setting.t60, microphones=microphones, positions=heads, rate=setting.rate
        )
        poses.append(responses[..., : round(1.1 * setting.t60 * setting.rate)])
    return poses


def _conversation(setting: Setting, voices: list, rng: np.random.Generator) -> tuple[np.ndarray, list]:
    """What each person utters (person, sample) at 16 kHz, and the turns (person, start, end)."""
    dry, turns = np.zeros((len(voices), setting.seconds * RATE)), []
    talkers = [k for k in range(len(voices)) if not (setting.silent and k == setting.wearers - 1)]

    def say(person: int, start: float, sound: np.ndarray, is_turn: bool = True) -> None:
        sound = sound[: max(dry.shape[1] - round(start * RATE), 0)]
        during = dry[person, round(start * RATE) :][: len(sound)]
        if len(sound) > RATE // 10 and not during.any():
            during += sound
            turns.extend([(person, start, start + len(sound) / RATE)] * is_turn)

    def sentence(person: int) -> np.ndarray:
        return voices[person][rng.integers(len(voices[person]))][0]

    time, order, has_laughed = 0.8, [], False
    while time < setting.seconds - 2:
        if not has_laughed and time > setting.seconds / 2:
            for person in talkers:
                say(person, time + rng.uniform(1.1, 1.5), _laugh(sentence(person), rng))
            time, has_laughed = time + 3.6, True
        order = order or [*rng.permutation(talkers), *[0] * 8 * setting.monologue]
        person = order.pop(0)
        speech = _scrap(sentence(person), rng.uniform(2, 7), rng)
        time = max([time] + [end + 0.3 for who, _, end in turns if who == person])
        say(person, time, speech)
        if rng.random() < 0.6:
            listener = rng.choice([k for k in talkers if k != person])
            word = _scrap(sentence(listener), rng.uniform(0.25, 0.6), rng)
            say(listener, time + rng.uniform(0.2, 0.7) * len(speech) / RATE, word * 0.5)
        time += len(speech) / RATE + rng.uniform(-1, 0.9)
    for person in range(len(voices)):
        for start in rng.uniform(0, setting.seconds, setting.seconds // 6):
            say(person, start, _breath(rng), is_turn=False)
    return dry, turns


def _laugh(speech: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A vowel of `speech`, repeated five times a second at a falling pitch, with much breath in it."""
    peak = int(np.convolve(speech**2, np.ones(1600), "valid").argmax())
    vowel = speech[max(peak - 800, 0) :][:3200]
    calls = [resample_poly(vowel, 14 + call, 20) for call in range(rng.integers(6, 10))]
    return np.concatenate(
        [
            np.pad((call / call.std() + 0.4 * rng.standard_normal(len(call))) * np.hanning(len(call)), 250)
            for call in calls
        ]
    )


def _breath(rng: np.random.Generator) -> np.ndarray:
    """Noise 20 to 35 dB below the voice."""
    samples = round(rng.uniform(0.25, 0.7) * RATE)
    band = butter(1, [rng.uniform(100, 900), rng.uniform(1500, 4000)], "bandpass", fs=RATE, output="sos")
    noise = sosfilt(band, rng.standard_normal(samples))
    return noise / noise.std() * np.hanning(samples) * 10 ** (rng.uniform(-35, -20) / 20)


def _at_rate(dry: np.ndarray, rate: int) -> np.ndarray:
    """The recorded speech ends at 8 kHz. A shifted copy of its top octave stands in for the band above."""
    if rate == RATE:
        return dry
    dry = resample_poly(dry, rate, RATE, axis=1)
    top = sosfilt(butter(6, 4000, "highpass", fs=rate, output="sos"), dry)
    shifted = top * np.cos(2 * np.pi * 8000 * np.arange(dry.shape[1]) / rate)
    return dry + sosfilt(butter(6, 8000, "highpass", fs=rate, output="sos"), shifted)
