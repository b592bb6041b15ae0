"""Turns go to their own recording: by its exact name, by a looser rule that is named, or not at all."""

import json

import pytest

from unbraid.pipeline import InputError
from unbraid.workflows.io.guides import read_guide
from unbraid.workflows.io.recording_ids import default_id


def line(recording, start=0, speaker="A"):
    return f"SPEAKER {recording} 1 {start} 1 <NA> <NA> {speaker} <NA> <NA>\n"


@pytest.fixture
def guide_to(tmp_path):
    def read(*recordings):
        (tmp_path / "guide.rttm").write_text("".join(line(name, n) for n, name in enumerate(recordings)))
        return read_guide(tmp_path / "guide.rttm")

    return read


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ("dev/S02_U01.CH1 dev/S02_U01.CH4", "S02"),
        ("dev/S02_U01.CH1 dev/S02_U06.CH1", "S02"),
        ("ES2002a.Array1-01 ES2002a.Array2-02", "ES2002a"),
        ("ZOOM0002_Tr1 ZOOM0002_Tr2", "ZOOM0002"),
        ("ch1_take3 ch2_take3", "take3"),
        ("talk.day2", "talk.day2"),
        ("talk_L talk_R", "talk"),
        ("speech1 speech2", "speech"),
        ("one/talk two/talk", "talk"),
        ("session0/record/raw_recording", "session0"),
        ("MTG_30830/mc_plaza_0/ch0 MTG_30830/mc_plaza_0/ch1", "MTG_30830"),
        ("monday/phone monday/laptop", "monday"),
        ("monday/0 monday/1", "monday"),
    ],
)
def test_the_default_id(files, expected):
    assert default_id([f"/data/{name}.wav" for name in files.split()]) == expected


@pytest.mark.parametrize(
    ("names", "meant", "rule"),
    [
        (["/a/talk.wav"], "talk", None),
        (["talk.day2", "/a/talk.day2.wav"], None, None),
        (["/a/talk.day2.wav"], None, None),
        (["b/talk", "/a/b/talk.wav"], "talk", "by its file's name"),
        (["/a/S01_U03.CH1.wav", "/a/S01_U04.CH1.wav"], "S01", "without the device"),
        (["/a/S02_U01.CH1.wav", "/a/S02_U02.CH1.wav"], "S02", "another device's"),
        (["/a/talk/ch0.wav", "/a/talk/ch1.wav"], "talk", "its folder"),
        (["/a/R8001_M8004_MS801.wav"], "R8001_M8004", "without the device"),
    ],
)
def test_a_looser_rule_is_named(guide_to, names, meant, rule):
    guide = guide_to("talk", "S01", "S01_U03", "S02_U06.ENH", "S09_U06.ENH", "R8001_M8004")
    if meant is None:
        assert guide.find(names) is None
        return
    found = guide.only(names).turns_of(names, 9.0)
    assert found.recording == meant and [rule in each for each in found.warnings] == [True] * bool(rule)


def test_a_file_without_ids_is_for_the_session_that_it_is_named_after(tmp_path):
    (tmp_path / "R8001_M8004.csv").write_text("speaker,start,end\nAnn,0,1\n")
    guide = read_guide(tmp_path / "R8001_M8004.csv")
    assert guide.turns_of(["far", "/a/R8001_M8004_MS801.wav"], 9.0).recording == "R8001_M8004"
    assert guide.find(["far", "/a/R8001_M8005_MS801.wav"]) is None


def test_a_doubt_is_refused_unless_the_turns_agree(guide_to, tmp_path):
    (tmp_path / "same.rttm").write_text(line("S02_U06.ENH") + line("S02_U05.ENH"))
    assert read_guide(tmp_path / "same.rttm").turns_of("/a/S02_U01.CH1.wav", 9.0).recording == "S02"
    guide = guide_to("S02_U06.ENH", "S02_U05.ENH")
    with pytest.raises(InputError, match=r"could be any of 'S02_U05\.ENH', 'S02_U06\.ENH'.*--id"):
        guide.turns_of("/a/S02_U01.CH1.wav", 9.0, alone=True)


@pytest.mark.parametrize(
    ("corpus", "guided"),
    [
        (["a/talk", "b/talk"], []),
        (["talk", "b/talk"], ["talk"]),
        (["talk/monday", "talk/tuesday"], []),
        (["talk_U01", "talk_U02", "talk"], ["talk_U01", "talk_U02", "talk"]),
        (["a/talk_U01", "b/talk_U01"], []),
        (
            ["talk/mc_plaza_0/ch0", "talk/mc_rockfall_1/ch0"],
            ["talk/mc_plaza_0/ch0", "talk/mc_rockfall_1/ch0"],
        ),
        (["book_ch1", "book_ch2"], ["book_ch1"]),
    ],
)
def test_recordings_share_turns_only_as_devices_of_one_session(guide_to, corpus, guided):
    parts = guide_to("talk", "book_ch1").shared_out([[name, f"/c/{name}.wav"] for name in corpus], corpus)
    assert [name for name, part in zip(corpus, parts, strict=True) if part.recordings] == guided
    for name in set(corpus) - set(guided):
        with pytest.raises(InputError, match=r"fits .* too"):
            parts[corpus.index(name)].turns_of(name, 9.0)


def test_files_of_a_folder_that_share_an_id_are_not_joined(tmp_path):
    files = {
        "talk": line("waveform", 0),
        "other": line("waveform", 2),
        "m1": line("m1"),
        "m1_old": line("m1", 3),
    }
    files |= {"m2_Ann": line("m2", 0, "Ann"), "m2_Bob": line("m2", 1, "Bob")}
    for name, text in files.items():
        (tmp_path / f"{name}.rttm").write_text(text)
    guide = read_guide(tmp_path)
    starts = {
        n: [t.start for t in guide.turns_of(f"/a/{n}.wav", 9).turns] for n in ("talk", "other", "m1", "m2")
    }
    assert starts == {"talk": [0], "other": [2], "m1": [0], "m2": [0, 1]}
    with pytest.raises(InputError, match="could be any of 'other', 'talk'"):
        guide.turns_of("/a/waveform.wav", 9.0)


@pytest.mark.parametrize("name", ["raw_recording", "talk"])
@pytest.mark.parametrize("ids", [("s0", "s1"), ("same", "same")])
def test_files_of_one_name_keep_their_own_turns(tmp_path, name, ids):
    files = [tmp_path / f"day{number}" / f"{name}.wav" for number in range(3)]
    cuts = []
    for number, file in enumerate(files):
        file.parent.mkdir()
        file.write_bytes(bytes(number))
    for number, recording in enumerate(ids):
        source = {"type": "file", "source": f"day{number}/{name}.wav"}
        said = [{"id": "u", "speaker": "A", "start": number, "duration": 1}]
        cuts += [{"id": f"c{number}", "start": 0, "supervisions": said}]
        cuts[-1]["recording"] = {"id": recording, "sources": [source]}
    (tmp_path / "cuts.json").write_text(json.dumps(cuts))
    guide = read_guide(tmp_path / "cuts.json")
    for number in range(2):
        for file in (str(files[number]), f"/moved/day{number}/{name}.flac"):
            assert [turn.start for turn in guide.turns_of(file, 9.0).turns] == [number]
    assert guide.find(str(files[2])) is None
