"""How often `--sources auto` finds the true number of talkers.

    python benchmarks/counting.py [FOLDER...] [--dereverb] [--meetings DATA CACHE] [--hours DATA CACHE]
        [--levels DATA CACHE]

Each FOLDER holds scenes: a half that wide_scenes.py or noisy_scenes.py made, or recorded ones.
--meetings adds 35 meetings of 2 to 8 talkers, and --hours two hours where one talker has five seconds.
--levels adds the clips of level_scenes.py, whose talkers differ by level.
"""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import xarray as xr
from counting_scenes import drawn_meetings, drawn_settings, with_rare_talker
from level_scenes import make_half
from meeting_scenes import HALVES, SETTINGS, load_meeting, meetings
from scenes import find_scenes

from unbraid.pipeline import Pipeline
from unbraid.stages.preparation import Dereverberate
from unbraid.workflows.methods.counting import COUNTING
from unbraid.workflows.separation.counting import Count


@dataclass(frozen=True)
class Trial:
    name: str
    facts: dict[str, Any]
    count: Count
    audio_seconds: float
    cpu_seconds: float

    @property
    def error(self) -> int:
        return int(self.count.sources - self.facts["sources"])


# Those that name a fact apply to the scenes that record it.
CONDITIONS: dict[str, Callable[[dict[str, Any]], bool]] = {
    "1 to 4 talkers, reverberation up to 0.4 s": lambda f: f["sources"] <= 4 and f["t60"] <= 0.4,
    "1 to 4 talkers, more reverberation": lambda f: f["sources"] <= 4 and f["t60"] > 0.4,
    "5 talkers": lambda f: f["sources"] == 5,
    "2 microphones": lambda f: f["channels"] == 2,
    "3 or more microphones": lambda f: f["channels"] > 2,
    "SNR under 20 dB": lambda f: f["snr_db"] < 20,
    "SNR of 20 dB or more": lambda f: f["snr_db"] >= 20,
    "All talk at once": lambda f: f["activity"] == "overlap",
    "They take turns": lambda f: f["activity"] == "turns",
}
MEETING_CONDITIONS: dict[str, Callable[[dict[str, Any]], bool]] = {
    "2 to 4 talkers": lambda f: f["sources"] <= 4,
    "5 to 8 talkers": lambda f: f["sources"] > 4,
    "Still": lambda f: not f["sway"],
    "Swaying": lambda f: f["sway"],
}
HOURS = {"tuning": ("small_4mic_3", "sway_8mic_4"), "held_out": ("small_4mic_4", "real_6mic_4")}


def count(name: str, facts: dict[str, Any], mixture: np.ndarray, rate: int, dereverb: bool) -> Trial:
    data = xr.Dataset({"audio": (("channel", "sample"), mixture)}, attrs={"sample_rate": rate})
    if dereverb:
        data = Pipeline([Dereverberate()]).run(data, workers=1).load("audio").assign_attrs(sample_rate=rate)
    started = time.process_time()
    found = Count.of(COUNTING.run(data, workers=1))
    return Trial(name, facts, found, data.sizes["sample"] / rate, time.process_time() - started)


def count_scene(folder: Path, dereverb: bool) -> Trial:
    mixture, rate = soundfile.read(folder / "mix.flac", dtype="float32")
    facts = json.loads((folder / "scene.json").read_text())
    return count(folder.name, facts, mixture.T.copy(), rate, dereverb)


def count_meetings(data: Path, cache: Path, half: str, dereverb: bool) -> Iterator[Trial]:
    """Not those in which talkers change seats, as places are counted."""
    settings = SETTINGS[half] | drawn_settings(half)
    for group in (meetings, drawn_meetings):
        for meeting in group(data, cache, half):
            if not (setting := settings[meeting.name]).movers:
                facts = {"sources": meeting.talkers, "sway": setting.sway}
                yield count(meeting.name, facts, meeting.mixture, meeting.rate, dereverb)


def count_hours(data: Path, cache: Path, half: str, dereverb: bool) -> Iterator[Trial]:
    for name in HOURS[half]:
        meeting = load_meeting(data, cache, half, name)
        yield count(name, {"sources": meeting.talkers}, with_rare_talker(meeting), meeting.rate, dereverb)


def count_levels(data: Path, cache: Path, half: str, dereverb: bool) -> Iterator[Trial]:
    for folder in make_half(data / "speech", cache, "tune" if half == "tuning" else half):
        yield count_scene(folder, dereverb)


def report(title: str, trials: list[Trial]) -> None:
    print(f"{title}\n")
    groups = {"All": trials}
    for fact, conditions in (("activity", CONDITIONS), ("sway", MEETING_CONDITIONS)):
        if all(fact in trial.facts for trial in trials):
            groups |= {name: [t for t in trials if applies(t.facts)] for name, applies in conditions.items()}
    for trial in trials:
        if "kind" in trial.facts:
            groups.setdefault(trial.facts["kind"], []).append(trial)
    groups["No doubt was reported"] = [trial for trial in trials if not trial.count.doubt]
    groups["A doubt was reported"] = [trial for trial in trials if trial.count.doubt]
    print("| Scenes | Number | Right | Too few | Too many | Off by more than 1 |\n|---|---|---|---|---|---|")
    for name, members in groups.items():
        if members:
            errors = np.array([trial.error for trial in members])
            right = f"{np.sum(errors == 0)} ({np.mean(errors == 0):.0%})"
            wrong = np.sum(errors < 0), np.sum(errors > 0), np.sum(np.abs(errors) > 1)
            print("|", " | ".join(map(str, (name, len(members), right, *wrong))), "|")
    misses = [f"{t.name} ({t.count.sources} for {t.facts['sources']})" for t in trials if t.error]
    print(f"\nWrong: {', '.join(misses) or 'none'}.")
    speed = sum(trial.audio_seconds for trial in trials) / sum(trial.cpu_seconds for trial in trials)
    print(f"{speed:.0f} seconds of audio for each second of CPU time.\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", metavar="FOLDER", type=Path, nargs="*", help="folder of scenes")
    parser.add_argument("--dereverb", action="store_true")
    parser.add_argument("--meetings", type=Path, nargs=2, metavar=("DATA", "CACHE"))
    parser.add_argument("--hours", type=Path, nargs=2, metavar=("DATA", "CACHE"))
    parser.add_argument("--levels", type=Path, nargs=2, metavar=("DATA", "CACHE"))
    parser.add_argument("--half", choices=HALVES, default="held_out", help="of the scenes that are made here")
    arguments = parser.parse_args()
    count("", {}, np.ones((2, 8000), np.float32), 8000, False)  # Imports and compiling are not timed.
    for folder in arguments.folders:
        report(folder.name, [count_scene(scene, arguments.dereverb) for scene in find_scenes(folder)])
    for title, trials in (("meetings", count_meetings), ("hours", count_hours), ("levels", count_levels)):
        if folders := getattr(arguments, title):
            report(f"{title}, {arguments.half}", list(trials(*folders, arguments.half, arguments.dereverb)))


if __name__ == "__main__":
    main()
