"""Continuous separation into two streams: the two most active seats, each through its own beam."""

import numpy as np

from unbraid.stages.diarization.kernels.segments import SNIPPET, STREAMS
from unbraid.stages.filtering.kernels.local_beams import local_beams
from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.patches import Patches, widened
from unbraid.stages.numerics.tiles import TILE

_LEAST_SHARE = 0.03
_MEMORY, _REACH = 2, 5
"""In blocks of about a second: how fast a beam forgets, and how far it learns from at all."""
_MASK_FLOOR = np.float32(0.3)


def choose_streams(shares: Array) -> Array:
    """The seat (stream, time) that each stream carries, or -1, from `shares` (seat, time)."""
    means = shares.reshape(len(shares), shares.shape[1] // SNIPPET, SNIPPET).mean(axis=2)
    means = np.pad(means, [(0, STREAMS), (0, 0)])
    loudest = np.argsort(-means, axis=0, kind="stable")[:STREAMS]
    return np.where(np.take_along_axis(means, loudest, 0) > _LEAST_SHARE, loudest, -1).repeat(SNIPPET, axis=1)


def separate_streams(spectrum: Array, masks: Array, first_bin: int, shares: Array, carried: Array) -> Array:
    """The spectra (stream, frequency, time) of the seats that are `carried`, and zeros where there is none.

    spectrum: (frequency, channel, time), in whole blocks. shares: (seat, time).
    masks: (seat, frequency, time), for some bins from `first_bin` on. The others follow the nearest of those.
    """
    bins, _, frames = spectrum.shape
    streams = np.zeros((STREAMS, bins, frames // SNIPPET, SNIPPET), np.complex64)
    weights = widened((carried == np.arange(len(shares))[:, None, None]).any(axis=1), SNIPPET) ** 2
    if weights.any():
        patches = Patches.where(weights, TILE)
        known = masks.reshape(*masks.shape[:2], -1, TILE)[patches.owner, :, patches.block].swapaxes(0, 1)
        wide = np.empty((bins, *known.shape[1:]), np.float32)
        wide[:first_bin], wide[first_bin:] = known[0], known[-(len(known) // 4) :].mean(axis=0)
        wide[first_bin : first_bin + len(known)] = known
        # A channel may be silent for a talker, as in a call, and then cannot be their beam's reference.
        loudest = (shares @ (np.abs(spectrum[::16]) ** 2).sum(axis=0).T).argmax(axis=1)
        pooling = patches.pooling(_MEMORY, 0, _REACH)
        beams = local_beams(spectrum, patches, wide, patches.take(weights), pooling, loudest[patches.owner])
        beams *= np.maximum(wide, _MASK_FLOOR)

        patch_of = np.zeros((len(shares), frames // TILE), np.intp)
        patch_of[patches.owner, patches.block] = np.arange(len(patches.block))
        for stream, seats in zip(streams, carried[:, ::SNIPPET], strict=True):
            snippets = np.flatnonzero(seats >= 0)
            block, within = np.divmod(snippets, TILE // SNIPPET)
            parts = beams.reshape(bins, len(patches.block), -1, SNIPPET)
            stream[:, snippets] = parts[:, patch_of[seats[snippets], block], within]
    return streams.reshape(STREAMS, bins, frames)
