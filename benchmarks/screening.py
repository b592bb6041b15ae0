"""Measure channel screening.

    python benchmarks/screening.py DATA_FOLDER [--half tune] [--part healthy|faults|speed]

healthy: how many healthy recordings draw a finding.
faults: the last channel of each scene is spoiled in each way. How often is there a warning, and what is the
SI-SDR less that with the channel left out? Where screening leaves out just that channel, the method gets the
same samples, so the change is 0 and is not computed.
speed: core-seconds of the screening stages.
"""

import time
from pathlib import Path

import numpy as np
from channel_faults import FAULTS
from preparing import healthy_recordings, parser, prepared, score, scored_scenes
from scenes import load_scene
from scoring import print_row, print_table


def healthy(data: Path, half: str) -> None:
    count = found = 0
    for name, x, rate in healthy_recordings(data, half):
        findings = prepared(x, rate).summary["findings"]
        count, found = count + 1, found + bool(findings)
        for finding in findings:
            print(name, finding)
    print(f"{found} of {count} healthy recordings drew a finding.\n")


def faults(data: Path, half: str) -> None:
    scenes = scored_scenes(data, half, 10)
    without = [score(scene.mixture[:-1], scene.images[:, 0], scene.rate) for scene in scenes]
    print_table(["Fault", f"Warned of, in {len(scenes)}", "Within 1 dB", "Mean change, dB", "Worst"], [])
    rng, all_warned, all_changes = np.random.default_rng(0), [], []
    for name, fault in FAULTS.items():
        warned, changes = [], []
        for scene, base in zip(scenes, without, strict=True):
            x = np.vstack([scene.mixture[:-1], fault(scene.mixture, scene.rate, rng)])
            found = prepared(x, scene.rate)
            is_left_out = found.channels == tuple(range(len(x) - 1)) and not found.findings.filled
            warned.append(bool(found.warnings))
            changes.append(0.0 if is_left_out else score(x, scene.images[:, 0], scene.rate) - base)
        print_row(row(name, warned, changes))
        all_warned, all_changes = all_warned + warned, all_changes + changes
    print_row(row(f"All {len(all_warned)}", all_warned, all_changes))


def row(name: str, warned: list[bool], changes: list[float]) -> list[object]:
    return [
        name,
        sum(warned),
        sum(change > -1 for change in changes),
        f"{np.mean(changes):.2f}",
        f"{min(changes):.2f}",
    ]


def speed(data: Path, half: str) -> None:
    x = np.float32(load_scene(data / "scenes" / "arrays" / "office_4mic_3src").mixture)
    rows = []
    for channels, repeats in ((2, 1), (4, 1), (4, 360)):
        audio, times = np.tile(x[:channels], repeats), []
        for _ in range(20 if repeats == 1 else 1):
            start = time.process_time()
            prepared(audio, 16000)
            times.append(time.process_time() - start)
        rows.append([channels, 10 * repeats, f"{min(times):.4f}"])
    print_table(["Channels", "Seconds of audio", "Core-seconds"], rows)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--part", choices=("healthy", "faults", "speed"))
    arguments = options.parse_args()
    for part in (healthy, faults, speed):
        if arguments.part in (None, part.__name__):
            part(arguments.data, arguments.half)


if __name__ == "__main__":
    main()
