"""`separate` with binwise: quality, limits, and audio as users have it."""

import warnings

import numpy as np
import pytest
import soundfile

from unbraid.pipeline import InputError, Pipeline
from unbraid.stages import STFT
from unbraid.workflows import separate


def images_of(audio, sources=2, rate=8000, **options):
    return separate(audio, sources, sample_rate=rate, method="binwise", workers=1, **options)["images"].values


def assert_sums_to(images, audio):
    assert np.isfinite(images).all()
    np.testing.assert_allclose(images.sum(axis=0), audio, atol=1e-5 * np.abs(audio).max())


@pytest.fixture(scope="module")
def example(mixture, repository):
    """The talkers in examples/."""
    images = [soundfile.read(path, dtype="float32") for path in sorted(repository.glob("examples/image_*"))]
    return type(mixture)(np.array([image.T for image, _ in images]), images[0][1])


@pytest.fixture(scope="module")
def clean(mixture):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return images_of(mixture.audio)


@pytest.mark.parametrize(
    "settings",
    [{}, {"mask.kind": "soft"}, {"align.on": "amplitude"}, {"align.centroids": 1, "align.local": False}],
)
def test_it_separates_three_talkers(example, settings):
    images = images_of(example.audio, 3, example.sample_rate, settings=settings)
    assert_sums_to(images, example.audio)
    assert example.sdr(images) > example.sdr([example.audio / 3] * 3) + 3
    assert (np.diff((images**2).sum(axis=(1, 2))) < 0).all()


def test_it_separates_a_real_recording(mixture, shared_data):
    scene = shared_data / "scenes/sisec/female3_liverec_130ms_1m"
    images = np.array([soundfile.read(path)[0].T for path in sorted(scene.glob("image_*"))])
    separated = separate(scene / "mix.flac", 3, method="binwise")["images"]
    assert type(mixture)(images, 16000).sdr(separated) > 6


def test_without_a_store_nothing_is_written(mixture_file, clean, monkeypatch):
    monkeypatch.chdir(mixture_file.parent)
    result = separate("mix.wav", 2, method="binwise")
    assert (result["images"].dims, result.attrs["sample_rate"]) == (("source", "channel", "sample"), 8000)
    np.testing.assert_array_equal(result["images"], clean)
    assert list(mixture_file.parent.iterdir()) == [mixture_file]


def test_the_same_samples_resume_in_any_form(mixture, mixture_file, clean, tmp_path):
    images_of(mixture_file, store=tmp_path / "store")
    for form in (
        mixture.audio.astype(float),
        mixture.dataset().transpose(),
        mixture.write(tmp_path / "a.caf"),
    ):
        events = []
        images = images_of(form, store=tmp_path / "store", progress=events.append)
        np.testing.assert_array_equal(images, clean)
        assert {event.status for event in events} == {"reused"}


@pytest.mark.parametrize(("channels", "sources", "rate"), [(2, 1, 8000), (2, 3, 96000), (16, 8, 8000)])
def test_the_corners_of_the_limits(make_mixture, channels, sources, rate):
    audio = make_mixture(3, channels, 0.5, rate).audio
    images = images_of(audio, sources, rate, settings={"cluster.iterations": 3})
    assert images.shape == (sources, *audio.shape)
    assert_sums_to(images, audio)


@pytest.mark.parametrize("gain", [1e-30, 1e-6, 1e4, 1e37])
def test_a_gain_only_scales_the_output(mixture, clean, gain):
    images = images_of(mixture.audio * np.float32(gain)).astype(np.float64) / gain
    assert ((images - clean) ** 2).sum() < 1e-4 * (clean**2).sum()


@pytest.mark.parametrize(
    ("harm", "warning"),
    [
        (lambda x: 0 * x, "all digital silence"),
        (lambda x: x * [[1], [0]], "channel 1 is silent"),
        (lambda x: np.vstack([x, x[:1]]), "channel 2 duplicates channel 0"),
        (lambda x: x[:1] * [[1], [-0.5]], "channel 1 duplicates channel 0"),
        (lambda x: x + [[0.3], [0]], "channel 0 has a DC offset"),  # noqa: RUF005
        (lambda x: x.clip([[-1], [-0.05]], [[1], [0.05]]), "channel 1 is clipped"),
    ],
)
def test_poor_audio_gives_finite_output_and_a_warning(mixture, harm, warning):
    audio = harm(mixture.audio)
    with pytest.warns(UserWarning, match=warning) as caught:
        assert_sums_to(images_of(audio), audio)
    assert len([each for each in caught if "is doubtful" not in str(each.message)]) == 1


def test_stretches_of_digital_silence_do_no_harm(mixture, clean):
    images = images_of(np.pad(mixture.audio, ((0, 0), (20480, 8000))))
    assert not images[..., :19000].any()
    assert mixture.sdr(images[..., 20480:-8000]) > mixture.sdr(clean) - 1


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda x: x[0], "mono"),
        (lambda x: x[[0, 0, 0]], "all channels are identical"),
        (lambda x: x[:, :3999], "too short"),
        (lambda x: x[:, :0], "empty"),
        (lambda x: [], "empty"),
        (lambda x: x.T, "transposed"),
        (lambda x: np.tile(x, (17, 1)), "34 channels"),
        (lambda x: np.broadcast_to(x[:, :1], (2, 8000 * 3600 * 25)), "too long"),
        (lambda x: np.where(np.arange(24000) == 8000, [[0], [np.nan]], x), "channel 1 has NaN .* 1.000 s"),
        (lambda x: x * np.float64(1e300), "NaN or infinite"),
        (lambda x: x * 1j, "real, signed samples"),
        (lambda x: x[None], r"\(channel, sample\)"),
        (lambda x: [x[0], x[1, 1:]], "differ in length"),
    ],
)
def test_a_bad_array_is_refused_with_its_cause(mixture, harm, message, tmp_path):
    with pytest.raises(InputError, match=message):
        images_of(harm(mixture.audio), store=tmp_path / "store")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_rate": None}, "needs its sample_rate"),
        ({"sample_rate": "fast"}, "needs its sample_rate"),
        ({"sample_rate": 7999}, "outside 8 to 96 kHz"),
        ({"sample_rate": 96001}, "outside 8 to 96 kHz"),
        ({"sources": 0}, "from 1 to 8"),
        ({"sources": 9}, "from 1 to 8"),
        ({"sources": 2.5}, "from 1 to 8"),
        ({"settings": {"cluster.sources": 3}}, "3 sources"),
        ({"method": "binwize"}, "Did you mean 'binwise'"),
        ({"method": Pipeline([STFT()])}, "never provide images"),
        ({"workers": 0}, "at least 1"),
        ({"microphones": [[0, 0, 0], [1, 0, 0], [2, 0, 0]]}, "3 microphone positions .* 2 channels"),
    ],
)
def test_a_bad_option_is_refused_with_its_cause(mixture, options, message):
    with pytest.raises(InputError, match=message):
        separate(mixture.audio, **{"sources": 2, "sample_rate": 8000, "method": "binwise"} | options)


def test_mono_files_are_channels(mixture, clean, tmp_path):
    def second_channel(samples, rate=8000):
        soundfile.write(paths[1], mixture.audio[1, :samples], rate, "FLOAT")
        return images_of(paths)

    paths = [tmp_path / "left.wav", tmp_path / "right.wav"]
    soundfile.write(paths[0], mixture.audio[0], 8000, "FLOAT")
    np.testing.assert_array_equal(second_channel(24000), clean)
    with pytest.warns(UserWarning, match=r"right\.wav is 100 samples shorter"):
        assert_sums_to(second_channel(23900), mixture.audio * (np.arange(24000) < [[24000], [23900]]))
    with pytest.warns(UserWarning, match=r"right\.wav is 8000 samples shorter"):
        second_channel(16000)
    with pytest.raises(InputError, match="must share one rate"):
        second_channel(24000, 16000)
