"""A neural network as a stage: it tells speech from noise, and its mask steers an MVDR beam.

    python examples/neural_masks.py train weights.pt SPEECH.wav ...
    python examples/neural_masks.py enhance weights.pt NOISY.wav CLEAN.wav

The network is tiny, so that it trains in seconds. Put yours in its place.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
import torch
import xarray as xr

from unbraid import stages
from unbraid.pipeline import Pipeline, Stage
from unbraid.stages.variables import POSTERIOR, SPECTRUM
from unbraid.workflows import get_method, separate

TRANSFORM = stages.STFT(frame=0.064, overlap=0.5)


def network():
    """From features (batch, 1, time, frequency) to the logit of speech at each point."""
    layers = torch.nn.Conv2d(1, 8, 3, padding=1), torch.nn.ReLU(), torch.nn.Conv2d(8, 1, 3, padding=1)
    return torch.nn.Sequential(*layers)


def features(spectrum):
    """Each point's log magnitude over its bin's median. `spectrum` is (channel, time, frequency)."""
    level = np.log(np.abs(spectrum) + 1e-9)
    return torch.tensor(level - np.median(level, axis=1, keepdims=True), dtype=torch.float32)[:, None]


@dataclass(frozen=True, kw_only=True)
class NeuralMasks(Stage):
    """The probability of speech at each point, as the mean over the channels."""

    weights: Path  # Its content is in the fingerprint: after retraining, this stage and the beams run again.

    requires = (SPECTRUM,)
    provides = (POSTERIOR,)

    def axes(self, outline):
        return {"source": 1}

    def compute(self, data):
        model = network()
        model.load_state_dict(torch.load(self.weights, weights_only=True))
        with torch.no_grad():
            mask = model(features(data["spectrum"].values)).sigmoid().mean(dim=0)
        return {"posterior": xr.DataArray(mask.numpy(), dims=POSTERIOR.dims)}


def method(weights):
    beams = stages.MaskCovariances(), stages.DesignMVDR(reference=0), stages.Beamform(floor=0.3)
    return Pipeline([TRANSFORM, NeuralMasks(weights=weights), *beams, stages.InverseSTFT()])


def meeting(weights):
    """The same mask, of one talker, steers the beams of a meeting. They are designed anew every second."""
    return (
        get_method("meeting", 1).insert(TRANSFORM, before="masks").swap("masks", NeuralMasks(weights=weights))
    )


def train(weights, *files, steps=60):
    """Learn where clean speech from `files` stands above white noise."""
    speech = []
    for file in files:
        samples, rate = soundfile.read(file, dtype="float32", always_2d=True)
        audio = xr.Dataset({"audio": (("channel", "sample"), samples.T[:1])}, attrs={"sample_rate": rate})
        speech.append(TRANSFORM(audio)["spectrum"].values)
    speech, random = np.concatenate(speech, axis=1), np.random.default_rng(0)
    torch.manual_seed(0)
    model = network()
    optimiser = torch.optim.Adam(model.parameters(), lr=0.03)
    for _ in range(steps):
        start = random.integers(max(speech.shape[1] - 48, 1))
        part = speech[:, start : start + 48]
        noise = random.uniform(0.1, 0.7) * speech.std() * (random.normal(size=(*part.shape, 2)) @ [1, 1j])
        target = torch.tensor(np.abs(part) > np.abs(noise), dtype=torch.float32)[:, None]
        loss = torch.nn.functional.binary_cross_entropy_with_logits(model(features(part + noise)), target)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    torch.save(model.state_dict(), weights)


def enhance(weights, noisy, clean):
    result = separate(noisy, sources=1, method=method(weights))
    soundfile.write(clean, result["images"].values[0, 0], result.attrs["sample_rate"], "FLOAT")


if __name__ == "__main__":
    commands = {"train": train, "enhance": enhance}
    if len(sys.argv) < 4 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](*sys.argv[2:])
