"""`unbraid compare` against true turns and words."""

import json
import math
from pathlib import Path

import pytest
import soundfile
from conversations import converse

from unbraid.workflows import compare
from unbraid.workflows.comparison.wording import overlap_note
from unbraid.workflows.transcription.recogniser import Recogniser

TURNS = [(0, 0.5, 3.0, 0), (1, 2.5, 5.5, 120)]
BLIND, GUIDED = "meeting guide=false", "meeting guide=true"


@pytest.fixture(autouse=True)
def corpus(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("audio").mkdir()
    for seed, name in enumerate(("one", "two")):
        soundfile.write(f"audio/{name}.wav", converse(TURNS, 6, seed=seed)[0].audio.values.T, 8000)
    rows = [f"{name},P{k},{a},{b}" for name in ("one", "two") for k, a, b, _ in TURNS]
    Path("turns.csv").write_text("\n".join(["recording,speaker,start,end", *rows]))
    Path("words.csv").write_text(
        "\n".join(["recording,speaker,start,end,text", *(f"{r},good day" for r in rows)])
    )


def test_guided_beside_blind_beside_a_method_for_clips():
    given = {"references": "turns.csv", "guide": "turns.csv", "grid": {"guide": [False, True]}}
    found = compare("audio", methods=["meeting", "binwise"], out="out", workers=1, **given)
    assert not found.failed
    der = found.table.query("metric == 'der'").set_index("variant")
    assert list(der.index) == [BLIND, GUIDED, "binwise"]
    assert der.loc[GUIDED, "mean"] == 0 < der.loc[BLIND, "mean"] < 30
    assert der.loc[GUIDED, ["difference", "better", "worse"]].tolist() == pytest.approx(
        [-der["mean"][BLIND], 2, 0]
    )
    assert "guide" not in json.loads(Path("out/meeting+guide=false/one/result.json").read_text())
    page = Path("out/index.html").read_text()
    assert f"the lowest DER (%): {GUIDED}" in page
    assert "stages not counted" in page and "counts only for the first" in page


def test_word_errors_and_reports_that_name_their_variant(monkeypatch):
    monkeypatch.setattr(Recogniser, "load", lambda self: None)
    monkeypatch.setattr(Recogniser, "words", lambda self, piece, language: "Good night.")
    Path("audio/two.wav").unlink()
    given = {"references": "words.csv", "guide": "words.csv", "language": "en", "reports": 1}
    found = compare("audio", metric="cpwer", out="out", workers=1, **given)
    assert found.recordings[["cpwer", "tcpwer", "der"]].values.tolist() == [[50, 50, 0]]
    report = Path("out/meeting/one/report.html").read_text()
    assert "<h1>one under meeting</h1>" in report
    assert "<b>50.00</b><span>cpWER (%) against the references" in report


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--metric", "cpwer"], "has no words"),
        (["--metric", "sdr"], "needs true sources"),
        (["--model", "any"], "for --metric cpwer"),
        (["--method", "meeting", "--set", "guide=false,true"], "give --guide"),
        (["--set", "guide=false,true"], "Add --method meeting"),
        (["--start", 100], "cannot be scored"),
    ],
)
def test_refusals_come_before_any_work(cli, flags, message):
    result = cli("compare", "audio", "--references", "turns.csv", "--out", "out", *flags)
    assert (result.exit_code, message in result.stderr, Path("out").exists()) == (2, True, False), (
        result.stderr
    )


@pytest.mark.parametrize(
    ("own", "paired", "is_said"),
    [
        ((2, 9), (1, 2), True),
        ((6, 9), (4, 5), False),
        ((2, 9), (-1, 2), False),
        ((math.nan,) * 2, (math.nan,) * 2, False),
    ],
)
def test_overlapping_intervals_are_explained_only_where_they_mislead(own, paired, is_said):
    row = dict(
        zip(
            ("variant", "low", "high", "difference_low", "difference_high"), ("b", *own, *paired), strict=True
        )
    )
    assert bool(overlap_note([{"variant": "a", "low": 0, "high": 5}, row])) == is_said
