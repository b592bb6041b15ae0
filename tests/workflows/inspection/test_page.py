"""The pages, in a real browser."""

import base64
import io
import json
import os
import re
import shutil
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
import soundfile
from conversations import converse

from unbraid.workflows import evaluate
from unbraid.workflows.methods import METHODS

HOSTILE = "<img src=x onerror=alert(1)>&amp;{{7}} é"

PICTURES = {
    "binwise": {"unaligned", "aligned", "permutation", "confidence", "convergence"},
    "refined": {"unaligned", "aligned", "confidence", "rounds", "model_phase"},
    "best": {"unaligned", "aligned", "rounds"},
    "mvdr": {"aligned", "beam", "reference_channel"},
    "fullrank": {"unaligned", "aligned", "model_phase", "convergence"},
    "tdoa": {"bin_delays", "convergence"},
    "tracking": {"cells", "tracks", "level_tracks"},
    "live": {"holders", "holder_delays"},
    "online": {"instant_delays", "delay_tracks"},
}

MEDIA = """async () => {
  const context = new OfflineAudioContext(1, 1, 8000);
  const seconds = await Promise.all([...document.querySelectorAll("audio")].map(async (audio) => {
    for (let n = 0; n < 600 && !audio.readyState; n++) await new Promise((wake) => setTimeout(wake, 50));
    const bytes = Uint8Array.from(atob(audio.src.split(",")[1]), (c) => c.charCodeAt(0));
    return [audio.duration, (await context.decodeAudioData(bytes.buffer)).duration];
  }));
  const shades = await Promise.all([...document.images].map(async (image) => {
    await image.decode();
    const pen = new OffscreenCanvas(64, 64).getContext("2d");
    pen.drawImage(image, 0, 0, 64, 64);
    return new Set(pen.getImageData(0, 0, 64, 64).data).size;
  }));
  return {seconds, shades};
}"""


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("chromium is not installed")
    from playwright.sync_api import sync_playwright

    quiet = [
        "--disable-gpu",
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@pytest.fixture
def visit(browser):
    """Opens a page and checks it: no error or request, media that work, and a fit to a phone's width."""
    page, faults = browser.new_page(offline=True), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append("a dialog"), dialog.dismiss()))
    page.on(
        "request", lambda r: r.url.startswith("data:") or r.is_navigation_request() or faults.append(r.url)
    )

    def open_page(file, players, seconds=3.0):
        page.goto(file.as_uri())
        media = page.evaluate(MEDIA)
        assert np.ravel(media["seconds"]) == pytest.approx(
            np.repeat(np.broadcast_to(seconds, players), 2), abs=0.01
        )
        assert min(media["shades"]) > 10
        for width in (360, 1200):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    yield open_page
    page.close()
    assert faults == []


def clips(file):
    found = re.findall(r"data:audio/wav;base64,([^\"]+)", file.read_text())
    return [soundfile.read(io.BytesIO(base64.b64decode(clip)))[0] for clip in found]


def linked_files(links):
    addresses = links.evaluate_all("all => all.map((link) => link.pathname)")
    return sorted(Path(unquote(address)) for address in addresses)


@pytest.mark.parametrize("method", [name for name in METHODS if name in PICTURES])
def test_each_method_gets_its_pictures(cli, visit, mixture, tmp_path, method):
    recording, out = mixture.write(tmp_path / f"{HOSTILE}.wav"), tmp_path / "out"
    cli(
        "separate",
        recording,
        "--sources",
        2,
        "--method",
        method,
        "--spacing",
        0.04,
        "--out",
        out,
        "--workers",
        1,
    )
    assert cli("inspect", out, "--report", tmp_path / "page.html").exit_code == 0
    page = visit(tmp_path / "page.html", players=3)
    shown = page.locator("[data-picture]").evaluate_all("all => all.map((one) => one.dataset.picture)")
    assert set(shown) >= PICTURES[method] | {"activity"} | (
        {"level", "classes"} if method != "live" else set()
    )
    assert method in ("mvdr", "live") or set(shown) >= {"phase", "directions"}  # A beam has one channel.
    assert shown.count("aligned") <= 2
    assert page.locator("h1").text_content() == recording.name


def test_scores_and_players_follow_the_sources_numbers(cli, visit, finished, references, tmp_path):
    file, sources = tmp_path / "page.html", sorted(finished.glob("source_?.wav"))
    file.write_text('<meta name="generator" content="unbraid 0">')  # An earlier report is replaced.
    assert cli("inspect", finished, "--report", file, "--references", *references[::-1]).exit_code == 0
    page, scores = visit(file, players=3), evaluate(references, sources)
    for reference, estimate, sdr in zip(references, scores.estimate.values, scores.sdr.values, strict=True):
        cells = page.locator("#scores tbody tr").nth(int(estimate)).locator("td").all_text_contents()
        assert cells[:2] == [f"{estimate + 1} {reference.name}", f"{sdr:.1f}"]

    for heard, source in zip(clips(file)[1:], sources, strict=True):
        assert np.corrcoef(heard, soundfile.read(source)[0][:, 0])[0, 1] > 0.9999

    # Slowed down, so that a busy machine does not reach the end between two steps.
    page.locator("audio").evaluate_all("all => all.forEach((audio) => { audio.playbackRate = 0.0625; })")
    page.locator(".track").nth(1).click()
    page.wait_for_selector(".player.playing:nth-child(2)")
    page.locator("audio").nth(2).evaluate("(audio) => { audio.play(); }")
    page.wait_for_selector(".player:not(.playing):nth-child(2) + .playing")
    assert page.locator("audio").nth(2).evaluate("(audio) => audio.currentTime") > 1.4


def test_a_poor_setting_is_pointed_out_and_a_good_one_is_not(cli, mixture_file, finished, tmp_path):
    poor = "--method", "binwise", "--set", "cluster.iterations=1", "--until", "cluster"
    cli("separate", mixture_file, "--sources", 2, *poor, "--out", tmp_path / "poor")
    for folder, expected in ((tmp_path / "poor", True), (finished, False)):
        cli("inspect", folder, "--report", tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text()
        assert ("EM had not converged" in page, "Look here first" in page) == (expected, expected)


def test_a_corpus(cli, visit, make_mixture, tmp_path):
    (audio := tmp_path / "audio").mkdir()
    make_mixture().write(audio / "a_clear.wav")
    make_mixture(seed=1).write(audio / f"{HOSTILE}.wav")
    soundfile.write(audio / "z_noise.wav", np.random.default_rng(0).normal(0, 0.1, (24000, 2)), 8000)
    for name, shape in (("short 1", (800, 2)), ("short <b>2", (1600, 2)), ("mono", (8000, 1))):
        soundfile.write(audio / f"{name}.wav", np.zeros(shape), 8000)
    out = tmp_path / "out"
    assert (
        cli("corpus", audio, "--sources", 2, "--method", "binwise", "--out", out, "--workers", 1).exit_code
        == 1
    )

    result = cli("inspect", out, "--report", tmp_path / "page.html", "--verify")
    assert (result.exit_code, "3 done, 3 failed, 0 pending" in result.stdout) == (0, True)
    page = visit(tmp_path / "page.html", players=0)
    causes = [text.strip() for text in page.locator(".cause summary").all_text_contents()]
    assert causes[0] == "2 too short: N s, and separation needs at least 0.5 s."
    assert len(causes) == 2
    assert "short <b>2.wav: too short" in page.locator(".cause dl").first.text_content()
    assert page.locator("td.id").first.text_content() == "z_noise"
    page.get_by_role("button", name="Recording").click()
    assert page.locator("td.id").all_text_contents() == [HOSTILE, "a_clear", "z_noise"]

    page.get_by_role("link", name=HOSTILE).click()
    assert (page.locator("h1").text_content(), page.locator("audio").count()) == (f"{HOSTILE}.wav", 3)
    page.get_by_role("link", name="Corpus").click()
    assert linked_files(page.locator(".files a")) == sorted(out.glob("*/source_?.wav"))
    cli("inspect", out, "--report", tmp_path / "few.html", "--reports", 1)
    assert [file.name[:7] for file in (tmp_path / "few_recordings").iterdir()] == ["z_noise"]

    # The stages were dropped, but the recording can still be heard.
    assert "dropped" in cli("inspect", out / "a_clear", "--report", tmp_path / "one.html").stdout
    visit(tmp_path / "one.html", players=3)
    (out / "a_clear" / "source_1.wav").unlink()
    assert "a_clear: source_1.wav is missing" in cli("inspect", out, "--verify").stdout


def test_a_meeting_has_a_timeline_and_its_turns_before_and_after(cli, visit, conversation, tmp_path):
    (turns, mixture), out, file = conversation, tmp_path / "out #1", tmp_path / "page.html"
    names = "Ann", f"{HOSTILE}/.."
    said = [{"speaker": names[k], "start_time": a, "end_time": b, "words": HOSTILE} for k, a, b in turns]
    (tmp_path / "guide.json").write_text(json.dumps(said))
    options = "--guide", tmp_path / "guide.json", "--start", 1, "--keep", "models", "--workers", 1
    assert cli("separate", mixture.write(tmp_path / "mix.wav"), *options, "--out", out).exit_code == 0
    assert cli("inspect", out, "--report", file).exit_code == 0
    page = visit(file, players=6, seconds=np.repeat([1.5, 2.25, 1.5], 2))

    assert [name.strip() for name in page.locator(".speakers b").all_text_contents()] == sorted(names)
    lane, turn = page.locator(".lane").first.bounding_box(), page.locator(".lane i").first
    place = [
        (turn.bounding_box()["x"] - lane["x"]) / lane["width"],
        turn.bounding_box()["width"] / lane["width"],
    ]
    assert place == pytest.approx([0.75 / 5, 2.25 / 5], abs=0.005)
    turn.click()
    assert f"0:01.8 to 0:04.0: {HOSTILE}" in page.locator(".chosen").text_content()
    (linked,) = linked_files(page.locator(".chosen a").first)
    before, after = clips(file)[2:4]
    assert np.corrcoef(before, mixture.audio[0, 14_000:32_000])[0, 1] > 0.9999
    assert np.corrcoef(after, soundfile.read(linked)[0])[0, 1] > 0.9999
    page.locator(".zoom").fill("100")
    assert page.locator(".lane").first.bounding_box()["width"] == pytest.approx(2 * lane["width"], abs=2)

    def chosen_after(*keys):
        for key in keys:
            page.locator(".lanes").press(key)
        return re.search(r"\d:\S+ to", page.locator(".chosen").text_content())[0]

    assert chosen_after("ArrowRight") == "0:04.2 to"
    assert chosen_after("ArrowUp") == "0:01.8 to"
    assert chosen_after("Home", "ArrowLeft") == "0:01.0 to"
    assert chosen_after("End") == "0:04.2 to"
    for zoom in ("0", "100"):  # The last turn would leave the view if zooming kept the middle.
        page.locator(".zoom").fill(zoom)
    view, box = page.locator(".lanes").bounding_box(), page.locator(".selected").bounding_box()
    assert view["x"] <= box["x"] < box["x"] + box["width"] <= view["x"] + view["width"]

    cli("inspect", out, "--report", file, "--start", 3.1)
    assert len(clips(file)) == 2
    (out / "source_1.wav").unlink()
    assert cli("inspect", out, "--report", file).exit_code == 0
    assert "source_1.wav: cannot be read" in file.read_text()
    assert file.read_text().count("data-file=") == 3


def test_a_long_meetings_excerpts_say_that_they_are(cli, tmp_path):
    audio = converse([(0, 1, 21, 0), (1, 10, 15, 120)], 30, channels=2)[0].audio.values
    soundfile.write(tmp_path / "mix.wav", audio.T, 8000)
    (tmp_path / "guide.csv").write_text("speaker,start,end\nAnn,1,21\nBob,10,15\n")
    options = "--guide", tmp_path / "guide.csv", "--workers", 1, "--out", tmp_path / "out"
    assert cli("separate", tmp_path / "mix.wav", *options).exit_code == 0
    assert cli("inspect", tmp_path / "out", "--report", tmp_path / "page.html").exit_code == 0
    text = (tmp_path / "page.html").read_text()
    assert "0:01.0 to 0:21.0 · 25% talked over" in text
    assert re.search(r"An excerpt of 6.0 s from 0:09.0, of which 83% is talked over", text)
    assert re.search(r'<h4>[^<]+ <small class="excerpt">an excerpt, \d+ to \d+ s', text)
