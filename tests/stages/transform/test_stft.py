import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from unbraid.pipeline import InputError, Pipeline, Stage
from unbraid.stages import STFT, InverseSTFT
from unbraid.stages.transform.kernels import lanes
from unbraid.stages.transform.kernels.fourier import Framing, istft, stft
from unbraid.stages.variables import SEPARATED, SPECTRUM


class OneSource(Stage):
    requires = (SPECTRUM,)
    provides = (SEPARATED,)

    def axes(self, outline):
        return {"source": 1}

    def compute(self, data):
        return {"separated": data["spectrum"].expand_dims("source")}


def noise(samples, rate):
    audio = np.random.default_rng(0).standard_normal((2, samples), np.float32)
    return xr.Dataset({"audio": (("channel", "sample"), audio)}, attrs={"sample_rate": rate})


@given(
    samples=st.integers(1, 5000),
    rate=st.sampled_from([8000, 11025, 16000, 44100, 96000]),
    frame=st.floats(0.004, 0.2),
    overlap=st.floats(0.25, 0.95),
    taper=st.sampled_from(["hann", "sine"]),
    workers=st.integers(1, 3),
)
def test_every_sample_comes_back(samples, rate, frame, overlap, taper, workers):
    data = noise(samples, rate)
    pipeline = Pipeline([STFT(frame=frame, overlap=overlap, taper=taper), OneSource(), InverseSTFT()])
    images = pipeline.run(data, workers=workers).load("images")["images"]
    np.testing.assert_allclose(images[0], data["audio"], atol=1e-5)


def test_a_frame_is_the_windowed_transform_around_its_time():
    data = noise(4000, 8000)
    frame = STFT(frame=0.032)(data)["spectrum"].isel(time=20)
    centre = round(float(frame["time"]) * 8000)
    expected = np.fft.rfft(data["audio"].values[:, centre - 128 : centre + 128] * np.hanning(257)[:-1])
    np.testing.assert_allclose(frame, expected, atol=1e-4)
    np.testing.assert_allclose(frame["frequency"], np.fft.rfftfreq(256, 1 / 8000))


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 48000, 96000])
def test_a_frame_lasts_as_long_at_any_rate(rate):
    spacing = float(STFT(frame=0.128)(noise(100, rate))["frequency"][1])
    assert 1 / spacing == pytest.approx(0.128, rel=0.04)


def test_what_cannot_be_transformed_is_refused():
    with pytest.raises(InputError, match="sample_rate"):
        STFT()(noise(100, 8000).drop_attrs())
    separated = OneSource()(STFT()(noise(4000, 8000)))
    with pytest.raises(InputError, match="needs all 513 bins"):
        InverseSTFT()(separated.isel(frequency=slice(100)))
    with pytest.raises(InputError, match="that STFT made"):
        InverseSTFT()(separated.drop_vars("time"))


@given(
    length=st.sampled_from([32, 64, 96, 128, 160, 192, 512, 2048, 2688, 2880, 3072]),
    hop=st.sampled_from([16, 32, 48, 400, 1024]),
    first=st.integers(0, 20),
    frames=st.integers(1, 40),
)
def test_frames_side_by_side_agree_with_numpy_wherever_they_are_cut(length, hop, first, frames):
    framing = Framing(length, min(hop, length // 2))
    assert lanes.takes(framing.length, framing.hop)
    audio = noise(60 * framing.hop, 1)["audio"].values
    padded = np.pad(audio.astype(float), ((0, 0), (length - framing.hop, length)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, length, axis=1)[:, :: framing.hop]
    expected = np.fft.rfft(windows * framing.analysis_window()).transpose(2, 0, 1)
    whole = stft(audio, 0, framing, slice(0, framing.frames(audio.shape[1])))
    np.testing.assert_allclose(whole, expected[..., : whole.shape[2]], atol=1e-6 * length)
    span = slice(first, first + frames)
    np.testing.assert_array_equal(stft(audio, 0, framing, span), whole[..., span])
    low = stft(audio, 0, framing, span, bins=9)
    np.testing.assert_array_equal(low, whole[:9, :, span])
    filled = np.pad(low, [(0, framing.bins - 9), (0, 0), (0, 0)])
    inside = slice(first * framing.hop, (first + 1) * framing.hop)
    np.testing.assert_array_equal(*(istft(each, first, framing, inside) for each in (low, filled)))

    back, samples = (
        istft(whole, 0, framing, slice(0, audio.shape[1])),
        slice(first * 7, first * 7 + frames * 9),
    )
    np.testing.assert_allclose(back, audio, atol=1e-5)
    over = framing.frames_over(samples)
    np.testing.assert_array_equal(istft(whole[..., over], over.start, framing, samples), back[:, samples])
