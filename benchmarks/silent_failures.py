"""Looks over many seeds for noisy clips that `refined --noise` separates badly without a warning.

    python benchmarks/silent_failures.py DATA_FOLDER [--clips 120] [--tuning] [--cache FOLDER]

Half the clips have two talkers 45 degrees apart, at a ring of four microphones 6.4 cm across, in white noise
at 5 dB SNR. The others have the conditions of noisy_scenes.py's `ring` and `varied`, at 3 to 10 dB SNR. The
score is the SDR at microphone 0, averaged over the talkers, which is what `quality` estimates.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
from noisy_scenes import RATE, default_cache, make_clip, plan
from rooms import load_speech
from scenes import Scene, image_sdr, load_scene, save_scene
from scoring import print_table
from wide_scenes import HALVES

from unbraid.workflows import separate

KINDS = ("ring, white, 5 dB", "ring", "ring, white, 5 dB", "varied")
POOR, GOOD = 4.0, 8.0


def clips(speech: Path, half: str, count: int, cache_folder: Path) -> Iterator[Scene]:
    """The halves take alternate voices, and every clip has a room of its own."""
    voices = cache(lambda: load_speech(speech, RATE)[HALVES.index(half) :: 2])
    for number in range(count):
        folder, kind = cache_folder / f"noisy_many_{half}" / f"clip_{number:03}", KINDS[number % len(KINDS)]
        if not (folder / "scene.json").exists():
            rng = np.random.default_rng([7, HALVES.index(half), number])
            conditions = rng.choice(plan(kind.partition(",")[0], rng)) | {"snr_db": rng.uniform(3, 10)}
            if "," in kind:
                conditions |= {"sources": 2, "noise": "white", "snr_db": 5}
            mixture, images, facts = make_clip(conditions, voices(), rng)
            save_scene(folder, Scene("", "", RATE, mixture, images[:, :1], facts | {"kind": kind}))
        yield load_scene(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="holds speech/")
    parser.add_argument("--clips", type=int, default=120)
    parser.add_argument("--tuning", action="store_true", help="use the tuning half")
    parser.add_argument("--cache", type=Path, default=default_cache(), help="folder for the scenes")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    found: dict[str, list[tuple[float, bool]]] = {}
    for clip in clips(options.data / "speech", HALVES[not options.tuning], options.clips, options.cache):
        result = separate(clip.mixture, clip.sources, sample_rate=RATE, noise=True, workers=1)
        sdr = image_sdr(clip.images.reshape(clip.sources, 1, -1), result.images.values[:, :1])
        warned = any("doubtful" in warning for warning in result.attrs["warnings"])
        if sdr < POOR and not warned:
            print(f"Silent: {clip.name}, {sdr:.1f} dB, estimated at {result.attrs['quality']:.1f}")
        for group in (clip.facts["kind"], "All"):
            found.setdefault(group, []).append((sdr, warned))
    rows = []
    for group in sorted(found, reverse=True):
        sdr, warned = map(np.array, zip(*found[group], strict=True))
        shares = (f"{warned[part].sum()} of {part.sum()}" for part in (sdr < POOR, sdr > GOOD))
        rows.append([group, len(sdr), f"{sdr.mean():.1f}", f"{sdr.min():.1f}", *shares])
    warned_of = [f"Warned of: under {POOR:g} dB", f"over {GOOD:g} dB"]
    print_table(["Clips", "Number", "Mean SDR", "Worst", *warned_of], rows)


if __name__ == "__main__":
    main()
