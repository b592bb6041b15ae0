"""`--method live` beside `meeting`, on meetings fed to a `Stream`.

    python benchmarks/live.py DATA_FOLDER --cache FOLDER [--half held_out] [--parts meetings speed]

meetings  the plain meetings, with as many outputs as talkers; also at a latency of 0.1 s
lone      one talker in each of their rooms, with four outputs
people    those who turn their heads, walk, or sit beside a fan, with one output to spare
real      loudspeakers in a noisy laboratory
speed     eight channels on one core, fed 10 ms at a time

Scores are extended STOI against the dry speech over a talker's true turns. Each talker is scored in one
output for the whole meeting, and no two in the same. Those of `meeting`, given the count, are cached.
"""

import argparse
import hashlib
import json
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import soundfile
from meeting_scenes import HALVES, RATE, SETTINGS, Meeting, Turn, load_meeting, meetings, seat_azimuths
from processes import judge
from scipy.optimize import linear_sum_assignment
from scoring import print_row, print_table

from unbraid.workflows import Stream, get_method, separate
from unbraid.workflows.evaluation.intelligibility import extended_stoi
from unbraid.workflows.evaluation.signals import Signal

PARTS = ("meetings", "lone", "people", "real", "speed")
PEOPLE = ("table", "hall", "neighbours", "walker", "fan")
QUICK = {"live.latency": 0.1}
WORD = 0.25
"""Seconds: the start of a turn."""
CLEAR_OF_OTHERS = 1.0


@dataclass
class Streamed:
    outputs: np.ndarray
    events: list[dict]
    latency: float


def streamed(mixture: np.ndarray, outputs: int, **options: object) -> Streamed:
    stream = Stream(method="live", sources=outputs, channels=len(mixture), sample_rate=RATE, **options)
    first, events = stream.process(mixture), stream.events
    samples = np.concatenate([first, stream.flush()], axis=-1)[:, 0]
    return Streamed(samples, events + stream.events, stream.latency / RATE)


def speaking(meeting: Meeting, margin: float = 0.0) -> np.ndarray:
    """(talker, sample) bool."""
    spoken = np.zeros(meeting.dry.shape, bool)
    for turn in meeting.turns:
        spoken[
            turn.speaker, replace(turn, start=max(turn.start - margin, 0), end=turn.end + margin).samples
        ] = 1
    return spoken


def every_score(dry: np.ndarray, spoken: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """(talker, output)"""
    scores = []
    for speech, turns in zip(dry, spoken, strict=True):
        reference = Signal.of(speech[None, turns], "dry")
        scores.append(
            extended_stoi([(reference, Signal.of(x[None, turns], "output")) for x in outputs], RATE)
        )
    return np.array(scores)


def matched(meeting: Meeting, outputs: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean score, and each talker's output."""
    scores = every_score(meeting.dry, speaking(meeting), outputs)
    talkers, chosen = linear_sum_assignment(-scores)
    return float(scores[talkers, chosen].mean()), chosen


def offline_scores(meeting: Meeting) -> tuple[float, float]:
    """Of the mixture and of `meeting`, whose score is kept for as long as its stages stay the same."""
    stages = [(type(s).__name__, s.version, s.parameters) for s in get_method("meeting", meeting.talkers)]
    file = meeting.folder / f"estoi-{hashlib.sha256(repr(stages).encode()).hexdigest()[:12]}.json"
    if not file.exists():
        images = separate(meeting.folder / "mix.wav", meeting.talkers, method="meeting", workers=1)["images"]
        mixture = every_score(meeting.dry, speaking(meeting), meeting.mixture[:1]).mean()
        file.write_text(json.dumps([mixture, matched(meeting, images.values[:, 0])[0]]))
    return tuple(json.loads(file.read_text()))


def azimuth_errors(meeting: Meeting, half: str, events: list[dict], chosen: np.ndarray) -> list[float]:
    """Degrees from the middle of the true seat, ten times a second in which a talker's output is active."""
    if (seats := seat_azimuths(half, meeting.name)) is None:
        return []
    errors, movers, middle = [], SETTINGS[half][meeting.name].movers, meeting.dry.shape[1] / RATE / 2
    for turn in meeting.turns:
        own = [event for event in events if event["output"] == chosen[turn.speaker]]
        seat = seats[turn.speaker + meeting.talkers * (turn.speaker < movers and turn.start > middle)]
        latest = np.searchsorted([event["time"] for event in own], np.arange(turn.start, turn.end, 0.1)) - 1
        told = [own[n]["azimuth_deg"] for n in latest if n >= 0 and own[n]["active"]]
        errors += [abs((azimuth - seat + 180) % 360 - 180) for azimuth in told]
    return errors


def whole_starts(meeting: Meeting, outputs: np.ndarray, chosen: np.ndarray) -> list[bool]:
    """For each turn, whether its talker's output was open for nine tenths of the energy of its start."""

    def is_whole(turn: Turn) -> bool:
        start = replace(turn, end=turn.start + WORD).samples
        energy = meeting.dry[turn.speaker, start] ** 2
        return energy @ (outputs[chosen[turn.speaker], start] != 0) >= 0.9 * energy.sum()

    return list(map(is_whole, meeting.turns))


def others_down(outputs: np.ndarray) -> float:
    """dB by which all other outputs together lie under the loudest."""
    energy = np.sort(np.square(outputs, dtype=np.float64).sum(axis=1))
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(energy[-1] / energy[:-1].sum()))


def solo_energies(meeting: Meeting, outputs: np.ndarray) -> np.ndarray:
    """Of the loudest output and of the others, summed over the parts of turns when nobody else speaks."""
    is_alone, energies = speaking(meeting, CLEAR_OF_OTHERS).sum(axis=0) == 1, np.zeros(2)
    for turn in meeting.turns:
        energy = np.sort(np.square(outputs[:, turn.samples]) @ is_alone[turn.samples])
        energies += energy[-1], energy[:-1].sum()
    return energies


def share(scores: np.ndarray) -> float:
    """In %, from the mixture's score, `meeting`'s and another."""
    return 100 * (scores[2] - scores[0]) / (scores[1] - scores[0])


def plain_meetings(data: Path, cache: Path, half: str) -> None:
    print_row(header := ["Meeting", "Mixture", "`meeting`", "`live`", "At 0.1 s", "Share", "Azimuth error"])
    print_row(["---"] * len(header))
    rows, errors, starts, solo = [], [], [], []
    for meeting in meetings(data, cache, half):
        live = streamed(meeting.mixture, meeting.talkers, microphones=meeting.microphones)
        quick = streamed(meeting.mixture, meeting.talkers, settings=QUICK)
        score, chosen = matched(meeting, live.outputs)
        rows.append(np.array([*offline_scores(meeting), score, matched(meeting, quick.outputs)[0]]))
        errors += (own := azimuth_errors(meeting, half, live.events, chosen))
        starts += whole_starts(meeting, live.outputs, chosen)
        solo.append(solo_energies(meeting, live.outputs))
        azimuth = f"{np.median(own):.1f}°" if own else ""
        print_row([f"`{meeting.name}`", *(f"{x:.2f}" for x in rows[-1]), f"{share(rows[-1]):.0f}%", azimuth])
    mean, down = np.mean(rows, axis=0), [10 * np.log10(own / (other + 1e-30)) for own, other in solo]
    print_row(["Mean", *(f"{x:.3f}" for x in mean), f"{share(mean):.0f}%", f"{np.median(errors):.1f}°"])
    judge("Share of meeting's gain, %", share(mean), at_least=75)
    judge("Latency, s", live.latency, at_most=0.35)
    judge("Azimuth, median error in degrees", np.median(errors), at_most=5)
    print(f"Share at a latency of {quick.latency:.3f} s: {share(mean[[0, 1, 3]]):.0f}%")
    print(f"Turns whose first {WORD} s is whole: {sum(starts)} of {len(starts)}")
    print(f"The other outputs while one speaks alone, dB down: {np.minimum(np.round(down), 99)}")


def lone_talkers(data: Path, cache: Path, half: str) -> None:
    pattern = next(setting.pattern for setting in SETTINGS[half].values() if setting.pattern != "busy")
    down = []
    for name, setting in SETTINGS[half].items():
        alone = replace(setting, talkers=1, movers=0, pattern=pattern)
        meeting = load_meeting(data, cache, half, f"lone_{name}", 40, setting=alone)
        down.append(others_down(streamed(meeting.mixture, 4).outputs))
    print(f"A lone talker in the other outputs, dB down: {np.round(down, 1)}")
    judge("The least of those", min(down), at_least=25)


def people(data: Path, cache: Path, half: str) -> None:
    from people_scenes import load_session

    def row(kind: str) -> list[str]:
        session = load_session(data, cache, half, kind, 0)
        live = matched(session, streamed(session.mixture, session.talkers + 1).outputs)[0]
        return [kind, *(f"{score:.2f}" for score in (*offline_scores(session), live))]

    print_table(["Scene", "Mixture", "`meeting`", "`live`"], map(row, PEOPLE))


def real_recordings(data: Path, *_: object) -> None:
    def row(folder: Path) -> list[str]:
        mixture = soundfile.read(folder / "mix.flac", dtype="float32")[0].T
        dry = np.array([soundfile.read(file, dtype="float32")[0] for file in sorted(folder.glob("dry_*"))])
        offline = separate(mixture, len(dry), sample_rate=RATE, method="meeting", workers=1)["images"].values
        cells = []
        for outputs in (mixture[[0] * len(dry)], offline[:, 0], streamed(mixture, 4).outputs):
            scores = every_score(dry, np.ones(dry.shape, bool), outputs[:, : dry.shape[1]])
            cells.append(f"{scores[linear_sum_assignment(-scores)].mean():.2f}")
        return [f"{len(dry)} loudspeakers", *cells]

    folders = sorted(file.parent for file in (data / "live").glob("*/dry_2.flac"))
    print_table(["Recording", "Mixture", "`meeting`", "`live`"], map(row, folders))


def speed(data: Path, cache: Path, half: str) -> None:
    meeting = next(each for each in meetings(data, cache, half) if each.name.startswith("sway_8mic"))
    mixture, step = meeting.mixture[:, : 60 * RATE], RATE // 100
    for settings in ({}, QUICK):
        stream = Stream(sources=meeting.talkers, channels=8, sample_rate=RATE, settings=settings)
        seconds, lengths, started = [], [], time.process_time()
        for start in range(0, mixture.shape[1], step):
            began = time.perf_counter()
            lengths.append(stream.process(mixture[:, start : start + step]).shape[-1] / RATE)
            seconds.append(time.perf_counter() - began)
        print(f"At {stream.latency / RATE:.3f} s, by CPU time: {60 / (time.process_time() - started):.1f}")
        judge("Times real time", 60 / sum(seconds), at_least=1 if settings else 12)
        judge("The slowest block, as a share of its length", max(seconds) / max(lengths), at_most=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cache", type=Path, required=True, help="folder for the meetings")
    parser.add_argument("--half", choices=HALVES, default="held_out")
    parser.add_argument("--parts", choices=PARTS, nargs="+", default=PARTS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    parts = dict(zip(PARTS, (plain_meetings, lone_talkers, people, real_recordings, speed), strict=True))
    for part in arguments.parts:
        parts[part](arguments.data, arguments.cache, arguments.half)


if __name__ == "__main__":
    main()
