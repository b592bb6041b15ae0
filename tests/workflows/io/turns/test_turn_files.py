"""What a meeting's folder and a corpus's exports hold, as the field's own tools read them."""

import gzip
import json
import shutil
import wave
from dataclasses import replace

import google_crc32c
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from unbraid.pipeline import InputError
from unbraid.pipeline.storage.location import Location
from unbraid.workflows.corpus.exports import check_replaceable, write_exports
from unbraid.workflows.corpus.journal import Journal, write_plan
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.guides import RecordingGuide, Turn, read_guide, rttm_text
from unbraid.workflows.io.own_files import OwnFiles
from unbraid.workflows.io.turns import found_turns, read_turns, write_turns
from unbraid.workflows.io.turns.names import file_names
from unbraid.workflows.separation.output_files import remove_stale_outputs

RATE = 8000
TRACKS = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 3 * RATE)).astype(np.float32)
TURNS = (Turn("Ann", 0.25, 1.5, "u1", "good\nmorning"), Turn("Ann Lee", 1.0, 2.0037, "u0", "hé"))
GUIDE = RecordingGuide("m1", ("Ann", "Ann Lee"), TURNS)
FILES = ["m1-Ann%20Lee-000100_000200.flac", "m1-Ann-000025_000150.flac"]


def write(folder, guide=GUIDE, tracks=TRACKS):
    written = write_turns(OwnFiles(Location.of(folder)), guide, list(tracks), RATE)
    remove_stale(folder, written.checksums)
    return written


def remove_stale(folder, kept=()):
    remove_stale_outputs(OwnFiles(Location.of(folder)), Recording("", RATE, RATE, (0, 1)), kept)


def names(folder):
    return sorted(file.name for file in (folder / "turns").iterdir())


@pytest.mark.parametrize("place", ["files", "a URL"])
def test_each_turn_is_cut_from_its_speakers_track(tmp_path, place):
    folder, tracks = Location.of(tmp_path if place == "files" else f"memory:/{tmp_path}"), []
    for number, track in enumerate(TRACKS, 1):
        soundfile.write(tmp_path / "track.wav", track, RATE, "FLOAT")
        tracks.append(folder / f"source_{number}.wav")
        tracks[-1].write((tmp_path / "track.wav").read_bytes())
    late = replace(GUIDE, start=60.0, turns=[replace(t, start=t.start + 60, end=t.end + 60) for t in TURNS])
    written = write_turns(OwnFiles(folder), late, tracks, RATE)
    segments = read_turns(folder)
    assert segments[0] == {
        **{"session_id": "m1", "speaker": "Ann", "start_time": 60.25, "end_time": 61.5, "id": "u1"},
        **{"words": "good\nmorning", "audio_path": "turns/m1-Ann-006025_006150.flac"},
    }
    for segment, expected in zip(segments, (TRACKS[0, 2000:12000], TRACKS[1, 8000:16030]), strict=True):
        with (folder / segment["audio_path"]).open() as file:
            np.testing.assert_allclose(soundfile.read(file)[0], expected, atol=2e-7)
    assert (written.warnings, written.summary["count"], len(written.checksums)) == ([], 2, 3)
    for name, checksum in written.checksums.items():
        assert google_crc32c.Checksum((folder / name).read()).digest().hex() == checksum


@pytest.mark.parametrize(("scale", "change"), [(8, "down"), (1e-9, "up")])
def test_turns_are_neither_clipped_nor_rounded_away(tmp_path, scale, change):
    written = write(tmp_path, tracks=scale * TRACKS)
    found = soundfile.read(tmp_path / "turns" / FILES[1])[0]
    np.testing.assert_allclose(found / written.summary["gain"] / scale, TRACKS[0, 2000:12000], atol=1e-6)
    assert f"dB {change}" in written.warnings[0]


@pytest.mark.parametrize(("value", "cause"), [(0, "silent"), (np.nan, "not finite")])
def test_a_failed_turn_is_reported_and_has_no_file(tmp_path, value, cause):
    write(tmp_path)
    written = write(tmp_path, tracks=[TRACKS[0], value * TRACKS[1]])
    assert [(each["id"], each["cause"]) for each in written.summary["failed"]] == [("u0", cause)]
    assert "1 of 2 turns failed" in written.warnings[0]
    assert (names(tmp_path), len(read_turns(Location.of(tmp_path)))) == (FILES[1:], 1)


def test_a_rerun_replaces_only_what_unbraid_wrote(tmp_path):
    write(tmp_path)
    shutil.copy(tmp_path / "turns" / FILES[0], tmp_path / "turns" / "best.flac")
    soundfile.write(theirs := tmp_path / "turns" / "m1-Ann-000000_000100.flac", TRACKS[0], RATE)
    write(tmp_path, replace(GUIDE, turns=TURNS[:1]))
    assert names(tmp_path) == ["best.flac", theirs.name, FILES[1]]
    with pytest.raises(InputError, match=f"{theirs.name} was not written by unbraid"):
        write(tmp_path, replace(GUIDE, turns=(Turn("Ann", 0, 1),)))

    listing = (tmp_path / "turns.json").read_text()
    (tmp_path / "turns.json").write_text(listing.replace("good", "fine"))
    with pytest.raises(InputError, match=r"turns\.json was changed since"):
        write(tmp_path)
    remove_stale(tmp_path)
    assert FILES[1] in names(tmp_path)
    (tmp_path / "turns.json").write_text(listing)
    remove_stale(tmp_path)
    assert names(tmp_path) == ["best.flac", theirs.name] and not (tmp_path / "turns.json").exists()


@pytest.mark.parametrize("last", ["000200.flac", "turns.json"])
def test_an_interrupted_rerun_leaves_the_listed_turns_whole(tmp_path, monkeypatch, last):
    write(tmp_path)
    before, writing = read_turns(Location.of(tmp_path)), Location.writing
    other = replace(GUIDE, turns=(Turn("Ann", 0, 1), Turn("Ann", 1, 2)))

    def interrupted(file, **options):
        if file.name.endswith(last):
            raise KeyboardInterrupt
        return writing(file, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Location, "writing", interrupted)
        write(tmp_path, other)
    assert read_turns(Location.of(tmp_path)) == before
    assert all(soundfile.info(tmp_path / segment["audio_path"]).frames for segment in before)
    write(tmp_path, other)
    assert names(tmp_path) == file_names(other)


PARTS = st.sampled_from([*"aé話-.~% /\\\n\0$`'*:;|\udc80", "../", "é" * 300])
NAMES = st.lists(PARTS, min_size=1, max_size=4).map("".join)


@given(NAMES, st.lists(NAMES, max_size=4))
def test_names_stay_text_and_never_collide(recording, speakers):
    speakers = [*speakers, *(name.swapcase() for name in speakers), "a", "A", "a"]
    files = file_names(RecordingGuide(recording, (), tuple(Turn(name, 1, 2) for name in speakers)))
    assert len({name.casefold() for name in files}) == len(speakers)
    for name in files:
        assert name.endswith("-000100_000200.flac")
        assert not set(name) & set("/\\ \n\0$`'\"*:;|") and name[0] not in ".-"
        assert len(name.encode()) <= 220


def test_found_turns_come_back_from_their_rttm(tmp_path):
    active = np.zeros((11, 100), bool)
    active[:, :7] = active[1, 50:] = True
    found = found_turns("day 1/mix", active, np.arange(100) * 0.016, 1.5925, start=2.0)
    assert found.rows[-2:] == ((10, 0.0, 0.112), (1, 0.8, 1.5925))
    (tmp_path / "speakers.rttm").write_text(rttm_text(found.recording, found.turns))
    again = read_guide(tmp_path / "speakers.rttm").turns_of("day 1/mix", 1.5925, 2.0)
    assert (again.speakers, again.warnings) == (found.speakers, ())
    np.testing.assert_allclose(again.rows, found.rows, atol=6e-4)


def test_meeteval_and_pyannote_score_the_files(tmp_path):
    import meeteval
    from pyannote.core import Annotation, Segment, Timeline
    from pyannote.database.util import load_rttm
    from pyannote.metrics.diarization import DiarizationErrorRate

    write(tmp_path)
    hypothesis = meeteval.io.load(tmp_path / "turns.json")
    spoken = hypothesis.map(lambda segment: segment | {"words": segment["words"].replace("hé", "hello")})
    score = meeteval.wer.tcpwer(spoken, hypothesis, collar=0)["m1"]
    assert (score.errors, score.length) == (1, 3)

    (tmp_path / "speakers.rttm").write_text(rttm_text("m1", TURNS))
    truth = Annotation()
    for turn in TURNS:
        truth[Segment(turn.start, turn.end)] = turn.speaker
    found = load_rttm(tmp_path / "speakers.rttm")["m1"]
    assert DiarizationErrorRate()(truth, found, uem=Timeline([Segment(0, 3)])) < 1e-3


def corpus(folder, guides):
    """A corpus folder in which these meetings are done."""
    out = Location.of(folder)
    write_plan(out, dict.fromkeys(guides, "x"))
    journal = Journal(out)
    for name, guide in guides.items():
        files = list(write(folder / name, guide).checksums) if guide else []
        written = {"files": files, "sample_rate": RATE}
        journal.add({"id": name, "status": "done", "request": "x", "files": [], "written": written})
    journal.close()
    write_exports(out)


def table(folder, name):
    return [line.split(" ", 1) for line in (folder / "kaldi_turns" / name).read_text().splitlines()]


def test_lhotse_loads_the_cuts_and_the_kaldi_folder(tmp_path):
    import lhotse

    blind = found_turns("m2", np.ones((2, 1)), np.zeros(1), 3.0)
    corpus(tmp_path, {"array 1": GUIDE, "array 2": GUIDE, "m2": blind})
    cuts = lhotse.load_manifest(tmp_path / "cuts.jsonl.gz")
    lhotse.validate(cuts, read_data=True)
    assert len({cut.id for cut in cuts}) == 6
    first = cuts[0].supervisions[0]
    assert (first.speaker, first.text, first.session_id, first.session_start) == (
        "Ann",
        TURNS[0].text,
        "m1",
        0.25,
    )
    assert {cut.supervisions[0].speaker for cut in cuts} == {"Ann", "Ann Lee", "m2-source_1", "m2-source_2"}
    np.testing.assert_allclose(cuts[1].load_audio()[0], TRACKS[1, 8000:16030], atol=2e-7)

    recordings, turns, _ = lhotse.load_kaldi_data_dir(tmp_path / "kaldi_turns", RATE)
    lhotse.validate_recordings_and_supervisions(recordings, turns, read_data=True)
    assert {turn.speaker for turn in turns} == {"Ann", "Ann%20Lee", "m2-source_1", "m2-source_2"}
    assert {turn.text for turn in turns} >= {"good morning", "hé"}
    for (_, file), (_, seconds) in zip(table(tmp_path, "wav.scp"), table(tmp_path, "utt2dur"), strict=True):
        with wave.open(file) as sound:  # Like Kaldi, it reads only plain integer WAV.
            assert (sound.getsampwidth(), sound.getnframes()) == (2, round(float(seconds) * RATE))
    np.testing.assert_allclose(recordings[0].load_audio()[0], TRACKS[0, 2000:12000], atol=2e-5)
    pairs = table(tmp_path, "utt2spk")  # What Kaldi's validate_data_dir.sh asks for.
    assert pairs == sorted(pairs) == sorted(pairs, key=lambda pair: pair[::-1])
    assert [[key, who] for who, keys in table(tmp_path, "spk2utt") for key in keys.split()] == pairs


def test_counted_speakers_are_each_sessions_own(tmp_path):
    def meeting(session, names):
        return RecordingGuide(session, names, tuple(Turn(name, 0, 1) for name in names))

    guides = {"a": meeting("a", ("SPEAKER_00", "P05")), "b": meeting("b", ("SPEAKER_00", "P05"))}
    corpus(tmp_path, guides | {"a, second array": guides["a"], "c": meeting("c", ("spk1", "61"))})
    cuts = gzip.decompress((tmp_path / "cuts.jsonl.gz").read_bytes()).splitlines()
    in_cuts = {json.loads(line)["supervisions"][0]["speaker"] for line in cuts}
    in_kaldi = {speaker for speaker, _ in table(tmp_path, "spk2utt")}
    assert in_cuts == in_kaldi == {"a-SPEAKER_00", "b-SPEAKER_00", "P05", "spk1", "61"}


def test_turns_end_with_outputs_that_are_shorter_than_the_longest_input(tmp_path):
    guide = replace(GUIDE, turns=(*TURNS, Turn("Ann", 2.5, 4.0, text="lost"), Turn("Ann", 3.5, 4.0))).within(
        3.0
    )
    write(tmp_path, guide)
    last = read_turns(Location.of(tmp_path))[-1]
    assert (last["end_time"], last["words"], soundfile.info(tmp_path / last["audio_path"]).duration) == (
        3,
        "",
        0.5,
    )
    assert len(guide.warnings) == 3


def test_exports_keep_the_guides_ids_follow_reruns_and_spare_others_files(tmp_path):
    turns = (replace(TURNS[0], id="u0"), replace(TURNS[1], id="u1"))
    corpus(tmp_path, {"m1": replace(GUIDE, turns=turns)})
    cuts = gzip.decompress((tmp_path / "cuts.jsonl.gz").read_bytes()).splitlines()
    assert [json.loads(line)["id"] for line in cuts] == ["u0", "u1"]
    assert table(tmp_path, "text") == [["u0", "good morning"], ["u1", "hé"]]
    check_replaceable(Location.of(tmp_path), turns=True)
    corpus(tmp_path, {"m1": None})
    assert not (tmp_path / "cuts.jsonl.gz").exists()
    assert not (tmp_path / "kaldi_turns").exists()

    (tmp_path / "cuts.jsonl.gz").write_bytes(theirs := gzip.compress(b"{}"))
    corpus(tmp_path, {"m1": None})
    corpus(tmp_path, {"m1": GUIDE})
    assert (tmp_path / "cuts.jsonl.gz").read_bytes() == theirs
    with pytest.raises(InputError, match=r"cuts\.jsonl\.gz was not written by unbraid"):
        check_replaceable(Location.of(tmp_path), turns=True)
