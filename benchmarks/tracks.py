"""Measure the tracks method, and screening on close microphones.

    python benchmarks/tracks.py DATA_FOLDER [--half tuning] [--part sdr|turns|screening|hour] [--refined]

sdr: each wearer's own voice over all else in their track, noise included, beside the raw track and the ideal
  Wiener mask. --refined adds that method, with screening off. Also the change to tracks that have no bleed.
turns: diarization error by microphone, with overlap and no collar, beside a plain rule.
screening: findings on healthy close microphones, at each level of bleed.
hour: three 24-bit tracks at 48 kHz through the command on two cores. --refined adds `refined --keep models`.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import xarray as xr
from close_scenes import CloseScene, close_scenes
from meeting_scenes import HALVES
from preparing import prepared
from scipy.ndimage import binary_closing
from scipy.optimize import linear_sum_assignment
from scipy.signal import istft, stft
from scoring import print_row, print_table

from unbraid.workflows import separate


def run(mixture: np.ndarray, rate: int, sources: int | None = None, **options: object) -> xr.Dataset:
    with warnings.catch_warnings(action="ignore"):
        return separate(mixture, sources, sample_rate=rate, workers=1, **{"method": "tracks"} | options)


def ratio(wanted: np.ndarray, found: np.ndarray) -> np.ndarray:
    """SDR in dB along the last axis."""
    return 10 * np.log10(np.sum(wanted**2, axis=-1) / (np.sum((found - wanted) ** 2, axis=-1) + 1e-20))


def ideal_mask(scene: CloseScene) -> np.ndarray:
    framing = {"nperseg": round(0.064 * scene.rate), "noverlap": round(0.048 * scene.rate)}
    own, rest = (stft(part, **framing)[2] for part in (scene.own, scene.bleed + scene.noise))
    mask = np.abs(own) ** 2 / (np.abs(own) ** 2 + np.abs(rest) ** 2)
    return istft(mask * (own + rest), **framing)[1][:, : scene.own.shape[1]]


def refined(scene: CloseScene) -> np.ndarray:
    """Each speaker's SDR, in the output that suits them."""
    who = scene.speakers
    images = run(
        scene.mixture, scene.rate, len(who), method="refined", settings={"screen.enabled": False}
    ).images
    scores = ratio(scene.own[who], images.values[:, who])
    return scores[linear_sum_assignment(scores, maximize=True)]


def sdr(options: argparse.Namespace) -> None:
    names = ["Raw", "`tracks`", "Ideal mask", *["`refined`"] * options.refined]
    print_table(["Scene", *names, "Least gain", "Most change with no bleed"], [])
    everyone = []

    def show(name: str, scores: np.ndarray) -> None:
        figures = *scores[:-1].mean(axis=1), np.min(scores[1] - scores[0]), scores[-1].max()
        print_row([name, *(f"{each:.1f}" for each in figures)])

    for scene in close_scenes(options.data, options.half):
        who, alone = scene.speakers, scene.own + scene.noise
        tracks = scene.mixture, run(scene.mixture, scene.rate).images.values[:, 0], ideal_mask(scene)
        scores = [ratio(scene.own, each)[who] for each in tracks]
        scores += [refined(scene)] if options.refined else []
        everyone.append(np.array([*scores, -ratio(alone, run(alone, scene.rate).images.values[:, 0])[who]]))
        show(scene.name, everyone[-1])
    show(f"All {np.hstack(everyone).shape[1]} tracks", np.hstack(everyone))


def headset_clips(data: Path) -> Iterator[tuple[str, np.ndarray, int, np.ndarray]]:
    """The name, samples, rate and turns (wearer, start, end) of each real clip."""
    folder = data / "people" / "headsets"
    rows = [line.split() for line in (folder / "turns.rttm").read_text().splitlines()]
    for file in sorted(folder.glob("*.flac")):
        audio, rate = soundfile.read(file, dtype="float32")
        turns = [(int(r[7][-1]), float(r[3]), float(r[3]) + float(r[4])) for r in rows if r[1] == file.stem]
        yield file.stem, audio.T, rate, np.array(turns)


def plain_rule(mixture: np.ndarray, rate: int) -> np.ndarray:
    """(channel, 20 ms): 22 dB over its own floor and within 8 dB of the highest, with 0.7 s bridged."""
    cell = rate // 50
    level = 10 * np.log10(
        np.var(mixture[:, : mixture.shape[1] // cell * cell].reshape(len(mixture), -1, cell), axis=2) + 1e-20
    )
    level -= np.quantile(level, 0.05, axis=1, keepdims=True)
    active = (level > 22) & (level > level.max(axis=0) - 8)
    return binary_closing(np.pad(active, ((0, 0), (35, 35))), np.ones((1, 35)))[:, 35:-35]


def errors(turns: np.ndarray, active: np.ndarray, cell: float) -> np.ndarray:
    """The centiseconds of error and of speech. A turn counts only under its own microphone."""
    times = np.arange(0.005, active.shape[1] * cell, 0.01)
    found, true = active[:, (times / cell).astype(int)], np.zeros((len(active), len(times)), bool)
    for wearer, start, end in turns:
        true[int(wearer)] |= (times >= start) & (times < end)
    return np.array([np.sum(np.maximum(true.sum(0), found.sum(0)) - (true & found).sum(0)), true.sum()])


def turns(options: argparse.Namespace) -> None:
    simulated = ((s.name, s.mixture, s.rate, s.turns) for s in close_scenes(options.data, options.half))
    print_table(["Diarization error, %", "`tracks`", "The plain rule"], [])
    for kind, recordings in (("real", headset_clips(options.data)), ("simulated", simulated)):
        total = np.zeros((2, 2))
        for name, mixture, rate, true in recordings:
            active = run(mixture, rate, rttm=True).active
            both = np.array(
                [
                    errors(true, active.values, float(active.time[1])),
                    errors(true, plain_rule(mixture, rate), 0.02),
                ]
            )
            print_row([name, *(f"{100 * wrong / speech:.1f}" for wrong, speech in both)])
            total += both
        print_row([f"All {kind}", *(f"{100 * wrong / speech:.1f}" for wrong, speech in total)])


def screening(options: argparse.Namespace) -> None:
    groups = {"Real clips": [(name, x, rate) for name, x, rate, _ in headset_clips(options.data)]}
    count = {"Real clips": [0, 0]}
    for scene in [None, *close_scenes(options.data, options.half)]:
        if scene:
            variants = {
                f"Bleed at {level:g} dB": scene.with_bleed(level) for level in (-5, -15, -30, -45, -60)
            }
            variants |= {"No bleed": scene.with_bleed(-np.inf), "As simulated": scene}
            groups = {group: [(each.name, each.mixture, each.rate)] for group, each in variants.items()}
        for group, recordings in groups.items():
            for name, mixture, rate in recordings:
                if findings := prepared(mixture, rate).summary["findings"]:
                    print(name, findings)
                count[group] = np.add(count.get(group, 0), [1, bool(findings)])
    print_table(["Close microphones", "Recordings", "With a finding"], [[k, *v] for k, v in count.items()])


def hour(options: argparse.Namespace) -> None:
    scene = next(s for s in close_scenes(options.data, options.half) if s.rate == 48_000 and len(s.own) == 3)
    print_table(["Method", "Seconds", "Core-seconds", "Peak memory, MB", "Store over input"], [])
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{name}.wav" for name in "abc"]
        for file, track in zip(files, scene.mixture, strict=True):
            with soundfile.SoundFile(file, "w", scene.rate, 1, "PCM_24") as sound:
                for _ in range(round(options.minutes * 60 * scene.rate / len(track))):
                    sound.write(track)
        for method in ["tracks --rttm", "refined --sources 3 --keep models"][: 1 + options.refined]:
            out, started = Path(folder) / method.split()[0], time.perf_counter()
            command = [
                Path(sys.executable).with_name("unbraid"),
                "separate",
                *files,
                "--workers",
                "2",
                "--out",
                out,
            ]
            process = subprocess.Popen([*command, "--method", *method.split()], stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            assert status == 0, method
            stored = sum(file.stat().st_size for file in (out / "stages.zarr").rglob("*"))
            figures = time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000
            share = stored / sum(file.stat().st_size for file in files)
            print_row([f"`{method}`", *(f"{each:.0f}" for each in figures), f"{share:.1%}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder with transcribed/ and people/")
    parser.add_argument("--half", choices=HALVES, default="held_out")
    parser.add_argument("--part", choices=("sdr", "turns", "screening", "hour"))
    parser.add_argument("--refined", action="store_true")
    parser.add_argument("--minutes", type=float, default=60, help="the length of the hour")
    options = parser.parse_args()
    for part in (sdr, turns, screening, hour):
        if options.part in (None, part.__name__):
            part(options)


if __name__ == "__main__":
    main()
