"""One stage's variables as a picture needs them: cut to size, aligned, and in the sources' numbering."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from unbraid.pipeline.planning import Axis, index_of
from unbraid.pipeline.variable import ALIGNED, PERMUTATION, UNALIGNED, Array
from unbraid.workflows.inspection.sound import Sound
from unbraid.workflows.inspection.stored import StoredStage

SHARE_DIMS = {
    "posterior": {"time", "frequency"},
    "prior": {"time", "frequency"},
    "variance": {"time", "frequency"},
    "separated": {"time", "frequency", "channel"},
}
"""The variables that say how each point is shared out, and their dimensions beside the classes."""

_MOST_ALONG_AN_AXIS = 1100
_MOST_GAPPED_FRAMES = 640
_MOST_VALUES = 16_000_000


@dataclass
class View:
    """The variables that are current after `stage`."""

    sound: Sound
    stage: StoredStage

    @cached_property
    def providers(self) -> dict[str, StoredStage]:
        return self.sound.run.current(self.stage)

    def provides(self, name: str, *dims: str) -> bool:
        """Whether the stage itself made a variable with just these dimensions; "class" is either kind."""
        return name in self.stage.variables and self.has(name, *dims)

    def has(self, name: str, *dims: str) -> bool:
        """The same, for this stage or an earlier one that was kept."""
        if name not in self.providers or self.providers[name].state == "dropped":
            return False
        found = set(self.providers[name].variables[name].dims)
        return any(
            found == {kind if dim == "class" else dim for dim in dims} for kind in (ALIGNED, UNALIGNED)
        )

    @property
    def before(self) -> "View":
        """The view after the stage before this one."""
        stages = self.sound.run.stages
        return View(self.sound, stages[max(stages.index(self.stage) - 1, 0)])

    @property
    def rounds(self) -> list[StoredStage]:
        """The finished stages of this one's type that provide the same, up to and with it."""
        stages = self.sound.run.stages
        return [
            s for s in stages[: stages.index(self.stage) + 1] if s.state == "done" and alike(s, self.stage)
        ]

    @property
    def aligns(self) -> bool:
        return self.provides(PERMUTATION, ALIGNED, "frequency")

    @property
    def masks_turns(self) -> bool:
        """Whether the stage made a meeting's masks, which leave the points of noise to nobody."""
        return bool(self.sound.meeting) and self.provides("posterior", ALIGNED, "time", "frequency")

    @cached_property
    def share_variable(self) -> str | None:
        """The variable that shows how this stage shares out the points: its own, or the one it aligns."""
        for name, dims in SHARE_DIMS.items():
            if self.provides(name, "class", *dims):
                return name
        return self.unaligned_share if self.aligns else None

    @property
    def unaligned_share(self) -> str | None:
        """The latest such variable whose classes are not aligned."""
        names = (
            n for n in reversed(self.providers) if n in SHARE_DIMS and self.has(n, UNALIGNED, *SHARE_DIMS[n])
        )
        return next(names, None)

    def read(self, name: str, *, aligned: bool = True, whole_time: bool = False) -> xr.DataArray:
        """A variable over the excerpt, at two channels, with sources in the order of their numbers."""
        values = self._read(name, aligned, whole_time)
        if ALIGNED in values.dims and values.sizes[ALIGNED] == len(self.order):
            return values.isel({ALIGNED: self.order})
        return values

    def whole(self, name: str, **most: int) -> Array:
        """All of a small variable, bare and in memory order. `most` thins a long dimension to that size."""
        provider = self.providers[name]
        sizes = provider.sizes
        window = {dim: np.arange(0, sizes[dim], math.ceil(sizes[dim] / size)) for dim, size in most.items()}
        return np.asarray(provider.array(name)[index_of(provider.variables[name], window)])

    def shares(self, *, aligned: bool = True) -> xr.DataArray:
        """(source or component, frequency, time): each class's share of each point."""
        shares = self._shares(aligned)
        return shares.isel({ALIGNED: self.order}) if ALIGNED in shares.dims else shares

    @cached_property
    def order(self) -> list[int]:
        """The index here of each numbered source.

        Every alignment is free to order the sources anew, so they are matched with the outputs by content.
        """
        sound, stages = self.sound, self.sound.run.stages
        count = next((p.sizes[ALIGNED] for p in reversed(self.providers.values()) if ALIGNED in p.sizes), 0)
        if sound.images is None or count < sound.sources:
            return list(range(count))
        overlap = self._overlap()
        if overlap is None:
            later = stages[stages.index(self.stage) + 1 :]
            order = View(sound, later[0]).order if later else sound.order
            return order if len(order) == count else list(range(count))
        from scipy.optimize import linear_sum_assignment

        matched = linear_sum_assignment(np.nan_to_num(overlap), maximize=True)[1].tolist()
        return [*matched, *(index for index in range(count) if index not in matched)]

    def _overlap(self) -> Array | None:
        """(numbered source, index here), or None if this stage's variables do not tell."""
        sound = self.sound
        if sound.images is None or self.stage is sound.run.stages[-1] or self.stage.state != "done":
            return None
        if (
            self.provides("images", ALIGNED, "channel", "sample")
            and self.stage.sizes["sample"] == sound.samples
        ):
            channel = np.array([sound.shown_channel(self.stage.sizes["channel"])])
            own = self.stage.array("images")[slice(None), channel, sound.span][:, 0]
            return np.asarray(sound.separated[:, sound.shown_channel(sound.separated.shape[1])] @ own.T)
        if self.share_variable is None or ALIGNED not in (shares := self._shares(True)).dims:
            return None
        power = sound.power_at(sound.images, shares["time"].values, shares["frequency"].values)[sound.order]
        return np.asarray(np.sqrt(power).reshape(len(power), -1) @ shares.values.reshape(len(shares), -1).T)

    def _shares(self, aligned: bool) -> xr.DataArray:
        name = self.share_variable if aligned else self.unaligned_share
        values = self._read(name or "posterior", aligned)
        if name == "separated":
            values = (abs(values) ** 2).sum("channel")
        kind = ALIGNED if ALIGNED in values.dims else UNALIGNED
        if name == "variance" and self.providers.get("covariance") is self.providers[name]:
            covariance = self._read("covariance", aligned).transpose(kind, "frequency", ...)
            values = values * xr.Variable((kind, "frequency"), np.einsum("kfmm->kf", covariance.values).real)
        values = values.transpose(kind, "frequency", "time")
        weights = np.nan_to_num(np.abs(values.values))
        return values.copy(data=weights / np.maximum(weights.sum(axis=0), 1e-37))

    def _read(self, name: str, aligned: bool, whole_time: bool = False) -> xr.DataArray:
        provider = self.providers[name]
        variable, layout = provider.variables[name], provider.layout
        window = {dim: self._shown(dim, layout.axes[dim], whole_time) for dim in variable.dims}
        while math.prod(map(len, window.values())) > _MOST_VALUES:
            longest = max(window, key=lambda dim: (dim != "frequency", len(window[dim])))
            window[longest] = window[longest][::2]
        coords = {
            dim: xr.Variable(dim, axis.values, axis.attrs)
            for dim, axis in layout.cut(window).axes.items()
            if dim in window and axis.values is not None
        }
        values = xr.DataArray(
            variable.label(provider.array(name)[index_of(variable, window)]), coords, name=name
        )
        if aligned and UNALIGNED in values.dims and self.sound.run.permutation_for(name, self.stage):
            permutation = self._read(PERMUTATION, False)
            if permutation.sizes["frequency"] == values.sizes["frequency"]:
                bins = xr.Variable("frequency", np.arange(values.sizes["frequency"]))
                ordered = values.variable.isel({UNALIGNED: permutation.variable, "frequency": bins})
                return xr.DataArray(ordered, coords, name=name)
        return values

    def _shown(self, dim: str, axis: Axis, whole_time: bool) -> Array:
        """The indices along one dimension that a picture shows."""
        indices = np.arange(axis.size) if dim != "sample" else np.arange(0)
        if dim in ("channel", "other_channel") and axis.size > max(pair := self.sound.among(axis.size)):
            return np.array(sorted(pair))
        if dim == "sample":
            return np.arange(0, axis.size, math.ceil(axis.size / _MOST_ALONG_AN_AXIS))
        if dim in ("time", "segment") and axis.values is not None and self.sound.samples and not whole_time:
            first, last = np.searchsorted(axis.values, self.sound.seconds)
            if has_gaps(axis.values) or last - first < 2:
                return indices[max(min(first, axis.size - _MOST_GAPPED_FRAMES), 0) :][:_MOST_GAPPED_FRAMES]
            indices = indices[first:last]
        return indices[:: math.ceil(len(indices) / _MOST_ALONG_AN_AXIS)]


def alike(one: StoredStage, other: StoredStage) -> bool:
    """Whether two stages are rounds of the same step."""
    return (one.kind, one.variables.keys()) == (other.kind, other.variables.keys())


def has_gaps(times: Array) -> bool:
    """Whether frames were left out, as by a stage that works on a sample of them."""
    steps = np.diff(times)
    return bool(len(steps) and steps.max() > 1.5 * steps.min())
