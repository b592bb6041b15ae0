"""One test hears real speech through Whisper. The others count what a stand-in for it is asked."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from conversations import converse

from unbraid.pipeline.storage import Location
from unbraid.workflows import transcribe
from unbraid.workflows.transcription.recogniser import Recogniser
from unbraid.workflows.transcription.utterances import Utterance

TINY = "openai/whisper-tiny"
SAID = "The morning ferry leaves at seven, so pack your coat and a flask of tea before you go to bed."
TURNS = [("Ann <b>", 0.5, 2.5), ("bob", 2.0, 3.5), ("Ann <b>", 3.75, 4.25)]


def guide(file, sessions, turns=TURNS):
    rows = (f"{session},{who},{a},{b},true words\n" for session in sessions for who, a, b in turns)
    Path(file).write_text("recording,speaker,start,end,text\n" + "".join(rows))
    return file


def segments(folder):
    return json.loads(Path(folder, "transcript.json").read_text())


@pytest.fixture(scope="module")
def separated(cli, cluster, tmp_path_factory):
    root = tmp_path_factory.mktemp("transcribed")
    (root / "audio").mkdir()
    for seed, name in enumerate(("one", "two")):
        audio = converse([(0, 0.5, 2.5, 0), (1, 2, 3.5, 120), (0, 3.75, 4.25, 0)], 4.5, seed=seed)[0].audio
        soundfile.write(root / "audio" / f"{name}.wav", audio.values.T, 8000)
    options = "--guide", guide(root / "guide.csv", ["one", "two"]), "--scheduler", cluster.scheduler.address
    assert (
        cli("corpus", root / "audio", "--method", "meeting", *options, "--out", root / "out").exit_code == 0
    )
    return root


@pytest.fixture
def asked(separated, tmp_path, monkeypatch):
    """The seconds of each piece that the stand-in hears, in a copy of the corpus."""
    shutil.copytree(separated, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    pieces = []

    def words(self, piece, language):
        pieces.append(round(piece.end - piece.start, 2))
        return f"{pieces[-1]} s --> <{language}>"

    monkeypatch.setattr(Recogniser, "words", words)
    monkeypatch.setattr(Recogniser, "detect_language", lambda self, piece: "sv")
    return pieces


def test_whisper_hears_the_example(cli, repository, tmp_path):
    pytest.importorskip("transformers")
    from huggingface_hub import snapshot_download

    try:
        folder = snapshot_download(TINY, allow_patterns=["*.json", "*.safetensors", "*.txt"])
    except Exception as error:
        pytest.skip(f"{TINY} cannot be downloaded: {error}")
    (tmp_path / "true.csv").write_text(f'speaker,start,end,text\nAnn,0,7,"{SAID}"\n')
    given = repository / "examples" / "image_1.flac", "--guide", tmp_path / "true.csv", "--workers", 1
    assert cli("separate", *given, "--method", "meeting", "--out", tmp_path / "out").exit_code == 0
    result = cli("transcribe", tmp_path / "out", "--model", TINY)
    assert result.exit_code == 0, result.stderr
    assert segments(tmp_path / "out")[0]["language"] == "en"
    scored = cli("evaluate", tmp_path / "out", "--references", tmp_path / "true.csv", "--json")
    assert json.loads(scored.stdout)["means"]["cpwer"]["mean"] < 25

    refused = cli("transcribe", tmp_path / "out", "--model", folder, "--language", "elvish")
    assert (refused.exit_code, "knows no language 'elvish'" in refused.stderr) == (2, True)


def test_a_corpus_gets_every_format(cli, asked):
    assert cli("transcribe", "out").exit_code == 0
    assert asked == [2, 1.5, 0.5] * 2
    assert segments("out") == segments("out/one") + segments("out/two")
    listed = [(s["session_id"], s["speaker"], s["start_time"], s["end_time"]) for s in segments("out/two")]
    assert listed == [("two", *turn) for turn in TURNS]
    text, srt, vtt = (Path(f"out/one/transcript.{suffix}").read_text() for suffix in ("txt", "srt", "vtt"))
    assert text.startswith("[00:00:00.5] Ann <b>: 2.0 s --> <sv>\n")
    assert srt.startswith("1\n00:00:00,500 --> 00:00:02,500\nAnn \u2039b\u203a: 2.0 s --\u203a")
    assert "00:00:00.500 --> 00:00:02.500\n<v Ann &lt;b&gt;>2.0 s --&gt; &lt;sv&gt;\n\n" in vtt


def test_it_resumes_also_under_new_names_and_not_for_another_model(asked, monkeypatch):
    working = Recogniser.words
    with monkeypatch.context() as patch:
        patch.setattr(Recogniser, "words", lambda *given: working(*given) if len(asked) < 2 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            transcribe("out/one")
    assert not Path("out/one/transcript.json").exists()
    transcribe("out/one")
    assert asked == [2, 1.5, 0.5]

    listing = Path("out/one/turns.json")
    listing.write_text(listing.read_text().replace('"bob"', '"Robert"'))
    assert transcribe("out/one").turns["speaker"][1] == "Robert"
    assert len(asked) == 3
    transcribe("out/one", model="another/model")
    assert transcribe("out/one", language="de").turns["words"][0].endswith("<de>")
    assert len(asked) == 9


def test_a_corrected_transcript_and_a_lost_turn_each_fail_their_recording_alone(cli, asked):
    transcribe("out")
    Path("out/one/transcript.txt").write_text("corrected")
    result = cli("transcribe", "out", "--language", "de")
    assert (result.exit_code, Path("out/one/transcript.txt").read_text()) == (1, "corrected")
    assert "transcript.txt was changed" in result.stderr
    assert {segment["session_id"] for segment in segments("out")} == {"two"}
    next(Path("out/two/turns").iterdir()).unlink()
    assert "Separate it again" in transcribe("out").failed["two"]


def test_a_clip_is_heard_by_its_turns_or_whole_on_the_files_clock(cli, asked):
    options = (
        "audio/one.wav",
        "--sources",
        2,
        "--method",
        "binwise",
        "--start",
        1,
        "--workers",
        1,
        "--out",
        "clip",
    )
    cli("separate", *options)
    whole = transcribe("clip").turns[["speaker", "start_time", "end_time"]].values.tolist()
    assert whole == [["source_1", 1, 4.5], ["source_2", 1, 4.5]]
    cli("separate", *options, "--rttm")
    starts = [1 + float(line.split()[3]) for line in Path("clip/speakers.rttm").read_text().splitlines()]
    assert transcribe("clip").turns["start_time"].tolist() == pytest.approx(starts)
    assert len(starts) > 1


def test_a_long_turn_is_cut_at_its_pauses_and_loses_no_sample(tmp_path):
    audio = np.random.default_rng(0).uniform(-0.5, 0.5, 70_000).astype(np.float32)
    for second in (5, 22, 47):
        audio[1000 * second - 100 : 1000 * second + 100] = 0
    soundfile.write(tmp_path / "turn.wav", audio, 1000, "FLOAT")
    turn = Utterance({"start_time": 100, "end_time": 170}, Location.of(tmp_path / "turn.wav"), 100)
    assert [piece.start for piece in turn.pieces()] == pytest.approx([100, 122, 147], abs=0.01)
    assert np.array_equal(np.concatenate([piece.samples for piece in turn.pieces()]), audio)


def test_refusals(cli, asked, monkeypatch):
    for arguments, message in [
        (("audio",), "not the output folder"),
        (("out", "--model", "./audio"), "config.json"),
    ]:
        result = cli("transcribe", *arguments)
        assert (result.exit_code, message in result.stderr) == (2, True)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    result = cli("transcribe", "out")
    assert (result.exit_code, "pip install 'unbraid[recognition]'" in result.stderr) == (2, True)
