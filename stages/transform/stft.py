"""Into the time-frequency domain, and back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Piece, Stage
from unbraid.pipeline.stage import Axes, Flow, Outputs, Window
from unbraid.pipeline.variable import Array, labelled
from unbraid.stages.transform.kernels.flowing import Analysis, Synthesis
from unbraid.stages.transform.kernels.fourier import Framing, istft, stft
from unbraid.stages.variables import AUDIO, IMAGES, SEPARATED, SPECTRUM

FrameSeconds = Annotated[float, Between(0.004, 2)]
Overlap = Annotated[float, Between(0.25, 0.95)]


@dataclass(frozen=True, kw_only=True)
class STFT(Stage):
    """Short-time Fourier transform. The Dataset's `sample_rate` attribute gives the rate in Hz.

    frame: seconds. It should cover most of the room's response; longer frames leave fewer to learn from.
    overlap: the share of a frame that the next one repeats.
    taper: the analysis window.
    """

    name: str = "stft"
    frame: FrameSeconds = 0.128
    overlap: Overlap = 0.75
    taper: Literal["hann", "sine"] = "hann"

    requires = (AUDIO,)
    provides = (SPECTRUM,)
    split = "time"
    footprint = 2.0

    def framing(self, data: xr.Dataset) -> Framing:
        """The frame and hop in samples."""
        return Framing.nearest(self.frame, self.overlap, sample_rate_of(data), self.taper)

    def axes(self, outline: xr.Dataset) -> Axes:
        return spectral_axes(self.framing(outline), outline.sizes["sample"], sample_rate_of(outline))

    def inverse(self) -> Stage:
        return Resynthesize(name=f"{self.name}_edited"[-64:])

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        covered = self.framing(outline).samples_under(span)
        return {"sample": slice(max(covered.start, 0), min(covered.stop, outline.sizes["sample"]))}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        # Clustering can turn on the last bit, and stored stages were learned from these very values.
        return self.label(
            stft(AUDIO.array(data), piece.first("sample"), self.framing(data), piece.span, plain=True)
        )

    def stream(self, outline: xr.Dataset) -> Flow:
        analysis = Analysis(self.framing(outline), outline.sizes["channel"])
        return Flow(lambda new: {SPECTRUM.name: analysis(new[AUDIO.name]).transpose(2, 0, 1).copy()})


@dataclass(frozen=True, kw_only=True)
class InverseSTFT(Stage):
    """Inverse short-time Fourier transform of each source, with the framing that `time` records."""

    name: str = "istft"

    requires = (SEPARATED,)
    provides = (IMAGES,)
    split = "sample"
    footprint = 2.0

    def check(self, outline: xr.Dataset) -> None:
        framing = framing_of(outline)
        expected = framing.bins, framing.frames(outline["time"].attrs["samples"])
        if (outline.sizes["frequency"], outline.sizes["time"]) != expected:
            raise InputError(
                f"Stage {self.name} needs all {expected[0]} bins and {expected[1]} frames of the STFT."
            )

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"sample": outline["time"].attrs["samples"]}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"time": framing_of(outline).frames_over(span)}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        spectra = self.requires[0].array(data)
        bins, *leading, frames = spectra.shape
        signals = istft(spectra.reshape(bins, -1, frames), piece.first("time"), framing_of(data), piece.span)
        return self.label(signals.reshape(*leading, -1))

    def stream(self, outline: xr.Dataset) -> Flow:
        framing = framing_of(outline)
        synthesis, lead_in = Synthesis(framing), framing.length - framing.hop

        def advance(new: Mapping[str, Array]) -> dict[str, Array]:
            nonlocal lead_in  # Output still to come that lies before the first sample.
            signals = synthesis(np.moveaxis(new[self.requires[0].name], 0, -1))
            skipped = min(lead_in, signals.shape[-1])
            lead_in -= skipped
            return {self.provides[0].name: signals[..., skipped:]}

        return Flow(advance, framing.length - 1)


@dataclass(frozen=True, kw_only=True)
class Resynthesize(InverseSTFT):
    """Inverse STFT of an edited input spectrum, so that stages which read the audio hear the edit."""

    name: str = "resynthesize"

    requires = (SPECTRUM,)
    provides = (AUDIO,)


def sample_rate_of(data: xr.Dataset) -> float:
    """The rate of the audio, in Hz."""
    if "sample_rate" not in data.attrs:
        raise InputError('The Dataset needs its rate in Hz as an attribute: attrs={"sample_rate": 16000}.')
    return float(data.attrs["sample_rate"])


def spectral_axes(framing: Framing, samples: int, sample_rate: float) -> dict[str, xr.Variable]:
    """The coordinates of a spectrum. A frame's time is that of its centre."""
    centres = (np.arange(framing.frames(samples)) + 1) * framing.hop - framing.length / 2
    about = {"frame_length": framing.length, "hop": framing.hop, "taper": framing.window, "samples": samples}
    frequencies = np.arange(framing.bins) * sample_rate / framing.length
    return {
        "time": labelled(("time",), centres / sample_rate, {"units": "s", **about}),
        "frequency": labelled(("frequency",), frequencies, {"units": "Hz"}),
    }


def frames_in(data: xr.Dataset, seconds: float) -> int:
    """The number of hops nearest to a duration."""
    return round(seconds * sample_rate_of(data) / framing_of(data).hop)


def frame_numbers(data: xr.Dataset) -> Array:
    """Which frame of the whole recording each of `data`'s is. An excerpt's numbers have gaps."""
    framing = framing_of(data)
    centres = data.variables["time"].values * sample_rate_of(data)
    return np.asarray(np.rint((centres + framing.length / 2) / framing.hop) - 1, np.int64)


def framing_of(data: xr.Dataset) -> Framing:
    """The framing that made the `time` axis of `data`."""
    about = data.variables["time"].attrs if "time" in data.variables else {}
    if "hop" not in about:
        raise InputError("The time coordinate must be the one that STFT made, with its attributes.")
    return Framing(about["frame_length"], about["hop"], about["taper"])
