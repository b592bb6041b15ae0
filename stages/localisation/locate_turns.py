"""The direction of each talker of a meeting, as it changes over time."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.localisation.geometry import check_azimuth
from unbraid.stages.localisation.kernels.steered_power import (
    places_around,
    strongest_places,
)
from unbraid.stages.numerics.gcc_phat import phase_transform
from unbraid.stages.numerics.onsets import onset_weights
from unbraid.stages.numerics.steady import noise_floor
from unbraid.stages.transform.kernels.fourier import Framing
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import (
    bins_below,
    cell_axis,
    cells_at,
    cells_over,
    clipped,
    even_part,
    low_spectrum,
    parts_of,
)
from unbraid.stages.variables import (
    ACTIVE,
    AUDIO,
    AZIMUTH_STRENGTH,
    AZIMUTH_TRACK,
    IMAGES,
    MASKED,
    SPEED_OF_SOUND,
    Positions,
)

_FRAME = 0.032  # Seconds.
_BAND = (300, 7500)  # Hz.
_FRAMES = 32  # In a segment: half a second.
_PAST = (1, 2)  # The frames with which an onset is compared.
_WINDOW = 40  # Segments at once. The noise floor and the microphones' polarity are judged anew in each.
_LAG_METRES = 0.005  # Fine enough to interpolate linearly between the lags of a correlation.


@dataclass(frozen=True, kw_only=True)
class LocateTurns(Stage):
    """The azimuth of each talker in every half second of their turns, by SRP-PHAT at their own onsets.

    A line of microphones cannot tell a direction from its mirror image in the line. The one from 0 to 180
    degrees anticlockwise of the line is given, and a talker above the line seems nearer to its broadside.

    microphones: x, y and z of each, in metres.
    """

    name: str = "directions"
    microphones: Positions | None = None

    requires = (AUDIO, ACTIVE, MASKED)
    provides = (AZIMUTH_TRACK, AZIMUTH_STRENGTH)
    split = "segment"

    def check(self, outline: xr.Dataset) -> None:
        check_azimuth(self.microphones, outline, self.name, "Choose one array with --channels.")

    def axes(self, outline: xr.Dataset) -> Axes:
        return cell_axis("segment", outline, _FRAMES * _framing(outline).hop)

    def grain(self, outline: xr.Dataset) -> int:
        return _window_segments(outline, outline.sizes["sample"])

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        samples = clipped(_framing(outline).samples_under(_frames(span)), outline)
        return {"sample": samples, "time": cells_over(outline, "time", samples)}

    def scratch(self, outline: xr.Dataset) -> int:
        """A window's spectrum with three copies, and its covariances."""
        channels = outline.sizes["channel"]
        return int(_WINDOW * _BAND[1] * _FRAME * 8 * channels * (4 * _FRAMES + channels))

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        parts = parts_of(piece.span, _window_segments(data, piece.sizes["sample"]))
        found = [self._locate(data, piece.first("sample"), part) for part in parts]
        return self.label(*np.concatenate(found, axis=-1))

    def _locate(self, data: xr.Dataset, first: int, segments: slice) -> Array:
        """The azimuths and their strengths, (2, source, segment). `data` starts at sample `first`."""
        assert self.microphones
        framing, rate, frames = _framing(data), sample_rate_of(data), _frames(segments)
        lowest, bins = (bins_below(hertz, framing, rate) for hertz in _BAND)
        active = ACTIVE.array(data)[
            :, cells_at(data, "time", np.arange(frames.start, frames.stop) * framing.hop)
        ]
        found = np.zeros((2, len(active), segments.stop - segments.start), np.float32)
        talkers, heard_in = np.nonzero(_by_segment(active).any(axis=-1).T)
        if not talkers.size:
            return found
        spectrum = low_spectrum(AUDIO.array(data), first, framing, frames, slice(0, bins))
        power = np.mean(np.abs(spectrum) ** 2, axis=1)
        onsets = onset_weights(power, _PAST, 3 * noise_floor(power), margin=1.5)
        onsets[:lowest] = 0
        own = np.abs(low_spectrum(MASKED.array(data), first, framing, frames, slice(0, bins))) ** 2
        # Squared, so that only points which are nearly all one talker's count for them.
        shares = (own / (np.maximum(own.sum(axis=1), power)[:, None] + np.float32(1e-30))) ** 2
        weights = _by_segment(onsets[:, None] * shares * active)[heard_in, :, talkers]
        metres = SPEED_OF_SOUND * framing.length / rate
        lags = 1 << int(np.log2(metres / _LAG_METRES))
        phases = _by_segment(phase_transform(spectrum))[heard_in]
        found[:, talkers, heard_in] = strongest_places(
            phases, weights, places_around(self.microphones), lags, metres / lags
        )
        return found


@dataclass(frozen=True, kw_only=True)
class MaskedFromImages(Stage):
    """Takes each talker's output as `masked`, for `LocateTurns` after a method that has no such variable."""

    name: str = "as_masked"

    requires = (IMAGES,)
    provides = (MASKED,)
    split = "sample"

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(IMAGES.array(data)[:, 0])


def _framing(data: xr.Dataset) -> Framing:
    """Frames overlap by half, so frame t is centred on sample t * hop."""
    return Framing.nearest(_FRAME, 0.5, sample_rate_of(data))


def _window_segments(data: xr.Dataset, samples: int) -> int:
    return even_part(-(-samples // (_FRAMES * _framing(data).hop)), _WINDOW)


def _frames(segments: slice) -> slice:
    return slice(segments.start * _FRAMES - max(_PAST), segments.stop * _FRAMES)


def _by_segment(values: Array) -> Array:
    """(..., frame) over `_frames` as (segment, ..., frame within it)."""
    return np.moveaxis(values[..., max(_PAST) :].reshape(*values.shape[:-1], -1, _FRAMES), -2, 0)
