"""The streaming object and `unbraid stream`."""

import inspect
import os
import select
import subprocess
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from unbraid.pipeline import InputError
from unbraid.workflows import Stream, separate
from unbraid.workflows.io.audio import pcm

OPTIONS = {"sources": 2, "channels": 3, "sample_rate": 8000, "spacing": 0.04}
FLAGS = ["stream", "--sources", "2", "--channels", "3", "--rate", "8000", "--spacing", "0.04"]


@pytest.fixture(scope="module")
def scene(make_mixture):
    return make_mixture(2, 3)


def streamed(audio, **options):
    stream = Stream(**OPTIONS | options)
    return np.concatenate([stream.process(audio), stream.flush()], axis=-1)


def sdr(references, estimates):
    """Of two sources, in the better order."""
    error = min(np.sum((references - estimates[::way]) ** 2) for way in (1, -1))
    return 10 * np.log10(np.sum(references**2) / error)


@pytest.mark.parametrize("changes", [{}, {"stft.overlap": 0.7, "stft.taper": "sine", "demix.shrinkage": 0}])
def test_equals_the_file_method(scene, changes):
    filed = separate(scene.audio, 2, method="online", sample_rate=8000, spacing=0.04, settings=changes)
    images = streamed(scene.audio, settings=changes)
    loudest_first = np.argsort(-np.square(images).sum(axis=(1, 2)))
    np.testing.assert_allclose(images[loudest_first], filed["images"], atol=1e-7)


@settings(max_examples=12)
@given(cuts=st.lists(st.integers(0, 9000), max_size=40), step=st.sampled_from([7, 168, 9000]))
def test_block_sizes_change_nothing_and_the_latency_holds(scene, cuts, step):
    audio, stream, outputs, lag = scene.audio[:, :9000], Stream(**OPTIONS), [], 0
    for block in np.split(audio, sorted([*cuts, *range(0, 9000, step)]), axis=1):
        outputs.append(stream.process(block))
        lag += block.shape[1] - outputs[-1].shape[-1]
        assert 0 <= lag <= stream.latency
    np.testing.assert_array_equal(np.concatenate([*outputs, stream.flush()], axis=-1), streamed(audio))


@pytest.mark.parametrize("samples", [0, 1, 335])
def test_input_shorter_than_a_frame_keeps_its_length(scene, samples):
    assert streamed(scene.audio[:, :samples]).shape == (2, 3, samples)


def test_flush_and_refused_blocks_leave_no_trace(scene):
    stream = Stream(**OPTIONS)
    stream.process(scene.audio[::-1])
    stream.flush()
    first = stream.process(scene.audio[:, :1000])
    for bad in (np.full((3, 500), np.nan), np.full((3, 5), 1e300), np.zeros((500, 3)), np.zeros((3, 5), int)):
        with pytest.raises(InputError):
            stream.process(bad)
    rest = [stream.process(scene.audio[:, 1000:]), stream.flush()]
    np.testing.assert_array_equal(np.concatenate([first, *rest], axis=-1), streamed(scene.audio))


def test_recovers_after_digital_silence(scene):
    silence = np.zeros((3, 40000), np.float32)
    images = streamed(np.concatenate([silence, scene.audio, silence, scene.audio], axis=1))
    assert not images[..., :39000].any()
    assert sdr(scene.images, images[..., -24000:]) > 12


def test_follows_moving_sources(make_mixture):
    dry, clock = make_mixture(2, 2, seconds=8).images[:, 0], np.arange(64000)
    degrees = np.linspace([30, 110], [70, 150], 64000).T
    finer = np.fft.irfft(np.fft.rfft(dry), 16 * 64000) * 16
    lead = np.cos(np.radians(degrees)) * 0.04 / 343 * 8000
    audio = sum(
        np.array([np.interp(16 * (clock + m * lead[k]), np.arange(16 * 64000), finer[k]) for m in range(3)])
        for k in range(2)
    )
    stream, errors = Stream(**OPTIONS), []
    for stop in range(4000, 64001, 4000):
        stream.process(audio[:, stop - 4000 : stop])
        errors.append(np.abs(stream.direction_deg - degrees[:, stop - 1]))
    assert np.mean(errors[2:]) < 6  # Standing still would give 20.


def test_memory_does_not_grow(scene):
    stream, held = Stream(**OPTIONS), []
    # Other tests leave a Dask scheduler running in this process, which allocates too.
    own = [tracemalloc.Filter(True, inspect.getfile(Stream), all_frames=True)]
    stream.process(scene.audio)  # Compiling would be slow under tracing.
    tracemalloc.start(12)
    try:
        for _ in range(12):
            stream.process(scene.audio)
            held.append(sum(trace.size for trace in tracemalloc.take_snapshot().filter_traces(own).traces))
    finally:
        tracemalloc.stop()
    assert held[1] > 0 and held[-1] - held[1] < 20_000


@pytest.mark.parametrize(
    "change", [{"sources": 4}, {"spacing": None, "method": "online"}, {"channels": 1}, {"sample_rate": 16}]
)
def test_refuses_what_cannot_work(change):
    with pytest.raises(InputError):
        Stream(**OPTIONS | change)


@pytest.mark.parametrize(("name", "size"), [("s16le", 2), ("s24le", 3), ("s32le", 4)])
def test_integer_samples_are_interleaved_and_clipped(name, size):
    full = 2 ** (8 * size - 1)
    data = b"".join(n.to_bytes(size, "little", signed=True) for n in (full // 2, -full, -1, full - 1))
    assert pcm.encode(np.array([[0.5, -1 / full], [-1.0, 7.0]]), name) == (data, 1)
    np.testing.assert_allclose(pcm.decode(data, name, 2), [[0.5, -1 / full], [-1, 1]], rtol=1e-4)


def test_the_command_answers_before_its_input_ends(executable, scene):
    data = pcm.encode(scene.audio, "s16le")[0]
    expected = pcm.encode(streamed(pcm.decode(data, "s16le", 3))[:, 0], "s16le")[0]
    with subprocess.Popen([executable, *FLAGS], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        os.write(process.stdin.fileno(), data[:6001])  # Ends inside a sample.
        assert select.select([process.stdout], [], [], 120)[0]
        early = os.read(process.stdout.fileno(), 100)
        rest, _ = process.communicate(data[6001:], timeout=120)
    assert (process.returncode, early + rest) == (0, expected)


def test_the_command_writes_images_and_reports_a_cut_sample(cli, scene):
    ran = cli(*FLAGS, "--format", "f32le", "--images", input=scene.audio.T.tobytes() + b"12345")
    assert ran.exit_code == 2
    assert "5 bytes into a sample" in ran.stderr
    np.testing.assert_array_equal(
        pcm.decode(ran.stdout_bytes, "f32le", 6), streamed(scene.audio).reshape(6, -1)
    )


def test_the_command_refuses_a_wav_file(cli, scene, tmp_path):
    ran = cli(*FLAGS, input=scene.write(tmp_path / "mix.wav").read_bytes())
    assert (ran.exit_code, ran.stdout_bytes) == (2, b"")
    assert "not raw PCM" in ran.stderr
