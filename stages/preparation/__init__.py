"""Preparing the input, from audio to audio: screening channels, synchronising devices, dereverberation."""

from unbraid.stages.numerics.runs import runs_of
from unbraid.stages.preparation.clock import Clock, LinkedClock, shared_clocks
from unbraid.stages.preparation.dereverberate import Dereverberate
from unbraid.stages.preparation.dropouts import FindDropouts, FollowOffsets, LinkProbes, PlaceDropouts
from unbraid.stages.preparation.kernels.faults import HOLDS_SOUND, Fault
from unbraid.stages.preparation.repair import (
    CollectDonors,
    RenumberReference,
    RepairChannels,
    RestoreChannels,
)
from unbraid.stages.preparation.screen import ScreenChannels, SurveyChannels
from unbraid.stages.preparation.synchronise import GuessOffsets, MeasureClocks, Synchronise
from unbraid.stages.preparation.treatment import Treatment, is_spare

__all__ = [
    "HOLDS_SOUND",
    "Clock",
    "CollectDonors",
    "Dereverberate",
    "Fault",
    "FindDropouts",
    "FollowOffsets",
    "GuessOffsets",
    "LinkProbes",
    "LinkedClock",
    "MeasureClocks",
    "PlaceDropouts",
    "RenumberReference",
    "RepairChannels",
    "RestoreChannels",
    "ScreenChannels",
    "SurveyChannels",
    "Synchronise",
    "Treatment",
    "is_spare",
    "runs_of",
    "shared_clocks",
]
