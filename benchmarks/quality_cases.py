"""Separations of every kind, good and bad, on which the quality estimate is fitted and judged."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from counting_scenes import drawn_meetings
from level_scenes import make_half as level_clips
from meeting_scenes import HALVES as MEETING_HALVES
from noisy_scenes import SUITES, noisy_clips
from scenes import Scene, assign, find_scenes, load_scene
from scipy.signal import resample
from silent_failures import clips as many_noisy_clips
from wide_scenes import HALVES, make_half

from unbraid.workflows import separate

_MEETING_SECONDS = 30


@dataclass(frozen=True)
class Case:
    """`mixture` is (channel, sample); `truth` is (source, channel, sample), and may lack later channels."""

    condition: str
    name: str
    rate: int
    mixture: np.ndarray
    truth: np.ndarray
    options: dict[str, Any] = field(default_factory=dict)
    surplus: int = 0
    """How many more sources are asked for than there are."""
    two_devices: bool = False

    def run(self) -> float:
        """The true SDR at the reference microphone. A missing source scores 0 dB."""
        sources = len(self.truth) + self.surplus
        with tempfile.TemporaryDirectory() as folder:
            if self.two_devices:
                files = [Path(folder) / name for name in ("a.wav", "b.wav")]
                for file, channels in zip(files, np.array_split(self.mixture, 2), strict=True):
                    soundfile.write(file, channels.T, self.rate, "FLOAT")
                result = separate(files, sources, **self.options)
            else:
                result = separate(self.mixture, sources, sample_rate=self.rate, **self.options)
        channel = int(result.get("reference_channel", 0))
        images = np.pad(result.images.values[:, :1], [(0, max(-self.surplus, 0)), (0, 0), (0, 0)])
        return float(assign(self.truth[:, [channel]], images)[1].mean())


def cases(data: Path, cache: Path, half: str) -> Iterator[Case]:
    """The cases of "tune" or "held_out"; "recorded" gives the scenes under `data` as they are."""
    if half == "recorded":
        yield from (_plain("Recorded", load_scene(folder)) for folder in find_scenes(data / "scenes"))
        return
    scenes = map(load_scene, make_half(data / "speech", cache / "wide", half))
    short = (s for s in scenes if s.facts["seconds"] <= 14 and s.rate <= 16000 and s.facts["channels"] <= 6)
    for number, scene in enumerate(short):
        yield (case := _plain("Clean or reverberant", scene))
        if scene.sources > 1:
            yield from _variants(case, number)
    for suite in SUITES:
        for number, clip in enumerate(noisy_clips(data / "speech", suite, half, cache)):
            yield replace(_plain("Noisy", clip), options={"noise": number % 4 < 2})
    for clip in many_noisy_clips(data / "speech", half, 40, cache):
        truth = clip.images.reshape(clip.sources, 1, -1)
        yield replace(_plain("Very noisy", clip), truth=truth, options={"noise": True})
    for folder in level_clips(data / "speech", cache, half):
        if (clip := load_scene(folder)).sources > 1 and clip.facts["kind"] in ("xy", "mid_side", "panned"):
            yield _plain("Apart by level", clip)
    for number, meeting in enumerate(drawn_meetings(data, cache, MEETING_HALVES[HALVES.index(half)])):
        if number % 4 and meeting.talkers <= 5:
            part = slice(_MEETING_SECONDS * meeting.rate)
            truth = meeting.images[:, None, part]
            energy = np.sum(truth**2, axis=(1, 2))
            mixture = meeting.mixture[:: 1 + len(meeting.mixture) // 6, part]
            yield Case("Meetings", meeting.name, meeting.rate, mixture, truth[energy > 0.02 * energy.sum()])


def _plain(condition: str, scene: Scene) -> Case:
    return Case(condition, f"{scene.suite}-{scene.name}", scene.rate, scene.mixture, scene.images)


def _variants(case: Case, number: int) -> Iterator[Case]:
    """Each scene gets one other method or count, and one fault."""
    yield [
        replace(case, condition="Wrong count", surplus=1),
        replace(case, condition="Other methods", options={"method": "binwise"}),
        replace(case, condition="Wrong count", surplus=-1),
        replace(case, condition="Other methods", options={"method": "mvdr"}),
        replace(case, condition="Other methods", options={"method": "fullrank"}),
    ][number % 5]

    mixture, samples = case.mixture.copy(), case.mixture.shape[1]
    second = slice(-(len(mixture) // 2), None)
    if number % 3 == 0:
        stretched = resample(
            mixture[second], round(samples * (1 + (50, 100, 200)[number // 3 % 3] / 1e6)), axis=1
        )
        mixture[second] = stretched[:, :samples]
    elif number % 3 == 1:
        mixture[second] = np.roll(mixture[second], round((0.08, 0.3)[number % 2] * case.rate), axis=1)
    else:
        static = mixture[-1, number % 2 * samples // 2 :]
        static[:] = 2 * mixture.std() * np.random.default_rng(number).standard_normal(len(static))
        yield replace(case, condition="Faulty channel", mixture=mixture)
        return
    yield replace(
        case, condition="Two clocks", mixture=mixture, two_devices=True, options={"sync": number % 4 == 3}
    )
