"""A container's timestamps count: gaps, late starts and joined files keep their time."""

import shutil
import subprocess

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from unbraid.pipeline import InputError
from unbraid.pipeline.storage import Location
from unbraid.workflows.io.audio.reader import AudioFile
from unbraid.workflows.io.audio.timestamps import timeline_of

RATE = 48000
SOUND = np.random.default_rng(0).integers(-4000, 4000, 2 * RATE) / 32768
PICTURES = "-f lavfi -i color=s=16x16:r=5:d=3"


@pytest.fixture
def ffmpeg(tmp_path):
    """Runs it beside in.wav, which holds `SOUND`, and opens the file that it wrote."""
    if not shutil.which("ffmpeg"):
        pytest.skip("needs the ffmpeg program")
    soundfile.write(tmp_path / "in.wav", SOUND, RATE)

    def run(arguments):
        subprocess.run(["ffmpeg", "-v", "error", "-y", *arguments.split()], cwd=tmp_path, check=True)
        return AudioFile.probe(Location.of(tmp_path / arguments.split()[-1]))

    return run


def delay(audio, start, stop):
    """The seconds by which that stretch of `SOUND` comes late in `audio`."""
    part = np.zeros(8 * RATE)
    part[round(start * RATE) : round(stop * RATE)] = SOUND[round(start * RATE) : round(stop * RATE)]
    return np.fft.irfft(np.fft.rfft(audio, len(part)) * np.fft.rfft(part).conj()).argmax() / RATE


@pytest.mark.parametrize("name", ["a.m4a", "a.ts", "a.webm", "a.opus"])
def test_lost_packets_become_silence(ffmpeg, name):
    whole = ffmpeg(f"-i in.wav {name}")
    losing = r"-c copy -page_duration 1 -bsf:a noise=amount=0:drop=between(n\,30\,49)+eq(n\,60)"
    file = ffmpeg(f"-i {name} {losing} lost-{name}")
    audio, expected = file.read()[0], whole.read()[0]
    assert not whole.warnings and "has no sound from" in file.warnings[0]
    assert len(audio) == len(expected) and np.count_nonzero(audio == 0) > 0.4 * RATE
    assert delay(audio, 0, 0.4) == delay(audio, 1.6, 2) == delay(expected, 1.6, 2)
    np.testing.assert_array_equal(np.hstack(list(file.blocks(7777, 20_000)))[0], audio[20_000:])


@pytest.mark.parametrize(
    ("inputs", "name"), [(PICTURES, "a.mkv"), (PICTURES, "a.mp4"), (PICTURES, "a.ts"), ("", "a.mka")]
)
def test_sound_that_starts_late(ffmpeg, inputs, name):
    file = ffmpeg(f"{inputs} -itsoffset 0.8 -i in.wav {name}")
    assert delay(file.read()[0], 0, 2) == pytest.approx(0.8, abs=0.005)
    assert "from 0.000 to 0." in file.warnings[0]


def test_a_piece_of_a_longer_file_gets_no_hour_of_silence(ffmpeg):
    file = ffmpeg("-itsoffset 3600 -i in.wav -c:a flac a.mka")
    assert file.samples == len(SOUND) and "begin at 3600.000 s" in file.warnings[0]


@pytest.mark.parametrize("late", [0.004, 0.5])
def test_tracks_that_start_apart_are_in_step(ffmpeg, late):
    file = ffmpeg(f"-itsoffset {late} -ss {late} -i in.wav -i in.wav -map 0 -map 1 -c:a pcm_s16le a.mka")
    np.testing.assert_array_equal(file.read(), [SOUND * (np.arange(len(SOUND)) >= late * RATE), SOUND])


def test_uneven_timestamps_are_no_damage(ffmpeg):
    file = ffmpeg("-i in.wav -af asetnsamples=960,asetpts=PTS+random(0)*0.015/TB -c:a pcm_s16le a.mka")
    np.testing.assert_array_equal(file.read()[0], SOUND)
    assert not file.warnings


@pytest.mark.parametrize("name", ["a.m4a", "a.webm", "a.avi", "a.ts"])
def test_joined_files_are_read_in_turn(ffmpeg, tmp_path, name):
    part = ffmpeg(f"-i in.wav {name}").read()
    (tmp_path / "joined").write_bytes(2 * (tmp_path / name).read_bytes())
    audio = AudioFile.probe(Location.of(tmp_path / "joined")).read()
    assert audio.shape == (1, 2 * part.shape[1])
    np.testing.assert_allclose(audio[:, -RATE:], part[:, -RATE:], atol=1e-3)


def test_joined_files_must_be_alike(ffmpeg, tmp_path):
    ffmpeg("-i in.wav a.m4a"), ffmpeg("-i in.wav -ar 16000 b.m4a")
    (tmp_path / "joined").write_bytes((tmp_path / "a.m4a").read_bytes() + (tmp_path / "b.m4a").read_bytes())
    with pytest.raises(InputError, match="parts that differ"):
        AudioFile.probe(Location.of(tmp_path / "joined"))


@settings(deadline=None, derandomize=True, max_examples=30)
@given(st.dictionaries(st.integers(1, 1999), st.integers(1, 500), max_size=30))
def test_any_lost_frames_are_found_under_rounded_timestamps(lost):
    stamps = np.cumsum([1024 * (1 + lost.get(frame, 0)) for frame in range(2000)])
    found = timeline_of(stamps // 48 * 48, np.full(2000, 1024), RATE)
    assert found.gaps == tuple((1024 * frame, 1024 * count) for frame, count in sorted(lost.items()))


def test_a_stalled_network_and_a_drifting_clock_make_no_gap():
    stamps = np.arange(3000) * 960
    stamps[500:650] = stamps[650]  # Three seconds arrive at once.
    stamps[2000:] += RATE
    found = timeline_of(stamps + np.arange(3000), np.full(3000, 960), RATE)
    [(place, length)] = found.gaps
    assert place == 2000 * 960 and abs(length - RATE) < 300 and found.unexplained > 2500
