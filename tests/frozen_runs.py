"""What runs planned and computed when they were frozen, and the command that freezes more.

    python tests/frozen_runs.py

adds the numbers of each stage whose fingerprint is new (a new method, a raised version) to
stored/numbers.jsonl. It never replaces the numbers of a known fingerprint: raise the stage's `version`.

stored/second_release.tar.xz is never made again. Commit c407bd8 wrote it, by `--release` under
`release_python("c407bd8")` of benchmarks/release.py.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from conversations import converse

from unbraid.pipeline import InputError
from unbraid.pipeline.planning import defaults_of, fingerprints, index_of
from unbraid.pipeline.storage import Location
from unbraid.workflows.corpus.request import Request
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.guides import read_guide
from unbraid.workflows.io.manifests.entry import Entry
from unbraid.workflows.methods import METHODS
from unbraid.workflows.separation.job import Job, Recipe, Resources

STORED = Path(__file__).parent / "workflows" / "stored"
RELEASE, LATER_NUMBERS = STORED / "second_release.tar.xz", STORED / "numbers.jsonl"

STEREO = {"channels": "0,1", "spacing": 0.14}
OPTIONS = {
    "plain": {},
    "three": {"sources": 3},
    "auto": {"sources": "auto"},
    "at most three": {"sources": "auto", "settings": {"count.most": 3}},
    "count unused": {"settings": {"count.most": 3}},
    "guide": {"guide": True},
    "guide, unscreened": {"guide": True, "settings": {"screen.enabled": False}},
    "noise": {"noise": True},
    "rttm": {"rttm": True},
    "dereverb": {"dereverb": True},
    "taps": {"dereverb": True, "settings": {"dereverb.taps": 5}},
    "sync": {"sync": True},
    "unscreened": {"settings": {"screen.enabled": False}},
    "frame": {"settings": {"stft.frame": 0.032}},
    "reference": {"reference_channel": 1},
    "microphones": {"spacing": None, "microphones": [[0, 0, 0], [0.1, 0.1, 0]]},
    "no geometry": {"spacing": None},
    "all": {"sources": "auto", "noise": True, "rttm": True, "dereverb": True, "sync": True},
}
"""Each method is planned under each of these, on two channels."""

RUNS = {method: {"method": method} for method in METHODS} | {
    "tdoa": {"method": "tdoa", **STEREO},
    "online": {"method": "online", **STEREO},
    "refined, all options": {"sources": "auto", "noise": True, "rttm": True, "dereverb": True},
    "fullrank, geometry": {"method": "fullrank", **STEREO},
    "mvdr, noise": {"method": "mvdr", "noise": True},
    "meeting, auto": {"method": "meeting", "sources": "auto"},
    "meeting, guide": {"method": "meeting", "guide": True},
    "binwise, faults": {"method": "binwise", "files": ["faulty.flac"]},
    "meeting, faults": {"method": "meeting", "files": ["faulty.flac"], "reference_channel": 3},
    "binwise, sync": {"method": "binwise", "files": ["early.flac", "late.flac"], "sync": True},
}
"""These are computed. A new method joins by itself."""

_TURNS = [(0, 0.2, 1.5, 20), (1, 1.3, 2.6, 140), (0, 2.7, 3.4, 20), (1, 3.3, 3.9, 140)]
# Another CPU or library rounds differently, and some stages amplify that. So each variable may move by a
# multiple of what it moves when the input is disturbed by ten times the rounding of float32.
_DISTURBANCE, _TRIALS, _MARGIN, _LEAST_TOLERANCE = 1e-6, 3, 10, 2e-4


def make_job(folder, store=None, *, files=("talk.flac",), sources=2, channels=None, guide=False, **options):
    """The job for some files of the frozen `folder`/in."""
    recording = Recording.of([str(folder / "in" / name) for name in files], channels=channels)
    turns = read_guide(folder / "talk.rttm").turns_in(recording) if guide else None
    recipe = Recipe.of(**options, guided=guide)
    return Job(recording, recipe, sources, store and Location.of(store), Resources(), guide=turns)


def plan_of(folder, method, option, defaults):
    """The wiring, each stage's fingerprint and the corpus's digest; or None if the options are refused."""
    options = {"method": method, "sources": 2, "guide": False} | STEREO | OPTIONS[option]
    try:
        job = make_job(folder, **options)
        guide = read_guide(folder / "talk.rttm").only("talk") if options["guide"] else None
        entry = Entry("talk", ("talk.flac",), "", options["sources"], guide=guide)
        request = Request.of(folder / "unused", job.recipe, "wav", None, False, None)
        digest = request.digests([entry])["talk"]
    except InputError:
        return None
    wiring = job.plan.wiring
    return wiring, _fingerprints(wiring, "", defaults), digest


def numbers_of(folder, run, defaults, store):
    """Compute one of `RUNS`. By fingerprint: the stage, and a few numbers that stand for each variable."""
    options = {"files": ["talk.flac"]} | RUNS[run]
    try:
        job = make_job(folder, store, **options)
    except InputError:  # The method needs a guide.
        job = make_job(folder, store, guide=True, **options)
    outcome = job.run()
    wiring, arrays = outcome.plan.wiring, outcome.runner.home.arrays
    found = _fingerprints(wiring, f"{options['files']} {options.get('channels')}", defaults)
    return {
        found[stage.name]: {
            "stage": f"{stage.name} ({type(stage).__name__} {stage.version})",
            "values": {v.name: _sketch(arrays[stage.name][v.name][index_of(v, {})]) for v in stage.provides},
        }
        for stage in wiring.stages
    }


def distance(frozen, now):
    """Between two sketches: roughly the arrays' difference, relative to their size."""
    return float(np.abs(np.subtract(frozen, now)).max() / max(frozen[0], now[0], 1e-30))


def read_frozen(folder):
    """Unpack the release's archive into `folder`. Returns its plans, and all known numbers and defaults."""
    shutil.unpack_archive(RELEASE, folder, filter="data")
    numbers, defaults = _read_numbers(folder / "numbers.jsonl")
    later, later_defaults = _read_numbers(LATER_NUMBERS)
    for kind, values in later_defaults.items():
        defaults[kind] = values | defaults.get(kind, {})
    return json.loads((folder / "plans.json").read_text()), later | numbers, defaults


def _fingerprints(wiring, start, defaults):
    """As a store would take them that was made with `defaults`. New ones are added to those."""
    defaults.update(defaults_of(wiring.stages, defaults))
    return {name: found[:12] for name, found in fingerprints(wiring, start, defaults).items()}


def _sketch(values):
    """The norm of an array, and four projections of it. Phases may be arbitrary, so they are left out."""
    values = np.abs(values) if np.iscomplexobj(values) else np.asarray(values)
    flat = np.nan_to_num(values.astype(np.float64).ravel(), posinf=0, neginf=0)
    signs = np.random.RandomState(0).randint(0, 2, (4, flat.size), np.int8) * 2 - 1  # A stream that is fixed.
    return [float(f"{each:.7g}") for each in (np.linalg.norm(flat), *(signs @ flat))]


def _read_numbers(file):
    lines = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    numbers = {line.pop("fingerprint"): line for line in lines if "fingerprint" in line}
    return numbers, {line["type"]: line["defaults"] for line in lines if "type" in line}


def _write_numbers(file, numbers, defaults):
    lines = [{"type": kind, "defaults": values} for kind, values in sorted(defaults.items())]
    lines += [{"fingerprint": key} | entry for key, entry in sorted(numbers.items())]
    file.write_text("".join(json.dumps(line, separators=(",", ":")) + "\n" for line in lines))


def _disturbed(folder, seed, scratch):
    """A copy of the inputs, as float samples that differ slightly."""
    copy, random = scratch / f"disturbed{seed}", np.random.default_rng(seed)
    if not copy.exists():
        (copy / "in").mkdir(parents=True)
        shutil.copy(folder / "talk.rttm", copy)
        for file in sorted((folder / "in").iterdir()):
            audio, rate = soundfile.read(file)
            audio *= 1 + _DISTURBANCE * random.standard_normal(audio.shape)
            soundfile.write(copy / "in" / file.name, audio, rate, "FLOAT", format="WAV")
    return copy


def _freeze(folder, known, defaults, scratch):
    """The numbers of today's runs. Those that are `known` stay as they are."""
    frozen = {}
    for run in RUNS:
        found = numbers_of(folder, run, defaults, scratch / "store")
        if new := found.keys() - known.keys() - frozen.keys():
            folders = [_disturbed(folder, seed, scratch) for seed in range(_TRIALS)]
            trials = [numbers_of(each, run, defaults, each / "store") for each in folders]
            for key in new:
                others = [trial[key]["values"] for trial in trials if key in trial]
                moved = {
                    name: max((distance(sketch, other[name]) for other in others), default=0)
                    for name, sketch in found[key]["values"].items()
                }
                tolerance = {k: float(f"{max(_MARGIN * v, _LEAST_TOLERANCE):.1g}") for k, v in moved.items()}
                frozen[key] = found[key] | {"tolerance": tolerance}
        frozen |= {key: known[key] for key in found.keys() & known.keys()}
        print(f"{run}: {len(new)} of {len(found)} stages are new", flush=True)
    return frozen


def _freeze_later(scratch):
    folder = scratch / "release"
    _, known, defaults = read_frozen(folder)
    released, released_defaults = _read_numbers(folder / "numbers.jsonl")
    numbers = _freeze(folder, known, defaults, scratch)
    _write_numbers(
        LATER_NUMBERS,
        {key: entry for key, entry in numbers.items() if key not in released},
        {kind: values for kind, values in defaults.items() if values != released_defaults.get(kind)},
    )


def _write_inputs(folder):
    data, _ = converse(_TURNS, 4)
    audio, rate = data["audio"].values.T, data.attrs["sample_rate"]
    audio *= 0.1 / np.abs(audio).max()
    faulty = audio.copy()
    faulty[:, 3] = faulty[6000:6400, 1] = 0
    (folder / "in").mkdir(parents=True)
    files = {"talk": audio, "faulty": faulty, "early": audio[:, :2], "late": audio[800:, 2:]}
    for name, samples in files.items():
        soundfile.write(folder / "in" / f"{name}.flac", samples, rate, "PCM_16")
    lines = [f"SPEAKER talk 1 {a} {b - a:.1f} <NA> <NA> {'AB'[who]} <NA> <NA>\n" for who, a, b, _ in _TURNS]
    (folder / "talk.rttm").write_text("".join(lines))
    (folder / "corpus.csv").write_text("id,path\ntalk,in/talk.flac\n")


def _freeze_release(scratch):
    from unbraid.workflows.cli import main

    folder, defaults, plans = scratch / "release", {}, {}
    _write_inputs(folder)
    for method in METHODS:
        for option in OPTIONS:
            if planned := plan_of(folder, method, option, defaults):
                wiring, found, digest = planned
                stages = [[s.name, type(s).__name__, s.version, found[s.name]] for s in wiring.stages]
                planned = {"stages": stages, "digest": digest}
            plans.setdefault(method, {})[option] = planned
    (folder / "plans.json").write_text(json.dumps(plans))
    _write_numbers(folder / "numbers.jsonl", _freeze(folder, {}, defaults, scratch), defaults)
    for command in (
        "separate {0}/in/talk.flac --method meeting --sources auto --keep models --out {0}/meeting",
        "corpus {0}/corpus.csv --guide {0}/talk.rttm --workers 1 --out {0}/guided",
        "corpus {0}/corpus.csv --method binwise --sources auto --rttm --dereverb --reference-channel 0 "
        "--workers 1 --out {0}/clips",
    ):
        main([*command.format(folder).split(), "--format", "flac16"], standalone_mode=False)
    shutil.make_archive(str(RELEASE).removesuffix(".tar.xz"), "xztar", folder)


if __name__ == "__main__":
    if "--release" in sys.argv and RELEASE.exists():
        sys.exit(f"{RELEASE} is what the release wrote, and is never made again.")
    with tempfile.TemporaryDirectory() as temporary:
        (_freeze_release if "--release" in sys.argv else _freeze_later)(Path(temporary))
