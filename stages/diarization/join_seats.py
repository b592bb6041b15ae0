"""From what the seats gave to talkers, their turns, and how sure all that is."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.pipeline.variable import Array
from unbraid.stages import variables
from unbraid.stages.diarization.describe_voices import describe_voices
from unbraid.stages.diarization.kernels.doubt import Symptoms, by_cause, judge
from unbraid.stages.diarization.kernels.segments import SNIPPET, Heard, at_usual_scale, find_segments
from unbraid.stages.diarization.kernels.stretches import find_stretches
from unbraid.stages.diarization.kernels.talkers import Diarizer, Talkers, labels_of
from unbraid.stages.diarization.kernels.voice import HIGHEST_SPOKEN
from unbraid.stages.diarization.mark_turns import MAX_TALKERS, TalkerCount
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import speech_framing
from unbraid.stages.variables import ACTIVE, COUNT, DOUBT, SEAT_TALKER, TURN_CONFIDENCE, VOICE, VOICE_WEIGHT

_FAINTEST = 0.55
"""Of the threshold: the share that a segment needs. A walker's speech is spread over several seats."""
_LEAK = 0.14
"""Of the others' shares: what a talker gets of them with one pair of microphones. More pairs leak less."""
_SYLLABLES = 6.0
"""dB by which speech rises and falls within a second, as an engine does not."""
_LEAST_SPEECH = 0.5
"""Seconds of the mixture that have the pitch of speech, above which somebody must be speaking."""


class _Found(NamedTuple):
    """active, shares: (talker, time), for the talkers of the posterior that have a turn, in that order."""

    diarizer: Diarizer
    talkers: Talkers
    active: Array
    shares: Array


@dataclass(frozen=True, kw_only=True)
class _Talkers(Stage):
    threshold: Annotated[float, Between(0.001, 1)] = 0.11
    pause: Annotated[float, Between(0, 60)] = 1.3
    highest_pitch: Annotated[float, Between(100, 1000)] = HIGHEST_SPOKEN

    version = 2
    requires = (
        *(variables.SEAT_SHARE, variables.SEAT_DELAY, variables.SEAT_DISTANCE),
        *(variables.ARRIVAL_SEAT, variables.WALKED_FROM),
        *(variables.STREAM_SEAT, variables.STREAM_PITCH, variables.STREAM_LEVEL),
        *(variables.PITCH, variables.TIMBRE),
    )

    def reads(self, available: Collection[str]) -> tuple[Variable, ...]:
        """Where no stage has described the voices, it does so itself."""
        described = (VOICE, VOICE_WEIGHT) if VOICE.name in available else (variables.STREAM_TIMBRE,)
        return (*self.requires, *described)

    def check(self, outline: xr.Dataset) -> None:
        snippets = -(-outline.sizes["time"] // SNIPPET)
        if outline.sizes.get("snippet", snippets) != snippets:
            raise InputError(
                f"Stage {self.name} needs a `voice` for each {SNIPPET} frames: {snippets} snippets, "
                f"not {outline.sizes['snippet']}."
            )

    def _find(self, data: xr.Dataset, most: int, *, exactly: bool, any_sound: bool = False) -> _Found:
        heard = _heard(data)
        segments = find_segments(heard, _FAINTEST * self.threshold, self.highest_pitch)
        if any_sound:
            segments = replace(segments, voiced=segments.loud, spoken=segments.loud)
        diarizer = Diarizer.of(heard, segments)
        talkers = diarizer.talkers(most, exactly=exactly)
        shares = np.zeros((talkers.posterior.shape[1], heard.shares.shape[1]), np.float32)
        for talker, seat, frames in zip(
            labels_of(talkers.posterior), segments.seat, segments.spans, strict=True
        ):
            if talker >= 0:
                shares[talker, frames] += heard.shares[seat, frames]
        shares -= _LEAK / data.sizes["pair"] * (shares.sum(axis=0) - shares)
        active = np.zeros(shares.shape, bool)
        for talker, share in enumerate(shares):
            active[talker] = find_stretches(share, heard.step, self.threshold, self.pause)
        speaks = active.any(axis=1)
        talkers = talkers._replace(posterior=talkers.posterior[:, speaks])
        return _Found(diarizer, talkers, active[speaks], np.maximum(shares[speaks], 0))


@dataclass(frozen=True, kw_only=True)
class JoinSeats(_Talkers):
    """Speaker clustering of the seats' segments by voice, place and timing, and each talker's turns.

    Talkers are numbered as they first speak. If fewer are heard than `sources`, the last stay silent.

    threshold: the share of the speech band that a talker must fill at some time in a turn.
    pause: seconds. Shorter gaps are bridged.
    highest_pitch: Hz. A voice that stays above it is taken for a cry or a bark. A small child needs 450.
    """

    name: str = "talkers"
    sources: TalkerCount

    provides = (ACTIVE, variables.TALKER_SHARE, SEAT_TALKER, TURN_CONFIDENCE, DOUBT)

    def reads(self, available: Collection[str]) -> tuple[Variable, ...]:
        return super().reads(available) + (COUNT,) * (COUNT.name in available)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"source": self.sources, "cause": 4}

    def compute(self, data: xr.Dataset) -> Outputs:
        found = self._find(data, self.sources, exactly=True)
        spoken = _spoken(data)
        sureness, symptoms = _diagnose(found, spoken, data)
        if not found.active.any() and COUNT.name not in data:
            # The user says that there are talkers, so they may whisper, or be too far off to show a pitch.
            found = self._find(data, self.sources, exactly=True, any_sound=True)
            sureness = _diagnose(found, spoken, data)[0] / 2
        segments, labels = found.diarizer.segments, labels_of(found.talkers.posterior)
        numbers = np.argsort(np.argsort(found.active.argmax(axis=1), kind="stable"))
        active = np.zeros((self.sources, data.sizes["time"]), bool)
        shares = np.zeros(active.shape, np.float32)
        active[numbers], shares[numbers] = found.active, found.shares
        if not active.any() and spoken.sum() * _step(data) > _LEAST_SPEECH:  # It has no clear place.
            active[0] = find_stretches(1.0 * spoken, _step(data), 0.5, self.pause)

        confidence = np.zeros(active.shape, np.float32)
        use = np.zeros((data.sizes["seat"], 1 + self.sources))
        for n in np.argsort(segments.mass):  # Where a talker's segments overlap, the weightiest has the say.
            if labels[n] >= 0:
                confidence[numbers[labels[n]], segments.spans[n]] = max(sureness[n], 1e-3)
                use[segments.seat[n], 1 + numbers[labels[n]]] += segments.mass[n]
        owners = (use.argmax(axis=1) - 1).astype(np.int8)
        return self.label(
            active,
            shares,
            owners,
            confidence * active,
            by_cause(symptoms, data.sizes["pair"]).astype(np.float32),
        )


@dataclass(frozen=True, kw_only=True)
class CountTalkers(_Talkers):
    """Speaker counting: the clustering of JoinSeats, stopped where no two clusters seem to be one person.

    threshold, pause, highest_pitch: as for JoinSeats.
    most: the largest count.
    """

    name: str = "count"
    most: TalkerCount = MAX_TALKERS

    provides = (COUNT,)

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(np.asarray(max(len(self._find(data, self.most, exactly=False).active), 1), np.int8))


def _diagnose(found: _Found, spoken: Array, data: xr.Dataset) -> tuple[Array, Symptoms]:
    """How sure each segment's talker is, and the signs that the whole may be wrong."""
    unclaimed = np.sum(spoken & ~found.active.any(axis=0)) * _step(data)
    unclaimed *= (unclaimed > _LEAST_SPEECH) / max(spoken.sum() * _step(data), _LEAST_SPEECH)
    quiet, loud = np.percentile(_level(data), [3, 90])
    return judge(found.diarizer, found.talkers, float(unclaimed), float(loud - quiet))


def _heard(data: xr.Dataset) -> Heard:
    voices, weights = (
        (VOICE.array(data), VOICE_WEIGHT.array(data)) if VOICE.name in data else describe_voices(data)
    )
    if not (np.isfinite(weights).all() and np.isfinite(voices[weights > 0]).all()):
        raise InputError("A `voice` or its `voice_weight` is NaN or infinite. Give silence the weight 0.")
    left, reached = variables.WALKED_FROM.array(data), variables.ARRIVAL_SEAT.array(data)
    moments = np.flatnonzero(left >= 0)
    frames = np.searchsorted(data["time"].values, data["moment"].values[moments])
    return Heard(
        step=_step(data),
        shares=at_usual_scale(variables.SEAT_SHARE.array(data)),
        distances=variables.SEAT_DISTANCE.array(data),
        stream_seats=variables.STREAM_SEAT.array(data),
        pitch=variables.STREAM_PITCH.array(data),
        level=variables.STREAM_LEVEL.array(data),
        voices=voices,
        voice_weights=weights,
        walks=np.stack([frames, left[moments], reached[moments]], axis=1),
    )


def _spoken(data: xr.Dataset) -> Array:
    """(time,): where the mixture holds the pitch of speech for a tenth of a second, as noise does not."""
    pitch = variables.PITCH.array(data)
    steady = (pitch > 0) & (pitch < HIGHEST_SPOKEN) & (np.abs(np.diff(pitch, prepend=0)) < 0.06 * pitch)
    spoken = np.convolve(steady, np.ones(7))[3:-3] >= 6
    second = np.lib.stride_tricks.sliding_window_view(np.pad(_level(data), 30, "edge"), 61)
    spoken &= np.ptp(second, axis=1) > _SYLLABLES
    # Amid a cry, a low pitch is an error of an octave.
    return np.asarray(spoken & (np.convolve(pitch > HIGHEST_SPOKEN, np.ones(61))[30:-30] < 8))


def _level(data: xr.Dataset) -> Array:
    """(time,): of the mixture, in dB, over the bands that speech fills."""
    return np.asarray(variables.TIMBRE.array(data)[2:-4].mean(axis=0))


def _step(data: xr.Dataset) -> float:
    return speech_framing(data).hop / sample_rate_of(data)
