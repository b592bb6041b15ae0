"""Guided meetings on close microphones: is any talker worse off than on their own raw channel?

    python benchmarks/meeting_references.py DATA_FOLDER [--half held_out] [--methods meeting gss]

Extended STOI over a talker's turns, against what their own microphone holds of them alone. That includes
the room's echoes, so taking those out counts as a loss.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
from close_scenes import CloseScene, close_scenes
from meeting_scenes import HALVES, Turn, rttm_of
from processes import judge
from pystoi import stoi
from scoring import print_table

from unbraid.workflows import separate


def scores(scene: CloseScene, method: str, seconds: float) -> np.ndarray:
    """(3, talker): the raw channel's score, the output's, and whether it is heard at its own microphone."""
    turns = [
        Turn(int(k), start, min(end, seconds), None) for k, start, end in scene.turns if start < seconds - 1
    ]
    mixture = scene.mixture[:, : round(seconds * scene.rate)]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (guide := Path(folder) / "guide.rttm").write_text(rttm_of(turns))
        result = separate(mixture, sample_rate=scene.rate, method=method, guide=guide, workers=1)
    time, rows = np.arange(mixture.shape[1]) / scene.rate, []
    for source, wearer in enumerate(sorted({turn.speaker for turn in turns})):
        own = np.any([(t.start <= time) & (time < t.end) for t in turns if t.speaker == wearer], axis=0)
        if own.sum() > 2 * scene.rate:
            truth, heard = (
                scene.own[wearer, : len(own)][own],
                (mixture[wearer], result.images.values[source, 0]),
            )
            rows.append([stoi(truth, each[own], scene.rate, extended=True) for each in heard])
            rows[-1].append(result.talker_channel.values[source] == wearer)
    return np.transpose(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--half", choices=HALVES, default="held_out")
    parser.add_argument("--methods", choices=("meeting", "gss"), nargs="+", default=("meeting", "gss"))
    parser.add_argument("--seconds", type=float, default=30, help="of each scene")
    arguments = parser.parse_args()
    for method in arguments.methods:
        scenes = close_scenes(arguments.data, arguments.half)
        found = {scene.name: scores(scene, method, arguments.seconds) for scene in scenes}
        found["All"] = np.hstack(list(found.values()))
        print_table(
            ["Scene", "Raw", method, "Least gain", "At their own microphone"],
            [
                [
                    name,
                    f"{raw.mean():.3f}",
                    f"{out.mean():.3f}",
                    f"{min(out - raw):+.3f}",
                    f"{own.sum():.0f} of {len(own)}",
                ]
                for name, (raw, out, own) in found.items()
            ],
        )
        judge(
            "Least gain of a talker, in hundredths", 100 * min(found["All"][1] - found["All"][0]), at_least=0
        )


if __name__ == "__main__":
    main()
