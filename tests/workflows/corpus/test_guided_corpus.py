"""Each turn of a guided corpus comes out once, under its own id, from its whole recording."""

import gzip
import json

import pytest
import soundfile

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows import separate_corpus
from unbraid.workflows.corpus.manifests import read_corpus
from unbraid.workflows.corpus.request import open_recording
from unbraid.workflows.io.manifests.entry import Entry

TURNS = [("t0", "Ann", 0.25, 1.5), ("t1", "Bob", 1.25, 2.5), ("t2", "Ann", 2.75, 3.75)]
SOURCES = [{"type": "file", "channels": [0, 1], "source": "talk.wav"}]


def cut(name, start, end, turns=TURNS):
    """With the turns that reach into it, trimmed to it."""
    said = [
        {"id": key, "speaker": who, "start": max(a, start) - start, "duration": min(b, end) - max(a, start)}
        | {"text": f"words of {key}", "language": "en", "gender": "f", "custom": {"room": 1}}
        for key, who, a, b in turns
        if a < end and start < b
    ]
    recording = {"id": "talk", "sources": SOURCES, "duration": 4.0}
    return {"id": name, "start": start, "duration": end - start, "supervisions": said, "recording": recording}


@pytest.fixture
def folder(tmp_path):
    tables = {"segments": "talk {2} {3}", "utt2spk": "{1}", "text": "words of {0}"}
    (tmp_path / "kaldi").mkdir()
    (tmp_path / "kaldi/wav.scp").write_text(f"talk {tmp_path}/talk.wav\n")
    for name, row in tables.items():
        (tmp_path / "kaldi" / name).write_text("".join(f"{t[0]} {row.format(*t)}\n" for t in TURNS))
    manifests = {
        "per_turn.json": [
            cut(f"c{turn[0]}", *turn[2:], [turn]) | {"custom": {"set": "dev"}} for turn in TURNS
        ],
        "overlapping.json": [cut(key, a, b) for key, _, a, b in TURNS],
        "windows.json": [cut(f"w{start}", start, start + 1) for start in range(4)],
        "rows.json": [{"id": f"r{a}", "path": "talk.wav", "start": a, "end": a + 2} for a in (0, 2)],
        "excerpt.json": [cut("part", 0, 2.6)],
        "one.json": [cut("t0", 0.25, 1.5, TURNS[:1])],
    }
    for name, rows in manifests.items():
        (tmp_path / name).write_text(json.dumps(rows))
    return tmp_path


def read(folder, corpus, guide=None, sources=None):
    guide = guide and folder / guide
    return read_corpus(
        Location.of(folder / corpus), Location.of("out"), sources, guide=guide, takes_turns=True
    )


@pytest.mark.parametrize(
    ("corpus", "guide"),
    [
        *[
            (name, None)
            for name in ("kaldi", "kaldi/wav.scp", "per_turn.json", "overlapping.json", "windows.json")
        ],
        *[(name, "kaldi") for name in ("kaldi/wav.scp", "windows.json", "rows.json")],
    ],
)
def test_stretches_become_their_whole_recording(folder, corpus, guide):
    (entry,) = read(folder, corpus, guide)
    assert (entry.id, entry.start, entry.end) == ("talk", 0, None)
    turns = entry.guide.turns_of(entry.names, 4.0).turns
    assert [(t.id, t.speaker, t.start, t.end) for t in turns] == TURNS
    assert [t.text for t in turns] == [f"words of {turn[0]}" for turn in TURNS]


def test_turns_that_were_not_asked_for_are_context(folder):
    (entry,) = read(folder, "one.json", "kaldi")
    guide = entry.guide.turns_of(entry.names, 4.0)
    assert ([turn.id for turn in guide.turns], len(guide.rows), entry.end) == (["t0"], 3, None)


def test_what_doubles_nothing_stays_as_it_is(folder):
    assert [(entry.id, entry.end) for entry in read(folder, "excerpt.json")] == [("part", 2.6)]
    assert [entry.guide for entry in read(folder, "kaldi/wav.scp", sources=2)] == [None] * 3
    (folder / "kaldi/utt2spk").write_text("".join(f"{turn[0]} talk\n" for turn in TURNS))
    assert [entry.guide for entry in read(folder, "kaldi", sources=2)] == [None] * 3


def test_a_blind_run_names_the_session_where_that_is_unambiguous(folder):
    ids = ["day1/record/raw_recording", "day2/ch0", "day2/ch1", "day3/talk"]
    (folder / "m.json").write_text(json.dumps([{"id": name, "path": "talk.wav"} for name in ids]))
    assert [entry.session for entry in read(folder, "m.json", sources=2)] == ["day1", None, None, None]
    (folder / "m.json").write_text(json.dumps([cut("talk-0", 0, 4, [])]))
    assert read(folder, "m.json", sources=2)[0].session == "talk"


def test_a_manifest_may_list_any_length_from_the_shortest_files_to_the_longests(folder):
    files = [Location.of(folder / f"{seconds}.wav") for seconds in (2, 4)]
    for file, seconds in zip(files, (2, 4), strict=True):
        soundfile.write(file.url, [0.0] * 8000 * seconds, 8000)
    for seconds in (2, 3, 4):
        assert open_recording(Entry("a", (), "", declared_samples=8000 * seconds), files).samples == 32_000
    for seconds in (1, 5):
        with pytest.raises(InputError, match="has 16000 to 32000 samples"):
            open_recording(Entry("a", (), "", declared_samples=8000 * seconds), files)


def test_cuts_keep_their_labels_and_a_silent_recording_survives(folder, cluster, make_mixture):
    def run(corpus, out, **options):
        state = separate_corpus(
            folder / corpus, out=folder / out, method="meeting", client=cluster, **options
        )
        assert not state.failed
        return list(
            map(json.loads, gzip.decompress((folder / out / "cuts.jsonl.gz").read_bytes()).splitlines())
        )

    audio = make_mixture(seconds=4).audio
    soundfile.write(folder / "talk.wav", audio.T, 8000)
    cuts = run("per_turn.json", "out")
    assert [(cut["id"], cut["duration"], cut["custom"]) for cut in cuts] == [
        (key, b - a, {"set": "dev"}) for key, _, a, b in TURNS
    ]
    said = cuts[0]["supervisions"][0]
    assert (said["language"], said["gender"], said["custom"]["room"]) == ("en", "f", 1)

    written = (folder / "out/talk/source_1.wav").stat().st_mtime_ns
    (folder / "per_turn.json").write_text((folder / "per_turn.json").read_text().replace('"f"', '"m"'))
    assert run("per_turn.json", "out")[0]["supervisions"][0]["gender"] == "m"
    assert (folder / "out/talk/source_1.wav").stat().st_mtime_ns == written

    soundfile.write(folder / "quiet.wav", 0 * audio.T, 8000)
    (folder / "quiet.csv").write_text("path\nquiet.wav\n")
    separate_corpus(folder / "quiet.csv", 2, out=folder / "blind", method="meeting", client=cluster)
    (folder / "both.csv").write_text("path\ntalk.wav\nquiet.wav\n")
    (folder / "all.rttm").write_text("".join(file.read_text() for file in folder.glob("*/*/speakers.rttm")))
    assert len(run("both.csv", "again", guide=folder / "all.rttm")) == len(TURNS)
    assert json.loads((folder / "again/quiet/turns.json").read_text()) == []
