"""From seats to talkers and their turns."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from unbraid.pipeline import Between, Stage, Variable
from unbraid.pipeline.stage import Axes, Outputs
from unbraid.pipeline.variable import Array
from unbraid.stages.diarization.find_seats import ARRIVAL_SEAT, SEAT_DELAY
from unbraid.stages.diarization.follow_seats import SEAT_SHARE
from unbraid.stages.diarization.kernels.seats import seat_distances
from unbraid.stages.diarization.kernels.stretches import find_stretches
from unbraid.stages.diarization.kernels.talkers import Heard, Stay, group_stays
from unbraid.stages.diarization.mark_turns import MAX_TALKERS, TalkerCount
from unbraid.stages.diarization.measure_voice import PITCH, TIMBRE
from unbraid.stages.transform.stft import sample_rate_of
from unbraid.stages.transform.windows import speech_framing
from unbraid.stages.variables import ACTIVE, COUNT

SEAT_TALKER = Variable("seat_talker", ("seat",), "int8", "1", "a source that uses the seat, or -1")


@dataclass(frozen=True, kw_only=True)
class _Talkers(Stage):
    threshold: Annotated[float, Between(0.001, 1)] = 0.11
    pause: Annotated[float, Between(0, 60)] = 1.3

    requires = (SEAT_SHARE, SEAT_DELAY, ARRIVAL_SEAT, PITCH, TIMBRE)

    def _turns(self, share: Array, data: xr.Dataset) -> Array:
        return find_stretches(share, _step(data), self.threshold, self.pause)

    def _groups(self, data: xr.Dataset, count: int | None, most: int) -> list[tuple[Stay, ...]]:
        distances = seat_distances(SEAT_DELAY.array(data), ARRIVAL_SEAT.array(data))
        if not len(distances):
            return []
        shares = SEAT_SHARE.array(data)[: len(distances)]
        turns = np.array([self._turns(share, data) for share in shares])
        heard = Heard(_step(data), shares, turns, distances, PITCH.array(data), TIMBRE.array(data))
        return group_stays(heard, count, most)


@dataclass(frozen=True, kw_only=True)
class JoinSeats(_Talkers):
    """Joins the seats into talkers, by place, voice and timing, and marks each talker's turns.

    Talkers are numbered as they first speak. If there are fewer seats than `sources`, the last stay silent.

    threshold: the share of the speech band that a talker must fill at some time in a turn.
    pause: seconds. Shorter gaps are bridged.
    """

    name: str = "talkers"
    sources: TalkerCount

    provides = (ACTIVE, SEAT_TALKER)

    def axes(self, outline: xr.Dataset) -> Axes:
        return {"source": self.sources}

    def compute(self, data: xr.Dataset) -> Outputs:
        shares = SEAT_SHARE.array(data)
        groups = self._groups(data, self.sources, self.sources)
        turns = [self._turns(np.sum([stay.of(shares) for stay in stays], axis=0), data) for stays in groups]
        active, owners = np.zeros((self.sources, shares.shape[1]), bool), np.full(len(shares), -1, np.int8)
        for talker, k in enumerate(np.argsort([each.argmax() for each in turns], kind="stable")):
            active[talker], owners[[stay.seat for stay in groups[k]]] = turns[k], talker
        return self.label(active, owners)


@dataclass(frozen=True, kw_only=True)
class CountTalkers(_Talkers):
    """Counts the talkers: JoinSeats's joining, stopped where no two seem to be the same person.

    threshold, pause: as for JoinSeats.
    most: the largest count.
    """

    name: str = "count"
    most: TalkerCount = MAX_TALKERS

    provides = (COUNT,)

    def compute(self, data: xr.Dataset) -> Outputs:
        return self.label(np.asarray(max(len(self._groups(data, None, self.most)), 1), np.int8))


def _step(data: xr.Dataset) -> float:
    return speech_framing(data).hop / sample_rate_of(data)
