"""A description of each talker's voice, by which they are known again in other recordings."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Stage
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.stages.diarization.kernels.voiceprint import FEATURES, voiceprint
from unbraid.stages.diarization.people import SAME, excerpts
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import spans_of
from unbraid.stages.variables import ACTIVE, IMAGES, VOICEPRINT


@dataclass(frozen=True, kw_only=True)
class DescribeTalkers(Stage):
    """A speaker embedding with no trained model, from up to two minutes of each source's first channel.

    same: the cosine of two voiceprints above which they are taken for one person.
    scant: seconds of speech that give a voiceprint as much of the words as of the voice. Talkers who
        say little are linked at a lower cosine by it.
    """

    name: str = "voiceprint"
    same: Annotated[float, Between(0, 1)] = SAME
    scant: Annotated[float, Between(0, 1000)] = 7.0

    requires = (IMAGES, ACTIVE)
    provides = (VOICEPRINT,)
    split = "source"
    footprint = 1.2

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"trait": FEATURES}

    def scratch(self, outline: xr.Dataset) -> int:
        """The excerpts and their spectra."""
        return int(4000 * sample_rate_of(outline))

    def compute(self, data: xr.Dataset) -> Outputs:
        rate, whole = sample_rate_of(data), slice(0, data.sizes["sample"])
        found = []
        for image, active in zip(IMAGES.array(data)[:, 0], ACTIVE.array(data), strict=True):
            spans = excerpts(spans_of(data, "time", active, whole), rate)
            found.append(voiceprint(np.concatenate([image[:0], *(image[span] for span in spans)]), rate))
        return self.label(np.array(found))
