"""For stages that hear each talker at a reference microphone: their own, or else the common one."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from unbraid.pipeline import Variable
from unbraid.pipeline.variable import Array
from unbraid.stages.variables import CHANNEL_ADVANTAGE, REFERENCE_CHANNEL, TALKER_CHANNEL

_CLOSE = 10.0
"""dB. A microphone that hears a talker so much better than any other is taken to be near their mouth."""


def with_talker_channels(required: tuple[Variable, ...], available: Collection[str]) -> tuple[Variable, ...]:
    """What such a stage reads."""
    return (*required, *(each for each in (TALKER_CHANNEL, CHANNEL_ADVANTAGE) if each.name in available))


def talker_channels(data: xr.Dataset) -> Array:
    """(source,): each talker's reference channel."""
    if TALKER_CHANNEL.name in data.variables:
        return TALKER_CHANNEL.array(data)
    return np.full(data.sizes["source"], int(data.variables[REFERENCE_CHANNEL.name]))


def has_close_microphone(data: xr.Dataset) -> Array:
    """(source,): whether that channel is near the talker's mouth."""
    if CHANNEL_ADVANTAGE.name in data.variables:
        return CHANNEL_ADVANTAGE.array(data) > _CLOSE
    return np.zeros(data.sizes["source"], bool)
