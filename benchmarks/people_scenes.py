"""Seeded meetings of people who sway, turn their heads, walk, change seats, and sit among other sounds.

    python benchmarks/people_scenes.py DATA_FOLDER --cache FOLDER [--half tuning]

The halves share no voice, room, sound or turn pattern. Each voice gets a new random colour in each session,
so that it cannot be known by the microphone that it was read into. Lengths are in metres, times in seconds.
"""

import argparse
import json
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import soundfile
from meeting_scenes import (
    HALVES,
    RATE,
    Meeting,
    Setting,
    Turn,
    _add_diffuse_noise,
    _array,
    _conversation,
    _scrap,
    _voices,
    rttm_of,
)
from moving_talkers import Pose, Room
from rooms import SPEED_OF_SOUND, around
from scipy import fft

HARD = ("walker", "swap", "rotate", "loudspeaker", "fan", "clatter", "coincident")
PLAIN = ("table", "hall", "neighbours", "phones", "lapels", "quiet", "pair", "backchannels")
HARSH = ("din", "crowded_pair", "conference_call", "machines")
"""Kinds in which the method is expected to fail at times, to see whether it says so."""
TAKES = {**dict.fromkeys(HARD, 3), **dict.fromkeys(PLAIN, 1), **dict.fromkeys(HARSH, 2), "clip": 12}
"""How many scenes of each kind a half has."""

_ARRAYS = ("disc7", "ring8", "small4", "ring6")
_PATTERNS = (("busy", "ES2011a", "IB4001", "IB4010"), ("busy", "IS1008a", "TS3004c", "IB4003"))
_SUDDEN = {
    "clatter": ("person_sneeze", "dog_bark", "clock_tick", "fire_crackling", "rooster", "baby_cry"),
    "machines": ("chainsaw", "helicopter", "sea_waves"),
}
_REMOTE = {"loudspeaker": 2, "conference_call": 4}  # How many speak through one loudspeaker.


@dataclass(frozen=True)
class Session(Meeting):
    """`people` numbers each talker's voice, alike in all sessions of a half."""

    kind: str = ""
    people: tuple[int, ...] = ()


def sessions(data: Path, cache: Path, half: str, kinds: tuple[str, ...] = tuple(TAKES)) -> Iterator[Session]:
    """Every session of those kinds."""
    return (load_session(data, cache, half, kind, take) for kind in kinds for take in range(TAKES[kind]))


def load_session(data: Path, cache: Path, half: str, kind: str, take: int, seconds: int = 120) -> Session:
    """Made if `cache` lacks it. `take` draws the room, array, voices and turns."""
    folder = Path(cache) / half / f"people-{kind}-{seconds}s-{take}"
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            (partial := Path(scratch) / "session").mkdir()
            _Maker(Path(data), half, kind, take, seconds).write(partial)
            partial.rename(folder)
    facts = json.loads((folder / "meeting.json").read_text())
    turns, people = tuple(Turn(**turn) for turn in facts["turns"]), tuple(facts["people"])
    microphones = np.array(facts["microphones"])
    return Session(f"{kind}_{take}", folder, len(people), microphones, turns, kind=kind, people=people)


class _Maker:
    def __init__(self, data: Path, half: str, kind: str, take: int, seconds: int) -> None:
        self.data, self.half, self.kind, self.take = data, half, kind, take
        self.rng = rng = np.random.default_rng([HALVES.index(half), take, *kind.encode()])
        self.seconds = int(rng.integers(5, 16)) if kind == "clip" else seconds
        self.talkers = {"coincident": 3, "pair": 3, "crowded_pair": 6, "clip": 1 + take % 3}.get(kind, 4)
        self.variant = take + (PLAIN.index(kind) if kind in PLAIN else 0)
        size = rng.uniform([5.5, 4.6, 2.6], [8, 6, 3.2]) * ([1.7, 1.7, 1.5] if kind == "hall" else 1)
        t60 = 0.9 if kind == "hall" else 0.5 if take == 0 else rng.uniform(0.3, 0.65)
        self.table = np.array([*(size[:2] / 2 + rng.uniform(-0.3, 0.3, 2)), 0.78])
        self.azimuths = self._azimuths()
        self.seats = around(self.table, self.azimuths, rng.uniform(0.9, 1.6, self.talkers))
        self.seats[:, 2] = rng.uniform(1.1, 1.3, self.talkers)
        self.room = Room(size, t60, *self._microphones())
        self.people = rng.permutation(8)[: self.talkers]
        self.change = self.seconds * rng.uniform(0.4, 0.6)

    def write(self, folder: Path) -> None:
        rng, samples = self.rng, self.seconds * RATE
        spoken = self._turns()
        poses = [self._pose(k) for k in range(self.talkers)]
        colours = [self._colour(k) for k in range(self.talkers)]
        mixture = np.zeros((len(self.room.microphones), samples + 2 * RATE), np.float32)
        dry = np.zeros((self.talkers, mixture.shape[1]), np.float32)
        for turn, speech in spoken:
            k, start = turn.speaker, turn.samples.start
            speech = _filtered(speech, colours[k])
            heard = self.room.hear(speech, turn.start, poses[k])
            mixture[:, start : start + heard.shape[1]] += heard
            distance = np.linalg.norm(poses[k](turn.start)[0] - self.room.microphones[0])
            dry[k, start + round(distance / SPEED_OF_SOUND * RATE) :][: len(speech)] += speech
        mixture, dry = mixture[:, :samples], dry[:, :samples]
        level = float(np.sqrt(np.mean(mixture**2)))
        _add_diffuse_noise(mixture, self.room.microphones, {"lapels": 30, "din": 0}.get(self.kind, 20), rng)
        for start, sound, place, decibels in self._other_sounds():
            heard = self.room.hear(sound, 0, lambda _, place=place: (place, None))
            loud = np.percentile(np.mean(heard[:, : len(sound) // 800 * 800].reshape(-1, 800) ** 2, 1), 75)
            heard = heard[:, : samples - start] * level * 10 ** (decibels / 20) / np.sqrt(loud)
            mixture[:, start : start + heard.shape[1]] += heard
        mixture *= 10 ** (rng.uniform(-1, 1, (len(mixture), 1)) / 20)  # No two microphones are alike.

        soundfile.write(folder / "mix.wav", 0.9 * mixture.T / np.abs(mixture).max(), RATE, "PCM_16")
        for k, signal in enumerate(dry):
            soundfile.write(folder / f"dry_{k + 1}.flac", 0.9 * signal / np.abs(dry).max(), RATE)
        turns = [turn for turn, _ in spoken]
        (folder / "turns.rttm").write_text(rttm_of(turns))
        microphones = (self.room.microphones - self.table).tolist()
        facts = {"people": self.people.tolist(), "microphones": microphones, "turns": [*map(asdict, turns)]}
        (folder / "meeting.json").write_text(json.dumps(facts, indent=1))

    def _azimuths(self) -> np.ndarray:
        rng, count = self.rng, self.talkers
        first, arc = {"pair": (15, 150), "coincident": (5, 170), "crowded_pair": (0, 360)}.get(
            self.kind, (rng.uniform(0, 360), 360)
        )
        azimuths = first + (rng.permutation(count) + 0.5 + rng.uniform(-0.25, 0.25, count)) * arc / count
        if self.kind == "neighbours":
            azimuths[1] = azimuths[0] + 14
        return azimuths

    def _microphones(self) -> tuple[np.ndarray, np.ndarray | None]:
        if self.kind == "coincident":
            return np.tile(self.table, (2, 1)), around(np.zeros(3), [45, 135], 1)
        if self.kind == "lapels":
            return self.seats + (self.table - self.seats) * [0.06, 0.06, 0] - [0, 0, 0.22], None
        if self.kind == "phones":
            return self.table + self.rng.uniform(-0.6, 0.6, (4, 3)) * [1, 1, 0], None
        return self.table + _array("pair" if "pair" in self.kind else _ARRAYS[self.variant % 4]), None

    def _turns(self) -> list[tuple[Turn, np.ndarray]]:
        rng, half = self.rng, HALVES.index(self.half)
        voices = [_voices(self.data, self.half)[person] for person in self.people]
        if self.kind == "clip":
            return self._clip(voices)
        pattern = _PATTERNS[half][(self.variant + len(self.kind) * (self.take > 0)) % 4 * (self.talkers < 5)]
        spoken = _conversation(self.data, Setting("", self.talkers, 0, pattern, 0), voices, self.seconds, rng)
        if self.kind in ("swap", "rotate"):  # Nobody speaks while they change seats.
            movers = 2 if self.kind == "swap" else self.talkers
            spoken = [(t, s) for t, s in spoken if t.speaker >= movers or not t.start < self.change < t.end]
        for start in np.arange(2, self.seconds - 2, 3.0) if self.kind == "backchannels" else ():
            k = int(rng.integers(self.talkers))
            if not any(t.speaker == k and t.start - 2 < start < t.end + 1.5 for t, _ in spoken):
                word = 0.6 * _scrap(voices[k][rng.integers(len(voices[k]))][0], rng.uniform(0.25, 0.6), rng)
                spoken.append((Turn(k, float(start), round(start + len(word) / RATE, 2), None), word))
        if len({turn.speaker for turn, _ in spoken if turn.words}) < self.talkers:
            return self._turns()
        return sorted(spoken, key=lambda each: each[0].start)

    def _clip(self, voices: list) -> list[tuple[Turn, np.ndarray]]:
        """Each speaks once: in turn with some overlap, or in every other clip nearly all the time."""
        spoken, share = [], (self.seconds - 0.6) / self.talkers
        for k, voice in enumerate(voices):
            start, length = (
                (0.2 + 0.3 * k, self.seconds - 1.5) if self.take % 2 else (0.2 + k * share, share + 1)
            )
            speech = max(voice[self.rng.integers(3) :: 3], key=lambda each: len(each[0]))[0]
            speech = _scrap(speech, min(length, self.seconds - 0.2 - start), self.rng)
            spoken.append((Turn(k, round(start, 2), round(start + len(speech) / RATE, 2), None), speech))
        return spoken

    def _pose(self, k: int) -> Pose:
        rng, knots = self.rng, np.arange(0, self.seconds + 3, 2.0)
        if k < _REMOTE.get(self.kind, 0):
            place = self.table + (self.seats[0] - self.table) * [0.7, 0.7, 0.3]
            return lambda _: (place, np.radians(self.azimuths[0] + 180))
        reach = 0.02 if self.kind == "lapels" else 0.1
        wander = rng.uniform(-1, 1, (len(knots), 4)) * [reach, reach, 0.02, np.radians(70)]
        if self.kind == "walker" and k == 0:
            return self._walk(knots, wander)
        movers = {"swap": 2, "rotate": self.talkers}.get(self.kind, 0)

        def pose(time: float) -> tuple[np.ndarray, float]:
            seat = (k + 1) % movers if k < movers and time > self.change else k
            *sway, turned = (np.interp(time, knots, each) for each in wander.T)
            return self.seats[seat] + sway, np.radians(self.azimuths[seat] + 180) + turned

        return pose

    def _walk(self, knots: np.ndarray, wander: np.ndarray) -> Pose:
        """Up and down before the wall behind the first seat, facing it for a third of the time."""
        size, wall = self.room.size, round(self.azimuths[0] / 90) % 4
        across, along = wall % 2, 1 - wall % 2
        start = np.array([*self.table[:2], 1.65])
        start[across] = size[across] - 0.7 if wall < 2 else 0.7
        steps = np.cumsum(self.rng.uniform(0.1, 1.3, len(knots)))
        path = np.abs(steps % 6.4 - 3.2) - 1.6
        headings = wall * np.pi / 2 + np.pi * (self.rng.random(len(knots)) > 1 / 3) + wander[:, 3]

        def pose(time: float) -> tuple[np.ndarray, float]:
            return start + np.eye(3)[along] * np.interp(time, knots, path), np.interp(time, knots, headings)

        return pose

    def _colour(self, k: int) -> np.ndarray:
        """dB at 64 frequencies from 50 Hz to 8 kHz, spaced evenly in pitch."""
        ripples = np.cos(np.pi * np.arange(1, 5)[:, None] * np.linspace(0, 1, 64))
        decibels = self.rng.normal(0, 1.8, 4) @ ripples + self.rng.uniform(-3, 3)
        if k < _REMOTE.get(self.kind, 0):
            hertz = np.geomspace(50, RATE / 2, 64)
            decibels -= 10 * np.log10((1 + (200 / hertz) ** 4) * (1 + (hertz / 6000) ** 8))
        return decibels - 12 * (self.kind == "quiet" and k == 0)

    def _other_sounds(self) -> Iterator[tuple[int, np.ndarray, np.ndarray, float]]:
        """The first sample, the sound, its place, and its level in dB against the speech."""
        rng, samples = self.rng, self.seconds * RATE

        def read(name: str) -> np.ndarray:
            file = sorted((self.data / "sounds").glob(f"{name}-*"))[HALVES.index(self.half)]
            return soundfile.read(file, dtype="float32")[0]

        if self.kind == "fan":
            if self.take % 3:
                sound = np.resize(read(("helicopter", "rain")[self.take % 3 - 1]), samples)
            else:
                sound = _filtered(rng.standard_normal(samples), np.linspace(0, -rng.uniform(12, 24), 64))
            place = around(self.table, rng.uniform(0, 360), rng.uniform(0.4, 0.8))[0] + [0, 0, 0.1]
            yield 0, sound, place, -5.0
        if self.kind in _SUDDEN:
            places = around(self.table, rng.uniform(0, 360, 4), rng.uniform(0.5, 2, 4))
            places[:, 2] = rng.uniform(0.4, 1.5, 4)
            for start in np.arange(2, self.seconds - 5, 6.0):
                which = int(rng.integers(len(_SUDDEN[self.kind])))
                sound, length = read(_SUDDEN[self.kind][which]), round(rng.uniform(0.6, 2.5) * RATE)
                sound = sound[max(int(np.abs(sound).argmax()) - length // 3, 0) :][:length]
                yield round((start + rng.uniform(0, 3)) * RATE), sound, places[which % 4], 0.0


def _filtered(sound: np.ndarray, decibels: np.ndarray) -> np.ndarray:
    length = fft.next_fast_len(len(sound) + 512, real=True)
    pitches = np.log(np.maximum(fft.rfftfreq(length, 1 / RATE), 50))
    gains = 10 ** (np.interp(pitches, np.log(np.geomspace(50, RATE / 2, len(decibels))), decibels) / 20)
    return fft.irfft(fft.rfft(sound, length) * gains, length)[: len(sound)].astype(np.float32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cache", type=Path, required=True, help="folder for the sessions")
    parser.add_argument("--half", choices=HALVES, nargs="+", default=HALVES)
    arguments = parser.parse_args()
    for half in arguments.half:
        for session in sessions(arguments.data, arguments.cache, half):
            print(f"{session.folder}: {len(session.turns)} turns", flush=True)


if __name__ == "__main__":
    main()
