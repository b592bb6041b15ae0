"""Permutation alignment by when each class is active."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.pipeline.variable import Array
from unbraid.stages.alignment.kernels.alignment import (
    align_to_centroids,
    align_to_neighbours,
    alignment_confidence,
    extend_alignment,
    mend_seams,
    standardise,
    sum_pairs,
)
from unbraid.stages.localisation.locate_talkers import is_located
from unbraid.stages.numerics.assignment import identity_orders
from unbraid.stages.numerics.masking import winners
from unbraid.stages.transform.sampling import bins_in, bins_up_to, spread_frames
from unbraid.stages.variables import CONFIDENCE, LOCATED, PERMUTATION, POSTERIOR, SPECTRUM

# How far to each side of a seam its evidence is taken from, in Hz.
_SEAM_REACH = 375.0


@dataclass(frozen=True, kw_only=True)
class AlignByActivity(Stage):
    """Permutation alignment across bins, by the correlation of the classes' activity over time.

    centroids: activity patterns for each source. Low and high frequencies differ, so one is often too few.
    local: finish by matching each bin with its neighbours and its octaves.
    rough: begin with one pattern for each source. Classes that are nearly aligned do without.
    seams: look for frequencies above which all bins are swapped, and swap them back.
    highest: Hz. Patterns are learned below it, where speech has energy; higher bins follow them.
    on: correlate posteriors, or the amplitude envelopes of the masked spectrum.
    frames: at most this many, spread over the recording, are used.
    pairs: add neighbouring frames in pairs, which halves the work. Overlapping frames say much the same.
    informed: if `locate` found the talkers, the classes are in order but for single bins: only do `local`.
    """

    name: str = "align"
    centroids: Annotated[int, Between(1, 8)] = 3
    local: bool = True
    rough: bool = True
    seams: bool = False
    highest: Annotated[float, Between(0)] = 8000.0
    on: Literal["posterior", "amplitude"] = "posterior"
    frames: Annotated[int, Between(16)] = 2048
    pairs: bool = False
    informed: bool = False

    provides = (PERMUTATION, CONFIDENCE)

    @property
    def requires(self) -> tuple[Variable, ...]:
        amplitudes = (SPECTRUM,) if self.on == "amplitude" else ()
        return (POSTERIOR.unaligned, *amplitudes, *((LOCATED,) if self.informed else ()))

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"source": outline.sizes["component"]}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"time": spread_frames(outline.sizes["time"], self.frames, 2 if self.pairs else 1)}

    def compute(self, data: xr.Dataset) -> Outputs:
        activity = POSTERIOR.unaligned.array(data)
        if self.on == "amplitude":
            activity = winners(activity) * np.abs(SPECTRUM.array(data)).sum(axis=1, keepdims=True)
        sequences = standardise(sum_pairs(activity) if self.pairs and data.sizes["time"] > 1 else activity)
        # Classes that started from delays are in order already. In noise, their patterns of activity may be
        # so unclear that aligning by those would swap whole bands.
        order = self._aligned(sequences, data, blind=not is_located(data))
        return self.label(order, alignment_confidence(sequences, order))

    def _aligned(self, sequences: Array, data: xr.Dataset, blind: bool) -> Array:
        order = identity_orders(*sequences.shape[:2])
        if blind:
            known = bins_up_to(data, self.highest)
            for centroids in sorted({1, self.centroids} if self.rough else {self.centroids}):
                align_to_centroids(sequences[:known], order[:known], centroids)
            if known < len(order):
                extend_alignment(sequences, order, known)
        if self.local:
            align_to_neighbours(sequences, order)
        if self.seams and blind:
            mend_seams(sequences, order, bins_in(data, _SEAM_REACH))
        return order
