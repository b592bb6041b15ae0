import io
import itertools
import struct
import wave

import numpy as np
import pytest
import soundfile

from unbraid.pipeline import InputError
from unbraid.pipeline.storage.location import Location
from unbraid.workflows.io.audio.reader import AudioFile
from unbraid.workflows.io.audio.recording import BLOCK, Recording
from unbraid.workflows.io.audio.scan import scan

SAMPLES = np.random.default_rng(0).integers(-8000, 8000, (16000, 2), np.int16)
FLOATS = SAMPLES.T / np.float32(32768)

CONTAINERS = sorted(set(soundfile.available_formats()) - {"RAW"})
MONO_ONLY = {"HTK", "SDS", "SVX", "WVE", "XI"}
STATE_NO_LENGTH = {"IRCAM", "PAF", "PVF", "SD2", "XI"}


def probe(path):
    return AudioFile.probe(Location.of(path))


def saved(folder, container="WAV", subtype=None, **options):
    path = folder / f"sound.{container.lower()}"
    samples = SAMPLES[:, 0] if container in MONO_ONLY else SAMPLES
    soundfile.write(path, samples, 16000, subtype, format=container, **options)
    return path


def chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + b"\0" * (len(content) % 2)


def wav(folder, *, before=b"", after=b"", frame=4, bits=16, data=None):
    body = b"WAVE" + chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, 16000, 16000 * frame, frame, bits)) + before
    path = folder / "made.wav"
    path.write_bytes(
        chunk(b"RIFF", body + chunk(b"data", SAMPLES.tobytes() if data is None else data) + after)
    )
    return path


def patch(path, position, content):
    old = path.read_bytes()
    path.write_bytes(old[:position] + content + old[position + len(content) :])


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_reads_as_libsndfile_reads_it(tmp_path, container):
    path = saved(tmp_path, container)
    expected, file = soundfile.read(path, dtype="float32", always_2d=True)[0].T, probe(path)
    np.testing.assert_allclose(file.read(), expected, atol=1e-6)
    np.testing.assert_allclose(
        np.hstack(list(file.blocks(999, 5000, 9000))), expected[:, 5000:9000], atol=1e-6
    )
    assert not file.warnings
    assert file.seekable == (container not in ("MP3", "OGG", "XI"))


@pytest.mark.parametrize(
    ("container", "options"),
    [
        *((container, {}) for container in CONTAINERS if container not in STATE_NO_LENGTH),
        *(("WAV", {"subtype": subtype}) for subtype in ("FLOAT", "PCM_24", "IMA_ADPCM")),
        ("WAV", {"endian": "BIG"}),
        ("AU", {"endian": "LITTLE"}),
        ("CAF", {"subtype": "ALAC_16"}),
        ("OGG", {"subtype": "OPUS"}),
    ],
)
def test_truncation_is_noticed(tmp_path, container, options):
    path = saved(tmp_path, container, **options)
    content = path.read_bytes()
    for length in (len(content) // 2, len(content) // 96 * 48, len(content) - 200):
        path.write_bytes(content[:length])
        # An HTK file has no mark, and is recognised by its length alone.
        with pytest.raises(InputError, match="not audio" if container == "HTK" else "truncated"):
            probe(path).read()


def test_an_ogg_file_cut_between_pages_is_noticed(tmp_path):
    path = saved(tmp_path, "OGG")
    path.write_bytes(path.read_bytes().rpartition(b"OggS")[0])
    with pytest.raises(InputError, match="truncated"):
        probe(path)


def test_truncation_is_noticed_behind_much_metadata(tmp_path):
    path = wav(tmp_path, before=chunk(b"note", b"odd") * 200 + chunk(b"iXML", bytes(100_000)))
    np.testing.assert_array_equal(probe(path).read(), FLOATS)
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises(InputError, match="63600 of the 64000 bytes"):
        probe(path)


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFDB, 0xFFFFFFFF])
def test_a_streaming_header(tmp_path, size):
    path = wav(tmp_path)
    patch(path, 4, struct.pack("<I", size))
    patch(path, 40, struct.pack("<I", size))
    np.testing.assert_array_equal(probe(path).read(), FLOATS)
    assert not probe(path).warnings


@pytest.mark.parametrize(
    ("container", "position", "unknown"),
    [("RF64", 20, bytes(24)), ("AU", 8, b"\xff" * 4), ("FLAC", 22, bytes(4))],
)
def test_other_streams_of_unknown_length(tmp_path, container, position, unknown):
    path = saved(tmp_path, container)
    patch(path, position, unknown)
    np.testing.assert_array_equal(probe(path).read(), FLOATS)


def test_an_mp3_without_a_length_tag_is_counted(tmp_path):
    path = saved(tmp_path, "MP3", bitrate_mode="CONSTANT", compression_level=0.5)
    path.write_bytes(path.read_bytes().replace(b"Info", bytes(4), 1))
    assert probe(path).read().shape[1] == probe(path).samples >= 16000


def test_a_header_that_counts_only_the_first_block(tmp_path):
    """What a recorder leaves if it cannot go back to the header."""
    stream = io.BytesIO()
    with wave.open(stream, "wb") as writer:
        writer.setparams((2, 2, 16000, 0, "NONE", ""))
        writer.writeframes(SAMPLES[:1024].tobytes())
    (tmp_path / "a.wav").write_bytes(stream.getvalue() + SAMPLES[1024:].tobytes())
    np.testing.assert_array_equal(probe(tmp_path / "a.wav").read(), FLOATS)
    assert "only part of the samples" in Recording.of(tmp_path / "a.wav").warnings[0]


@pytest.mark.parametrize("tail", [chunk(b"LIST", b"INFO" + bytes(9000)), b"ID3\4" + bytes(9000), bytes(512)])
def test_what_follows_the_samples_is_not_audio(tmp_path, tail):
    path = wav(tmp_path)
    path.write_bytes(path.read_bytes() + tail)
    np.testing.assert_array_equal(probe(path).read(), FLOATS)


def test_an_empty_wav_with_metadata_is_empty(tmp_path):
    assert probe(wav(tmp_path, data=b"", after=chunk(b"iXML", bytes(900)))).samples == 0


@pytest.mark.parametrize(("shift", "kept"), [(0, 0xFFFFFF), (0, 0xFFFFFFFF), (8, 0xFFFFFFFF)])
def test_24_bits_in_four_bytes(tmp_path, shift, kept):
    words = ((SAMPLES.astype(np.int32) * 256 + 1) << shift).view(np.uint32) & np.uint32(kept)
    path = wav(tmp_path, frame=8, bits=24, data=words.tobytes())
    np.testing.assert_allclose(probe(path).read(), FLOATS, atol=1e-6)


def test_a_wav_past_4_gib_is_refused(tmp_path):
    path = wav(tmp_path)
    with path.open("r+b") as file:
        file.truncate(2**32 + 64044)  # Sparse: it takes no space.
    with pytest.raises(InputError, match="RF64"):
        probe(path)
    path.unlink()


def test_a_file_that_changes_during_a_run_is_noticed(tmp_path):
    checked = scan(Recording.of(wav(tmp_path)), keep=False)
    wav(tmp_path, data=SAMPLES[::-1].tobytes())
    with pytest.raises(InputError, match="changed while"):
        checked.source.fill({"audio": np.empty(FLOATS.shape, np.float32)})


def test_any_window_of_any_selection_of_files_of_unequal_length(tmp_path):
    audio = np.random.default_rng(0).uniform(-1, 1, (4, BLOCK + 50)).astype(np.float32)
    audio[:3, 20_000:] = 0
    paths = [tmp_path / "a.wav", tmp_path / "b.wav"]
    soundfile.write(paths[0], audio[:3, :20_000].T, 8000, "FLOAT")
    soundfile.write(paths[1], audio[3], 8000, "FLOAT")
    np.testing.assert_array_equal(np.hstack(list(Recording.of(paths).blocks())), audio)
    for given, start in itertools.product((paths, audio), (1, 3)):
        part = Recording.of(given, 8000, channels="3,0-1", start=start, end="0:30")
        expected = audio[[3, 0, 1], 8000 * start : 240_000]
        assert part.seekable and part.samples == expected.shape[1]
        for first, last in ((0, 10), (11_000, 13_000), (50_000, 10**6), (5, 5)):
            np.testing.assert_array_equal(part.read(first, last), expected[:, first:last])
    assert "a.wav is 216000 samples shorter" in next(Recording.of(paths, start=3, end=30).padding_warnings())
    assert not list(Recording.of(paths, end=2).padding_warnings())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "40 channels.*--channels"),
        ({"channels": [0, 40]}, "it has 0 to 39"),
        ({"channels": "0-1", "start": 2}, "not within its 2 s"),
        ({"channels": "0-1", "end": 2.6}, "not within its 2 s"),
        ({"channels": "0-1", "start": 1, "end": 1}, "not after the start"),
    ],
)
def test_a_selection_must_lie_within_the_recording(options, message):
    audio = np.zeros((40, 16000))
    assert Recording.of(audio, 8000, channels=range(32), end=2.5).samples == 16000
    with pytest.raises(InputError, match=message):
        Recording.of(audio, 8000, **options)


def test_a_long_recordings_faults_are_named_by_the_files_channel():
    audio = np.random.default_rng(0).normal(0, 0.1, (6, 2 * BLOCK)).astype(np.float32)
    audio[1], audio[2], audio[3], audio[5] = audio[1].clip(-0.2, 0.2), audio[2] + 0.3, 0, -audio[4]
    found = scan(Recording.of(audio, 8000, channels="1-5"))
    faults = ("1 is clipped in 4.", "2 has a DC offset of 0.3", "3 is silent", "5 duplicates channel 4")
    assert all(f"channel {fault}" in said for fault, said in zip(faults, found.warnings, strict=True))
    assert found.dead == (2,) and found.channel_warnings == found.warnings[2:]


def test_files_from_other_readers_test_suites(shared_data):
    paths, refused = sorted(shared_data.glob("formats/*/*")), {}
    for path in paths:
        try:
            samples = probe(path).read()
        except InputError as error:
            refused[path.stem.rpartition("-")[2]] = str(error)
            continue
        if path.name == "pcmwaveformat-24bit-4byte-48kHz-stereo.wav":  # libsndfile misreads this one.
            np.testing.assert_array_equal(samples.T.ravel() * 2**23, [-96, 23052, 8388607, -8360672])
        else:
            np.testing.assert_array_equal(samples.T, soundfile.read(path, dtype="float32", always_2d=True)[0])
    assert "shorten" in refused.pop("123_2pcle_shn")
    assert sorted(refused) == ["36bit", "45bit", "53bit", "64bit"]
    assert all(f"{name[:2]}-bit integer" in message for name, message in refused.items())
