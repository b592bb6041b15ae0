"""From any stage's time-frequency masks to a masked signal for each talker."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import InputError, Piece, Stage, Variable
from unbraid.pipeline.stage import Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.transform.kernels.fourier import Framing, istft, stft
from unbraid.stages.transform.stft import framing_of, sample_rate_of
from unbraid.stages.transform.talker_channels import talker_channels, with_talker_channels
from unbraid.stages.transform.windows import cells_over, clipped, parts_of, shifted, speech_framing
from unbraid.stages.variables import AUDIO, MASKED, POSTERIOR, REFERENCE_CHANNEL

WINDOW_SECONDS = "window_seconds"
"""An attribute of `time`: the posterior is made in windows of this length."""

_WINDOW = 30.0
"""Seconds, for a posterior without that attribute."""
_HOPS_AT_ONCE = 253
"""With the three frames that overlap the next, a whole number of the transform's batches."""


@dataclass(frozen=True, kw_only=True)
class ApplyMasks(Stage):
    """Multiplies each talker's reference channel by their mask, which is the `posterior` of any stage.

    A signal is far smaller than its mask, and lets the beams after it have frames of their own. Each point
    takes the mask's nearest value by `time` (s) and `frequency` (Hz), cut to 0 to 1. Points above its
    highest frequency take the mean of its top quarter.
    """

    name: str = "masked"

    requires = (AUDIO, POSTERIOR, REFERENCE_CHANNEL)
    provides = (MASKED,)
    split = "sample"
    footprint = 1.5

    def reads(self, available: Collection[str]) -> tuple[Variable, ...]:
        """A stage before it may have masked the signals itself, as MaskTurns does. Then it passes them on."""
        is_done = MASKED.name in available and POSTERIOR.name not in available
        return (MASKED,) if is_done else with_talker_channels(self.requires, available)

    def check(self, outline: xr.Dataset) -> None:
        if POSTERIOR.name in outline and not {"time", "frequency"} <= outline.coords.keys():
            raise InputError(
                f"Stage {self.name} needs the posterior's time in seconds and its frequency in Hz. Give both "
                "as coordinates, in the axes() of the stage that makes it."
            )

    def grain(self, outline: xr.Dataset) -> int:
        return _window_length(outline) if POSTERIOR.name in outline else 1

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        if POSTERIOR.name not in outline:
            return {"sample": span}
        framing = _framing(outline)
        samples = clipped(framing.samples_under(framing.frames_over(span)), outline)
        return {"sample": samples, "time": _cells(outline, span)}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        if POSTERIOR.name not in data:
            return self.label(MASKED.array(data))
        audio, framing, rate = AUDIO.array(data), _framing(data), sample_rate_of(data)
        posterior, channels, bins = POSTERIOR.array(data), talker_channels(data), _nearest_bins(data)
        masked = np.zeros((len(channels), piece.span.stop - piece.span.start), np.float32)
        for window in parts_of(piece.span, _window_length(data)):
            cells = _cells(data, window)
            for part in parts_of(window, _HOPS_AT_ONCE * framing.hop):
                frames = framing.frames_over(part)
                centres = (np.arange(frames.start, frames.stop) + 1) * framing.hop - framing.length / 2
                nearest = cells.start + _nearest(data.variables["time"].values[cells], centres / rate)
                for talker, channel in enumerate(channels):
                    own = posterior[:, talker, nearest[0] : nearest[-1] + 1]
                    if own.any():
                        mask = np.fmin(np.fmax(own[bins].take(nearest - nearest[0], axis=1), 0), 1)
                        masked[talker, shifted(part, piece.span.start)] = under_mask(
                            audio[channel], piece.first("sample"), framing, frames, mask, part
                        )
        return self.label(masked)


def under_mask(signal: Array, first: int, framing: Framing, frames: slice, mask: Array, part: slice) -> Array:
    """The samples `part` of a `signal` that starts at sample `first`, times `mask` (frequency, `frames`).

    Bins above the mask's last take the mean of its top quarter.
    """
    spectrum = stft(signal[None], first, framing, frames)
    spectrum[: len(mask), 0] *= mask
    spectrum[len(mask) :, 0] *= mask[-max(len(mask) // 4, 1) :].mean(axis=0)
    return np.asarray(istft(spectrum, frames.start, framing, part)[0])


def _framing(data: xr.Dataset) -> Framing:
    return framing_of(data) if "hop" in data.variables["time"].attrs else speech_framing(data)


def _window_length(data: xr.Dataset) -> int:
    """In samples."""
    seconds = data.variables["time"].attrs.get(WINDOW_SECONDS, _WINDOW)
    return max(round(seconds * sample_rate_of(data)), 1)


def _cells(data: xr.Dataset, samples: slice) -> slice:
    """Those from which `samples` take their masks.

    Where they are made a window at a time, reaching over its edge would cost a whole further window. There
    the last two frames repeat the one before them.
    """
    reach = 0 if WINDOW_SECONDS in data.variables["time"].attrs else _framing(data).length
    return cells_over(data, "time", slice(samples.start - reach, samples.stop - 1 + reach))


def _nearest_bins(data: xr.Dataset) -> Array:
    """For each bin of the transform up to the posterior's highest frequency, the posterior's nearest."""
    given, spacing = data.variables["frequency"].values, sample_rate_of(data) / _framing(data).length
    hertz = np.arange(_framing(data).bins) * spacing
    return _nearest(given, hertz[hertz < max(given[-1], 0) + spacing / 2])


def _nearest(given: Array, wanted: Array) -> Array:
    """The index of the nearest of the rising values `given` to each of those `wanted`."""
    return np.asarray(np.searchsorted((given[1:] + given[:-1]) / 2, wanted))
