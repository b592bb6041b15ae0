"""Seeded meetings with true turns and transcripts, in two halves that share no voice, room or turn pattern.

    python benchmarks/meeting_scenes.py DATA_FOLDER --cache FOLDER [--half tuning] [--seconds 120]

DATA_FOLDER holds `transcribed/`, `rooms/` and `turns/`. Lengths are in metres, times in seconds.
"""

import argparse
import csv
import json
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import soundfile

RATE = 16_000
HALVES = ("tuning", "held_out")
SWAY, SWAY_STEPS = 0.3, 9  # A swaying talker wanders along a line, between this many responses.
EARLY = 0.05
SHORTEST_SENTENCE = 1.5  # A shorter turn is filled with a scrap of speech, and has no transcript.


@dataclass(frozen=True)
class Setting:
    """`room` is the number of a measured room, or the size and T60 of a simulated one.

    `pattern` is "busy", or the name of a real meeting whose order of turns, gaps and overlaps is followed.
    `movers` talkers take another seat halfway: an empty one or, with `swap`, each other's.
    """

    array: str
    talkers: int
    room: int | tuple[float, float, float, float]
    pattern: str
    snr_db: float
    sway: bool = False
    movers: int = 0
    swap: bool = False


SETTINGS = {
    "tuning": {
        "measured_8mic_4": Setting("ring8", 4, 1, "busy", 15),
        "sway_8mic_4": Setting("ring8", 4, (6.5, 5.0, 3.0, 0.6), "busy", 20, sway=True),
        "small_4mic_3": Setting("small4", 3, (5.0, 4.2, 2.7, 0.35), "busy", 18, sway=True),
        "seats_7mic_5": Setting("disc7", 5, (7.0, 5.5, 3.0, 0.4), "busy", 22, sway=True, movers=2),
        "pair_2mic_2": Setting("pair", 2, (4.5, 4.0, 2.6, 0.3), "ES2011c", 22),
        "crowd_6mic_8": Setting("ring6", 8, (8.0, 6.0, 3.0, 0.45), "busy", 20),
        "real_8mic_4": Setting("ring8", 4, (6.0, 4.5, 2.8, 0.5), "IB4001", 18, sway=True),
        "line_4mic_4": Setting("line4", 4, (5.5, 5.0, 2.8, 0.4), "IB4010", 20),
    },
    "held_out": {
        "measured_8mic_4": Setting("ring8", 4, 2, "busy", 20),
        "sway_8mic_5": Setting("ring8", 5, (7.2, 4.8, 3.1, 0.55), "busy", 17, sway=True),
        "small_4mic_4": Setting("small4", 4, (5.4, 4.6, 2.6, 0.3), "busy", 20, sway=True),
        "seats_7mic_4": Setting("disc7", 4, (6.2, 5.8, 2.9, 0.45), "busy", 20, sway=True, movers=2),
        "pair_2mic_3": Setting("pair", 3, (4.8, 3.8, 2.7, 0.3), "IS1008c", 25),
        "crowd_8mic_8": Setting("ring8", 8, (8.5, 6.5, 3.2, 0.4), "busy", 18),
        "real_6mic_4": Setting("ring6", 4, (5.8, 5.2, 3.0, 0.5), "TS3004c", 22, sway=True),
        "line_4mic_3": Setting("line4", 3, (6.0, 4.2, 2.7, 0.35), "IB4003", 16),
    },
}


@dataclass(frozen=True)
class Turn:
    """`words` is None for a scrap of speech."""

    speaker: int
    start: float
    end: float
    words: str | None

    @property
    def samples(self) -> slice:
        return slice(round(self.start * RATE), round(self.end * RATE))


@dataclass(frozen=True)
class Meeting:
    """A folder with mix.wav, turns.rttm and meeting.json. Signals are read when they are first used."""

    name: str
    folder: Path
    talkers: int
    microphones: np.ndarray
    turns: tuple[Turn, ...]
    rate: int = RATE

    @property
    def guide(self) -> tuple[tuple[int, float, float], ...]:
        return tuple((turn.speaker, turn.start, turn.end) for turn in self.turns)

    @cached_property
    def mixture(self) -> np.ndarray:
        """(channel, sample)"""
        return np.ascontiguousarray(soundfile.read(self.folder / "mix.wav", dtype="float32")[0].T)

    @cached_property
    def images(self) -> np.ndarray:
        """(talker, sample): each talker as microphone 0 hears them."""
        return self._read("image")

    @cached_property
    def early(self) -> np.ndarray:
        """(talker, sample): the direct sound and the first 50 ms of echoes at microphone 0."""
        return self._read("early")

    @cached_property
    def dry(self) -> np.ndarray:
        """(talker, sample): what was said, delayed as the direct sound at microphone 0 is."""
        return self._read("dry")

    def _read(self, kind: str) -> np.ndarray:
        files = (self.folder / f"{kind}_{k + 1}.flac" for k in range(self.talkers))
        return np.array([soundfile.read(file, dtype="float32")[0] for file in files])


def meetings(data: Path | str, cache: Path | str, half: str, seconds: int = 120) -> Iterator[Meeting]:
    """Every meeting of a half."""
    return (load_meeting(data, cache, half, name, seconds) for name in SETTINGS[half])


def load_meeting(
    data: Path | str,
    cache: Path | str,
    half: str,
    name: str,
    seconds: int = 120,
    seed: int = 0,
    setting: Setting | None = None,
) -> Meeting:
    """One of `SETTINGS`, or `setting`, made if `cache` lacks it. A `seed` draws seats, voices and turns."""
    folder = Path(cache) / half / f"{name}-{seconds}s-{seed}"
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            partial = Path(scratch) / "meeting"
            partial.mkdir()
            _make(Path(data), partial, half, name, seconds, seed, setting or SETTINGS[half][name])
            if not folder.exists():
                partial.rename(folder)
    facts = json.loads((folder / "meeting.json").read_text())
    turns = tuple(Turn(**turn) for turn in facts["turns"])
    return Meeting(name, folder, facts["setting"]["talkers"], np.array(facts["microphones"]), turns)


def rttm_of(turns: Sequence[Turn]) -> str:
    line = "SPEAKER mix 1 {:.2f} {:.2f} <NA> <NA> talker{} <NA> <NA>\n"
    return "".join(line.format(turn.start, turn.end - turn.start, turn.speaker + 1) for turn in turns)


def _make(data: Path, folder: Path, half: str, name: str, seconds: int, seed: int, setting: Setting) -> None:
    from scipy.signal import oaconvolve

    rng = np.random.default_rng([HALVES.index(half), seed, *name.encode()])
    microphones = _array(setting.array)
    seats = _seats(data, setting, microphones, rng)
    voices = [_voices(data, half)[k] for k in rng.permutation(8)[: setting.talkers]]
    gains = 10 ** (rng.uniform(-3, 3, setting.talkers) / 20)
    spoken = _conversation(data, setting, voices, seconds, rng)

    samples = seconds * RATE
    mixture = np.zeros((len(microphones), samples + seats[0].shape[-1]), np.float32)
    truth = np.zeros((3, setting.talkers, mixture.shape[1]), np.float32)
    for turn, speech in spoken:
        k, start = turn.speaker, turn.samples.start
        responses = seats[k]
        if k < setting.movers and turn.start > seconds / 2:
            responses = seats[(k + 1) % setting.movers if setting.swap else setting.talkers + k]
        responses = responses * np.float32(gains[k] / np.linalg.norm(responses[len(responses) // 2, 0]))
        direct = _arrival(responses[len(responses) // 2, 0])
        truth[2, k, start + direct :][: len(speech)] += speech * gains[k]
        for response, weight in zip(responses, _wander(len(responses), len(speech), rng), strict=True):
            if (used := np.flatnonzero(weight)).size:
                early = response[:1] * (np.arange(response.shape[1]) < direct + EARLY * RATE)
                part = (speech * weight)[None, used[0] : used[-1] + 1]
                heard = oaconvolve(part, np.concatenate([response, early]), axes=-1)
                place = slice(start + used[0], start + used[0] + heard.shape[1])
                mixture[:, place] += heard[:-1]
                truth[:2, k, place] += heard[[0, -1]]
    mixture, truth = mixture[:, :samples], truth[..., :samples]
    _add_diffuse_noise(mixture, microphones, setting.snr_db, rng)

    scale = 0.9 / max(mixture.max(), -mixture.min(), truth.max(), -truth.min())
    mixture *= scale
    soundfile.write(folder / "mix.wav", mixture.T, RATE, "PCM_16")
    for kind, signals in zip(("image", "early", "dry"), truth, strict=True):
        for k, signal in enumerate(signals):
            soundfile.write(folder / f"{kind}_{k + 1}.flac", signal * scale, RATE)
    turns = [turn for turn, _ in spoken]
    (folder / "turns.rttm").write_text(rttm_of(turns))
    facts = {"setting": asdict(setting), "microphones": microphones.tolist(), "turns": [*map(asdict, turns)]}
    (folder / "meeting.json").write_text(json.dumps(facts, indent=1))


def _array(kind: str) -> np.ndarray:
    """Positions (channel, 3) around the origin."""

    def ring(count: int, across: float) -> np.ndarray:
        angles = 2 * np.pi * np.arange(count) / count
        return np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1) * across / 2

    return {
        "ring8": ring(8, 0.2),
        "ring6": ring(6, 0.1),
        "small4": ring(4, 0.064),
        "disc7": np.vstack([np.zeros(3), ring(6, 0.085)]),
        "pair": ring(2, 0.12),
        "line4": np.outer([-0.113, 0.036, 0.076, 0.113], [1, 0, 0]),
    }[kind]


def _seats(data: Path, setting: Setting, microphones: np.ndarray, rng: np.random.Generator) -> list:
    """For each seat, the responses (step of sway, channel, tap)."""
    count = setting.talkers + setting.movers
    if isinstance(setting.room, int):
        seats = []
        for eighth in rng.permutation(8)[:count]:
            side, distance = rng.integers(2), rng.choice(["near", "far", "far"])
            file = data / "rooms" / f"RIR_SimRoom{setting.room}_{distance}_Angl{'AB'[side]}.wav"
            response = np.roll(soundfile.read(file, dtype="float32")[0].T, eighth - 2 * side, axis=0)
            seats.append(response[None, :, _arrival(response[0]) - 80 :][..., : RATE * 3 // 4])
        return seats

    from rooms import around, room_responses

    *size, t60 = setting.room
    centre, heads = _heads(setting, rng)
    steps = np.linspace(-SWAY / 2, SWAY / 2, SWAY_STEPS) if setting.sway else np.zeros(1)
    places = np.concatenate([around(head, np.full(len(steps), rng.uniform(0, 180)), steps) for head in heads])
    responses = room_responses(
        size=size, t60=t60, microphones=centre + microphones, positions=places, rate=RATE
    )
    return np.split(responses[..., : round(1.1 * t60 * RATE)].astype(np.float32), count)


def _heads(setting: Setting, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The middle of the array, and that of each seat (seat, 3), in a simulated room."""
    from rooms import around

    size, count = setting.room[:3], setting.talkers + setting.movers
    centre = np.array([size[0] / 2, size[1] / 2, 0.8]) + rng.uniform(-0.2, 0.2, 3) * [1, 1, 0]
    # A line of microphones cannot tell its front from its back.
    first, arc = (15, 150) if setting.array in ("pair", "line4") else (rng.uniform(0, 360), 360)
    azimuths = first + (rng.permutation(count) + 0.5 + rng.uniform(-0.25, 0.25, count)) * arc / count
    heads = around(centre, azimuths, rng.uniform(1.0, min(2.0, min(size[:2]) / 2 - 0.5), count))
    heads[:, 2] = rng.uniform(1.1, 1.3, count)
    return centre, heads


def seat_azimuths(half: str, name: str, seed: int = 0) -> np.ndarray | None:
    """Degrees, of each talker's seat and then of the movers' second ones. None in a measured room."""
    if isinstance((setting := SETTINGS[half][name]).room, int):
        return None
    centre, heads = _heads(setting, np.random.default_rng([HALVES.index(half), seed, *name.encode()]))
    return np.degrees(np.arctan2(*(heads - centre).T[1::-1]))


def _arrival(response: np.ndarray) -> int:
    return int(np.argmax(np.abs(response) > 0.5 * np.abs(response).max()))


def _wander(steps: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Weights (step, sample) that fade from each response to the next, along a new path for each turn."""
    knots = rng.uniform(0, steps - 1, samples // (2 * RATE) + 2)
    path = np.interp(np.arange(samples) / (2 * RATE), np.arange(len(knots)), knots).astype(np.float32)
    return np.maximum(1 - np.abs(path - np.arange(steps, dtype=np.float32)[:, None]), 0)


@cache
def _voices(data: Path, half: str) -> list[list[tuple[np.ndarray, str]]]:
    """For each of eight speakers, sentences at unit power and without the silence at their ends."""
    with (data / "transcribed" / "transcripts.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
    speakers = sorted({(row["sex"], row["speaker"]) for row in rows})[HALVES.index(half) :: 2]

    def sentence(row: dict[str, str]) -> tuple[np.ndarray, str]:
        speech = soundfile.read(data / "transcribed" / row["file"], dtype="float32")[0]
        power = _power(speech)
        loud = np.flatnonzero(power > max(np.percentile(power, 95) / 1000, 4 * np.percentile(power, 3)))
        speech = speech[max(loud[0] - 5, 0) * 160 : min(loud[-1] + 6, len(power)) * 160]
        return speech / speech.std(), row["text"]

    return [[sentence(row) for row in rows if row["speaker"] == speaker] for _, speaker in speakers]


def _power(speech: np.ndarray) -> np.ndarray:
    """In each centisecond."""
    return (speech[: len(speech) // 160 * 160].reshape(-1, 160) ** 2).mean(axis=1)


def _conversation(
    data: Path, setting: Setting, voices: list, seconds: int, rng: np.random.Generator
) -> list[tuple[Turn, np.ndarray]]:
    """The turns in order, each with its speech. Nobody repeats a sentence before all theirs are used."""
    while True:
        pattern = _busy(setting.talkers, rng) if setting.pattern == "busy" else _real(data, setting, rng)
        unused: list[list] = [[] for _ in voices]
        spoken, ends, latest = [], np.zeros(len(voices)), 0.5
        for k, gap, length in pattern:
            if length < SHORTEST_SENTENCE:
                speech, words = _scrap(voices[k][rng.integers(len(voices[k]))][0], length, rng), None
            else:
                unused[k] = unused[k] or list(voices[k])
                misfits = [abs(len(speech) / RATE - length) for speech, _ in unused[k]]
                speech, words = unused[k].pop(int(np.argmin(misfits)))
            start = round(max(latest + gap, ends[k] + 0.4, spoken[-1][0].start + 0.3 if spoken else 0), 2)
            if start > seconds - 3:
                break
            if (end := round(start + len(speech) / RATE, 2)) < seconds - 0.3:
                spoken.append((Turn(k, float(start), float(end), words), speech))
                ends[k], latest = end, max(latest, end)
        if len({turn.speaker for turn, _ in spoken if turn.words}) == len(voices):
            return spoken


def _busy(talkers: int, rng: np.random.Generator) -> Iterator[tuple[int, float, float]]:
    """The talker, the gap after all earlier speech, and the length of each turn."""
    last = -1
    while True:
        for k in rng.permutation(talkers):
            if k != last and rng.random() < 0.8:
                brief = rng.random() < 0.2
                gap = rng.uniform(0.1, 1.2) if rng.random() < 0.25 else -rng.uniform(0.5, 4)
                yield int(k), gap, rng.uniform(0.3, 1.2) if brief else rng.uniform(2, 10)
                last = k


def _real(data: Path, setting: Setting, rng: np.random.Generator) -> Iterator[tuple[int, float, float]]:
    """The same from a real meeting, round and round from some point. Its quietest talkers may be left out."""
    rows = [line.split() for line in (data / "turns" / f"{setting.pattern}.rttm").read_text().splitlines()]
    turns = sorted((float(row[3]), float(row[4]), row[7]) for row in rows)
    names = sorted({turn[2] for turn in turns}, key=lambda name: -sum(t[1] for t in turns if t[2] == name))
    turns = [turn for turn in turns if turn[2] in names[: setting.talkers]]
    latest = np.maximum.accumulate([start + length for start, length, _ in turns])
    index = rng.integers(len(turns))
    while True:
        index = index % (len(turns) - 1) + 1
        start, length, name = turns[index]
        yield names.index(name), float(np.clip(start - latest[index - 1], -6, 3)), length


def _scrap(speech: np.ndarray, length: float, rng: np.random.Generator) -> np.ndarray:
    """A stretch of about `length` that is loud inside and quiet at its ends, like a word or two."""
    power, size = _power(speech), min(max(round(length * 100), 25), len(speech) // 160 - 1)
    windows = np.lib.stride_tricks.sliding_window_view(power, size)
    fit = np.median(windows, axis=1) / (windows[:, 0] + windows[:, -1] + 0.05)
    first = rng.choice(np.argsort(fit)[-5:])
    fade = np.minimum(np.arange(size * 160) / 160, 1).astype(np.float32)
    return speech[first * 160 : (first + size) * 160] * fade * fade[::-1]


def _add_diffuse_noise(
    mixture: np.ndarray, microphones: np.ndarray, snr_db: float, rng: np.random.Generator
) -> None:
    """Pink noise from all directions, with a hundredth of its power independent between microphones."""
    from scipy.signal import istft

    frequencies = np.fft.rfftfreq(512, 1 / RATE)
    distances = np.linalg.norm(microphones[:, None] - microphones, axis=-1)
    coherence = np.sinc(2 * frequencies[:, None, None] * distances / 343) + 0.01 * np.eye(len(microphones))
    colour = np.linalg.cholesky(coherence) / np.sqrt(np.maximum(frequencies, 100))[:, None, None]
    level, block = mixture[0].std() * 10 ** (-snr_db / 20), 30 * RATE
    for start in range(0, mixture.shape[1], block):
        white = rng.standard_normal((*colour.shape[:2], block // 256 + 2, 2), np.float32).view(np.complex64)
        noise = istft((colour.astype(np.complex64) @ white[..., 0]).swapaxes(0, 1))[1]
        part = mixture[:, start : start + block]
        part += noise[:, : part.shape[1]] * (level / noise.std())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cache", type=Path, required=True, help="folder for the meetings")
    parser.add_argument("--half", choices=HALVES, nargs="+", default=HALVES)
    parser.add_argument("--seconds", type=int, default=120)
    arguments = parser.parse_args()
    for half in arguments.half:
        for meeting in meetings(arguments.data, arguments.cache, half, arguments.seconds):
            talking = np.zeros(arguments.seconds * RATE)
            for turn in meeting.turns:
                talking[turn.samples] += 1
            shares = f"{np.mean(talking == 0):.0%} silence, {np.mean(talking > 1):.0%} overlap"
            print(f"{meeting.folder}: {len(meeting.turns)} turns, {shares}", flush=True)


if __name__ == "__main__":
    main()
