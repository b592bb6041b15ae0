"""--voices and --link-speakers, through the command, on a real cluster."""

import gzip
import json
import os
import shutil
from dataclasses import dataclass

import numpy as np
import pytest
import soundfile
from frozen_runs import read_frozen
from scipy.signal import resample_poly
from voices import meet, speak

from unbraid.pipeline import Pipeline, Stage
from unbraid.pipeline.storage import Location
from unbraid.stages.variables import ACTIVE, IMAGES, VOICEPRINT
from unbraid.workflows import get_method, separate, separate_corpus
from unbraid.workflows.io.guides import read_guide
from unbraid.workflows.io.result_file import read_result
from unbraid.workflows.separation.names.choosing import Naming
from unbraid.workflows.separation.names.renaming import rename

SESSIONS = {"mon": (0, 1), "tue": (1, 2), "wed": (2, 0)}
# Two turns have the same times, so that their files trade names when their speakers do.
TURNS = [(0, 0.2, 4.6), (1, 4.8, 9.2), (0, 9.4, 9.9), (1, 9.4, 9.9)]
LINKED = {"mon": ["person_1", "person_2"], "tue": ["person_2", "person_3"], "wed": ["person_3", "person_1"]}
ODD = 'Dr. "Zoë" 100% <b>'


def write_guide(file, real=()):
    """`real`: the names that it has for (session, talker)."""
    said = [
        {
            "session_id": name,
            "speaker": dict(real).get((name, k), f"SPEAKER_0{k}"),
            "start_time": a,
            "end_time": b,
        }
        | {"words": f"said at {a}"}
        for name in SESSIONS
        for k, a, b in TURNS
    ]
    file.write_text(json.dumps(said))
    return file


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    folder = tmp_path_factory.mktemp("people")
    for name in ("audio", "voices", f"voices/{ODD}"):
        (folder / name).mkdir()
    for seed, (name, people) in enumerate(SESSIONS.items()):
        soundfile.write(folder / f"audio/{name}.wav", meet(people, TURNS, 10, seed=seed).T, 16000)
    write_guide(folder / "guide.json")
    stereo = np.c_[np.zeros(12 * 44100), speak(0, 12, 44100, seed=77)]
    soundfile.write(folder / "voices/A.flac", stereo, 44100)
    for take in range(2):
        narrow = resample_poly(speak(1, 6, seed=80 + take), 1, 2)
        soundfile.write(folder / f"voices/{ODD}/{take}.wav", narrow, 8000)
    for clutter in ("notes.txt", "._A.flac"):
        (folder / "voices" / clutter).write_text("not audio")
    return folder


@pytest.fixture(scope="module")
def plain(given, make_corpus, tmp_path_factory):
    """The corpus, finished without names; a copy of that; and what it holds."""
    corpus = make_corpus(given / "audio", tmp_path_factory.mktemp("names") / "out")
    corpus.arguments = lambda *flags, listing=None: [
        *("corpus", corpus.audio, "--out", corpus.out, "--guide", given / "guide.json", *flags)
    ]
    corpus.run()
    return corpus, shutil.copytree(corpus.out, corpus.out.with_name("copy")), corpus.content()


@pytest.fixture
def corpus(plain):
    restore(plain[1], plain[0].out)
    return plain[0]


def restore(copy, folder):
    shutil.rmtree(folder)
    shutil.copytree(copy, folder)


def speakers(folder):
    """The names in a recording's folder, on which all of its files must agree."""
    summary, listed = (json.loads((folder / name).read_text()) for name in ("result.json", "turns.json"))
    names = [source["speaker"] for source in summary["sources"]]
    expected = sorted((names[k], start, end) for k, start, end in TURNS)
    assert sorted((each["speaker"], each["start_time"], each["end_time"]) for each in listed) == expected
    (in_rttm,) = read_guide(folder / "speakers.rttm").recordings.values()
    assert sorted((turn.speaker, turn.start, turn.end) for turn in in_rttm) == expected
    assert {f"turns/{file.name}" for file in (folder / "turns").iterdir()} == {
        e["audio_path"] for e in listed
    }
    for each in listed:
        track = soundfile.read(folder / f"source_{names.index(each['speaker']) + 1}.wav")[0]
        turn = soundfile.read(folder / each["audio_path"])[0]
        assert np.abs(turn - track[round(each["start_time"] * 16000) :][: len(turn)]).max() < 1e-6
        assert each["words"] == f"said at {each['start_time']}"
    return names


def everyone(corpus):
    """The same for a corpus, with its exports."""
    names = {name: speakers(corpus.out / name) for name in SESSIONS}
    exported = {name for each in names.values() for name in each}
    cuts = map(json.loads, gzip.decompress((corpus.out / "cuts.jsonl.gz").read_bytes()).splitlines())
    assert {cut["supervisions"][0]["speaker"] for cut in cuts} == exported
    assert len((corpus.out / "kaldi_turns/spk2utt").read_text().splitlines()) == len(exported)
    files = [line.split(" ", 1)[1] for line in (corpus.out / "kaldi_turns/wav.scp").read_text().splitlines()]
    assert sorted(files) == sorted(map(str, corpus.out.glob("*/kaldi_wav/*")))
    return names


def moments(corpus, pattern="*/source_*.wav"):
    return {file: file.stat().st_mtime_ns for file in corpus.out.glob(pattern)}


def test_a_finished_corpus_is_linked_once_without_separating_and_can_be_unlinked(corpus, plain):
    audio = moments(corpus)
    assert "6 were named by voice, as 3 people" in corpus.run("--link-speakers").stderr
    assert everyone(corpus) == LINKED
    assert (corpus.out / "tue/turns/tue-person_3-000480_000920.flac").exists()

    files = moments(corpus, "[mtw]*/**/*.*")
    assert "named" not in corpus.run("--link-speakers").stderr
    assert moments(corpus, "[mtw]*/**/*.*") == files

    corpus.run()
    kept = {n: c for n, c in corpus.content().items() if not n.endswith(("voiceprints.json", "-files.json"))}
    assert kept == {name: content for name, content in plain[2].items() if not name.endswith("-files.json")}
    assert moments(corpus) == audio


def test_the_last_shard_links_them_all(corpus):
    shutil.rmtree(corpus.out / "mon")
    assert "last shard" in corpus.run("--link-speakers", "--shard", "2/2").stderr
    assert speakers(corpus.out / "tue") == ["SPEAKER_00", "SPEAKER_01"]
    corpus.run("--link-speakers", "--shard", "1/2")
    assert everyone(corpus) == LINKED
    assert not corpus.redone("--link-speakers", "--shard", "2/2")


def test_known_people_take_their_names_and_a_stranger_does_not(corpus, given, cluster):
    corpus.run("--voices", given / "voices")
    assert everyone(corpus) == {"mon": ["A", ODD], "tue": [ODD, "SPEAKER_01"], "wed": ["SPEAKER_00", "A"]}
    options = {"guide": given / "guide.json", "voices": given / "voices", "link_speakers": True}
    assert not separate_corpus(corpus.audio, out=corpus.out, client=cluster, **options).failed
    assert everyone(corpus) == {"mon": ["A", ODD], "tue": [ODD, "person_1"], "wed": ["person_1", "A"]}


def test_a_guides_real_name_stays_and_reaches_the_other_recordings(corpus, tmp_path):
    guide = write_guide(tmp_path / "guide.json", {("mon", 0): "Ann", ("mon", 1): "person_1"})
    assert "had a name already" in corpus.run("--link-speakers", "--guide", guide).stderr
    assert everyone(corpus) == {
        "mon": ["Ann", "person_1"],
        "tue": ["person_1", "person_2"],
        "wed": ["person_2", "Ann"],
    }


def test_a_guides_real_name_is_not_reported_as_unrecognised(given, cli, tmp_path):
    guide = write_guide(tmp_path / "guide.json", {("mon", 0): "Ann", ("mon", 1): "Bo"})
    audio = next((given / "audio").glob("mon.*"))
    said = cli(
        "separate", audio, "--guide", guide, "--voices", given / "voices", "--out", tmp_path / "out"
    ).stderr
    assert "have a name already" in said and "nobody was recognised" not in said


def test_a_renaming_that_is_killed_at_any_point_is_finished_by_the_next_run(corpus, tmp_path, monkeypatch):
    corpus.run("--link-speakers")
    folder, states = corpus.out / "mon", []

    def after_a_copy(change):
        def changing(*args, **options):
            states.append(shutil.copytree(folder, tmp_path / str(len(states))))
            return change(*args, **options)

        return changing

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(os, name, after_a_copy(getattr(os, name)))
        rename(Location.of(folder), {"SPEAKER_00": "person_2", "SPEAKER_01": "person_1"})
    assert speakers(folder) == ["person_2", "person_1"] and len(states) > 15
    for number, state in enumerate(states):
        restore(state, folder)
        if number % 8 == 4:
            audio = moments(corpus)
            corpus.run("--link-speakers")
            assert everyone(corpus) == LINKED and moments(corpus) == audio
        rename(Location.of(folder), {"SPEAKER_00": "Ann"})
        assert speakers(folder) == ["Ann", "SPEAKER_01"]
        assert not list(folder.rglob("*partial*"))


def test_corrected_turns_are_left_alone_with_a_warning(corpus):
    file = corpus.out / "tue/speakers.rttm"
    file.write_text(corrected := file.read_text().replace("0.200", "0.250"))
    assert "speakers were not renamed" in corpus.run("--link-speakers").stderr
    assert file.read_text() == corrected
    assert [speakers(corpus.out / name) for name in ("mon", "wed")] == [LINKED["mon"], LINKED["wed"]]


def test_a_damaged_description_is_made_again_and_a_setting_separates_nothing(corpus):
    corpus.run("--link-speakers")
    audio, file = moments(corpus), corpus.out / "mon/voiceprints.json"
    file.write_text("")
    corpus.run("--link-speakers", "--set", "voiceprint.same=1", "--set", "voiceprint.scant=0")
    assert len({name for names in everyone(corpus).values() for name in names}) > 3
    assert moments(corpus) == audio and json.loads(file.read_text())["sources"]


@dataclass(frozen=True, kw_only=True)
class AllAlike(Stage):
    same: float = 0.9

    requires = (IMAGES, ACTIVE)
    provides = (VOICEPRINT,)

    def axes(self, outline):
        return {"trait": 3}

    def compute(self, data):
        return self.label(np.full((data.sizes["source"], 3), 7, np.float32))


def test_a_users_stage_takes_the_place_of_ours(given):
    options = {"guide": given / "guide.json", "voices": given / "voices/A.flac"}
    assert separate(given / "audio/tue.wav", **options).speaker.values.tolist() == [
        "SPEAKER_00",
        "SPEAKER_01",
    ]
    found = separate(
        given / "audio/tue.wav", method=Pipeline([*get_method("meeting", 2), AllAlike()]), **options
    )
    assert found.speaker.values.tolist().count("A") == 1 and found.rttm.count(" A <NA>") == 2


@pytest.mark.parametrize("method", ["meeting", "binwise"])
def test_one_blind_recording(given, cli, tmp_path, method):
    run = "separate", given / "audio/wed.wav", "--method", method, "--sources", 2, "--out", tmp_path
    result = cli(*run, "--voices", given / "voices", "--start", 0.1, "--keep", "models")
    assert result.exit_code == 0 and " is A." in result.stderr
    (turns,) = read_guide(tmp_path / "speakers.rttm").recordings.values()
    assert {turn.speaker for turn in turns if turn.start < 7 < turn.end} == {"A"}
    if method == "meeting":
        assert cli("inspect", tmp_path, "--report", tmp_path / "page.html").exit_code == 0
        assert "turns/wed-A-" in (tmp_path / "page.html").read_text()
    assert cli(*run, "--rttm", "--start", 0.1, "--keep", "models").exit_code == 0
    assert " A " not in (tmp_path / "speakers.rttm").read_text()


@pytest.mark.parametrize(
    ("name", "sound", "message"),
    [
        ("notes.txt", None, "holds no audio"),
        ("Ann.wav", None, "Ann.wav"),
        ("Ann.wav", np.zeros(48000), "Ann.wav has too little speech"),
        ("source_2.wav", np.zeros(48000), "what an unknown talker is called"),
    ],
)
def test_unusable_voices_are_refused_before_any_work(given, cli, tmp_path, name, sound, message):
    (tmp_path / name).write_text("no audio") if sound is None else soundfile.write(
        tmp_path / name, sound, 16000
    )
    result = cli("corpus", given / "audio", "--sources", 2, "--voices", tmp_path, "--out", tmp_path / "out")
    assert result.exit_code == 2 and message in result.stderr and not (tmp_path / "out").exists()


def test_the_last_releases_folders_are_named_from_their_audio(tmp_path):
    read_frozen(tmp_path)
    for name in ("guided", "clips"):
        folder, naming = Location.of(tmp_path / name / "talk"), Naming(AllAlike(), links=True)
        summary, warnings = naming.rename_in(folder, read_result(folder))
        (turns,) = read_guide(folder / "speakers.rttm").recordings.values()
        names = {source["speaker"] for source in summary["sources"]}
        assert not warnings and {turn.speaker for turn in turns} == names == {"person_1", "person_2"}
    assert len(list(tmp_path.glob("guided/talk/turns/talk-person_*"))) == 4
    assert len(list(tmp_path.glob("guided/talk/turns/*"))) == 4
