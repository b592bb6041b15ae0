"""Scoring runs against true turns and words, through the command."""

import json
import shutil
from pathlib import Path

import pytest
import soundfile
from conversations import converse

from unbraid.workflows import evaluate_corpus

FOUND = [("ann", 0.5, 2.5), ("bob", 2.0, 4.0)]
# Against them: 0.5 s missed, 0.5 s of false alarm, and 1 s given to the wrong one, in 4 s of speech.
TRUE = [("A", 0.0, 2.5, "Good morning, all."), ("B", 2.0, 2.5, "Hi."), ("C", 2.5, 3.5, "Hello there.")]


def rttm(session, turns):
    return "".join(f"SPEAKER {session} 1 {a} {b - a} <NA> <NA> {who} <NA> <NA>\n" for who, a, b, *_ in turns)


def seglst(session, turns):
    return [
        dict(zip(("speaker", "start_time", "end_time", "words"), t, strict=True), session_id=session)
        for t in turns
    ]


@pytest.fixture(scope="module")
def separated(cli, cluster, tmp_path_factory):
    """Two meetings, whose turns are `FOUND` since a guide says so."""
    root = tmp_path_factory.mktemp("sessions")
    (root / "audio").mkdir()
    audio = converse([(0, 0.5, 2.5, 0), (1, 2, 4, 120)], 4.5)[0].audio.values
    for name in ("one", "two"):
        soundfile.write(root / "audio" / f"{name}.wav", audio.T, 8000)
    (root / "found.rttm").write_text(rttm("one", FOUND) + rttm("two", FOUND))
    options = "--guide", root / "found.rttm", "--scheduler", cluster.scheduler.address
    assert (
        cli("corpus", root / "audio", "--method", "meeting", *options, "--out", root / "out").exit_code == 0
    )
    (root / "true.rttm").write_text(rttm("one", TRUE) + rttm("two", FOUND[:1]))
    (root / "true.json").write_text(json.dumps(seglst("one", TRUE) + seglst("two", TRUE)))
    return root


@pytest.fixture(autouse=True)
def here(separated, tmp_path, monkeypatch):
    shutil.copytree(separated, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def rows(folder="out"):
    return {row["id"]: row for row in map(json.loads, Path(folder, "scores.jsonl").read_text().splitlines())}


def test_rows_totals_and_resuming(cli):
    result = cli("evaluate", "out", "--references", "true.rttm")
    assert result.exit_code == 0, result.stderr
    wanted = {
        "references": 3,
        "estimates": 2,
        "speech": 4,
        "missed": 12.5,
        "false_alarm": 12.5,
        "confusion": 12.5,
    }
    assert {name: rows()["one"][name] for name in wanted} == wanted
    assert (rows()["one"]["der"], rows()["two"]["der"]) == (37.5, 100)
    assert result.stdout.index("two") < result.stdout.index("one")
    assert "58.33" in result.stdout  # 3.5 s of 6, and not the mean of the two.
    assert "Skipped 2" in cli("evaluate", "out", "--references", "true.rttm").stderr
    assert "Skipped" not in cli("evaluate", "out", "--references", "true.rttm", "--collar", 0.25).stderr
    assert rows()["two"]["der"] == pytest.approx(100 * 1.5 / 1.5)
    assert rows()["two"]["speech"] == 1.5


def test_a_uem_and_a_session_that_it_lacks(cli):
    Path("all.uem").write_bytes("\ufeff;; comment\r\none 1 0.5 2.0\r\none\t1\t3.0\t999\r\n".encode())
    result = cli("evaluate", "out", "--references", "true.rttm", "--uem", "all.uem")
    assert (result.exit_code, list(rows())) == (1, ["one"])
    assert "two: the UEM does not list" in result.stderr
    assert (rows()["one"]["speech"], rows()["one"]["der"]) == (2, 25)


def test_words_come_from_a_transcript_and_never_from_the_guide(cli):
    assert evaluate_corpus("out", "true.json").means.loc["cpwer", "recordings"] == 0
    said = [("x", 0.5, 2.5, "good morning all"), ("y", 2, 4, "hi hello there")]
    Path("out/one/transcript.json").write_text(json.dumps(seglst("one", said)))
    Path("out/two/transcript.json").write_text(
        json.dumps([s | {"separation": "old"} for s in seglst("two", said)])
    )
    found = evaluate_corpus("out", "true.json")
    assert found.means.loc["cpwer"].dropna().to_dict() == pytest.approx(
        {"mean": 100 * 2 / 6, "recordings": 1}
    )
    assert "earlier separation" in found.warnings["two"][0]


def test_a_part_of_a_clip_is_scored_on_the_files_clock(cli):
    options = "--sources", 2, "--method", "binwise", "--start", 1, "--workers", 1, "--out", "clip"
    cli("separate", "audio/one.wav", *options)
    assert "--rttm" in cli("evaluate", "clip", "--references", "found.rttm").stderr
    cli("separate", "audio/one.wav", *options, "--rttm")
    (row,) = evaluate_corpus("clip", "found.rttm").sources.to_dict("records")
    assert row["speech"] == 3.5
    assert row["der"] < 25


def test_a_session_without_true_speech_has_a_row_and_no_rate(cli):
    Path("true.rttm").write_text(rttm("one", TRUE) + rttm("two", [("A", 0, 0)]))
    result = cli("evaluate", "out", "--references", "true.rttm")
    assert (result.exit_code, rows()["two"]["der"], "in no total" in result.stderr) == (0, None, True)


def test_a_run_that_found_nobody_missed_everything():
    Path("out/one/speakers.rttm").write_text("")
    assert evaluate_corpus("out/one", "true.rttm").means.loc[["der", "missed"], "mean"].tolist() == [100, 100]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("true.rttm", "--collar", -1), "collar must be"),
        (("true.rttm", "--collar", "nan"), "collar must be"),
        (("true.rttm", "--uem", "found.rttm"), "found.rttm, line 1: expected a recording, a channel"),
        (("true.rttm", "--reference-channel", 0), "is for true sources"),
        (("true.rttm", "--collar", 0, "--target", "dry"), "for true sources"),
        (("audio",), "Read as true turns"),
    ],
)
def test_refusals(cli, options, message):
    result = cli("evaluate", "out", "--references", *options)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
