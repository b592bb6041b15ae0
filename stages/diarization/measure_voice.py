"""The voice that is heard at each time, so that a talker is known again in another seat."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Piece, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.stages.diarization.kernels.voice import BANDS, mel_levels, pitch_of
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import (
    bins_below,
    cell_axis,
    clipped,
    low_spectrum,
    parts_of,
    speech_framing,
)
from unbraid.stages.variables import AUDIO

PITCH = Variable("pitch", ("time",), "float32", "Hz", "pitch of the loudest voice; 0 for none")
TIMBRE = Variable("timbre", ("mel", "time"), "float32", "dB", "level in each mel band")

_HIGHEST = 7000
"""Hz."""
_MOST_CHANNELS = 4
_BATCH = 512


@dataclass(frozen=True, kw_only=True)
class MeasureVoice(Stage):
    """The pitch and the mel spectrum in cells of 16 ms. `time` is the start of a cell."""

    name: str = "voice"

    requires = (AUDIO,)
    provides = (PITCH, TIMBRE)
    split = "time"

    def axes(self, outline: xr.Dataset) -> Axes:
        return {**cell_axis("time", outline, speech_framing(outline).hop), "mel": BANDS}

    def grain(self, outline: xr.Dataset) -> int:
        return _BATCH

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"sample": clipped(speech_framing(outline).samples_under(_frames(span)), outline)}

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        audio, framing, rate = AUDIO.array(data), speech_framing(data), sample_rate_of(data)
        # The room colours each microphone in its own way, so several are averaged.
        audio = audio[:: -(-len(audio) // _MOST_CHANNELS)]
        hertz = np.arange(bins_below(_HIGHEST, framing, rate)) * rate / framing.length
        pitches, levels = [], []
        for part in parts_of(piece.span, _BATCH):
            spectrum = low_spectrum(
                audio, piece.first("sample"), framing, _frames(part), slice(0, len(hertz))
            )
            power = (np.abs(spectrum) ** 2).mean(axis=1)
            pitches.append(pitch_of(power, hertz))
            levels.append(mel_levels(power, hertz))
        return self.label(np.concatenate(pitches), np.concatenate(levels, axis=1))


def _frames(cells: slice) -> slice:
    return slice(cells.start + 1, cells.stop + 1)
