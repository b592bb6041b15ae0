"""Your own speaker embedding, in place of the one by which a meeting tells who is who.

    unbraid methods meeting --toml > mine.toml

In that file, set `audio = true` under FollowSeats, and write "examples.own_voices:EmbedVoices" for
"DescribeVoices". Then, from the folder that holds `examples`:

    unbraid separate meeting.wav --workflow mine.toml --sources auto --keep models --out out/meeting

The embedding here is a plain spectral envelope. Put your model in `embed`, and its size in `FEATURES`.
"""

from dataclasses import dataclass

import numpy as np

from unbraid.pipeline import Stage
from unbraid.stages.variables import STREAM_AUDIO, STREAM_PITCH, VOICE, VOICE_WEIGHT

SNIPPET = 16
"""Frames, 0.256 s in all. A stream carries one seat for that long, and may then carry another."""
FEATURES = 24


@dataclass(frozen=True, kw_only=True)
class EmbedVoices(Stage):
    """An embedding of each snippet of the two separated streams."""

    name: str = "describe"

    requires = (STREAM_AUDIO, STREAM_PITCH)
    provides = (VOICE, VOICE_WEIGHT)
    split = "snippet"  # So that a task holds only a part of a long meeting.
    footprint = 8.0

    def axes(self, outline):
        return {"snippet": -(-outline.sizes["time"] // SNIPPET), "feature": FEATURES}

    def window(self, outline, span):
        return {"time": slice(span.start * SNIPPET, min(span.stop * SNIPPET, outline.sizes["time"]))}

    def compute_piece(self, data, piece):
        samples, pitch = (in_snippets(variable.array(data)) for variable in self.requires)
        weights = (pitch > 0).sum(axis=2) / 10  # About 1 for each syllable, and 0 where there is no voice.
        voices = np.zeros((*weights.shape, FEATURES), np.float32)
        voices[weights > 0] = self.embed(samples[weights > 0], data.attrs["sample_rate"])
        return self.label(voices, weights.astype(np.float32))

    def embed(self, samples, rate):
        """(snippet, feature) from (snippet, sample). The level of the sound must not matter."""
        power = np.abs(np.fft.rfft(samples * np.hanning(samples.shape[1]))) ** 2
        edges = np.geomspace(80, min(7000, rate / 2), FEATURES + 1) * samples.shape[1] / rate
        bands = np.add.reduceat(power, edges.astype(int), axis=1)[:, :-1]
        return (bands / (bands.sum(axis=1, keepdims=True) + 1e-300)) ** 0.15


def in_snippets(frames):
    """(stream, snippet, value) from (stream, time, ...). Zeros fill the last snippet."""
    frames = frames.reshape(*frames.shape[:2], -1)
    padded = np.pad(frames, [(0, 0), (0, -frames.shape[1] % SNIPPET), (0, 0)])
    return padded.reshape(len(frames), -1, SNIPPET * frames.shape[2])
