"""Guides in every format, as tools write them and as people save them."""

import gzip
import json
import pickle

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from unbraid.pipeline import InputError
from unbraid.pipeline.storage.location import Location
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.guides import Turn, is_stated_by, read_guide, rttm_text

TURNS = [("Ann", 0.5, 2.0), ("Bob", 1.5, 3.25), ("Ann", 4.0, 4.5)]
ROWS = ((0, 0.5, 2.0), (1, 1.5, 3.25), (0, 4.0, 4.5))
RTTM = "".join(f"SPEAKER m1 1 {a:.2f} {b - a:.2f} <NA> <NA> {who} <NA> <NA>\n" for who, a, b in TURNS)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """`saved(content, name)` is the guide in a file of that content."""
    folder = tmp_path_factory.mktemp("guides")

    def read(content, name="guide.rttm"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_guide(folder / name)

    return read


def line(recording="m1", start=0.0, duration=1.0, speaker="Ann"):
    return f"SPEAKER {recording} 1 {start} {duration} <NA> <NA> {speaker} <NA> <NA>\n"


def seglst(turns, recording="m1"):
    return [
        {
            "session_id": recording,
            "speaker": who,
            "start_time": a,
            "end_time": b,
            "id": f"u{n}",
            "words": "hé",
        }
        for n, (who, a, b) in enumerate(turns)
    ]


def supervisions(turns, offset=0.0):
    common = {"recording_id": "m1", "channel": [0, 1], "text": "hé"}
    return [
        common | {"id": f"u{n}", "speaker": who, "start": a - offset, "duration": b - a}
        for n, (who, a, b) in enumerate(turns)
    ]


def cut(name, start):
    recording = {"id": "m1", "sources": [{"type": "file", "channels": [0, 1], "source": "audio/take.wav"}]}
    return {"id": name, "start": start, "supervisions": supervisions(TURNS, start), "recording": recording}


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


RTTM_FORMS = {
    "plain": RTTM,
    "nine fields": RTTM.replace(" <NA>\n", "\n"),
    "unsorted, twice": "".join(RTTM.splitlines(keepends=True)[::-1] * 2),
    "other records": f";; a note\nSPKR-INFO m1 1 <NA> <NA> <NA> unknown Ann <NA> <NA>\n{RTTM}{line('m2')}",
    "a confidence": RTTM.replace("<NA> <NA>\n", "0.93 <NA>\n"),
    "Windows": RTTM.replace("\n", "\r\n").encode("utf-16"),
    "joined, with marks": "".join(f"\ufeff{each}\n" for each in RTTM.splitlines()),
    "gzip": gzip.compress(RTTM.encode(), mtime=0),
    "tabs, empty cells": RTTM.replace("<NA>", "").replace(" ", "\t"),
    "aligned": RTTM.replace(" ", "\t\t"),
    "commas, header": "Type,File,Channel,Start,Duration,,,Speaker,,\n" + RTTM.replace(" ", ","),
    "European": "Turns of 1 May\n" + RTTM.replace(" ", ";").replace(".", ",") + ";;;;;;;;;\n",
    "quoted cells": "".join('"' + each.replace(" ", '","') + '"\n' for each in RTTM.splitlines()),
    "quoted lines": "".join(f'"{each}"\n' for each in RTTM.splitlines()),
}


@pytest.mark.parametrize("form", RTTM_FORMS)
def test_rttm_as_it_is_saved(saved, form):
    guide = saved(RTTM_FORMS[form], "turns.txt").turns_of("m1", 5.0)
    assert (guide.speakers, guide.rows, guide.warnings) == (("Ann", "Bob"), ROWS, ())


JSON_FORMS = {
    "SegLST": json.dumps(seglst(TURNS), indent=2),
    "SegLST, two joined": json.dumps(seglst(TURNS, "m2")) + json.dumps(seglst(TURNS)),
    "CHiME-6": json.dumps(seglst([(who, f"0:00:{a:05.2f}", f"0:00:{b:05.2f}") for who, a, b in TURNS])),
    "supervisions": gzip.compress(json_lines(supervisions(TURNS)).encode(), mtime=0),
    "supervisions in a list": json.dumps(supervisions(TURNS)),
    "LibriCSS's columns": "session_id\tstart_time\tend_time\tspeaker\tutterance_id\ttranscription\n"
    + "".join(f"m1\t{a}\t{b}\t{who}\tu{n}\thé\n" for n, (who, a, b) in enumerate(TURNS)),
    "a spreadsheet": "Turns\nRecording;Speaker;Start (ms);Duration;ID;Text\n"
    + "".join(f"m1;{who};{1000 * a:.0f};{b - a};u{n};hé\n" for n, (who, a, b) in enumerate(TURNS)).replace(
        ".", ","
    ),
    "overlapping cuts": json_lines([cut("first", 0.0), cut("second", 1.75)]),
}


@pytest.mark.parametrize("form", [*JSON_FORMS, "Kaldi"])
def test_names_ids_and_text_are_kept(saved, tmp_path, form):
    if form == "Kaldi":
        for name, row in {"segments": "m1 {1} {2}", "utt2spk": "{0}", "text": "hé"}.items():
            (tmp_path / name).write_text("".join(f"u{n} {row.format(*t)}\n" for n, t in enumerate(TURNS)))
    guide = (read_guide(tmp_path) if form == "Kaldi" else saved(JSON_FORMS[form])).turns_of("m1", 5.0)
    assert guide.turns == tuple(Turn(*turn, f"u{n}", "hé") for n, turn in enumerate(TURNS))
    assert hash(pickle.loads(pickle.dumps(guide))) == hash(guide)


def test_a_kaldi_folder_names_its_files_and_may_run_to_the_end(tmp_path):
    (tmp_path / "segments").write_text("a rec7 1.0 -1 0\n")
    with pytest.raises(InputError, match="no `utt2spk`"):
        read_guide(tmp_path)
    (tmp_path / "utt2spk").write_text("b Ann\n")
    with pytest.raises(InputError, match="segments, line 1: utt2spk has no speaker for 'a'"):
        read_guide(tmp_path)
    (tmp_path / "utt2spk").write_text("a Ann\n")
    (tmp_path / "wav.scp").write_text("rec7 /elsewhere/take.wav\n")
    guide = read_guide(tmp_path / "segments").turns_of("/here/take.wav", 5.0)
    assert (guide.recording, guide.rows) == ("rec7", ((0, 1.0, 5.0),))
    assert [each.endswith("by its file's name.") for each in guide.warnings] == [True]


def test_a_folder_with_a_file_for_each_meeting(tmp_path):
    for name in ("m1", "m2"):
        (tmp_path / f"{name}.rttm").write_text(line(name))
    assert list(read_guide(tmp_path).recordings) == ["m1", "m2"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "lists no turns"),
        ("Dear Ann,\n", "lists no turns"),
        (RTTM + "SPEAKR m1 1 1.0 2.0 <NA> <NA> Ann <NA> <NA>", "line 4: expected a line such as"),
        ("SPEAKR m1 1 1.0 2.0 <NA> <NA> Ann <NA> <NA>\n" + RTTM, "line 1: expected a line such as"),
        ("SPEAKER m1 1 1.0 2.0 Ann", "6 fields"),
        (RTTM.rstrip() + RTTM, "line 3: two records share a line"),
        (line("my meeting"), "hold a space"),
        (line(start="nan"), "start must be seconds"),
        (line(speaker="<NA>"), "speaker is missing"),
        (json.dumps(seglst(TURNS))[:-1], "cut off"),
        (json.dumps(seglst(TURNS), indent=1).replace('"Bob"', "Bob"), "line 12: not valid JSON"),
        ('{"a":' * 100_000, "nested hundreds"),
        (json.dumps(seglst([("P05", {"original": "0:00:01"}, 2)])), "CHiME-5"),
        (json.dumps(seglst([(None, 1, 2)])), "speaker is missing"),
        (json_lines([cut("a", 0)["recording"]]), "Give the supervisions"),
        (json_lines([{"type": "MixedCut", "tracks": []}]), "MixedCut"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_refused_says_why(saved, content, message):
    with pytest.raises(InputError, match=message):
        saved(content)


def test_turns_that_do_not_fit_the_audio_are_named(saved):
    faulty = line(start=1, duration=0) + line(start=9) + line(start=4.75) + line(start=-0.25, duration=0.5)
    guide = saved(RTTM + faulty).turns_of("m1", 5.0)
    assert guide.rows == ((0, 0.0, 0.25), *ROWS, (0, 4.75, 5.0))
    faults = ("of no length", "past the end", "running past the end", "starting before 0 s")
    for number, (warning, fault) in enumerate(zip(guide.warnings, faults, strict=True), 4):
        assert f"1 turn {fault}" in warning
        assert f"(line {number})" in warning
    with pytest.raises(InputError, match=r"no turn .* within the audio.*in seconds"):
        saved(line(start=1500, duration=800)).turns_of("m1", 5.0)
    assert "'Ann' and 'ann' are taken" in saved(RTTM + line(speaker="ann")).turns_of("m1", 5.0).warnings[0]
    with pytest.raises(InputError, match=r"17 speakers .* limit is 16"):
        saved("".join(line(speaker=n) for n in range(17))).turns_of("m1", 5.0)


def test_part_of_a_file_keeps_the_files_clock(saved, tmp_path):
    soundfile.write(tmp_path / "m1.wav", np.zeros((40_000, 2)), 8000)
    guide = saved(RTTM).turns_in(Recording.from_files([tmp_path / "m1.wav"], start=2.5, end=3.5))
    assert (guide.turns, guide.rows, guide.warnings) == ((Turn("Bob", 2.5, 3.25),), ((0, 0.0, 0.75),), ())


@pytest.mark.parametrize(
    ("names", "meant"),
    [
        ("/ami/ES2002a.Array1-01.wav", "ES2002a"),
        ("audio/ES2002a.Array1", "ES2002a"),
        ("/dev/S02_U01.CH1.wav", "S02"),
        ("/dev/S02_U03.CH1.wav", "S02_U03"),
        ("/libricss/session0/record/raw_recording.wav", "session0"),
        (["S02", "/ami/ES2002a.wav"], "S02"),
        ("/ami/ES2002b.Array1-01.wav", None),
        ("S02_2", None),
    ],
)
def test_a_recording_is_found_by_its_id_or_its_files(saved, names, meant):
    guide = saved("".join(map(line, ("ES2002a", "S02", "S02_U03", "session0"))))
    assert guide.find(names) == guide.only(names).find(names) == meant


def test_an_unknown_recording(saved):
    one, two = saved(RTTM), saved(RTTM + line("m2"))
    assert (
        "lists only 'm1', which is taken to be /a/mix.wav"
        in one.turns_of("/a/mix.wav", 5, alone=True).warnings[0]
    )
    assert one.turns_of([], 5.0, alone=True).warnings == ()
    for guide, alone in ((one, False), (two, True), (two.only("mix"), False)):
        with pytest.raises(InputError, match=r"no turns for the recording 'mix'\. It lists 'm1'"):
            guide.turns_of("mix", 5.0, alone=alone)
    assert (two.unused(["m1", "m2"]), two.unused(["m1"])[0][-5:]) == ([], "'m2'.")
    assert saved(json_lines([cut("first", 0)])).only("first").turns_of("first", 5.0).recording == "m1"


def test_a_table_that_names_no_recording_is_for_one_alone(saved):
    guide = saved("speaker,start,end\nSpeaker 1,0.5,2\n", "turns.csv")
    turns = guide.turns_of("/a/mix.wav", 5.0, alone=True)
    assert (turns.recording, turns.turns, turns.warnings) == ("mix", (Turn("Speaker 1", 0.5, 2),), ())
    with pytest.raises(InputError, match="It lists turns without a recording"):
        guide.only("mix").turns_of("mix", 5.0)


def test_a_digest_follows_its_own_recordings_turns(saved, tmp_path):
    digest = saved(RTTM).digest
    assert saved(RTTM_FORMS["unsorted, twice"] + line("m2")).only("m1").digest == digest
    assert saved(RTTM.replace("Bob", "Bo")).digest != digest
    guide, file = saved(line("m2") + RTTM).turns_of("m1", 3.0), tmp_path / "speakers.rttm"
    for text, expected in ((RTTM, True), (RTTM + line(), False), ("?", False)):
        file.write_text(text)
        assert is_stated_by(Location.of(file), guide) == expected


NAMES = st.lists(st.sampled_from([*' %",;\t\n\0#é1.話\u2028', "%20", "<NA>"]), max_size=5).map("".join)
SPANS = st.tuples(st.integers(0, 9000), st.integers(1, 900)).map(lambda t: (t[0] / 1e3, (t[0] + t[1]) / 1e3))


@settings(max_examples=100)
@given(NAMES, st.lists(st.tuples(NAMES, SPANS), min_size=1, max_size=5))
def test_any_names_survive_rttm_and_seglst(saved, recording, listed):
    recording = f"r{recording}r"
    turns = [(f"s{name}s", *span) for name, span in listed]
    for text in (rttm_text(recording, [Turn(*turn) for turn in turns]), json.dumps(seglst(turns, recording))):
        found = saved(text).turns_of(recording, 10.0).turns
        assert {(turn.speaker, turn.start, turn.end) for turn in found} == set(turns)


@settings(max_examples=200)
@given(
    st.sampled_from([form for form in (RTTM_FORMS | JSON_FORMS).values() if isinstance(form, str)]),
    st.floats(0, 1),
    st.integers(0, 12),
    st.sampled_from(
        ["", "\n", '"', "-", "1e999", "null", "[]", "{}", "9" * 5000, "\0", '"\\ud800"', ";", ","]
    ),
)
def test_a_damaged_guide_is_read_or_refused(saved, text, where, dropped, put):
    position = int(where * len(text))
    try:
        guide = saved(text[:position] + put + text[position + dropped :]).turns_of("m1", 5.0)
    except InputError as error:
        assert "guide.rttm" in str(error)
        assert len(str(error)) < 700
    else:
        assert all(0 <= start < end <= 5 for _, start, end in guide.rows)
        assert {(start, end) for _, start, end in guide.rows} & {(start, end) for _, start, end in ROWS}


@given(st.sampled_from(["seglst", "supervision", "cut"]), st.data())
@settings(max_examples=100)
def test_a_value_of_any_type_is_read_or_refused(saved, kind, data):
    row = {"seglst": seglst(TURNS)[0], "supervision": supervisions(TURNS)[0], "cut": cut("a", 0.0)}[kind]
    values = [None, True, 1, -1.5, float("nan"), 10**400, "", "x", [], [1], [{}], {}, {"sources": [{}]}]
    row[data.draw(st.sampled_from(list(row)))] = data.draw(st.sampled_from(values))
    try:
        guide = saved(json.dumps(row))
    except InputError as error:
        assert "guide.rttm" in str(error)
    else:
        assert all(t.speaker and t.start < 1e9 for turns in guide.recordings.values() for t in turns)
