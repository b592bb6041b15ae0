"""Separation of audio as it arrives, by any method whose stages are causal."""

import math
import numbers
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unbraid.pipeline import InputError, Pipeline
from unbraid.pipeline.execution import Executor, make_budget, reuse_freed_memory, single_threaded_blas
from unbraid.pipeline.planning import Axis, Layout, Plan, make_plan
from unbraid.pipeline.variable import Array
from unbraid.stages.variables import ACTIVE, AUDIO, CHANNEL_IN_USE, IMAGES, Positions
from unbraid.workflows.io.audio.recording import CHANNELS, SAMPLE_RATES
from unbraid.workflows.io.geometry import geometry_warnings
from unbraid.workflows.io.selection import MOST_FILE_CHANNELS, parse_channels
from unbraid.workflows.methods import STREAM_DEFAULT, STREAM_DEFAULT_WITH_GEOMETRY
from unbraid.workflows.methods.assembly import assemble
from unbraid.workflows.methods.found import Found
from unbraid.workflows.methods.recipe import Recipe
from unbraid.workflows.separation.events import DIRECTIONS, Event, Events
from unbraid.workflows.separation.flows import Flows
from unbraid.workflows.separation.held_outputs import channel_changes

# Seconds in one step, so that the working memory does not grow with the block.
_BATCH = 0.7
# Far above any audio, and low enough that no sum over a frame overflows float32.
_LOUDEST = 1e25


class Stream:
    """Separates audio as it arrives, in constant memory.

    sources: the number of outputs. For `online`, how many sources there are; at most the channels in use.
    channels, sample_rate: of the input; the rate in Hz.
    method: "live", "online", or a `Pipeline` of causal stages. By default "online" if the geometry is given,
        and otherwise "live".
    workflow: or a TOML file that lists such stages.
    select: the channels to use, counted from 0, as a list or as text such as "1-4". By default all.
    spacing: metres between neighbouring microphones in a line.
    microphones: or their positions: rows of x, y, z in metres, as an array or a CSV or JSON file.
    settings: parameters of the method to change, as in `{"live.latency": 0.1}`.
    images: return each source at every microphone, if the method gives that. If false, at the first only.

    The results of `process` and then `flush`, end to end, are as long as the input and in step with it. They
    do not depend on the sizes of the blocks. They equal those of `separate`: bit for bit under `live`, and
    under `online` but for rounding and the order of the sources.
    """

    def __init__(
        self,
        *,
        sources: int,
        channels: int,
        sample_rate: float,
        method: str | Pipeline | None = None,
        workflow: str | os.PathLike[str] | None = None,
        select: str | Iterable[int] | None = None,
        spacing: float | None = None,
        microphones: Any = None,
        settings: Mapping[str, Any] | None = None,
        images: bool = True,
    ) -> None:
        _check_range("number of channels", channels, numbers.Integral, CHANNELS[0], MOST_FILE_CHANNELS)
        _check_range("sample rate in Hz", sample_rate, numbers.Real, *SAMPLE_RATES)
        self._rate, self._channels, self._heard_at = sample_rate, channels, None if images else 1
        self._selected = _selected(select, channels)
        if is_chosen_here := method is None and workflow is None:
            method = (
                STREAM_DEFAULT if spacing is None and microphones is None else STREAM_DEFAULT_WITH_GEOMETRY
            )
        options = {"workflow": workflow, "settings": settings, "spacing": spacing, "microphones": microphones}
        recipe = Recipe.of(method=method, is_prepared=True, **options)
        positions = self._positions(recipe)
        try:
            self._plan = self._planned(recipe, sources, positions)
        except InputError as error:
            if is_chosen_here and positions:
                raise InputError(f"{error} For any array, give --method {STREAM_DEFAULT}.") from error
            raise
        for warning in geometry_warnings(positions):
            warnings.warn(warning, stacklevel=2)
        self._events: list[Event] = []
        self._restart()
        self.flush()  # Loads the kernels now, so that the first block is not late.

    @property
    def latency(self) -> int:
        """The most samples by which the output lags the input."""
        return self._flows.latency

    @property
    def direction_deg(self) -> Array:
        """Each output's present direction, as in `events`. NaN where none is known."""
        return self._directions.copy()

    @property
    def events(self) -> list[Event]:
        """What changed in the samples that the last `process` or `flush` returned, in order of time.

        Each has `time` (seconds from the first sample), `output` (from 0) and `active`. Under `live`,
        `talker` numbers whoever holds the output, and the geometry adds `azimuth_deg`, from the x axis toward
        the y axis. `online` gives `direction_deg`, from the axis from the first microphone to the second.
        """
        return self._events

    def process(self, block: ArrayLike) -> Array:
        """Take `block` (channel, sample), of any length, and return what is ready (source, channel, sample).

        A block that is refused with `InputError` leaves the stream as it was.
        """
        samples = self._checked(block)
        self._taken += samples.shape[1]
        finished = self._advance(samples)
        self._given += finished.shape[-1]
        return finished

    def flush(self) -> Array:
        """End the input: return the samples that are still owed, and start afresh for another."""
        end, silence = self._taken / self._rate, np.zeros((len(self._selected), self.latency + 1), np.float32)
        rest = self._advance(silence, end)[..., : self._taken - self._given]
        events = self._events + (self._changes.ending(end) if self._changes else [])
        self._restart()
        self._events = events
        return rest

    def _positions(self, recipe: Recipe) -> Positions | None:
        """Those of the selected channels. A list may be of these, or of all."""
        if recipe.microphones and len(recipe.microphones) == self._channels != len(self._selected):
            return tuple(recipe.microphones[channel] for channel in self._selected)
        return recipe.positions(len(self._selected))

    def _planned(self, recipe: Recipe, sources: int, positions: Positions | None) -> Plan:
        """The plan for a second of audio, which makes every stage's checks and gives its shapes."""
        if (count := len(self._selected)) > recipe.limits.channels:
            raise InputError(
                f"{count} channels, and the limit is {recipe.limits.channels}. Choose with --select."
            )
        _check_range("number of sources", sources, numbers.Integral, 1, recipe.limits.sources)
        stages = assemble(recipe, sources, Found(positions)).stages
        attrs = {"sample_rate": self._rate, "heard_at": self._heard_at}
        second = Layout((AUDIO,), {"channel": Axis(count), "sample": Axis(round(self._rate))}, attrs)
        plan = make_plan(stages, second, make_budget(Executor(), None, stored=False))
        if IMAGES not in [output.variable for output in plan.current]:
            raise InputError(f"The stages never provide {IMAGES}. End them with InverseSTFT, or in audio.")
        return plan

    def _restart(self) -> None:
        self._flows, self._taken, self._given = Flows(self._plan), 0, 0
        layouts = {output.variable.name: self._plan.layouts[output.provider] for output in self._plan.current}
        times = layouts[ACTIVE.name].axes["time"].values if ACTIVE.name in layouts else None
        self._changes = None if times is None else Events(float(times[0]), float(times[1] - times[0]))
        self._in_use = np.ones((len(self._selected), 1), bool)
        self._directions = np.full(layouts[IMAGES.name].axes["source"].size, np.nan)
        self._advance(np.zeros((len(self._selected), 0), np.float32))

    def _checked(self, block: ArrayLike) -> Array:
        samples = np.asarray(block)
        if samples.ndim != 2 or len(samples) != self._channels:
            raise InputError(f"A block must have the shape ({self._channels}, samples), not {samples.shape}.")
        if samples.dtype.kind != "f":
            raise InputError(f"A block must hold floats, with 1 for full scale, not {samples.dtype}.")
        samples = samples[self._selected]
        if not float(np.abs(samples).max(initial=0)) <= _LOUDEST:
            raise InputError(f"The audio holds NaN, or values beyond {_LOUDEST:g} times full scale.")
        return samples.astype(np.float32, copy=False)

    def _advance(self, samples: Array, end: float = math.inf) -> Array:
        """The output that `samples` complete. Nothing happens after the time `end`."""
        pieces, batch = [], round(_BATCH * self._rate)
        self._events = []
        reuse_freed_memory()
        with single_threaded_blas():  # As for a file: the number of threads can change the rounding.
            for first in range(0, max(samples.shape[1], 1), batch):
                new = self._flows.advance(samples[:, first : first + batch])
                pieces.append(new[IMAGES.name][:, : self._heard_at])
                self._events += self._changes.of(new, end) if self._changes else []
                for directions in (new[name] for name in DIRECTIONS if name in new and new[name].size):
                    self._directions = directions[:, -1]
                if CHANNEL_IN_USE.name in new and new[CHANNEL_IN_USE.name].size:
                    self._warn_of_channels(new[CHANNEL_IN_USE.name])
        return np.concatenate(pieces, axis=-1)

    def _warn_of_channels(self, in_use: Array) -> None:
        """The words hold no time, since Python remembers each distinct warning for good."""
        states = np.concatenate([self._in_use, in_use], axis=1)
        self._in_use = states[:, -1:]
        for _, change in channel_changes(states, [f"channel {number}" for number in self._selected]):
            warnings.warn(f"The stream's {change}.", stacklevel=4)


def _selected(select: str | Iterable[int] | None, channels: int) -> list[int]:
    selected = list(range(channels) if select is None else parse_channels(select))
    if max(selected) >= channels:
        raise InputError(
            f"There is no channel {max(selected)} to select: they count from 0 to {channels - 1}."
        )
    return selected


def _check_range(name: str, value: Any, kind: type, lowest: int, highest: int) -> None:
    if not (issubclass(type(value), kind) and lowest <= value <= highest):
        raise InputError(f"The {name} must be from {lowest} to {highest}, not {value!r}.")
