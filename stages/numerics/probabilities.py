"""Combining and smoothing probabilities, (frequency, class, time) float32.

    Bayes' rule: P_k ~ evidence_k prior_k        logarithmic opinion pool: P_k ~ prod_n share_nk ^ exponent_n

Nothing here depends on where a block of time was cut, provided that it has the neighbours it needs.
"""

from collections.abc import Sequence

import numpy as np

from unbraid.stages.numerics.elementary import exp32, log32
from unbraid.stages.numerics.jit import Array, inner, kernel
from unbraid.stages.numerics.vectors import LANES, at_least, load, reciprocal, store

f32 = np.float32


def pool(opinions: Sequence[tuple[Array, float]], doubt: float) -> Array:
    """A logarithmic opinion pool: the normalised product of (share + `doubt`) ** exponent over `opinions`.

    Each opinion is a pair (values, exponent), and a share is a value over its sum across classes. Values with
    a single bin or frame are broadcast.
    """
    score = np.zeros(np.broadcast_shapes(*(values.shape for values, _ in opinions)), f32)
    for values, exponent in opinions:
        if values.shape == score.shape:
            _add_opinion(values, exponent, doubt, score)
        else:
            small = np.zeros(values.shape, f32)
            _add_opinion(np.ascontiguousarray(values), exponent, doubt, small)
            score += small
    _soft_maximum(score)
    return score


@inner
def normalise_rows(rows: Array, work: Array) -> None:
    """Scale `rows` (class, time) to add up to 1 in each frame; equally where all are 0."""
    classes, frames = rows.shape
    for t in range(frames):
        work[t] = 0
    for k in range(classes):
        for t in range(frames):
            rows[k, t] = max(rows[k, t], f32(1e-36))
            work[t] += rows[k, t]
    for t in range(frames):
        work[t] = f32(1) / work[t]
    for k in range(classes):
        for t in range(frames):
            rows[k, t] = max(rows[k, t] * work[t], f32(1e-12))


def combine(evidence: Array, prior: Array) -> Array:
    """Bayes' rule: the normalised product. `prior` may have one bin that stands for all."""
    frames = evidence.shape[2]
    if frames < LANES:
        padded = (np.pad(each, ((0, 0), (0, 0), (0, LANES - frames))) for each in (evidence, prior))
        return combine(*padded)[..., :frames].copy()
    if prior.shape[1:] != evidence.shape[1:] or len(prior) not in (1, len(evidence)):
        raise ValueError(f"A prior of shape {prior.shape} does not fit evidence of shape {evidence.shape}.")
    posterior = np.empty(evidence.shape, f32)
    _combine(np.ascontiguousarray(evidence, f32), np.ascontiguousarray(prior, f32), posterior)
    return posterior


@inner
def _combine(evidence: Array, prior: Array, posterior: Array) -> None:
    bins, classes, frames = evidence.shape
    size = classes * frames
    for f in range(bins):
        for t in range(0, frames, LANES):
            i = f * size + min(t, frames - LANES)  # The last vector overlaps the one before.
            j = i if len(prior) == bins else i - f * size
            summed = load(evidence, i) * f32(0)
            for k in range(0, size, frames):
                summed = summed + at_least(load(evidence, i + k) * load(prior, j + k), f32(1e-36))
            scale = reciprocal(summed)
            for k in range(0, size, frames):
                joint = at_least(load(evidence, i + k) * load(prior, j + k), f32(1e-36))
                store(posterior, i + k, at_least(joint * scale, f32(1e-12)))


@kernel
def smooth_across_bins(probability: Array, reaches: Array, floor: float) -> Array:
    """`floor` plus the mean, over `reaches` (int64), of the average over bins f - reach to f + reach."""
    bins, classes, frames = probability.shape
    rows = probability.reshape(bins, classes * frames)
    smooth, sums = np.empty_like(rows), np.zeros((reaches.size, classes * frames), f32)
    nothing = np.zeros(classes * frames, f32)
    for n in range(reaches.size):
        for f in range(min(reaches[n], bins)):
            for i in range(nothing.size):
                sums[n, i] += rows[f, i]
    for f in range(bins):
        for i in range(nothing.size):
            smooth[f, i] = floor
        for n in range(reaches.size):
            first, last = f - reaches[n], f + reaches[n]
            entering = rows[last] if last < bins else nothing
            leaving = rows[first - 1] if first > 0 else nothing
            weight = f32(1 / (reaches.size * (min(last, bins - 1) - max(first, 0) + 1)))
            for i in range(nothing.size):
                sums[n, i] += entering[i] - leaving[i]
                smooth[f, i] += weight * max(sums[n, i], f32(0))
    return smooth.reshape(bins, classes, frames)


@kernel
def sum_nearby(values: Array, bins_each_side: int, frames_each_side: int) -> Array:
    """The sum over a box around each point. Running sums would lose quiet points beside loud ones."""
    bins, classes, frames = values.shape
    sums, column = np.zeros_like(values), np.zeros(frames + 2 * frames_each_side, f32)
    inner = column[frames_each_side:]
    for f in range(bins):
        for k in range(classes):
            for t in range(frames):
                inner[t] = 0
            for g in range(max(f - bins_each_side, 0), min(f + bins_each_side + 1, bins)):
                for t in range(frames):
                    inner[t] += values[g, k, t]
            for shift in range(2 * frames_each_side + 1):
                shifted = column[shift:]
                for t in range(frames):
                    sums[f, k, t] += shifted[t]
    return sums


@kernel
def _add_opinion(values: Array, exponent: float, doubt: float, score: Array) -> None:
    bins, classes, frames = values.shape
    summed = np.empty(frames, f32)
    for f in range(bins):
        for t in range(frames):
            summed[t] = f32(1e-36)
        for k in range(classes):
            for t in range(frames):
                summed[t] += values[f, k, t]
        for k in range(classes):
            for t in range(frames):
                score[f, k, t] += f32(exponent) * log32(values[f, k, t] / summed[t] + f32(doubt))


@kernel
def _soft_maximum(score: Array) -> None:
    bins, classes, frames = score.shape
    top = np.empty(frames, f32)
    for f in range(bins):
        for t in range(frames):
            top[t] = score[f, 0, t]
        for k in range(1, classes):
            for t in range(frames):
                top[t] = score[f, k, t] if score[f, k, t] > top[t] else top[t]
        for k in range(classes):
            for t in range(frames):
                score[f, k, t] = exp32(score[f, k, t] - top[t])
        normalise_rows(score[f], top)
