"""Warm speed and quality beside the last release, in one run. Times are CPU time.

python benchmarks/beside_release.py SCENES_FOLDER [--only speed|quality] [--methods refined ...]
    [--scene arrays/office_4mic_3src] [--rounds 32]
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import json
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

from processes import judge
from release import SECOND, release_python
from scenes import find_scenes, load_scene

STEREO = "sisec/female3_liverec_130ms_1m"
METHODS = ["refined", "best", "mvdr", "binwise", "fullrank", "rank1", "tdoa", "tracking", "online"]


def serve() -> None:
    """Answers each line of standard input, with whichever unbraid is on the path."""
    from unbraid.pipeline import InputError
    from unbraid.workflows import evaluate, separate

    warnings.simplefilter("ignore")
    for line in sys.stdin:
        folder, method, scored = json.loads(line)
        scene = load_scene(Path(folder))
        audio, positions = scene.mixture.astype("float32"), scene.facts["microphones"]
        options = {"microphones": positions} if method in ("tdoa", "online") else {}
        started = time.process_time()
        try:
            result = separate(
                audio, scene.sources, sample_rate=scene.rate, method=method, workers=1, **options
            )
        except InputError:
            print("null", flush=True)
            continue
        answer = time.process_time() - started
        if scored:
            channels = [int(result["reference_channel"])] if "reference_channel" in result else slice(None)
            answer = float(evaluate(scene.images[:, channels], result["images"].values)["sdr"].mean())
        print(json.dumps(answer), flush=True)


class Peer:
    def __init__(self, python: list[str]) -> None:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([*python, __file__, "--serve"], **pipes)

    def ask(self, folder: Path, method: str, *, scored: bool) -> float | None:
        print(json.dumps([str(folder), method, scored]), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("scenes", type=Path)
    parser.add_argument("--only", choices=["speed", "quality"])
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--scene", default=STEREO, help="on which `refined` is timed")
    parser.add_argument("--rounds", type=int, default=32)
    options = parser.parse_args()
    peers = Peer(release_python(SECOND)), Peer([sys.executable])
    if options.only != "quality":
        rounds = [
            [peer.ask(options.scenes / options.scene, "refined", scored=False) for peer in peers]
            for _ in range(options.rounds)
        ]
        then, now = map(statistics.median, zip(*rounds[2:], strict=True))
        ratio = statistics.median(old / new for old, new in rounds[2:])  # Pairs share the machine's state.
        judge(f"warm refined: {1000 * then:.0f} ms over {1000 * now:.0f} ms", ratio, at_least=1 / 1.05)
    for method in options.methods if options.only != "speed" else ():
        for suite in ("sisec", "arrays"):
            folders = find_scenes(options.scenes / suite)
            pairs = [[peer.ask(folder, method, scored=True) for peer in peers] for folder in folders]
            if pairs := [pair for pair in pairs if pair[0] is not None]:
                then, now = map(statistics.mean, zip(*pairs, strict=True))
                judge(
                    f"{method}, {suite} ({len(pairs)}): {then:.2f} to {now:.2f} dB",
                    now - then,
                    at_least=-0.05,
                )


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
