"""The quality estimate, and the causes that it names."""

import json

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from unbraid.workflows.separation.quality import DOUBTFUL, assess, sampled


@pytest.fixture(scope="module")
def talkers(repository):
    """The example's true images."""
    files = sorted((repository / "examples").glob("image_?.flac"))
    return np.stack([soundfile.read(file, dtype="float32")[0].T for file in files])


def judged(images, rate=16000, **options):
    images = images[..., sampled(images.shape[-1], rate)]
    return assess(images, images.sum(axis=0), rate, **options)


def leaky(talkers, leak):
    return (1 - leak) * talkers + leak * talkers.mean(axis=0)


def test_it_falls_as_the_sources_leak_into_each_other(talkers):
    found = [judged(leaky(talkers, leak)) for leak in (0, 0.3, 0.7)]
    assert np.all(np.diff([each.sdr for each in found]) < -1)
    assert (found[0].doubtful, found[0].warnings) == (False, [])
    assert found[-1].doubtful and f"{found[-1].sdr:.1f} dB" in found[-1].warnings[0]


def test_the_count_that_is_advised_is_that_of_the_outputs_heard(talkers):
    images = np.concatenate([leaky(talkers, 0.7), 0.01 * talkers])
    assert "3 outputs are nearly empty: try --sources 3 " in judged(images).warnings[0]


def test_no_option_is_advised_for_a_dead_microphone(talkers):
    (warning,) = judged(leaky(talkers, 0.9) * np.float32([[1], [0]])).warnings
    assert "Only one microphone works" in warning and "--" not in warning


def test_misaligned_bands_are_doubtful(talkers):
    spectra = np.fft.rfft(talkers)
    for number, band in enumerate(np.array_split(np.arange(spectra.shape[-1]), 24)):
        spectra[..., band] = np.roll(spectra[..., band], number, axis=0)
    assert judged(np.fft.irfft(spectra)).doubtful


@pytest.mark.parametrize("hertz", [400, 700, 1200])
def test_two_talkers_whose_low_bands_are_swapped_are_named(talkers, hertz):
    spectra = np.fft.rfft(talkers)
    low = round(hertz * talkers.shape[-1] / 16000)
    spectra[:2, :, :low] = spectra[[1, 0], :, :low]
    assert "each other's low frequencies" in judged(np.fft.irfft(spectra)).warnings[0]


@pytest.mark.parametrize("gains", [[[1, 0], [0, 1]], [[0.9, 0.5], [0.5, 0.9]]], ids=["call", "panned"])
def test_talkers_who_differ_only_by_level_are_not_doubted(talkers, gains):
    found = judged(np.float32(gains)[..., None] * talkers[:2, :1])
    assert found.sdr > DOUBTFUL + 2


def test_an_inverted_microphone_changes_nothing(talkers):
    assert judged(talkers * np.float32([[1], [-1]])).sdr == pytest.approx(judged(talkers).sdr, abs=0.02)


@pytest.mark.parametrize("gain", [1e-30, 1e30])
def test_it_ignores_the_level_and_the_order(talkers, gain):
    assert judged(talkers[::-1] * np.float32(gain)).sdr == pytest.approx(judged(talkers).sdr, abs=0.02)


def test_beams_are_judged_with_the_directions_in_the_input(talkers):
    images = talkers[..., sampled(talkers.shape[-1], 16000)]
    assert assess(images[:, :1], images.sum(axis=0), 16000).sdr == pytest.approx(
        judged(talkers).sdr, abs=0.02
    )


def test_silence_has_no_estimate(talkers):
    silence = judged(0 * talkers)
    assert (silence.sdr, silence.doubtful, silence.warnings) == (None, True, [])


def test_a_talker_whom_the_sample_misses_counts_against_a_clip_but_not_a_long_recording(talkers):
    four = np.concatenate([talkers, 0 * talkers[:1]])
    assert judged(four).sdr < judged(talkers).sdr - 3
    assert judged(np.tile(four, 25)).sdr == pytest.approx(judged(np.tile(talkers, 25)).sdr, abs=1)


def test_noise_is_named_unless_the_option_is_on(talkers):
    noise = np.random.default_rng(0).normal(0, talkers.std(), talkers.shape[1:]).astype("f4")
    noisy = talkers + noise / 2
    assert "--noise" in judged(noisy).warnings[0]
    assert "--noise" not in judged(noisy, noise=0.1 * noise[:, sampled(noise.shape[1], 16000)]).warnings[0]


def test_echoes_are_named_unless_the_option_is_on(talkers):
    samples = talkers.shape[-1]
    response = np.random.default_rng(0).standard_normal((3, 2, samples)) * 1e-3 ** (
        np.arange(samples) / 16000
    )
    echoing = leaky(np.fft.irfft(np.fft.rfft(talkers, 2 * samples) * np.fft.rfft(response, 2 * samples)), 0.5)
    assert "--dereverb" in judged(echoing[..., :samples]).warnings[0]
    assert "--dereverb" not in judged(echoing[..., :samples], dereverb=True).warnings[0]
    assert "--dereverb" not in judged(leaky(talkers, 0.7)).warnings[0]


def test_clocks_that_differ_are_named(talkers):
    assert "--sync" in judged(talkers, out_of_step=True).warnings[0]


def test_a_split_talker_and_a_missing_one_are_named(talkers):
    split = talkers[[0, 1, 1]] * np.float32([[[1]], [[0.5]], [[0.5]]])
    assert "--sources 2 or auto" in judged(split).warnings[0]
    assert "--sources 2." in judged(split, counted=True).warnings[0]
    assert "--sources 2" in judged(talkers.sum(axis=0, keepdims=True)).warnings[0]
    assert not judged(talkers[:1]).doubtful


@given(st.integers(1, 3), st.integers(1, 3), st.integers(1, 9000), st.sampled_from([500, 8000, 44100]))
def test_any_shape_gives_a_finite_estimate_or_none(sources, channels, samples, rate):
    images = np.random.default_rng(0).standard_normal((sources, channels, samples)).astype("f4")
    images[1:, :, samples // 2 :] = images[2:] = 0
    sdr = judged(images, rate).sdr
    assert sdr is None or np.isfinite(sdr)


def test_the_sample_of_a_long_recording_is_bounded_and_spread():
    day = 24 * 3600 * 16000
    wanted = sampled(day, 16000)
    assert len(wanted) < 40 * 16000 and np.all(np.diff(wanted) > 0) and 0.99 * day < wanted[-1] < day


def test_a_poor_result_is_pointed_out_everywhere_and_a_good_one_nowhere(cli, repository, tmp_path):
    poor = "--method", "binwise", "--set", "cluster.iterations=0"
    for name, flags in (("poor", poor), ("good", ())):
        out, is_poor = tmp_path / name, name == "poor"
        run = cli("separate", repository / "examples/mix.flac", "--sources", 3, *flags, "--out", out)
        result = json.loads((out / "result.json").read_text())
        assert (
            (result["quality"] < DOUBTFUL)
            == bool(result["warnings"])
            == ("doubtful" in run.stderr)
            == is_poor
        )
    cli("inspect", out, "--report", tmp_path / "page.html")
    assert "Look here first" not in (tmp_path / "page.html").read_text()
