"""The error of each turn's azimuth under `--method meeting --microphones`, in simulated rooms.

    python benchmarks/directions.py SPEECH_FOLDER --cache FOLDER [--seed 1]

Three talkers, 1 to 2 m away and above the array, overlap and give back-channels for 40 s. All take another
seat halfway. Seed 0 was used for tuning. Talkers stay in front of a line.
"""

import argparse
import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from rooms import around, line_array, load_speech, pick_talkers, room_responses
from scipy.signal import oaconvolve

from unbraid.workflows.cli import main as unbraid

RATE, SECONDS, TALKERS, SNR_DB = 16_000, 40, 3, 15
ARRAYS = {  # With the room's T60.
    "Ring of 8, 20 cm": (around([0, 0, 0], np.arange(8) * 45, 0.1), 0.6),
    "Ring of 4, 6 cm": (around([0, 0, 0], np.arange(4) * 90, 0.032), 0.4),
    "Line of 4, 24 cm": (line_array(4, 0.08), 0.4),
    "Pair, 12 cm": (line_array(2, 0.12), 0.3),
}


def make_scene(folder: Path, speech: Path, microphones: np.ndarray, t60: float, seed: int) -> None:
    """Writes mix.wav, microphones.json and turns.json, in which each turn has its true `azimuth`."""
    rng = np.random.default_rng([seed, len(microphones), round(100 * t60)])
    size = rng.uniform([5.5, 5, 2.7], [7, 6, 3.2])
    centre = np.array([size[0] / 2, size[1] / 2, 0.8]) + rng.uniform(-0.2, 0.2, 3) * [1, 1, 0]
    first, arc = (rng.uniform(0, 360), 360) if microphones[:, 1].any() else (15, 150)
    azimuths = first + (rng.permutation(6) + 0.5 + rng.uniform(-0.25, 0.25, 6)) * arc / 6
    heads = around(centre + np.array([0, 0, 0.4]), azimuths, rng.uniform(1, 2, 6))
    responses = room_responses(
        size=size, t60=t60, microphones=centre + microphones, positions=heads, rate=RATE
    )
    voices = pick_talkers(load_speech(speech, RATE)[seed % 2 :: 2], TALKERS, SECONDS * RATE, rng)
    mixture, turns, time, talker = np.zeros((len(microphones), (SECONDS + 2) * RATE)), [], 0.5, 0
    while (end := time + rng.uniform(2, 5)) < SECONDS:
        aside = rng.uniform(time + 0.6, end - 1)
        for who, start, stop in ((talker, time, end), ((talker + 2) % TALKERS, aside, aside + 0.8)):
            seat, begin = who + TALKERS * (start > SECONDS / 2), round(start * RATE)
            said = voices[who, begin : round(stop * RATE)]
            heard = oaconvolve(said[None] / said.std(), responses[seat, :, :RATE], axes=-1)
            mixture[:, begin : begin + heard.shape[1]] += heard
            turns.append({"speaker": f"talker{who}", "start": start, "end": stop, "azimuth": azimuths[seat]})
        time, talker = end + rng.uniform(-0.8, 0.6), (talker + 1) % TALKERS
    mixture += rng.standard_normal(mixture.shape) * mixture.std() * 10 ** (-SNR_DB / 20)
    folder.mkdir(parents=True, exist_ok=True)
    soundfile.write(folder / "mix.wav", 0.9 * mixture[:, : SECONDS * RATE].T / np.abs(mixture).max(), RATE)
    (folder / "microphones.json").write_text(json.dumps(microphones.tolist()))
    (folder / "turns.json").write_text(json.dumps(turns))


def errors(scene: Path, *options: object) -> np.ndarray:
    """Degrees, for each turn that is written. Its truth is the true turn that it coincides with most."""
    true = json.loads((scene / "turns.json").read_text())
    with tempfile.TemporaryDirectory() as out:
        given = (
            scene / "mix.wav",
            "--microphones",
            scene / "microphones.json",
            "--keep",
            "models",
            "--out",
            out,
        )
        with contextlib.redirect_stdout(io.StringIO()):
            unbraid(["separate", *map(str, (*given, "--workers", 1, *options))], standalone_mode=False)
        found = json.loads(Path(out, "turns.json").read_text())
    misses = []
    for turn in found:
        start, end = turn["start_time"], turn["end_time"]
        best = max(
            true,
            key=lambda t: (
                (min(t["end"], end) - max(t["start"], start)) / (max(t["end"], end) - min(t["start"], start))
            ),
        )
        misses.append(
            180
            if turn["azimuth_deg"] is None
            else abs((turn["azimuth_deg"] - best["azimuth"] + 180) % 360 - 180)
        )
    return np.array(misses)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("speech", type=Path)
    parser.add_argument("--cache", type=Path, required=True, help="folder for the scenes")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    print(
        "| Array | T60 | Guided: median error | turns within 10° | Blind: median error | turns within 10° |"
    )
    for number, (name, (microphones, t60)) in enumerate(ARRAYS.items()):
        scene = arguments.cache / "directions" / f"{number}-{arguments.seed}"
        if not (scene / "turns.json").exists():
            make_scene(scene, arguments.speech, microphones, t60, arguments.seed)
        ways = ("--guide", scene / "turns.json"), ("--sources", TALKERS)
        both = [errors(scene, "--method", "meeting", *way) for way in ways]
        cells = [f"{np.median(each):.1f}° | {np.sum(each <= 10)} of {len(each)}" for each in both]
        print(f"| {name} | {t60} s | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
