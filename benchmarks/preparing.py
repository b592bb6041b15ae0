"""What the benchmarks of screening and synchronisation share: their scenes, and a run with a score."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import xarray as xr
from meeting_scenes import meetings
from noisy_scenes import SUITES, default_cache, noisy_clips, si_sdr
from scenes import Scene, find_scenes, load_scene
from wide_arrays import wide_arrays
from wide_scenes import HALVES, make_half

from unbraid.pipeline import Pipeline
from unbraid.workflows import separate
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.separation.preparation import Preparation, prepare


def parser(description: str) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    made.add_argument(
        "data", type=Path, help="the folder with speech/, scenes/, live/ and the meetings' material"
    )
    made.add_argument("--half", choices=HALVES, default="held_out")
    return made


def scored_scenes(data: Path, half: str, count: int) -> list[Scene]:
    """Scenes of 2 to 4 talkers, cut to 10 s: three of 3 microphones, then more, and last two wide arrays."""
    scenes = map(load_scene, make_half(data / "speech", default_cache() / "wide", half))
    usable = [s for s in scenes if s.rate == 16000 and 2 <= s.sources <= 4]
    three, more = ([s for s in usable if min(len(s.mixture), 4) == channels] for channels in (3, 4))
    chosen = three[:3] + more[: count - 5] + wide_arrays(data / "speech", half)[3:5]
    return [
        Scene(s.suite, s.name, s.rate, s.mixture[:, :160000], s.images[:, :1, :160000], {}) for s in chosen
    ]


def healthy_recordings(data: Path, half: str) -> Iterator[tuple[str, np.ndarray, int]]:
    """The name, samples (channel, sample) and rate of each. The recorded ones count with the tuning half."""
    cache, speech = default_cache(), data / "speech"
    folders = make_half(speech, cache / "wide", half)
    if half == "tune":
        folders += find_scenes(data / "scenes") + find_scenes(data / "live")
    for folder in folders:
        audio, rate = soundfile.read(folder / "mix.flac")
        yield folder.name, audio.T, rate
    clips = [clip for suite in SUITES for clip in noisy_clips(speech, suite, half)]
    for scene in clips + wide_arrays(speech, half):
        yield f"{scene.suite}/{scene.name}", scene.mixture, scene.rate
    for meeting in meetings(data, cache, "tuning" if half == "tune" else half):
        yield meeting.name, meeting.mixture, 16000


def prepared(recording: Any, rate: int, sync: bool = False) -> Preparation:
    """What preparation makes of an array or of files, with no separation."""
    opened = Recording.of(recording, rate)
    samples = np.hstack(list(opened.blocks())) if opened.files else np.asarray(recording, np.float32)
    audio = ("channel", "sample"), samples
    data = xr.Dataset({"audio": audio}, attrs={"sample_rate": rate})
    return prepare(lambda stages: Pipeline(stages).run(data, workers=1), opened, sync=sync)


def score(recording: Any, references: np.ndarray, rate: int, **options: Any) -> float:
    """The default method's mean SI-SDR in dB at channel 0, for `references` (source, sample)."""
    with warnings.catch_warnings(action="ignore"):
        result = separate(recording, len(references), sample_rate=rate, workers=1, **options)
    return float(si_sdr(references, result.images.values[:, 0]).mean())


def write_devices(folder: Path, devices: list[np.ndarray], rate: int) -> list[Path]:
    """A file for each (channel, sample)."""
    paths = [folder / f"device_{number}.wav" for number in range(len(devices))]
    for path, device in zip(paths, devices, strict=True):
        soundfile.write(path, device.T, rate, "FLOAT")
    return paths
