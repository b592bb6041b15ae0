"""Applying what was learned, perhaps from an excerpt, to every frame."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from unbraid.pipeline import Stage, Variable
from unbraid.pipeline.stage import Outputs
from unbraid.stages.activity.find_turns import TURN_REACH
from unbraid.stages.clustering.kernels.angular_mixture import angular_evidence
from unbraid.stages.clustering.kernels.plane_start import tempered
from unbraid.stages.clustering.local_prior import WIDTHS, smoothed, turn_prior, turn_shares
from unbraid.stages.localisation.locate_talkers import is_located, presence_prior
from unbraid.stages.numerics.power import mean_power
from unbraid.stages.numerics.probabilities import combine, pool, sum_nearby
from unbraid.stages.transform.floor import clarity, is_noisy
from unbraid.stages.transform.stft import frames_in
from unbraid.stages.variables import (
    FLOOR,
    LEVEL,
    LOCATED,
    POSTERIOR,
    PRESENCE,
    SHAPE,
    SPECTRUM,
    TURN_TAKING,
    WHITENING,
)

# No single cue may rule a source out.
_DOUBT = 0.003
_PRESENCE = 0.2
# Below this presence a talker is shut out, or one who says little would collect scraps of all the others.
_ABSENT = 0.01
# Between these presences, a talker without a model gets more and more of a frame, for later stages to sort.
_SURELY_SPEAKS = (0.1, 0.8)
# Share of the recording. Above it, a low level in the excerpt is more likely a quiet voice than a missed one.
_BRIEF = 0.02


@dataclass(frozen=True, kw_only=True)
class ShareOut(Stage):
    """Soft time-frequency masks for the whole recording, as a product of cues raised to these powers.

    direction: how well the point's direction fits the source.
    band: the source's posterior in the 500 Hz around the point.
    turn: its posterior over the speech band and half a second.
    neighbours: its power in the three frames and three bins around the point.
    level: its mean power at that frequency.
    informed: allow for the noise that `floor` measured, and follow the turns that `locate` found.
    """

    name: str = "share"
    direction: float = 0.35
    band: float = 0.2
    turn: float = 0.3
    neighbours: float = 0.8
    level: float = 0.5
    informed: bool = False

    provides = (POSTERIOR,)
    split = "time"
    footprint = 5.0

    @property
    def requires(self) -> tuple[Variable, ...]:
        return (
            SPECTRUM,
            WHITENING,
            SHAPE,
            LEVEL,
            TURN_TAKING,
            *((FLOOR, LOCATED, PRESENCE) if self.informed else ()),
        )

    def halo(self, outline: xr.Dataset) -> int:
        return frames_in(outline, TURN_REACH) + 2

    def compute(self, data: xr.Dataset) -> Outputs:
        spectrum = SPECTRUM.array(data)
        evidence = angular_evidence(spectrum, WHITENING.array(data), SHAPE.array(data))
        if is_noisy(data):
            evidence = tempered(evidence, clarity(data))
        if is_located(data):
            evidence = combine(evidence, presence_prior(data, _PRESENCE)[None])
        posterior = combine(evidence, smoothed(evidence, data, WIDTHS))
        turns = turn_shares(posterior, data)
        evidence = combine(evidence, turn_prior(turns, data)[None])
        posterior = combine(evidence, smoothed(posterior, data, WIDTHS))
        cues = [
            (evidence, self.direction),
            (smoothed(posterior, data, (500.0,)), self.band),
            (turns[None], self.turn),
            (sum_nearby(posterior * mean_power(spectrum)[:, None], 1, 1), self.neighbours),
            (sum_nearby(LEVEL.array(data)[:, :, None].copy(), 2, 0), self.level),
        ]
        shares = pool(cues, _DOUBT)
        if is_located(data):
            presence = presence_prior(data, 1.0)[None]
            shares = combine(shares, presence / (presence + _ABSENT))
            for talker in _missed(data):
                turn = np.interp(presence[0, talker], _SURELY_SPEAKS, (0, 0.999)).astype(np.float32)
                shares *= 1 - turn
                shares[:, talker] += turn
        return self.label(shares)


def _missed(data: xr.Dataset) -> list[int]:
    """The talkers of whom the excerpt held far less than the recording does, so that they have no model."""
    level = LEVEL.array(data)
    learned = np.median(level / np.maximum(level.sum(axis=1, keepdims=True), np.float32(1e-30)), axis=0)
    spoken = (PRESENCE.array(data) > 0.5).mean(axis=1)
    return np.flatnonzero((learned < 0.3 * spoken) & (spoken < _BRIEF)).tolist()
