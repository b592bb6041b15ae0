"""How well `--link-speakers` and `--voices` know people again, over 20 sessions of eight voices.

    python benchmarks/names.py DATA_FOLDER --cache FOLDER [--half tuning] [--out FOLDER]

An output is the person whose true turns it overlaps most. Every output that has a turn counts, however short.
"""

import argparse
import itertools
import json
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from meeting_scenes import HALVES, RATE, _voices
from people_scenes import HARD, PLAIN, Session, _filtered, load_session
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.signal import resample_poly, stft

from unbraid.pipeline.storage import Location
from unbraid.stages import DescribeTalkers
from unbraid.stages.diarization.kernels.voice import cepstra, find_pitch
from unbraid.workflows import separate_corpus
from unbraid.workflows.io.result_file import read_result
from unbraid.workflows.separation.names.choosing import Naming
from unbraid.workflows.separation.names.talkers import talkers_of

SESSIONS = [*((kind, 0) for kind in HARD + PLAIN), *((kind, 1) for kind in HARD[:5])]
PEOPLE, ENROLLED_SECONDS = 8, 20

Output = tuple[str, int]
"""A session, and the index of one of its sources."""


def true_people(out: Path, sessions: list[Session]) -> dict[Output, int]:
    truth = {}
    for session in sessions:
        for index, spans in enumerate(turns_of(out / session.name)):
            shared = np.zeros(session.talkers)
            for (start, end), true in itertools.product(spans, session.turns):
                shared[true.speaker] += max(min(end, true.end) - max(start, true.start), 0)
            if spans:
                truth[session.name, index] = (
                    session.people[shared.argmax()] if shared.any() else -1 - len(truth)
                )
    return truth


def turns_of(folder: Path) -> list[list[tuple[float, float]]]:
    listed = json.loads((folder / "turns.json").read_text())
    return [[(t["start_time"], t["end_time"]) for t in listed if t["speaker"] == n] for n in names_in(folder)]


def names_in(folder: Path) -> list[str]:
    return [source["speaker"] for source in json.loads((folder / "result.json").read_text())["sources"]]


def identity(output: Output, name: str) -> object:
    """A label that was left as it is stands for nobody else."""
    return name if name.startswith(("person_", "known")) else output


def pair_counts(truth: dict[Output, int], found: dict[Output, object]) -> np.ndarray:
    """Over pairs of outputs of different sessions: rightly joined, joined, and truly one person."""
    pairs = [(a, b) for a, b in itertools.combinations(found, 2) if a[0] != b[0]]
    same, joined = np.array([(truth[a] == truth[b], found[a] == found[b]) for a, b in pairs]).T
    return np.array([np.sum(same & joined), joined.sum(), same.sum()])


def scores(counts: np.ndarray) -> str:
    right, joined, same = counts
    return f"{2 * right / (joined + same):.3f} ({right / joined:.2f}, {right / same:.2f})"


def in_pairs_of_sessions(out: Path, truth: dict[Output, int]) -> np.ndarray:
    """Each two sessions as a corpus of their own, in which most people appear once."""
    naming, counts = Naming(DescribeTalkers(), links=True), np.zeros(3)
    folders = {name: Location.of(out / name) for name, _ in truth}
    talkers = {name: talkers_of(each, read_result(each), naming.stage) for name, each in folders.items()}
    for both in itertools.combinations(talkers, 2):
        outputs = [output for output in truth if output[0] in both]
        names = naming.names([talkers[name][index] for name, index in outputs])
        counts += pair_counts(truth, {o: identity(o, name) for o, name in zip(outputs, names, strict=True)})
    return counts


def plain_rule(out: Path, truth: dict[Output, int]) -> dict[Output, object]:
    """Mean cepstra and median pitch, standardised, and clustered into the true number of people."""
    features = []
    for name, index in truth:
        audio = soundfile.read(out / name / f"source_{index + 1}.wav", dtype="float32")[0]
        speech = np.concatenate(
            [audio[round(a * RATE) : round(b * RATE)] for a, b in turns_of(out / name)[index]]
        )
        hertz, _, spectrum = stft(np.pad(speech, (0, 1024)), RATE, nperseg=1024)
        pitch = find_pitch(np.abs(spectrum), hertz)[0]
        voiced = pitch > 0 if pitch.any() else pitch == 0
        features.append(
            [*cepstra(np.abs(spectrum[:, voiced]) ** 2, hertz).mean(axis=1), np.median(pitch[voiced])]
        )
    standardised = (features - np.mean(features, axis=0)) / np.std(features, axis=0)
    standardised[:, -1] *= 2
    return dict(zip(truth, fcluster(linkage(standardised, "ward"), PEOPLE, "maxclust"), strict=True))


def enrol(data: Path, half: str, folder: Path, people: range, rate: int) -> Path:
    """Dry speech of `people` in a colour of its own, and of others who are in no session."""
    folder.mkdir()
    random, ripples = (
        np.random.default_rng(0),
        np.cos(np.pi * np.arange(1, 5)[:, None] * np.linspace(0, 1, 64)),
    )
    speech = {f"known{k}": np.concatenate([s for s, _ in _voices(data, half)[k]]) for k in people}
    readers = {file.name.partition("-")[0] for file in (data / "transcribed").glob("*.flac")}
    for file in sorted((data / "speech").glob("*.flac")):
        if file.name[2:].partition("-")[0] not in readers:
            speech[f"known_absent_{file.stem}"] = soundfile.read(file)[0]
    for name, samples in speech.items():
        coloured = _filtered(samples[: ENROLLED_SECONDS * RATE], random.normal(0, 1.8, 4) @ ripples)
        soundfile.write(folder / f"{name}.wav", resample_poly(coloured, rate, RATE), rate, "FLOAT")
    return folder


def measure(
    data: Path, half: str, sessions: list[Session], out: Path, scratch: Path, *, guided: bool
) -> list:
    """A column of the table."""
    rows = [{"id": each.name, "path": str(each.folder.resolve() / "mix.wav")} for each in sessions]
    said = [
        {"session_id": each.name, "speaker": f"spk{t.speaker}", "start_time": t.start, "end_time": t.end}
        for each in sessions
        for t in each.turns
    ]
    (scratch / "corpus.json").write_text(json.dumps(rows))
    (scratch / "guide.json").write_text(json.dumps(said))
    how = {"guide": scratch / "guide.json"} if guided else {"sources": "auto"}

    def run(**naming: object) -> dict[Output, object]:
        state = separate_corpus(
            scratch / "corpus.json", out=out, method="meeting", workers=1, **how, **naming
        )
        assert not state.failed, state.failed
        named = {(s.name, n): name for s in sessions for n, name in enumerate(names_in(out / s.name))}
        return {output: identity(output, name) for output, name in named.items()}

    linked, truth = run(link_speakers=True), true_people(out, sessions)
    column = [scores(pair_counts(truth, {output: linked[output] for output in truth}))]
    column += [scores(in_pairs_of_sessions(out, truth)), scores(pair_counts(truth, plain_rule(out, truth)))]
    for rate in (44_100, 8000):
        known, unknown = [], []
        for people in (range(0, PEOPLE, 2), range(1, PEOPLE, 2)):
            found = run(voices=enrol(data, half, scratch / f"{guided}-{rate}-{people[0]}", people, rate))
            for output, person in truth.items():
                verdict = found[output] == f"known{person}", found[output] not in (output, f"known{person}")
                (known if person in people else unknown).append(verdict)
        (right, wrong), (_, misnamed) = np.sum(known, axis=0), np.sum(unknown, axis=0)
        column += [f"{right}, {wrong} of {len(known)}", f"{misnamed} of {len(unknown)}"]
    return column


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cache", type=Path, required=True, help="folder for the sessions")
    parser.add_argument("--half", choices=HALVES, default="held_out")
    parser.add_argument("--out", type=Path, help="keep the separated sessions here, to resume from")
    given = parser.parse_args()
    sessions = [load_session(given.data, given.cache, given.half, *each) for each in SESSIONS]
    with tempfile.TemporaryDirectory() as scratch:
        out = (given.out or Path(scratch)) / given.half
        columns = [
            measure(given.data, given.half, sessions, out / name, Path(scratch), guided=name == "guided")
            for name in ("blind", "guided")
        ]
    rows = ["`--link-speakers`: F-score (precision, recall)", "The same, in corpora of two sessions"]
    rows += ["Mean cepstra and pitch, told that there are eight people"]
    for rate in ("44.1", "8"):
        rows += [
            f"`--voices` at {rate} kHz: known talkers named rightly, wrongly",
            "Strangers who got a name",
        ]
    print("| | `--sources auto` | Guided |\n| --- | --- | --- |")
    for cells in zip(rows, *columns, strict=True):
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
