"""A start for the spatial covariance models, by hierarchical clustering."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, InputError, Piece, Stage
from unbraid.pipeline.stage import Axes, Outputs, Window
from unbraid.stages.clustering.kernels.linkage import largest_clusters, loudest_frames
from unbraid.stages.covariance.kernels.room_models import with_unit_diagonal_mean
from unbraid.stages.numerics.demixing import unit_columns
from unbraid.stages.transform.sampling import spread_frames
from unbraid.stages.variables import COVARIANCE, MIXING, SPECTRUM, VARIANCE, SourceCount

# EM cannot give a covariance a direction that it lacks, and a small cluster lacks most of them.
_LOADING = 1e-4
# The loudest frames are chosen from a sample this many times as large, so that a few bangs cannot fill it.
_CANDIDATES = 4
_LEAST_MEAN_SIZE = 5
_BAND = 32  # Bins whose float64 work arrays are held at once.


@dataclass(frozen=True, kw_only=True)
class ClusterHierarchically(Stage):
    """Bin-wise agglomerative clustering of the frames by direction, to initialise the mixing vectors.

    sources: the number of classes.
    clusters: linking stops at this many, or at a fifth of the frames. The small ones take up the outliers.
    frames: at most this many loud frames of each bin are linked. The time grows with its square.
    distinct: favour clusters far from those already chosen, as the two largest are often one loud source.
    """

    name: str = "start"
    sources: SourceCount
    clusters: Annotated[int, Between(1, 64)] = 15
    frames: Annotated[int, Between(16, 4096)] = 128
    distinct: bool = True

    requires = (SPECTRUM,)
    provides = (MIXING.unaligned, COVARIANCE.unaligned, VARIANCE.unaligned)
    split = "frequency"

    def check(self, outline: xr.Dataset) -> None:
        if outline.sizes["channel"] < 2:
            raise InputError(f"Stage {self.name} clusters by direction, which takes at least two channels.")
        if self.clusters < self.sources:
            raise InputError(f"{self.name}.clusters must be at least the number of sources, {self.sources}.")

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"component": self.sources, "other_channel": outline.sizes["channel"]}

    def window(self, outline: xr.Dataset, span: slice) -> Window:
        return {"frequency": span, "time": spread_frames(outline.sizes["time"], _CANDIDATES * self.frames)}

    def scratch(self, outline: xr.Dataset) -> int:
        return self.frames * (4 * self.frames + _BAND * (100 * outline.sizes["channel"] + 32 * self.clusters))

    def compute_piece(self, data: xr.Dataset, piece: Piece) -> Outputs:
        sample = loudest_frames(SPECTRUM.array(data), self.frames)
        clusters = min(self.clusters, max(sample.shape[2] // _LEAST_MEAN_SIZE, self.sources))
        bands = (sample[first : first + _BAND] for first in range(0, len(sample), _BAND))
        found = [largest_clusters(band, self.sources, clusters, self.distinct) for band in bands]
        means, covariances = map(np.concatenate, zip(*found, strict=True))
        covariance, power = with_unit_diagonal_mean(covariances, _LOADING)
        mixing = unit_columns(means) * np.sqrt(data.sizes["channel"])
        variance = np.repeat(power.astype(np.float32)[..., None], piece.sizes["time"], axis=2)
        return self.label(mixing, covariance, variance)
