"""Whether two samples hold one voice: a two-covariance model (PLDA) that is learned on the recording itself.

    description = voice + room + words        voice ~ N(0, between), room ~ N(0, c I), words ~ N(0, I / looks)

Nothing is known of the features beforehand, so any embedding will do. How they vary within a segment is put
down to the words, and how they vary beyond that, to the voices. A look is one independent sample of a voice.
"""

from dataclasses import dataclass

import numpy as np

from unbraid.stages.diarization.kernels.segments import SNIPPET, Heard, Segments
from unbraid.stages.numerics.jit import Array

_MOST_FEATURES = 32
_RIDGE = 0.5
"""Of the mean variance within a voice: added to that of each feature."""
_ROOM, _LEAST_BETWEEN = 0.1, 0.07
"""Variances, where that of one look is 1: of a place's colour, and at least between voices."""


@dataclass(frozen=True)
class Voices:
    """sums (segment, feature) of whitened descriptions over looks (segment,). between: (feature,)."""

    sums: Array
    looks: Array
    between: Array

    @classmethod
    def of(cls, heard: Heard, segments: Segments, is_speech: Array) -> "Voices":
        """Learned from the segments that `is_speech` (segment,) marks."""
        middles = np.minimum(
            np.arange(heard.voices.shape[1]) * SNIPPET + SNIPPET // 2, heard.pitch.shape[1] - 1
        )
        owners = segments.owners[:, middles]
        used = (heard.voice_weights > 0) & np.append(is_speech, False)[owners]
        owners, weights = owners[used], heard.voice_weights[used].astype(float)
        looks = np.bincount(owners, weights, len(segments)).astype(float)
        if not owners.size:
            return cls(np.zeros((len(segments), 1)), looks, np.zeros(1))
        values = heard.voices[used] - np.average(heard.voices[used], axis=0, weights=weights)
        values = values @ np.linalg.eigh((values.T * weights) @ values).eigenvectors[:, -_MOST_FEATURES:]
        sums = np.stack([np.bincount(owners, weights * each, len(segments)) for each in values.T], axis=1)
        means = sums / np.maximum(looks, 1e-9)[:, None]

        residuals = values - means[owners]
        within = (residuals.T * weights) @ residuals / max(len(owners) - np.count_nonzero(looks), 1)
        # A room colours all features alike, also those that words hardly change.
        ridge = _RIDGE * np.trace(within) / len(within) + 1e-4 * np.mean(values**2) + 1e-30
        whitening = np.linalg.cholesky(np.linalg.inv(within + ridge * np.eye(len(within))))
        means = means @ whitening
        spread, axes = np.linalg.eigh((means.T * looks) @ means / looks.sum())
        between = np.maximum(spread - np.count_nonzero(looks) / looks.sum(), 0) + _LEAST_BETWEEN
        return cls(sums @ whitening @ axes, looks, between)

    def likeness(self, sums: Array, looks: Array, other_sums: Array, other_looks: Array) -> Array:
        """The log likelihood ratio (...) of one voice to two. sums: (..., feature). looks: (...)."""

        def evidence(sums: Array, looks: Array) -> tuple[Array, Array]:
            discount = 1 / (1 + _ROOM * looks[..., None])  # More speech does not average the room out.
            return sums * discount, looks[..., None] * discount

        def log_likelihood(sums: Array, looks: Array) -> Array:
            precision = 1 + self.between * looks
            return np.asarray(np.sum(self.between * sums**2 / precision - np.log(precision), axis=-1) / 2)

        one, other = evidence(sums, looks), evidence(other_sums, other_looks)
        joint = log_likelihood(one[0] + other[0], one[1] + other[1])
        return np.asarray(joint - log_likelihood(*one) - log_likelihood(*other))
