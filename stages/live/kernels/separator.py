"""One block of live separation, from samples to samples.

Arrivals say who is where. The masks say which of them speaks, and in which points. Beams then take each out.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbraid.stages.clustering.kernels.local_mixture import MOST_DIRECTIONS
from unbraid.stages.live.kernels.activity import Activity
from unbraid.stages.live.kernels.arrivals import ArrivalFinder
from unbraid.stages.live.kernels.beams import RunningBeams
from unbraid.stages.live.kernels.channels import Channels
from unbraid.stages.live.kernels.echoes import EchoPredictor
from unbraid.stages.live.kernels.frames import push
from unbraid.stages.live.kernels.masks import RunningMasks
from unbraid.stages.live.kernels.talkers import Talker, Talkers
from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.tiles import TILE
from unbraid.stages.transform.kernels.flowing import Analysis, Synthesis
from unbraid.stages.transform.kernels.fourier import Framing

OVERLAP = 3
"""The hops that a frame shares with the one before."""
_MODELLED = 8000
"""Hz. Bins above this are the reference channel's, under the mask of those just below."""
_ECHOES_LAST, _LEARNING_LASTS = 0.6, 1.5
"""Seconds after an arrival for which the room is learned, and that talker's shape."""


@dataclass(frozen=True)
class Settings:
    """As in `SeparateLive`. `block` frames come at once, and the last `lookahead` are held back."""

    outputs: int
    framing: Framing
    block: int
    lookahead: int
    taps: int
    radius: float
    memory: float
    floor: float

    @property
    def latency(self) -> int:
        """The most samples by which the output lags the input."""
        return (self.block + self.lookahead + OVERLAP) * self.framing.hop - 1


class Block(NamedTuple):
    """The outputs, and the state of things, in each hop of a block."""

    samples: Array
    """(output, sample of a hop, time)"""
    active: Array
    """(output, time) bool. The samples are 0 wherever this is false."""
    holders: Array
    """(output, time): the number of the talker who holds the output, or -1."""
    delays: Array
    """(output, channel, time): that talker's, in seconds. NaN for nobody, and at an unused channel."""
    in_use: Array
    """(channel, time) bool."""


class Separator:
    """Its output lags its input by `lookahead` + OVERLAP hops."""

    def __init__(self, settings: Settings, channels: int, rate: float) -> None:
        _load_kernels()
        self._settings, self._hop, self._frames = settings, settings.framing.hop / rate, 0
        # Beams need frames that hold the early echoes. Onsets are clearer in frames half as long.
        long, short = settings.framing, Framing(settings.framing.length // 2, settings.framing.hop)
        self._hertz, self._coarse_hertz = _frequencies(long, rate), _frequencies(short, rate)
        self._long, self._short = Analysis(long, channels), Analysis(short, channels)
        self._synthesis = Synthesis(long)
        self._channels = Channels(channels, settings.block, settings.block * self._hop)
        self._arrivals = ArrivalFinder(channels, self._coarse_hertz)
        self._talkers = Talkers(settings.outputs, settings.radius, self._hop)
        self._activity = Activity(self._hertz, settings.block, self._hop)
        self._heard = np.zeros((long.bins, settings.block + settings.lookahead), np.complex64)
        self._sounding = np.zeros((settings.outputs, settings.block + OVERLAP), bool)
        self._start_models()

    def __call__(self, block: Array, reference: int) -> Block:
        """block: (channel, sample), of exactly `settings.block` hops. reference: whose timing to keep."""
        self._frames += self._settings.block
        now, block = self._frames * self._hop, self._channels.without_spikes(block)
        self._channels.hear(block)
        if not np.array_equal(self._channels.gains, self._gains):
            self._start_models()
        in_use = self._gains != 0
        reference = reference if in_use[reference] else int(in_use.argmax())
        self._track(block, in_use, now)

        spectrum = self._long(block) * self._gains[:, None, None]
        push(self._heard, spectrum[reference].T)
        if in_use.sum() > 1:
            spectra = self._separate(spectrum[..., : len(self._hertz)], reference, now)
        else:  # One microphone separates nothing, but what it hears must not be lost.
            spectra = {reference % self._settings.outputs: self._heard[:, : self._settings.block]}
        return self._finish(spectra, in_use)

    def _start_models(self) -> None:
        """All that depends on which channels are in use. The talkers' places outlast it."""
        settings, self._gains = self._settings, self._channels.gains
        bins, channels, memory = len(self._hertz), len(self._gains), settings.memory / self._hop
        in_use = np.flatnonzero(self._gains)
        some = np.linspace(0, len(in_use), min(len(in_use), MOST_DIRECTIONS), endpoint=False).astype(int)
        self._echoes = EchoPredictor(bins, channels, settings.taps, settings.block) if settings.taps else None
        self._masks = RunningMasks(bins, in_use[some], self._hertz[1], memory)
        self._beams = RunningBeams(bins, channels, memory)

    def _track(self, block: Array, in_use: Array, now: float) -> None:
        spectrum = self._short(block * self._channels.signs[:, None])[..., : len(self._coarse_hertz)]
        arrivals = self._arrivals(spectrum.swapaxes(0, 1), in_use)
        self._channels.judge(arrivals)
        self._talkers.hear(arrivals, self._arrivals.spread, in_use, now)

    def _separate(self, spectrum: Array, reference: int, now: float) -> dict[int, Array]:
        """By output, what sounds (frequency, time), from `spectrum` (channel, time, frequency)."""
        settings, talkers, spectrum = self._settings, self._talkers.all, np.ascontiguousarray(spectrum.T)
        if self._echoes:
            spectrum = self._echoes(spectrum, any(now - talker.heard < _ECHOES_LAST for talker in talkers))
        spectrum = np.ascontiguousarray(spectrum.swapaxes(1, 2))
        self._beams.listen(spectrum, talkers)
        posterior = self._masks.listen(spectrum, talkers)
        active = self._activity.who_speaks(talkers, posterior, self._beams.power, self._beams.onsets, now)
        masks = self._masks.refine(active, [now - talker.heard < _LEARNING_LASTS for talker in active])
        if not active:
            return {}
        beams = self._beams.steer(active, masks, reference)
        self._activity.judge_voices(active, beams)
        self._talkers.share_outputs(active, now)

        due = slice(TILE - settings.block - settings.lookahead, TILE - settings.lookahead)
        beams, masks = beams[..., due], masks[..., due]
        upper = self._heard[len(masks) :, None, : settings.block] * masks[-len(masks) // 4 :].mean(axis=0)
        spectra = np.concatenate([beams * np.maximum(masks, np.float32(settings.floor)), upper])
        return {talker.output: spectra[:, k] for k, talker in enumerate(active) if talker.output is not None}

    def _finish(self, spectra: dict[int, Array], in_use: Array) -> Block:
        outputs, frames = self._settings.outputs, self._settings.block
        stacked, sounding = (
            np.zeros((outputs, frames, len(self._heard)), np.complex64),
            np.zeros(outputs, bool),
        )
        for output, spectrum in spectra.items():
            stacked[output], sounding[output] = spectrum.T, spectrum.any()
        push(self._sounding, sounding[:, None].repeat(frames, axis=1))
        under = np.lib.stride_tricks.sliding_window_view(self._sounding, OVERLAP + 1, axis=1)
        holders, delays = np.full(outputs, -1, np.int32), np.full((outputs, len(in_use)), np.nan, np.float32)
        for talker in self._talkers.all if in_use.sum() > 1 else ():
            if talker.output is not None:
                holders[talker.output] = talker.number
                delays[talker.output, in_use] = talker.place[0, in_use]
        samples = self._synthesis(stacked).reshape(outputs, frames, -1).swapaxes(1, 2)
        return Block(
            samples,
            under.max(axis=2),
            *(each[..., None].repeat(frames, -1) for each in (holders, delays, in_use)),
        )


def _frequencies(framing: Framing, rate: float) -> Array:
    """Hz, of the bins that are modelled."""
    hertz = np.arange(framing.bins) * rate / framing.length
    return np.asarray(hertz[hertz <= _MODELLED])


@functools.cache
def _load_kernels() -> None:
    """Some run only once somebody speaks. Loading them then would make that block late."""
    spectrum, talkers = np.ones((2, TILE, 2), np.complex64), [Talker(0, np.zeros((2, 2)), 0, 0, 0)]
    EchoPredictor(2, 2, 1, TILE)(spectrum, is_speech=True)
    RunningBeams(2, 2, 1).steer(talkers, np.ones((2, 1, TILE), np.float32), 0)
