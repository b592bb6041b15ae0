"""The scripts in examples/ that bring other libraries in as stages."""

import runpy

import numpy as np
import pytest
import soundfile
from conversations import si_sdr

from unbraid.workflows import separate


@pytest.fixture
def talkers(repository):
    """The files of the example's three, each alone."""
    return sorted(repository.glob("examples/image_?.flac"))


@pytest.mark.filterwarnings("ignore:.*separation is doubtful")
def test_a_network_steers_the_beams_and_retraining_counts(repository, talkers, tmp_path):
    example = runpy.run_path(str(repository / "examples/neural_masks.py"))
    speech, rate = soundfile.read(talkers[2], frames=64000)
    noise = speech.std() * np.random.default_rng(0).standard_normal(len(speech))
    noisy = speech + np.stack([noise, np.roll(noise, -3)], axis=1) + 0.1 * np.roll(noise, 5000)[:, None]
    soundfile.write(tmp_path / "noisy.wav", noisy, rate, "FLOAT")
    weights, scores = tmp_path / "weights.pt", []
    for steps in (0, 60):
        example["train"](weights, *talkers[:2], steps=steps)
        found = separate(
            tmp_path / "noisy.wav", 1, method=example["method"](weights), store=tmp_path / "store"
        )
        scores.append(si_sdr(speech[:, 0], found["images"].values[0, 0]))
    assert scores[1] > max(scores[0], si_sdr(speech[:, 0], noisy[:, 0])) + 6
    example["enhance"](weights, tmp_path / "noisy.wav", tmp_path / "clean.wav")
    np.testing.assert_array_equal(soundfile.read(tmp_path / "clean.wav")[0], found["images"].values[0, 0])

    (tmp_path / "guide.rttm").write_text("SPEAKER noisy 1 0 4 <NA> <NA> Ann <NA> <NA>\n")
    options = {"guide": tmp_path / "guide.rttm", "settings": {"reference.channel": 0}}
    found = separate(tmp_path / "noisy.wav", method=example["meeting"](weights), **options)
    assert si_sdr(speech[:, 0], found["images"].values[0, 0]) > si_sdr(speech[:, 0], noisy[:, 0]) + 4


def test_three_peers_are_compared(repository, talkers, tmp_path, cluster):
    images = [soundfile.read(file, frames=64000)[0] for file in talkers[::2]]
    files = {"in/a.wav": sum(images), "true/a/image_1.wav": images[0], "true/a/image_2.wav": images[1]}
    for name, samples in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(tmp_path / name, samples, 16000, "FLOAT")
    run = runpy.run_path(str(repository / "examples/compare_peers.py"))["compare_peers"]
    found = run(tmp_path / "in", tmp_path / "true", tmp_path / "out", client=cluster)
    scores = found.recordings.set_index("variant")["sdr"]
    assert found.failed == [] and list(scores.index) == ["refined", "auxiva", "ilrma", "fastmnmf"]
    assert scores.min() > 5  # Half the mixture scores 3 dB.
