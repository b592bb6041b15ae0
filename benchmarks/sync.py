"""Measure --sync, and the warnings without it.

    python benchmarks/sync.py DATA_FOLDER [--half tune] [--part clocks|loss|dropouts|mending]

clocks: every healthy recording is split between two devices. On one clock they must draw no warning. With a
random offset and drift, both must be named and found. With the second from another recording, they must be
called unrelated.
loss: SI-SDR with --sync, less that on one clock.
dropouts: arrays and close microphones, split between two devices with an offset and a drift, of which either
drops or inserts samples: once in a clip, and about every 20 s in a meeting.
mending: as loss, with one dropout or with the second device at another sample rate.
"""

import itertools
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import soundfile
from channel_faults import on_another_clock
from close_scenes import close_scenes
from preparing import healthy_recordings, parser, prepared, score, scored_scenes, write_devices
from scipy.signal import resample_poly
from scoring import print_row, print_table


def two_devices(x: np.ndarray, rate: int, offset: float, ppm: float) -> tuple[list[np.ndarray], slice]:
    """Two devices of which the second starts `offset` seconds later, and the samples that the first holds."""
    own, half = slice(round(max(-offset, 0) * rate), None), (len(x) + 1) // 2
    return [x[:half, own], on_another_clock(x[half:], rate, max(offset, 0), ppm)], own


def clocks(data: Path, half: str, folder: Path) -> None:
    rng, rows, earlier = np.random.default_rng(0), [], {}
    for name, x, rate in healthy_recordings(data, half):
        x, seconds = x[:4], x.shape[1] / rate
        middle = (len(x) + 1) // 2
        false = prepared(write_devices(folder, [x[:middle], x[middle:]], rate), rate).warnings
        offset, ppm = rng.uniform(-1, 1) * min(0.45 * seconds, 60), rng.uniform(-200, 200)
        found = prepared(write_devices(folder, two_devices(x, rate, offset, ppm)[0], rate), rate)
        device, said = found.summary["devices"][1], " ".join(found.warnings)
        errors = [np.inf] * 2
        if device["drift_ppm"] is not None:
            slip = abs(device["drift_ppm"] - ppm) * 1e-6 * (seconds - abs(offset))
            errors = [abs(device["offset_seconds"] - offset) * 1e3, slip * 1e6]
        strangers = prepared(
            write_devices(folder, [x[:middle], earlier.get(rate, x[middle:, ::-1])], rate), rate
        )
        earlier[rate] = x[middle:, ::-1]
        rows.append(
            (
                bool(false),
                "offset" in said,
                "drift" in said,
                "share no sound" in " ".join(strangers.warnings),
                *errors,
            )
        )
        if false or errors[0] > 20 or errors[1] > 60 or not rows[-1][3]:
            print(f"{name}: {offset:.2f} s of {seconds:.0f}, {ppm:.0f} ppm:", *rows[-1], *false)
    columns = np.array(rows).T
    header = "Recordings", "Warned of on one clock", "Offset named", "Drift named", "Strangers named"
    errors = [
        " / ".join(f"{e:.2g}" for e in np.quantile(c, [0.5, 0.95], method="higher")) for c in columns[4:]
    ]
    print_table(
        [*header, "Offset error, ms (median / 95%)", "Slip left, us"],
        [[len(rows), *columns[:4].sum(axis=1).astype(int), *errors]],
    )


def loss(data: Path, half: str, folder: Path) -> None:
    rng = np.random.default_rng(1)
    print_table(["Scene", "Channels", "Offset, s", "Drift, ppm", "One clock", "--sync", "Change"], [])
    changes = []
    for scene in scored_scenes(data, half, 10):
        for offset in (rng.uniform(-2, -0.05), rng.uniform(0.02, 0.5)):
            ppm = rng.uniform(-200, 200)
            devices, own = two_devices(scene.mixture, scene.rate, offset, ppm)
            references = scene.images[:, 0, own]
            one = score(scene.mixture[:, own], references, scene.rate)
            two = score(write_devices(folder, devices, scene.rate), references, scene.rate, sync=True)
            changes.append(two - one)
            print_row([scene.name, len(scene.mixture), *np.round([offset, ppm, one, two, two - one], 2)])
    print(
        f"\nMean {np.mean(changes):.2f} dB; {np.sum(np.array(changes) > -1)} of {len(changes)} within 1 dB."
    )


def with_dropouts(x: np.ndarray, rate: int, steps: list[tuple[float, float]]) -> np.ndarray:
    """At each (time, seconds), so many are dropped, or if positive inserted as silence."""
    for time, seconds in sorted(steps, reverse=True):
        place, size = round(time * rate), round(seconds * rate)
        x = np.hstack([x[:, :place], np.zeros((len(x), max(size, 0))), x[:, place + max(-size, 0) :]])
    return x


def random_dropouts(rng: np.random.Generator, seconds: float, rate: int) -> list[tuple[float, float]]:
    """From 0.25 ms to 2 s, or to 0.1 s in a clip. Two in three are losses."""
    count = max(round(seconds / 20), 1)
    sizes = np.exp(rng.uniform(np.log(2.5e-4), np.log(2 if count > 1 else 0.1), count))
    times = (np.arange(count) + rng.uniform(0.25, 0.75, count)) * seconds / count
    return list(zip(times, np.rint(sizes * rate) / rate * rng.choice([-1, -1, 1], count), strict=True))


def dropouts(data: Path, half: str, folder: Path) -> None:
    rng, rows, errors = np.random.default_rng(2), defaultdict(Counter), defaultdict(list)
    worn = close_scenes(data, "tuning" if half == "tune" else half)
    close = ((f"close/{scene.name}", scene.mixture[:2], scene.rate) for scene in worn)
    for name, x, rate in itertools.chain(close, healthy_recordings(data, half)):
        x, seconds = x[:4], x.shape[1] / rate
        if rate != 16000 or seconds < 8:
            continue
        kind = "Close microphones" if "close/" in name else "Meetings" if seconds > 60 else "Clips"
        offset, ppm = rng.uniform(0, 0.5), rng.uniform(-100, 100)
        first, second = two_devices(x, rate, offset, ppm)[0]
        steps = random_dropouts(rng, seconds, rate)
        healthy, faulty = (
            prepared(write_devices(folder, [first, each], rate), rate).summary["devices"][1]
            for each in (second, with_dropouts(second, rate, [(t - offset, size) for t, size in steps]))
        )
        left, missed = list(faulty["dropouts"]), []
        for time, size in steps:
            same = [d for d in left if abs(d["lost_seconds"] + size) < 1e-4 and abs(d["time"] - time) < 10]
            missed += [] if same else [f"{size * 1e3:.2f} ms at {time:.1f} s"]
            for each in same[:1]:
                left.remove(each)
                errors[kind].append(abs(each["time"] - time))
        rows[kind].update(recordings=1, made=len(steps), found=len(steps) - len(missed), wrong=len(left))
        rows[kind].update(false=len(healthy["dropouts"]))
        if missed or left or healthy["dropouts"]:
            print(f"{name}: missed {missed}, wrong {left}, without dropouts {healthy['dropouts']}")
    print_table(
        [
            "",
            "Recordings",
            "Dropouts",
            "Found",
            "Wrong size",
            "Found where none is",
            "Median error of time, ms",
        ],
        [[kind, *row.values(), round(1e3 * np.median(errors[kind]))] for kind, row in rows.items()],
    )


def mending(data: Path, half: str, folder: Path) -> None:
    rng, changes = np.random.default_rng(3), defaultdict(list)
    print_table(["Scene", "Fault", "One clock", "--sync", "Change"], [])
    for scene in scored_scenes(data, half, 10):
        rate, references = scene.rate, scene.images[:, 0]
        one = score(scene.mixture, references, rate)
        first, second = np.array_split(scene.mixture, 2)
        [(time, size)] = steps = random_dropouts(rng, scene.mixture.shape[1] / rate, rate)
        other_rate = int(rng.choice([22050, 44100, 48000]))
        for kind, fault, device, own_rate in (
            ("Dropout", f"{size * 1e3:+.2f} ms at {time:.1f} s", with_dropouts(second, rate, steps), rate),
            ("Other rate", f"{other_rate} Hz", resample_poly(second, other_rate, rate, axis=1), other_rate),
        ):
            paths = write_devices(folder, [first, device], rate)
            soundfile.write(paths[1], device.T, own_rate, "FLOAT")
            two = score(paths, references, rate, sync=True)
            changes[kind].append(two - one)
            print_row([scene.name, fault, *np.round([one, two, two - one], 2)])
    for kind, each in changes.items():
        within = f"{np.sum(np.array(each) > -1)} of {len(each)} within 1 dB"
        print(f"{kind}: mean {np.mean(each):.2f} dB, worst {min(each):.2f}; {within}.")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--part", choices=("clocks", "loss", "dropouts", "mending"))
    arguments = options.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for part in (clocks, loss, dropouts, mending):
            if arguments.part in (None, part.__name__):
                part(arguments.data, arguments.half, Path(folder))


if __name__ == "__main__":
    main()
