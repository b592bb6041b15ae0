"""Doubtful meetings come first wherever a corpus is shown, and each place says why."""

import json
import re
import shutil

import numpy as np
import pytest
import soundfile
from conversations import converse
from matplotlib.colors import to_hex

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows import compare, corpus_status, open_run, separate_corpus
from unbraid.workflows.inspection import page_file
from unbraid.workflows.inspection.colours import source_colour
from unbraid.workflows.inspection.view import View
from unbraid.workflows.separation.verdict import doubtful, doubtful_first


def in_turn(*places):
    return [(talker, 0.3 + 3.4 * n, 3.3 + 3.4 * n, at) for n, (talker, at) in enumerate(places)]


SWAP = in_turn((0, 20), (1, 140), (0, 20), (1, 140), (0, 140), (1, 20))
SESSIONS = {
    "a_clear": in_turn((0, 20), (1, 140), (0, 20), (1, 140)),
    "b_crowded": in_turn((0, 20), (1, 140), (2, 260), (3, 80)),  # Four talkers in two outputs.
    "c_swap": SWAP,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, cluster):
    folder = tmp_path_factory.mktemp("doubt")
    (folder / "in").mkdir()
    for name, turns in SESSIONS.items():
        audio = converse(turns, turns[-1][2] + 0.3)[0]["audio"].values
        soundfile.write(folder / f"in/{name}.wav", audio.T, 8000, "FLOAT")
    soundfile.write(folder / "in/d_silent.wav", np.zeros((24_000, 4)), 8000, "FLOAT")
    state = separate_corpus(
        folder / "in", 2, out=folder / "out", method="meeting", keep="models", client=cluster
    )
    assert not state.failed
    return folder


def named_in(text):
    return list(dict.fromkeys(re.findall(r"\b[a-d]_(?:clear|crowded|swap|silent)", text)))


def test_the_order():
    def row(name, quality=None, error=None, silent=False, warnings=()):
        return {
            "id": name,
            "quality": quality,
            "diarization_error": error,
            "silent": silent,
            "warnings": warnings,
        }

    for rows, doubts in (
        ([row("silent", silent=True), row("poor", -2.0), row("weak", 5.0), row("good", 9.0)], 3),
        ([row("silent", error=0.07, silent=True), row("bad", error=0.6), row("good", error=0.08)], 2),
        ([row("silent", silent=True), row("warned", warnings=["hum"]), row("guided")], 1),
    ):
        assert doubtful_first(rows[::-1]) == rows
        assert doubtful(rows[::-1]) == rows[:doubts]


def test_rows_status_and_inspect(folder, cli):
    rows = {row["id"]: row for row in corpus_status(folder / "out").done}
    assert rows == {
        row["id"]: row for row in map(json.loads, (folder / "out/results.jsonl").read_text().splitlines())
    }
    assert rows["b_crowded"]["diarization_error"] > 0.2 > rows["a_clear"]["diarization_error"]
    assert [name for name, row in rows.items() if row["silent"]] == ["d_silent"]
    listed = json.loads(cli("status", folder / "out", "--json").stdout)["doubtful"]
    assert [row["id"] for row in listed][:2] == ["d_silent", "b_crowded"]
    assert "a_clear" not in [row["id"] for row in listed]
    assert listed[1]["diarization_error"] == rows["b_crowded"]["diarization_error"]
    for command in ("status", "inspect"):
        text = cli(command, folder / "out").stdout
        assert named_in(text)[:2] == ["d_silent", "b_crowded"]
        assert "Two voices may be in one output" in text and "SDR" not in text


def test_the_corpus_page(folder, cli, tmp_path):
    assert cli("inspect", folder / "out", "--report", tmp_path / "page.html", "--reports", 1).exit_code == 0
    page = (tmp_path / "page.html").read_text()
    table = page[page.index("<tbody>") :]
    assert named_in(table)[:2] == ["d_silent", "b_crowded"]
    assert 'data-picture="diarization_errors"' in page and "Estimated SDR" not in page
    assert not re.search(r"a_clear</td><td class=\"number doubtful", table)
    assert re.search(r"b_crowded</td><td class=\"number doubtful", table)


def test_unsure_turns_are_shown(folder, cli, tmp_path):
    run = shutil.copytree(folder / "out/a_clear", tmp_path / "run", ignore=shutil.ignore_patterns("*.zarr"))
    turns = json.loads((run / "turns.json").read_text())
    assert min(turn["confidence"] for turn in turns) > 0.9
    turns[1]["confidence"] = 0.31
    (run / "turns.json").write_text(json.dumps(turns))
    text = cli("inspect", run, "--report", tmp_path / "page.html").stdout
    assert "Diarization error, estimated" in text and re.search(r"1 unsure: at 0:03\.\d \(31%\)", text)
    page = (tmp_path / "page.html").read_text()
    assert page.count('class="unsure"') == 1 and "confidence 31%" in page


@pytest.mark.parametrize("picture", ["arrivals", "stream_pitch"])
def test_a_seat_that_changes_hands_changes_colour(folder, picture):
    dots = open_run(folder / "out/c_swap").plot(picture, stage="talkers").axes[0].collections[-1]
    times, colours = dots.get_offsets()[:, 0], np.array([to_hex(each) for each in dots.get_facecolors()])
    found = [set(colours[(times > start + 0.3) & (times < end - 0.3)]) for _, start, end, _ in SWAP]
    assert found in ([{source_colour(n)}, {source_colour(1 - n)}] * 3 for n in (0, 1))


def test_the_seat_with_no_place_takes_one_row(folder, monkeypatch):
    shares = np.zeros((48, 100))
    shares[[0, 1, 47]] = 0.3
    monkeypatch.setattr(View, "whole", lambda *_, **__: shares)
    axes = open_run(folder / "out/a_clear").plot("seat_shares").axes[0]
    assert len(axes.images[0].get_array()) == 3
    labels = dict(zip(axes.get_yticks(), (each.get_text() for each in axes.get_yticklabels()), strict=True))
    assert labels == {0: "0", 1: "1", 2: "None"}


def test_every_picture_of_silence_is_drawn(folder):
    run = open_run(folder / "out/d_silent")
    assert {"voices", "doubt", "turn_confidence"} < set(run.pictures("talkers"))
    for picture in run.pictures("talkers"):
        assert run.plot(picture, stage="talkers").axes


def test_meetings_are_compared_by_their_estimate_and_a_guided_one_has_none(folder, cluster, tmp_path):
    (tmp_path / "list.csv").write_text(f"id,path\ntalk,{folder / 'in/a_clear.wav'}\n")
    lines = (f"SPEAKER talk 1 {start} 3 <NA> <NA> s{k} <NA> <NA>\n" for k, start, *_ in SESSIONS["a_clear"])
    (tmp_path / "guide.rttm").write_text("".join(lines))
    options = {"guide": tmp_path / "guide.rttm", "grid": {"guide": [False, True]}, "client": cluster}
    found = compare(tmp_path / "list.csv", 2, out=tmp_path / "out", methods=["meeting"], **options)
    blind, guided = found.table.to_dict("records")
    expected = 100 * corpus_status(folder / "out").done[0]["diarization_error"]
    assert (blind["metric"], blind["mean"]) == ("estimated_der", pytest.approx(expected))
    assert np.isnan(guided["mean"]) and f"no such estimate for {guided['variant']}" in repr(found)
    assert "Lower is better" in (tmp_path / "out/index.html").read_text()
    assert not doubtful(corpus_status(tmp_path / "out" / guided["folder"]).done)


def test_an_edited_or_renamed_report_is_not_replaced(tmp_path):
    page, file = '<head>\n<meta name="generator" content="unbraid 1">\n', tmp_path / "report.html"
    file.write_text(page + "of an earlier release")
    for words in ("first", "second"):
        page_file.save(Location.of(file), page + words)
    assert (tmp_path / ".unbraid/earlier/report.html").read_text().endswith("of an earlier release")
    kept = shutil.copy(file, tmp_path / "kept.html")
    file.write_text(file.read_text() + ", with my notes")
    for each in (file, kept):
        with pytest.raises(InputError, match="changed or renamed"):
            page_file.save(Location.of(each), page)
        assert "second" in each.read_text()
