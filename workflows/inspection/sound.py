"""The mixture and the separated sources of a run, read in bounded memory: levels, and one excerpt."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unbraid.pipeline import InputError
from unbraid.pipeline.variable import Array
from unbraid.stages.variables import AUDIO, IMAGES
from unbraid.workflows.inspection.meeting import Meeting
from unbraid.workflows.inspection.signals import Signals
from unbraid.workflows.inspection.stored import StoredRun

EXCERPT_SECONDS = 20
HIGHEST_PLAYER_RATE = 48_000
# All players together hold at most this many samples: 8 MB of a page.
_PLAYER_SAMPLES = 3_000_000
_MOST_CELLS = 50_000
_LONGEST_FRAME = 8192


@dataclass
class Sound:
    """Sources are in the order of their numbers here: index 0 is source_1.wav."""

    run: StoredRun
    start: float | None = None
    """Seconds at which the excerpt begins. With none, where the least active source is most active."""
    silent: bool = False
    """Leave the audio unread, as where it is damaged."""
    _powers: dict[tuple[int, int, bytes], Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rate = int(self.run.recording.get("sample_rate", 1))
        seconds = self.run.recording.get("samples", 0) / self.rate
        if self.start is not None and not 0 <= self.start < seconds:
            raise InputError(f"The excerpt cannot start at {self.start:g} s of {seconds:g} s of audio.")

    @cached_property
    def samples(self) -> int:
        """The length that the input and the outputs share: devices on one clock have that of the first."""
        lengths = [stage.sizes["sample"] for stage in self.run.stages if AUDIO.name in stage.variables]
        lengths += [self.images.shape[-1]] if self.images and not self.images.is_stored else []
        return int(min([self.run.recording.get("samples", 0), *lengths]))

    @cached_property
    def audio(self) -> Signals | None:
        """The mixture (channel, sample): as stored, or else from the input files."""
        return None if self.silent else self._stored(AUDIO.name, 0) or Signals.of_inputs(self.run)

    @cached_property
    def images(self) -> Signals | None:
        """The sources (source, channel, sample) in the store's order: as stored, or else from their files."""
        if self.silent or not self.run.is_finished:
            return None
        return self._stored(IMAGES.name, -1) or (Signals.of_outputs(self.run) if self.run.result else None)

    @cached_property
    def meeting(self) -> Meeting | None:
        """The turns, if the run wrote any."""
        return Meeting.of(self.run)

    @property
    def sources(self) -> int:
        """How many separated sources can be heard: none until the run is finished."""
        return self.images.shape[0] if self.images else 0

    @cached_property
    def order(self) -> list[int]:
        """Each source's index in the store."""
        if self.images is None:
            return list(range(self.sources))
        if self.run.result and len(self.run.result["sources"]) == self.sources:
            return [source["index"] for source in self.run.result["sources"]]
        return [int(index) for index in np.argsort(-self._energy.sum(axis=1), kind="stable")]

    @property
    def cell(self) -> int:
        """The samples in one cell of `energy`."""
        return max(self.rate // 32, self.samples // _MOST_CELLS, 1)

    @property
    def energy(self) -> Array:
        """(source, cell), over the whole recording."""
        return self._energy[self.order]

    @cached_property
    def span(self) -> slice:
        """The samples of the excerpt."""
        most = _PLAYER_SAMPLES / (self.sources + 1) / min(self.rate, HIGHEST_PLAYER_RATE)
        length = min(round(min(EXCERPT_SECONDS, most) * self.rate), self.samples)
        first = round((self.start or 0) * self.rate)
        if self.start is None and self.meeting:
            first = round(self.meeting.busiest(length / self.rate)) * self.rate
        elif self.start is None and self.sources and length < self.samples:
            window = np.ones(max(length // self.cell, 1))
            heard = [np.convolve(np.sqrt(row), window, "valid") for row in self.energy]
            first = (
                int(np.log(np.add(heard, 1e-30)).sum(axis=0).argmax()) * self.cell // self.rate * self.rate
            )
        first = min(first, self.samples - length)
        return slice(first, first + length)

    @property
    def seconds(self) -> tuple[float, float]:
        """Where the excerpt starts and ends."""
        return self.span.start / self.rate, self.span.stop / self.rate

    @property
    def is_excerpt(self) -> bool:
        return bool(self.span.stop - self.span.start < self.samples)

    @cached_property
    def separated(self) -> Array:
        """(source, channel, sample) of the excerpt."""
        assert self.images
        return self.images.read(self.span)[self.order]

    @cached_property
    def mixture(self) -> Array:
        """(channel, sample) of the excerpt. Where it is not to be had, the sum of the sources."""
        return self.audio.read(self.span) if self.audio else self.separated.sum(axis=0)

    @cached_property
    def channels(self) -> list[int]:
        """The first two live ones in use. Levels and players take the first, and phases both."""
        if not (self.audio or self.images) or len(self.mixture) < 2:
            return [0, 1]
        level = self.mixture.std(axis=1)[self.used]
        live = np.argsort(level < 1e-3 * level.max(), kind="stable")[:2].tolist()
        return [self.used[index] for index in sorted(live, key=lambda index: not level[index])]

    @cached_property
    def used(self) -> list[int]:
        """The recording's channels that screening left to the method."""
        about = self.run.recording
        if numbers := (self.run.result or {}).get("preparation", {}).get("channels_used"):
            return [about["selected"].index(number) for number in numbers]
        repairs = (stage for stage in self.run.stages if "set_aside" in stage.variables)
        return list(next((stage.parameters["kept"] for stage in repairs), range(about.get("channels", 2))))

    def among(self, count: int) -> list[int]:
        """Where `channels` are, along a variable of `count` channels, which may be just those `used`."""
        if count == len(self.used) and set(self.channels) <= set(self.used):
            return [self.used.index(channel) for channel in self.channels]
        return self.channels

    def numbers(self, count: int | None = None) -> list[int]:
        """What the warnings call each of `count` channels, by default all: from 0, through the files."""
        about = self.run.recording
        every = list(about.get("selected", range(about.get("channels", 0))))
        if count in (None, len(every)) and every:
            return every
        return [every[n] for n in self.used] if every and count == len(self.used) else [*range(count or 2)]

    def shown_channel(self, channels: int) -> int:
        """The one that levels and players take, of a signal with that many. A beam has only one."""
        return min(self.among(channels)[0], channels - 1)

    def spectrum(self, signals: Array, frame: float = 0.064, overlap: float = 0.75) -> tuple[Array, Array]:
        """The frequencies, and the spectrum (signal, frequency, time) of (signal, sample)."""
        length = 2 ** round(math.log2(frame * self.rate))
        hop = round(length * (1 - overlap))
        padded = np.pad(signals, ((0, 0), ((length - hop) // 2, length)))  # Frame t is centred on hop t.
        frames = sliding_window_view(padded, length, axis=-1)[:, : signals.shape[1] : hop]
        return np.fft.rfftfreq(length, 1 / self.rate), _spectra(frames)

    def power_at(self, array: Signals, times: Array, frequencies: Array) -> Array:
        """(..., frequency, time): the power of audio (..., channel, sample) on a stage's grid."""
        step = np.diff(frequencies).min(initial=self.rate)
        length = int(np.clip(round(self.rate / max(step, 1e-9)), 16, _LONGEST_FRAME))
        key = id(array), length, times.tobytes()
        if key not in self._powers:
            starts = np.round(times * self.rate).astype(np.int64) - length // 2
            wanted = (starts[:, None] + np.arange(length)).clip(0, self.samples - 1)
            read, places = np.unique(wanted, return_inverse=True)
            signals = array.at(self.shown_channel(array.shape[-2]), read)
            self._powers = dict(list(self._powers.items())[-3:])
            self._powers[key] = np.abs(_spectra(signals[..., places.reshape(wanted.shape)])) ** 2
        bins = np.round(frequencies * length / self.rate).astype(np.int64).clip(0, length // 2)
        return np.asarray(self._powers[key][..., bins, :])

    def _stored(self, name: str, position: int) -> Signals | None:
        provider = self.run.current(self.run.stages[position]).get(name)
        if provider is None or provider.state != "done" or not self.run.recording:
            return None
        is_audio = provider.variables[name].order in (AUDIO.order, IMAGES.order)
        return Signals.stored(provider, name) if is_audio else None

    @cached_property
    def _energy(self) -> Array:
        assert self.images
        energy, position = np.zeros((self.sources, math.ceil(self.samples / self.cell))), 0
        for block in self.images.blocks(0, self.samples, slice(None)):
            cells = np.arange(position // self.cell, math.ceil((position + block.shape[-1]) / self.cell))
            heard = block[:, self.used] if block.shape[1] > len(self.used) else block
            power = np.einsum("kcn,kcn->kn", heard, heard, dtype=np.float64)
            energy[:, cells] += np.add.reduceat(power, (cells * self.cell - position).clip(0), axis=1)
            position += block.shape[-1]
        return np.asarray(np.nan_to_num(energy))


def _spectra(frames: Array) -> Array:
    """(..., frequency, time) of (..., time, sample). In NumPy, so that a report has no kernel to compile."""
    return np.swapaxes(np.fft.rfft(frames * np.hanning(frames.shape[-1]).astype(np.float32)), -1, -2)
