"""Finding faulty channels. These stages only observe: the audio stays as it is."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array, labelled
from unbraid.stages.preparation.kernels.dependence import (
    aligned_spectra,
    derived_channels,
    lags,
    misfit,
    own_power,
)
from unbraid.stages.preparation.kernels.faults import Fault, Screening, widened
from unbraid.stages.preparation.kernels.likeness import TICKS, survey
from unbraid.stages.transform.kernels.fourier import Framing
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.variables import (
    AUDIO,
    CHANNEL_LAG,
    CHANNEL_LEVEL,
    CLOSE,
    FAULT,
    KINSHIP,
    LIKENESS,
    ORIGINAL,
    SAMENESS,
    TICK_LEVEL,
    TONALITY,
    VOICING,
)

_BATCH_VALUES = 1 << 18
_RUNS, _RUN_TICKS = 8, 48
_LATE = 0.03
"""Seconds, in which sound travels 10 m."""


def tick_of(data: xr.Dataset) -> int:
    """The samples in a tick, which is the step of time in which faults are placed."""
    return Framing.nearest(0.032, 0, sample_rate_of(data)).length


@dataclass(frozen=True, kw_only=True)
class SurveyChannels(Stage):
    """Measures each channel's level and voicing every 32 ms, and its likeness to the others every 0.5 s."""

    name: str = "survey"

    version = 2
    requires = (AUDIO,)
    provides = (TICK_LEVEL, TONALITY, LIKENESS, SAMENESS, VOICING)
    split = "stretch"
    footprint = 2.0

    def axes(self, outline: xr.Dataset) -> Axes:
        stretches = math.ceil(outline.sizes["sample"] / (TICKS * tick_of(outline)))
        return {"stretch": stretches, "stretch_tick": TICKS, "other_channel": outline.sizes["channel"]}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        length = TICKS * tick_of(outline)
        return {"sample": slice(span.start * length, min(span.stop * length, outline.sizes["sample"]))}

    def compute(self, data: xr.Dataset) -> Outputs:
        audio, tick = AUDIO.array(data), tick_of(data)
        stretch = TICKS * tick
        step = stretch * max(_BATCH_VALUES // (len(audio) * stretch), 1)
        parts = []
        for start in range(0, audio.shape[1], step):
            batch = audio[:, start : start + step]
            if lacking := -batch.shape[1] % stretch:
                batch = np.pad(batch, ((0, 0), (0, lacking)), "edge")
            parts.append(survey(batch, tick, sample_rate_of(data)))
        return self.label(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, kw_only=True)
class ScreenChannels(Stage):
    """Says which channel is silent, noise, a copy or a processed mix, and when.

    enabled: false finds nothing but `absent`.
    absent: a channel, and the samples from and to which its file does not cover the recording.
    in_step: whether the channels share a clock. If not, only silence and copies can be told.
    close: each channel is known to be one person's microphone. Otherwise that is judged from the sound.
    """

    name: str = "screen"
    enabled: bool = True
    absent: tuple[tuple[int, int, int], ...] = ()
    in_step: bool = True
    close: bool = False

    version = 2
    requires = (AUDIO, *SurveyChannels.provides)
    provides = (FAULT, CHANNEL_LEVEL, KINSHIP, ORIGINAL, CHANNEL_LAG, CLOSE)
    footprint = 8.0

    def axes(self, outline: xr.Dataset) -> Axes:
        tick = tick_of(outline)
        centres = (
            (np.arange(math.ceil(outline.sizes["sample"] / tick)) + 0.5) * tick / sample_rate_of(outline)
        )
        return {"tick": labelled(("tick",), centres, {"units": "s", "hop": tick})}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        tick = tick_of(outline)
        ticks = _examined(outline.sizes["sample"] // tick, outline.sizes["channel"]).ravel()
        if len(ticks) == ticks[-1] + 1:
            return {"sample": slice(0, len(ticks) * tick)}
        return {"sample": (ticks[:, None] * tick + np.arange(tick)).ravel()}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        tick, samples = tick_of(data), piece.sizes["sample"]
        found = Screening(*(variable.array(data) for variable in SurveyChannels.provides))
        late = np.zeros(found.channels)
        for channel, start, stop in self.absent:
            found.mark(
                channel, slice(start // tick, None if stop >= samples else -(-stop // tick)), Fault.ABSENT
            )
        ticks = _examined(samples // tick, found.channels)
        runs, rate = AUDIO.array(data).reshape(found.channels, len(ticks), -1), sample_rate_of(data)
        is_close = self.close
        if self.enabled:
            found.find_dead()
            found.find_copies(functools.partial(_copier, found, runs, ticks.ravel(), rate))
        if self.enabled and self.in_step:
            late = _find_late(found, runs, rate)
            is_close = self._compare(
                found, functools.partial(_sound_spectra, found, runs, ticks.ravel(), late, rate)
            )
        elif self.enabled and not is_close:
            found.find_silence()
        whole = slice(math.ceil(samples / tick))
        faults, level = found.faults[:, whole], found.level[:, whole]
        return self.label(faults, level, found.kinship, found.original, late / rate, np.array(is_close))

    def _compare(self, found: Screening, spectra: Callable[[], tuple[Array, Array]]) -> bool:
        """The tests that need channels in step. Returns whether these are close microphones."""
        chosen, heard = spectra()
        noisy = found.incoherent(chosen, *own_power(heard))
        if is_close := self.close or found.has_close_microphones(without=noisy):
            found.find_close_faults(is_known=self.close)
        else:
            found.find_strangers()
            found.find_hum()
            found.find_deafness()
            found.find_silence()
            found.find_bursts()
        # The other tests can say when the noise sounds, and these only that it does.
        for channel in noisy[np.mean(found.faults[noisy] > 0, axis=1) < 0.1]:
            found.mark(channel, slice(None), Fault.STATIC)
        _find_derived(found, *(spectra() if found.faults.any() else (chosen, heard)), is_close)
        return is_close


def _examined(ticks: int, channels: int) -> Array:
    """The ticks (run, tick) whose waveforms are compared. Two channels cannot outvote each other: none."""
    if channels < 3 or ticks < 2 * _RUN_TICKS // 3:
        return np.zeros((1, 1), np.int64)
    length = min(_RUN_TICKS, ticks)
    runs = min(_RUNS, ticks // length)
    starts = (
        np.arange(runs) * length if runs < _RUNS else np.linspace(0, ticks - length, runs).astype(np.int64)
    )
    return np.asarray(starts[:, None] + np.arange(length))


def _copier(
    found: Screening, runs: Array, ticks: Array, rate: float, first: int, second: int, stretches: Array
) -> int | None:
    """Of two channels that are the same in some `stretches`, the one that then sounds out of its place."""
    tick, others = runs[0].size // len(ticks), [n for n in found.working if n not in (first, second)]
    if not others or runs.shape[-1] <= rate:
        return None
    spectra, starts = aligned_spectra(runs, np.zeros(len(runs), np.int64), 2 * tick, rate)
    stretch = ticks[starts // tick] // TICKS
    usual, during = ~widened(stretches, 1)[stretch], stretches[stretch]
    if min(usual.sum(), during.sum()) < 24:
        return None
    misfits = [misfit(spectra, channel, others, usual, during) for channel in (first, second)]
    return None if min(misfits) > 0.9 * max(misfits) else (first, second)[int(np.argmax(misfits))]


def _find_late(found: Screening, runs: Array, rate: float) -> Array:
    """Each channel's lag in samples. Marks a minority that is later or sooner than a room explains."""
    late, working = np.zeros(found.channels, np.int64), found.working
    lively = found.lively[:, working].sum(axis=0)
    working = working[lively > 0.2 * lively.max(initial=0)]
    if len(working) > 2 and runs.shape[-1] > rate:
        central = int(found.kinship[np.ix_(working, working)].sum(axis=1).argmax())
        measured = lags(runs[working], central, rate)
        late[working] = measured - np.sort(measured)[(len(working) - 1) // 2]
        for channel in np.flatnonzero(np.abs(late) > _LATE * rate).tolist():
            found.mark(channel, slice(None), Fault.LATE)
    return late


def _sound_spectra(
    found: Screening, runs: Array, ticks: Array, late: Array, rate: float
) -> tuple[Array, Array]:
    """The channels that are mostly sound, and their spectra at the moments when all are. None if too few."""
    spoiled = widened((found.faults > 0) | found.still, 2)[:, ticks]
    chosen = np.flatnonzero(spoiled.mean(axis=1) <= spoiled.all(axis=0).mean() + 0.25)
    if len(chosen) >= 3 and runs.shape[-1] > rate:
        tick = runs[0].size // len(ticks)
        spectra, starts = aligned_spectra(runs[chosen], late[chosen], 2 * tick, rate)
        sound = ~spoiled[chosen][:, starts // tick].any(axis=0)
        if sound.sum() >= max(3 * len(chosen), 40):
            return chosen, spectra[..., sound]
    return chosen[:0], np.zeros((1, 0, 1))


def _find_derived(found: Screening, chosen: Array, spectra: Array, is_close: bool) -> None:
    """Marks mixes and inexact copies."""
    for derived, original in derived_channels(spectra, is_close).items():
        found.mark(chosen[derived], slice(None), Fault.COPY if original >= 0 else Fault.PROCESSED)
        found.original[chosen[derived]] = chosen[original] if original >= 0 else -1
