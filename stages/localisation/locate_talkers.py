"""Where the talkers are and when they speak, from the direct sound of the whole recording."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array, labelled
from unbraid.stages.localisation.kernels.glimpses import (
    FRAMES,
    KEPT,
    PAST,
    Glimpses,
    band_size,
    take_glimpses,
)
from unbraid.stages.localisation.kernels.talkers import LONG, TAKING_TURNS, find_talkers
from unbraid.stages.transform.floor import is_noisy, window_energy
from unbraid.stages.transform.kernels.fourier import Framing, stft
from unbraid.stages.transform.sampling import samples_under
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.variables import (
    AUDIO,
    FLOOR,
    GLIMPSE_BIN,
    GLIMPSE_PHASE,
    GLIMPSE_WEIGHT,
    LOCATED,
    POLARITY,
    PRESENCE,
    QUIET_LEVEL,
    TALKER_DELAY,
    TURN_TAKING,
    SourceCount,
)

_FRAME = 0.032


@dataclass(frozen=True, kw_only=True)
class TakeGlimpses(Stage):
    """Onset selection for localisation: keeps the phases of the points with the most new, direct sound.

    In a short, quiet recording of talkers who all speak at once, clustering needs no help: none are taken.
    """

    name: str = "glimpses"

    requires = (AUDIO, FLOOR, QUIET_LEVEL, TURN_TAKING)
    provides = (GLIMPSE_PHASE, GLIMPSE_BIN, GLIMPSE_WEIGHT)
    split = "glance"
    footprint = 6.0

    def axes(self, outline: xr.Dataset) -> Axes:
        framing = _framing(outline)
        glances = np.arange(-(-outline.sizes["sample"] // (FRAMES * framing.hop)))
        centres = (glances * FRAMES + (FRAMES - 1) / 2) * framing.hop / sample_rate_of(outline)
        return {"glance": labelled(("glance",), centres, {"units": "s"}), "glimpse": KEPT}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"sample": samples_under(_framing(outline), _frames(span), outline)}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        framing = _framing(data)
        long = piece.sizes["sample"] > LONG * FRAMES * framing.hop
        if not (long or is_noisy(data) or taking_turns(data)):
            shape = (piece.span.stop - piece.span.start, KEPT, data.sizes["channel"])
            return self.label(
                np.zeros(shape, np.uint8), np.zeros(shape[:2], np.int16), np.zeros(shape[:2], np.float32)
            )
        hertz = np.fft.rfftfreq(framing.length, 1 / sample_rate_of(data))
        hertz = hertz[: band_size(hertz)]
        spectrum = stft(AUDIO.array(data), piece.first("sample"), framing, _frames(piece.span))
        level = np.interp(hertz, data.variables["floor_frequency"].values, QUIET_LEVEL.array(data))
        return self.label(*take_glimpses(spectrum[: len(hertz)], hertz, level * window_energy(framing)))


@dataclass(frozen=True, kw_only=True)
class LocateTalkers(Stage):
    """Localises the talkers without geometry (SRP-PHAT at onsets): their delays, and when each speaks.

    The direct sound changes little as a talker sways, while the echoes, which bin-wise clustering also
    learns, change altogether. And a delay is fitted over all frequencies at once, which noise upsets less.

    sources: the number of talkers.
    """

    name: str = "locate"
    sources: SourceCount

    requires = (GLIMPSE_PHASE, GLIMPSE_BIN, GLIMPSE_WEIGHT, FLOOR, TURN_TAKING)
    provides = (LOCATED, TALKER_DELAY, POLARITY, PRESENCE, TURN_TAKING)
    footprint = 10.0

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"source": self.sources}

    def compute(self, data: xr.Dataset) -> Outputs:
        glimpses = Glimpses(*(variable.array(data) for variable in self.requires[:3]))
        frame = _framing(data).length / sample_rate_of(data)
        found = None
        if self.sources > 1 and glimpses.weights.any():
            found = find_talkers(
                glimpses,
                self.sources,
                turn_taking=float(data.variables[TURN_TAKING.name].values),
                noisy=is_noisy(data),
            )
        if found is not None:
            return self.label(
                np.asarray(True),
                found.delays * frame,
                found.polarity,
                found.presence,
                np.asarray(found.turn_taking, np.float32),
            )
        glances, _, channels = glimpses.phases.shape
        return self.label(
            np.asarray(False),
            np.zeros((self.sources, channels)),
            np.ones(channels, np.int8),
            np.full((self.sources, glances), 1 / self.sources, np.float32),
            data.variables[TURN_TAKING.name].values,
        )


def is_located(data: xr.Dataset) -> bool:
    """Whether `data` says where the talkers are."""
    return LOCATED.name in data.variables and bool(data.variables[LOCATED.name].values)


def presence_prior(data: xr.Dataset, exponent: float) -> Array:
    """(source, time): the presence at the frames of `data`, to a power that is 0 if all talk at once."""
    times, glances = (data.variables[dim].values for dim in ("time", "glance"))
    presence = np.array([np.interp(times, glances, row) for row in PRESENCE.array(data)])
    presence **= exponent * float(data.variables[TURN_TAKING.name].values)
    return np.asarray(presence / presence.sum(axis=0), np.float32)


def taking_turns(data: xr.Dataset) -> bool:
    """Whether the talkers mostly take turns."""
    return bool(data.variables[TURN_TAKING.name].values > TAKING_TURNS)


def _framing(data: xr.Dataset) -> Framing:
    return Framing.nearest(_FRAME, 0.5, sample_rate_of(data))


def _frames(glances: slice) -> slice:
    return slice(glances.start * FRAMES - PAST, glances.stop * FRAMES)
