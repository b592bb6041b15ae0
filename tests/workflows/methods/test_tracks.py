"""The tracks method, from close microphones to the files that an editor takes."""

import json
import struct
import warnings

import numpy as np
import pytest
import soundfile
from conversations import converse, wear
from hypothesis import given
from hypothesis import strategies as st

from unbraid.pipeline import InputError
from unbraid.workflows import separate, separate_corpus
from unbraid.workflows.io.audio.broadcast import Labels
from unbraid.workflows.io.audio.recording import Recording
from unbraid.workflows.io.guides import read_guide
from unbraid.workflows.io.track_names import safe_name, track_names

RATE = 8000
TURNS = [(0, 0.5, 3.4), (1, 1.5, 1.9), (1, 3.2, 6.0), (2, 6.3, 9.0), (0, 8.5, 11.5)]


@pytest.fixture(scope="module")
def talk():
    """Three wearers who speak and one who does not, with unequal gains; and their own voices."""
    gains = np.float32([1, 0.25, 1.5, 0.7])[:, None]
    return tuple(each * gains for each in wear(TURNS, 12, 4, -12))


def tracks(audio, rate=RATE, **options):
    """The tracks, and the whole result."""
    with warnings.catch_warnings(action="ignore"):
        result = separate(audio, sample_rate=rate, **{"method": "tracks"} | options)
    return result["images"].values[:, 0], result


def sdr(own, found):
    return 10 * np.log10(np.sum(own**2, axis=-1) / np.sum((found - own) ** 2, axis=-1))


def write_wav(path, audio, subtype="PCM_16", kind="WAV", **chunks):
    """With further chunks after the audio, where some recorders put them."""
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.transpose(audio), RATE, subtype, format=kind)
    content = path.read_bytes()
    for name, chunk in chunks.items():
        content += bytes(len(content) % 2) + name.encode() + struct.pack("<I", len(chunk)) + chunk
    size = content[4:8] if kind == "RF64" else struct.pack("<I", len(content) - 8)
    path.write_bytes(content[:4] + size + content[8:])
    return path


def bext(time_reference):
    return (bytes(320) + b"2026-01-0210:20:30" + struct.pack("<Q", time_reference)).ljust(602, b"\0")


def ixml(*names):
    """The tracks are listed last to first."""
    track = "<TRACK><INTERLEAVE_INDEX>{}</INTERLEAVE_INDEX><NAME>{}</NAME></TRACK>"
    listed = [track.format(number, name) for number, name in enumerate(names, 1)]
    return f"<BWFXML><TRACK_LIST>{''.join(listed[::-1])}</TRACK_LIST></BWFXML>".encode()


def labels(path):
    return Labels.read(Recording.of([path, path]).files[0])


def test_each_track_loses_the_bleed_and_keeps_its_room_tone(talk):
    audio, own = talk
    found, result = tracks(audio)
    assert (sdr(own[:3], found[:3]) > sdr(own[:3], audio[:3]) + 15).all()
    assert result["speaks"].values.tolist() == [True, True, True, False]
    assert result.attrs["warnings"] == [
        "The array: nobody was heard to speak into track_4, so its track holds little but room tone."
    ]
    listening = found[3, RATE:-RATE].reshape(-1, 800).std(axis=1)
    assert listening.min() > 0.5 * 7e-5 and np.median(listening) < 3 * 7e-5


def test_strength_goes_from_the_input_to_less_bleed(talk):
    left = [tracks(talk[0], settings={"tracks.strength": strength})[0][3] for strength in (0, 0.5, 1, 3)]
    np.testing.assert_array_equal(left[0], talk[0][3])
    assert left[1].std() == pytest.approx(left[0].std() / 2, rel=0.05)
    assert left[3].std() < left[2].std() < left[1].std()


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_tracks_with_no_bleed_stay_as_they_are(noise):
    audio, _ = wear(TURNS, 12, 3, -np.inf, noise=noise)
    found, result = tracks(audio)
    assert np.sum((found - audio) ** 2) <= 1e-6 * np.sum(audio**2)
    assert result.attrs["warnings"] == []


def test_a_talker_with_no_microphone_is_removed_or_kept():
    audio, _ = wear([(0, 0.5, 3), (1, 3.2, 6), (2, 6.5, 9.5)], 10, 2, -20)
    guest = np.s_[:, 7 * RATE : 9 * RATE]
    removed, result = tracks(audio, rttm=True)
    assert removed[guest].std() < 0.3 * audio[guest].std()
    assert not result["active"].sel(time=slice(6.5, 10)).any()
    assert tracks(audio, settings={"tracks.guests": "keep"})[0][guest].std() > 0.8 * audio[guest].std()


def test_blocks_join_and_the_pieces_do_not_matter(talk, tmp_path):
    audio, own = talk
    short = {"settings": {"tracks.block": 4}, "rttm": True}
    found, result = tracks(audio, workers=1, **short)
    assert (sdr(own[:3], found[:3]) > sdr(own[:3], audio[:3]) + 10).all()
    again, other = tracks(audio, workers=3, store=tmp_path / "store", keep="all", **short)
    np.testing.assert_array_equal(found, again)
    assert result.attrs["rttm"] == other.attrs["rttm"]


def test_sixteen_tracks():
    audio, own = wear(TURNS, 12, 16, -20)
    found, result = tracks(audio)
    assert (sdr(own[:3], found[:3]) > sdr(own[:3], audio[:3]) + 10).all()
    assert result["speaks"].sum() == 3
    with pytest.raises(InputError, match="2 to 16"):
        tracks(np.vstack([audio, audio[:1]]))


@pytest.mark.parametrize("spare", ["mix", "copy", "dead", "static"])
def test_a_channel_that_is_nobodys_microphone_stays_and_spoils_no_other(talk, spare):
    audio, own = talk[0][:3], talk[1][:3]
    static = np.random.default_rng(0).normal(0, 0.2, audio.shape[1])
    extra = np.float32(
        {"mix": audio.sum(axis=0), "copy": audio[0], "dead": 0 * static, "static": static}[spare]
    )
    found, result = tracks(np.vstack([audio, extra]))
    assert (sdr(own, found[:3]) > sdr(own, audio) + 15).all()
    np.testing.assert_array_equal(found[3], extra)
    assert "channel 3 " in result.attrs["warnings"][0]


def test_an_array_is_left_as_it_is_with_a_warning():
    audio = converse([(0, 0.2, 2, 20), (1, 2.2, 4, 140)], 4, channels=2)[0]["audio"].values
    found, result = tracks(audio)
    np.testing.assert_array_equal(found, audio)
    assert "nobody's own microphone" in result.attrs["warnings"][0]


@pytest.mark.parametrize("level", [0, 1e-30, 1e30])
def test_outputs_are_finite_at_any_level(talk, level):
    assert np.isfinite(tracks(talk[0][:2, : RATE // 2 if level == 0 else None] * np.float32(level))[0]).all()


def test_other_methods_say_that_tracks_suits_close_microphones(talk):
    with pytest.warns(UserWarning, match="--method tracks suits"):
        separate(talk[0][:2], 2, sample_rate=RATE, method="binwise")


def test_mono_files_come_back_under_their_names_at_their_depths(cli, talk, tmp_path):
    audio, own = (each[:, :-1] for each in talk)  # An odd length needs a byte of padding at 24 bits.
    kinds = {"Ann Lee": "PCM_24", "bob.v2": "PCM_16", "cy": "FLOAT"}
    inputs = [
        write_wav(tmp_path / f"{name}.wav", track, kind, bext=bext(2**33))
        for (name, kind), track in zip(kinds.items(), audio, strict=False)
    ]
    out = tmp_path / "out"
    command = (
        "separate",
        *inputs,
        "--method",
        "tracks",
        "--rttm",
        "--start",
        0.25,
        "--id",
        "talk",
        "--out",
        out,
    )
    assert cli(*command).exit_code == 0
    summary = json.loads((out / "result.json").read_text())
    assert [(s["file"], s["speaker"]) for s in summary["sources"]] == [(f"tracks/{n}.wav", n) for n in kinds]
    assert summary["warnings"] == [] and summary["preparation"]["findings"] == []
    for number, (name, kind) in enumerate(kinds.items()):
        file = out / f"tracks/{name}.wav"
        assert soundfile.info(file).subtype == kind
        assert struct.unpack("<I", file.read_bytes()[4:8])[0] == file.stat().st_size - 8
        assert sdr(own[number, 2000:], soundfile.read(file)[0]) > 22
        assert labels(file) == Labels(2**33 + 2000, b"2026-01-0210:20:30", {0: name})

    turns = read_guide(out / "speakers.rttm").recordings["talk"]
    assert [turn.speaker for turn in turns] == [list(kinds)[who] for who, _, _ in TURNS]
    np.testing.assert_allclose([(t.start, t.end) for t in turns], [t[1:] for t in TURNS], atol=0.3)

    assert cli(*command, "--format", "flac16").exit_code == 0
    assert sorted(file.name for file in (out / "tracks").iterdir()) == [f"{name}.flac" for name in kinds]


@pytest.mark.parametrize("kind", ["WAV", "RF64"])
def test_a_poly_wav_names_its_tracks_safely(tmp_path, talk, kind):
    names = ixml("../../etc/x", "Zoë &amp; Al", "zoë & al", "")
    poly = write_wav(tmp_path / "take.wav", talk[0], "PCM_24", kind, iXML=names)
    assert track_names(Recording.of(poly)) == ["_.._etc_x", "Zoë _ Al", "zoë _ al~2", "take_4"]
    assert track_names(Recording.of(poly, channels=[3, 2])) == ["take_4", "zoë _ al~2"]


def test_files_of_one_name_are_told_apart_by_their_folders(tmp_path, talk):
    files = [write_wav(tmp_path / who / "audio.wav", talk[0][0]) for who in ("ann", "bob")]
    assert track_names(Recording.of(files)) == ["ann_audio", "bob_audio"]


@given(st.text(max_size=300) | st.sampled_from(["..", "NUL", "-rf", "a/b", "=1+1", " .x. "]))
def test_any_name_is_safe(name):
    safe = safe_name(name)
    assert not set(safe) & set('/\\:*?"<>|~$`;&=\n\0') and len(safe.encode()) <= 121
    assert not safe.startswith((".", "-", " ")) and safe.upper() != "NUL"


def test_a_real_recorders_labels(shared_data):
    found = labels(shared_data / "formats/wavinfo/A101_3.WAV")
    assert found.names == {0: "MKH516 A", 1: "Boom"} and found.time_reference > 0


def test_sync_brings_tracks_onto_the_first_ones_time(cli, talk, tmp_path):
    audio, own = talk
    inputs = [write_wav(tmp_path / "a.wav", audio[0, 2400:], bext=bext(5000))]
    inputs += [write_wav(tmp_path / "b.wav", audio[1], bext=bext(77))]
    assert cli("separate", *inputs, "--method", "tracks", "--sync", "--out", tmp_path / "out").exit_code == 0
    first, second = (tmp_path / f"out/tracks/{name}.wav" for name in "ab")
    assert labels(second).time_reference == 5000
    assert sdr(own[0, 2400:], soundfile.read(first)[0]) > sdr(own[0], audio[0]) + 2
    assert (
        soundfile.read(second)[0][RATE * 2 : RATE * 5 // 2].std() < 0.1 * audio[1, RATE * 2 : RATE * 3].std()
    )


def test_someone_elses_track_and_an_input_are_not_overwritten(cli, talk, tmp_path):
    inputs = [write_wav(tmp_path / f"tracks/{name}.wav", talk[0][n]) for n, name in enumerate("ab")]
    refused = cli("separate", *inputs, "--method", "tracks", "--out", tmp_path)
    assert refused.exit_code == 2 and "is an input of this run" in refused.output
    write_wav(tmp_path / "out/tracks/a.wav", talk[0][2])
    assert cli("separate", *inputs, "--method", "tracks", "--out", tmp_path / "out").exit_code == 2


def test_wav24_serves_any_method(cli, mixture, tmp_path):
    options = "--sources", 2, "--method", "binwise", "--format", "wav24", "--out", tmp_path / "out"
    assert cli("separate", mixture.write(tmp_path / "mix.wav"), *options).exit_code == 0
    files = sorted((tmp_path / "out").glob("source_*.wav"))
    assert [soundfile.info(file).subtype for file in files] == ["PCM_24"] * 2
    np.testing.assert_allclose(sum(soundfile.read(file)[0].T for file in files), mixture.audio, atol=1e-5)


def test_a_folder_of_mono_files_is_one_recording_of_a_corpus(talk, tmp_path, cluster):
    audio = talk[0][:3, : 7 * RATE]
    for path, channel in {"ep1/host": 0, "ep1/guest.1": 1, "ep1/guest.2": 2}.items():
        write_wav(tmp_path / f"in/{path}.wav", audio[channel])
    for meeting, channel in np.ndindex(2, 2):
        write_wav(tmp_path / f"in/ami/m{'ab'[meeting]}.Headset-{channel}.wav", audio[channel])
    for take in (1, 2):
        write_wav(tmp_path / f"in/poly/take_{take}.wav", audio[:2])
    state = separate_corpus(tmp_path / "in", out=tmp_path / "out", method="tracks", client=cluster)
    files = {row["id"]: row["files"] for row in state.done}
    assert sorted(files) == ["ami/ma.Headset", "ami/mb.Headset", "ep1", "poly/take_1", "poly/take_2"]
    assert files["ep1"] == ["tracks/guest.1.wav", "tracks/guest.2.wav", "tracks/host.wav"]
    keys = [line.split()[0] for line in (tmp_path / "out/wav.scp").read_text().splitlines()]
    assert len(set(keys)) == 11 and "ep1-guest.2" in keys


def test_the_report_plays_each_track_before_and_after(cli, talk, tmp_path):
    poly = write_wav(tmp_path / "take.wav", talk[0][:2], iXML=ixml("Ann", "&lt;b&gt;Bob"))
    assert cli("separate", poly, "--method", "tracks", "--out", tmp_path / "out").exit_code == 0
    assert cli("inspect", tmp_path / "out", "--report", tmp_path / "page.html").exit_code == 0
    page = (tmp_path / "page.html").read_text()
    assert page.count("Before<audio") == page.count("After<audio") == 2
    assert "tracks/Ann.wav" in page and "<b>Bob" not in page and "Bleed between the tracks" in page
