"""The time and memory of the methods for meetings, each beside its peer in the same run.

    python benchmarks/meeting_speed.py DATA_FOLDER --cache FOLDER [--parts 16k 48k gss hour gss-hour]

16k, 48k  blind `meeting` on one core at that rate, beside commit c407bd8
gss       `gss` and guided `meeting` on one core, beside the published recipe in NumPy
hour      blind `meeting` on two cores with --keep models: an hour, and a tenth of it
gss-hour  the same for `gss`

Each figure is of a whole command. ESTOI is extended STOI against the dry speech over a talker's true turns,
in the output that suits them best. It needs Linux, to hold the commands to one core or two.
"""

import argparse
import os
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
from meeting_scenes import HALVES, RATE, Meeting, load_meeting, rttm_of
from processes import UNBRAID, Cost, judge, measure
from pystoi import stoi
from release import SECOND, release_prefix
from scipy.signal import butter, resample_poly, sosfilt

CORES = sorted(os.sched_getaffinity(0))
SCENES = {"tuning": "sway_8mic_4", "held_out": "sway_8mic_5"}
PARTS = ("16k", "48k", "gss", "hour", "gss-hour")


def on_cores(count: int, what: str, *command: object) -> Cost:
    cost = measure("taskset", "-c", ",".join(map(str, CORES[:count])), *command)
    print(
        f"{what}: {cost.seconds:.1f} s, {cost.cpu_seconds:.1f} core-s, {cost.memory / 1e9:.2f} GB", flush=True
    )
    return cost


def separate(what: str, audio: Path, out: Path, *options: object, cores: int = 1, prefix=()) -> Cost:
    """Time the command, after a short run that compiles its kernels."""
    command = *prefix, UNBRAID, "separate", audio, *options, "--workers", cores
    measure(*command, "--end", 8, "--out", f"{out}-warm")
    return on_cores(cores, what, *command, "--out", out)


def intelligibility(meeting: Meeting, tracks: Sequence[np.ndarray]) -> float:
    """The mean ESTOI of the talkers, from outputs at 16 kHz."""
    scores = []
    for talker, dry in enumerate(meeting.dry):
        own = np.r_[tuple(turn.samples for turn in meeting.turns if turn.speaker == talker)]
        loudest = sorted(tracks, key=lambda track: -np.abs(track[own]) @ np.abs(dry[own]))[:2]
        scores.append(max(stoi(dry[own], track[own], RATE, extended=True) for track in loudest))
    return float(np.mean(scores))


def outputs_in(folder: Path) -> list[np.ndarray]:
    read = map(soundfile.read, sorted(folder.glob("source_*.wav")))
    return [resample_poly(samples, RATE, rate) for samples, rate in read]


def at_48_khz(meeting: Meeting) -> Path:
    """The speech stops at 8 kHz, so its top octave is mirrored above that, 15 dB down."""
    file = meeting.folder / "mix_48k.wav"
    if not file.exists():
        top = sosfilt(butter(4, 4000, "high", fs=RATE, output="sos"), meeting.mixture)
        mirrored = resample_poly(top, 3, 1, axis=1)
        mirrored *= 0.36 * np.cos(2 * np.pi / 3 * np.arange(mirrored.shape[1]))
        wide = resample_poly(meeting.mixture, 3, 1, axis=1) + mirrored
        soundfile.write(file, 0.9 * wide.T / np.abs(wide).max(), 3 * RATE, "PCM_16")
    return file


def beside_release(meeting: Meeting, audio: Path, scratch: Path, least: float) -> None:
    options = "--method", "meeting", "--sources", meeting.talkers
    theirs = separate(SECOND, audio, scratch / "then", *options, prefix=release_prefix(SECOND))
    ours = separate("meeting", audio, scratch / "now", *options)
    then, now = (intelligibility(meeting, outputs_in(scratch / name)) for name in ("then", "now"))
    print(f"ESTOI {now:.3f} against {then:.3f}; {theirs.cpu_seconds / ours.cpu_seconds:.2f} times by core-s")
    judge(f"Blind, times as fast as {SECOND}", theirs.seconds / ours.seconds, at_least=least)
    judge("ESTOI gained, in hundredths", 100 * (now - then), at_least=0)


def beside_recipe(meeting: Meeting, scratch: Path) -> None:
    audio, guide = meeting.folder / "mix.wav", meeting.folder / "turns.rttm"
    script = Path(__file__).with_name("meeting_baseline.py")
    theirs = on_cores(1, "NumPy", sys.executable, script, audio, guide, scratch / "recipe")
    tracks = np.zeros(meeting.dry.shape)
    for number, turn in enumerate(meeting.turns):
        tracks[turn.speaker, turn.samples] = soundfile.read(scratch / "recipe" / f"{number}.wav")[0]
    then = intelligibility(meeting, tracks)
    for method, least in (("meeting", 5), ("gss", 8)):
        ours = separate(method, audio, scratch / method, "--method", method, "--guide", guide)
        now = intelligibility(meeting, outputs_in(scratch / method))
        print(
            f"ESTOI {now:.3f} against {then:.3f}; {theirs.cpu_seconds / ours.cpu_seconds:.1f} times by core-s"
        )
        judge(f"Guided {method}, times as fast as NumPy", theirs.seconds / ours.seconds, at_least=least)
    judge("ESTOI of gss, hundredths from NumPy's", 100 * abs(now - then), at_most=1)


def repeated(meeting: Meeting, minutes: float, stem: Path) -> tuple[Path, Path]:
    """The audio and the guide of the meeting played again and again, for about so long."""
    audio, guide = stem.with_suffix(".wav"), stem.with_suffix(".rttm")
    seconds = meeting.mixture.shape[1] / RATE
    starts = seconds * np.arange(max(round(60 * minutes / seconds), 1))
    samples = soundfile.read(meeting.folder / "mix.wav", dtype="int16")[0]
    with soundfile.SoundFile(audio, "w", RATE, samples.shape[1], "PCM_16") as file:
        for _ in starts:
            file.write(samples)
    turns = [replace(t, start=t.start + start, end=t.end + start) for start in starts for t in meeting.turns]
    guide.write_text(rttm_of(turns))
    return audio, guide


def long_runs(meeting: Meeting, method: str, minutes: float, scratch: Path) -> None:
    costs = []
    for name, length in (("tenth", minutes / 10), ("whole", minutes)):
        audio, guide = repeated(meeting, length, scratch / name)
        told = ("--guide", guide) if method == "gss" else ("--sources", meeting.talkers)
        options = "--method", method, *told, "--keep", "models"
        costs.append(separate(f"{method}, {name}", audio, scratch / name, *options, cores=2))
    stored = sum(file.stat().st_size for file in (scratch / "whole" / "stages.zarr").rglob("*"))
    print(f"The store has {stored / 1e9:.2f} GB, and the input {audio.stat().st_size / 1e9:.2f}")
    judge("Times real time", soundfile.info(audio).duration / costs[1].seconds, at_least=10)
    judge("Peak memory, GB", costs[1].memory / 1e9, at_most=2)
    judge("Time, against that of a tenth", costs[1].seconds / costs[0].seconds, at_most=11)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cache", type=Path, required=True, help="folder for the meetings")
    parser.add_argument("--parts", choices=PARTS, nargs="+", default=PARTS)
    parser.add_argument("--half", choices=HALVES, default="held_out")
    parser.add_argument("--seconds", type=int, default=120, help="of the meeting")
    parser.add_argument("--minutes", type=float, default=60, help="of the long runs, which repeat it")
    arguments = parser.parse_args()
    half = arguments.half
    meeting = load_meeting(arguments.data, arguments.cache, half, SCENES[half], arguments.seconds)
    for part in arguments.parts:
        print(f"\n{part}")
        with tempfile.TemporaryDirectory() as folder:
            scratch = Path(folder)
            if part == "16k":
                beside_release(meeting, meeting.folder / "mix.wav", scratch, 1.2)
            elif part == "48k":
                beside_release(meeting, at_48_khz(meeting), scratch, 1.8)
            elif part == "gss":
                beside_recipe(meeting, scratch)
            else:
                long_runs(meeting, "gss" if part == "gss-hour" else "meeting", arguments.minutes, scratch)


if __name__ == "__main__":
    main()
