"""Where the mixture holds a voice, so that speech is noticed even if it has no place."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.stages.diarization.kernels.voice import BANDS, balanced_power, find_pitch, mel_levels
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import (
    bins_below,
    cell_axis,
    clipped,
    low_spectrum,
    parts_of,
    speech_framing,
)
from unbraid.stages.variables import AUDIO, PITCH, TIMBRE

_HIGHEST = 7000
"""Hz."""
_MOST_CHANNELS = 4
_BATCH = 512


@dataclass(frozen=True, kw_only=True)
class MeasureVoice(Stage):
    """Pitch and mel spectrum of the mixture, in frames 16 ms apart."""

    name: str = "voice"

    version = 2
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
            power = balanced_power(spectrum)
            pitches.append(find_pitch(np.sqrt(power), hertz)[0])
            levels.append(mel_levels(power, hertz))
        return self.label(np.concatenate(pitches), np.concatenate(levels, axis=1))


def _frames(cells: slice) -> slice:
    return slice(cells.start + 1, cells.stop + 1)
