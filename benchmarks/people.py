"""Who speaks when among people who move, beside the last release and the plainest rule.

    python benchmarks/people.py DATA_FOLDER --cache FOLDER [--half held_out] [--kinds walker fan] [--sessions]

`meeting` runs with `--sources auto`. Diarization errors (DER) are pyannote.metrics's, with overlap and no
collar. The plain rule is told the count: it takes the delays of each loud quarter second (GCC-PHAT), and
groups them by k-means. Extended STOI is against the dry speech over the true turns, in the output that suits
the talker best. The release's turns are kept in the cache.
"""

import argparse
import json
import subprocess
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
from meeting_scenes import HALVES, RATE, Turn
from people_scenes import HARD, PLAIN, TAKES, Session, sessions
from processes import UNBRAID, judge
from pyannote.core import Annotation, Segment, Timeline
from pyannote.metrics.diarization import DiarizationErrorRate
from release import SECOND, release_prefix
from scipy.cluster.vq import kmeans2
from scoring import print_row, print_table

from unbraid.workflows import separate
from unbraid.workflows.evaluation.intelligibility import extended_stoi
from unbraid.workflows.evaluation.signals import Signal

Row = dict[str, float]


def error(session: Session, rttm: str | Sequence[Turn]) -> float:
    """In %."""
    if isinstance(rttm, str):
        lines = (line.split() for line in rttm.splitlines())
        rttm = [Turn(line[7], float(line[3]), float(line[3]) + float(line[4]), None) for line in lines]
    truth, found = Annotation(), Annotation()
    for marked, turns in ((truth, session.turns), (found, rttm)):
        for track, turn in enumerate(turns):
            marked[Segment(turn.start, turn.end), track] = turn.speaker
    whole = Timeline([Segment(0, session.mixture.shape[1] / RATE)])
    return 100 * DiarizationErrorRate()(truth, found, uem=whole)


def plain_rule(session: Session) -> list[Turn]:
    hop, audio = RATE // 4, session.mixture
    frames = audio[:, : audio.shape[1] // hop * hop].reshape(len(audio), -1, hop)
    spectra, power = np.fft.rfft(frames * np.hanning(hop)), (frames**2).mean(axis=(0, 2))
    correlations = np.fft.irfft(np.exp(1j * np.angle(spectra[1:] * spectra[0].conj())), 4 * hop)
    delays = np.roll(correlations, 200, axis=-1)[..., :400].argmax(axis=-1).T
    loud = np.flatnonzero(power > np.percentile(power, 90) / 30)
    labels = kmeans2(delays[loud].astype(float), session.talkers, minit="++", seed=0)[1]
    turns: list[Turn] = []
    for frame, label in zip(loud, labels, strict=True):
        joins = turns and turns[-1].speaker == label and frame / 4 - turns[-1].end < 1.3
        turns.append(Turn(label, turns.pop().start if joins else frame / 4, (frame + 1) / 4, None))
    return turns


def released(session: Session) -> dict:
    file = session.folder / f"{SECOND}.json"
    if not file.exists():
        with tempfile.TemporaryDirectory() as out:
            command = [*release_prefix(SECOND), UNBRAID, "separate", session.folder / "mix.wav", "--out", out]
            options = ["--method", "meeting", "--sources", "auto", "--keep", "models", "--workers", "1"]
            subprocess.run([*command, *options], check=True, capture_output=True)
            count = len(json.loads(Path(out, "result.json").read_text())["sources"])
            file.write_text(json.dumps({"rttm": Path(out, "speakers.rttm").read_text(), "count": count}))
    return json.loads(file.read_text())


def intelligibility(session: Session, outputs: np.ndarray) -> float:
    """The mean over the talkers, from outputs (output, sample)."""
    scores = []
    for talker, dry in enumerate(session.dry):
        own = np.concatenate([np.arange(len(dry))[t.samples] for t in session.turns if t.speaker == talker])
        heard = outputs[:, own]
        # An output that is silent for most of the talker's turns cannot suit them best.
        likely = heard[np.mean(heard != 0, axis=1) >= np.mean(heard != 0, axis=1).max() / 2]
        said = Signal.of(dry[own], "dry")
        scores.append(np.max(extended_stoi([(said, Signal.of(each, "output")) for each in likely], RATE)))
    return float(np.nanmean(scores))


def measure(session: Session, with_release: bool) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        options = {"method": "meeting", "workers": 1, "store": Path(folder) / "stages.zarr", "keep": "models"}
        blind = separate(session.folder / "mix.wav", "auto", **options)
        row = {
            "DER": error(session, blind.attrs["rttm"]),
            "plain": error(session, plain_rule(session)),
            "counted": blind.sizes["source"] == session.talkers,
            "estimate": 100 * blind.attrs["diarization_error"],
            "warned": bool(blind.attrs["warnings"]),
        }
        if session.kind in HARD:
            guided = separate(session.folder / "mix.wav", guide=session.folder / "turns.rttm", **options)
            row["mixture"] = intelligibility(session, session.mixture[:1])
            row["blind"], row["guided"] = (
                intelligibility(session, e["images"].values[:, 0]) for e in (blind, guided)
            )
    if with_release:
        then = released(session)
        row |= {"release": error(session, then["rttm"]), "release counted": then["count"] == session.talkers}
    return row


def cells(name: str, rows: Sequence[Row]) -> list[str]:
    def mean(key: str, form: str) -> str:
        return format(np.mean([row[key] for row in rows]), form) if key in rows[0] else ""

    def count(key: str) -> str:
        return f"{sum(row[key] for row in rows)} of {len(rows)}" if key in rows[0] else ""

    errors = [mean(key, ".1f") for key in ("plain", "release", "DER", "estimate")]
    counts = [count(key) for key in ("release counted", "counted", "warned")]
    return [name, *errors, *counts, *(mean(key, ".2f") for key in ("mixture", "blind", "guided"))]


def living_people(data: Path) -> None:
    for name, talkers in (("one_who_walks", 1), ("two_who_count", 2)):
        file = data / "people" / f"{name}.flac"
        found = separate(file, "auto", method="meeting", workers=1)
        print(
            f"{name}, {soundfile.info(file).duration:.0f} s: {found.sizes['source']} talker(s) of {talkers}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cache", type=Path, required=True, help="folder for the sessions")
    parser.add_argument("--half", choices=HALVES, default="held_out")
    parser.add_argument("--kinds", choices=TAKES, nargs="+", default=list(TAKES))
    parser.add_argument("--sessions", action="store_true", help="also print each session")
    parser.add_argument("--no-release", action="store_true", help="leave out the last release")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    titles = ["DER: plain rule", SECOND, "meeting", "its estimate", f"Counted: {SECOND}", "meeting", "Warned"]
    print_table(["Kind", *titles, "ESTOI: mixture", "blind", "guided"], [])
    kinds: dict[str, list[Row]] = {}
    for kind in arguments.kinds:
        for session in sessions(arguments.data, arguments.cache, arguments.half, (kind,)):
            kinds.setdefault(kind, []).append(row := measure(session, not arguments.no_release))
            if arguments.sessions:
                print_row(cells(session.name, [row]))
        print_row(cells(kind, kinds[kind]))
    hard, plain = ([row for kind in group for row in kinds.get(kind, [])] for group in (HARD, PLAIN))
    for name, rows in (("Hard kinds", hard), ("Plain kinds", plain)):
        if rows:
            print_row(cells(name, rows))
    if hard:
        judge("DER, hard kinds", np.mean([row["DER"] for row in hard]), at_most=12)
        worst = max(np.mean([row["DER"] for row in kinds[kind]]) for kind in kinds if kind in HARD)
        judge("DER, the worst of them", worst, at_most=20)
        judge(
            "Their ESTOI, guided less blind", np.mean([r["guided"] - r["blind"] for r in hard]), at_most=0.05
        )
        judge(
            "Hard and plain sessions counted right",
            np.mean([r["counted"] for r in hard + plain]),
            at_least=0.85,
        )
    everything = [row for rows in kinds.values() for row in rows]
    for name, rows in (
        ("over 20", [r for r in everything if r["DER"] > 20]),
        ("under 10", [r for r in everything if r["DER"] < 10]),
    ):
        print(f"Sessions {name}% that got a warning: {sum(row['warned'] for row in rows)} of {len(rows)}")
    living_people(arguments.data)


if __name__ == "__main__":
    main()
