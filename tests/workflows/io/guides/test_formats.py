"""TextGrid, STM, whisperX's JSON and Audacity's labels, and annotations with the faults of real ones."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from praatio import textgrid

from unbraid.pipeline import InputError
from unbraid.workflows.io.guides import SILENCE, read_guide, rttm_text

TURNS = [
    ("Ann", 0.5, 2.0, 'the speaker will "start"'),
    ("Bob Li", 1.5, 3.25, "好的"),
    ("Ann", 4.0, 4.5, "ok"),
]


@pytest.fixture(scope="module")
def turns_of(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guides")

    def read(content):
        (folder / "m1.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_guide(folder / "m1.txt").turns_of("/audio/m1.wav", 5.0, alone=True)

    return read


def listed(guide):
    return [(turn.speaker, turn.start, turn.end, turn.text) for turn in guide.turns]


@pytest.fixture(scope="module")
def forms(tmp_path_factory):
    grid, file = textgrid.Textgrid(), tmp_path_factory.mktemp("grids") / "grid"
    grid.addTier(textgrid.PointTier("notes", [(1.0, "a door")], 0, 5))
    for name in ("Ann", "Bob Li"):
        grid.addTier(textgrid.IntervalTier(name, [turn[1:] for turn in TURNS if turn[0] == name], 0, 5))
    long, short = (grid.save(str(file), f"{n}_textgrid", True) or file.read_text() for n in ("long", "short"))
    stm = "".join(f"m1 A {who.replace(' ', '%20')} {a} {b} <o,f0,male> {text}\n" for who, a, b, text in TURNS)
    labels = "".join(f"{a:.6f}\t{b:.6f}\t{who}: {text}\n" for who, a, b, text in TURNS)
    segments = [
        {"start": a, "end": b, "text": f" {text}", "words": [{"word": "x", "speaker": who}], "speaker": who}
        for who, a, b, text in TURNS
    ]
    by_words = [{key: value for key, value in each.items() if key != "speaker"} for each in segments]
    return {
        "TextGrid": long,
        "TextGrid, UTF-16": long.replace("\n", "\r\n").encode("utf-16"),
        "TextGrid, no blank line, exponent": long.replace("\n\n", "\n").replace("= 0.5 ", "= 5e-01 "),
        "TextGrid, marked pauses": long.replace('text = ""', 'text = "<sil>"'),
        "TextGrid, short": short.rstrip(),
        "STM": f';; CATEGORY "0" "" ""\n{stm}m1 A inter_segment_gap 4.5 5 <o,,unknown>\n',
        "STM, no labels": stm.replace("<o,f0,male> ", "") + "m1 A Cy 0 1 ignore_time_segment_in_scoring",
        "STM, TED-LIUM": stm.replace("<o,f0,male>", "<NA>"),
        "STM, tabs": "".join("\t".join(line.split(" ", 6)) for line in stm.splitlines(keepends=True)),
        "labels": labels,
        "labels, spectral, commas": labels.replace(".", ",").replace("\n", "\r\n\\\t100,0\t900,0\r\n"),
        "labels, a header": "start\tend\tlabel\n" + labels,
        "whisperX": json.dumps({"segments": segments, "word_segments": [], "language": "en"}),
        "whisperX's segments": json.dumps(segments, indent=2),
        "whisperX, speakers of words only": json.dumps({"segments": by_words}),
    }


def test_every_form_gives_the_same_turns(turns_of, forms):
    for form, content in forms.items():
        guide = turns_of(content)
        assert (guide.recording, listed(guide), guide.warnings) == ("m1", TURNS, ()), form


@pytest.mark.parametrize("form", ["TextGrid", "TextGrid, short"])
def test_a_textgrid_that_was_cut_off_is_refused(turns_of, forms, form):
    lines = forms[form].splitlines(keepends=True)
    for kept in range(1, len(lines)):
        with pytest.raises(InputError):
            turns_of("".join(lines[:kept]))


@settings(max_examples=150)
@given(
    st.data(), st.floats(0, 1), st.integers(0, 9), st.sampled_from(["", "\n", '"', "-", "9" * 500, "\0", ","])
)
def test_a_damaged_file_is_read_or_refused(turns_of, forms, data, where, dropped, put):
    text = data.draw(st.sampled_from([form for form in forms.values() if isinstance(form, str)]))
    position = int(where * len(text))
    try:
        guide = turns_of(text[:position] + put + text[position + dropped :])
    except InputError as error:
        assert "m1.txt" in str(error)
    else:
        assert all(0 <= start < end <= 5 for _, start, end in guide.rows)


@pytest.mark.parametrize("first", ["n/a\t2.0\tAnn", "#REF!\t2.0\tAnn", "\t2.0\tAnn", "m1 1 Ann ? 2.0 hello"])
def test_a_faulty_first_line_is_not_taken_for_a_title(turns_of, first):
    with pytest.raises(InputError, match="line 1"):
        turns_of(first + ("\nm1 1 Bob 2.0 3.0 hello" if "m1" in first else "\n2.0\t3.0\tBob"))


def test_speech_without_a_speaker_is_left_out_aloud(turns_of):
    segments = [{"start": 0, "end": 1, "text": "hm"}, {"start": 1, "end": 2, "text": "yes", "speaker": "A"}]
    for content in (json.dumps({"segments": segments}), "0.0\t1.0\t\n1.0\t2.0\tA: yes\n"):
        guide = turns_of(content)
        assert listed(guide) == [("A", 1, 2, "yes")] and "1 turn without a speaker" in guide.warnings[0]
    with pytest.raises(InputError, match="--diarize"):
        turns_of(json.dumps({"segments": segments[:1]}))


def test_a_turn_that_ends_before_it_starts_is_left_out(turns_of):
    guide = turns_of("speaker,start,end\nAnn,0,1\nAnn,3,2.5\nBob,1,2\n")
    assert len(guide.turns) == 2 and "ending before the start" in guide.warnings[0]
    assert "(line 3)" in guide.warnings[0]
    with pytest.raises(InputError, match="durations given as ends"):
        turns_of("speaker,start,end\nAnn,0,1\nAnn,3,0.5\nBob,2,1\n")


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (['"Hello', "there", 'you"'], None),
        (['"Yes," she said', '5" tall', '"'], None),
        (['"a ""b"""', '"two\nlines"', "c"], ['a "b"', "two\nlines", "c"]),
    ],
)
@pytest.mark.parametrize("row", ["{text}\t{n}\t{n}.5\tAnn\n", "{n}\t{n}.5\tAnn\t{text}\n"])
def test_quotation_marks_in_a_tsv_swallow_no_rows(turns_of, cells, words, row):
    header = row.replace("{n}.5", "end").format(n="start", text="text").replace("Ann", "speaker")
    guide = turns_of(header + "".join(row.format(n=n, text=text) for n, text in enumerate(cells)))
    assert [turn.text for turn in guide.turns] == (words or cells)


def test_a_csv_whose_quotation_mark_swallows_rows_is_refused(turns_of):
    with pytest.raises(InputError, match=r"line 2: .* quotation mark"):
        turns_of('speaker,start,end,text\nAnn,0,1,"Hello\nBob,1,2,there\n')


def test_a_recording_without_speech_has_no_turns_and_is_no_fault(turns_of, tmp_path):
    (tmp_path / "m1.rttm").touch()
    (tmp_path / "m2.rttm").write_text(other := "SPEAKER m2 1 0 1 <NA> <NA> Ann <NA> <NA>\n")
    for guide in (turns_of(rttm_text("m1", [SILENCE]) + other), read_guide(tmp_path).turns_of("m1", 5.0)):
        assert (guide.turns, guide.speakers, guide.warnings) == ((), ("source_1",), ())


def test_a_fragment_does_not_keep_its_turns_words(tmp_path):
    (tmp_path / "g.csv").write_text("speaker,start,end,text\nAnn,0,2,cut\nBob,2,4.05,whole\n")
    guide = read_guide(tmp_path / "g.csv").turns_of([], 2.2, 1.8, whole=9, alone=True)
    assert listed(guide) == [("Ann", 1.8, 2, None), ("Bob", 2, 4, "whole")]
    assert "without words" in guide.warnings[0]
