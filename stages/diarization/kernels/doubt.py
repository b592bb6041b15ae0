"""How much of a diarization is likely wrong, and why, with no reference to compare it with."""

from typing import NamedTuple

import numpy as np

from unbraid.stages.diarization.kernels.talkers import Diarizer, Talkers, labels_of
from unbraid.stages.numerics.jit import Array

_TEMPERATURE = 1.5
"""The clustering's log odds are too sure of themselves by about this factor."""


class Symptoms(NamedTuple):
    """Each is a share of the speech, or near enough to one."""

    joined: float
    """In clusters that may have been joined wrongly."""
    shared: float
    """From a place that another talker uses at about that time. What the two say at once goes to one."""
    echoed: float
    """Heard in two streams, as microphones that are few or close together make it."""
    apart: float
    """Of talkers who may be one person."""
    unsure: float
    """In segments that may be another talker's."""
    unclaimed: float
    """Frames with a voice in which nobody speaks, and sounds like speech that are nobody's."""
    noisy: float
    """How far the speech falls short of standing clear of the steady noise."""


_WEIGHTS = Symptoms(joined=1.25, shared=0.15, echoed=0.2, apart=0.9, unsure=1.8, unclaimed=1.0, noisy=0.4)
"""From the errors on the tuning half of benchmarks/people.py."""
_STEREO = 0.03
"""What two channels cost beyond that, as overlap is harder to tell from one voice."""
_CLEAR = 18.0
"""dB between the loud frames and the quiet ones, below which noise costs speech."""


def judge(diarizer: Diarizer, talkers: Talkers, unclaimed: float, span: float) -> tuple[Array, Symptoms]:
    """The probability (segment,) that each segment has the right talker, and the symptoms of the whole.

    unclaimed: the share of the mixture's spoken frames in which nobody has a turn.
    span: dB between the mixture's loud frames and its quiet ones.
    """
    segments, ties, labels = diarizer.segments, diarizer.ties, labels_of(talkers.posterior)
    noisy = max(1 - span / _CLEAR, 0.0) ** 3
    if not (labels >= 0).any():
        return np.zeros(len(labels)), Symptoms(0, 0, 0, 0, 0, max(unclaimed, segments.mass.sum() > 0.5), 0)
    weights = segments.mass * (labels >= 0) / segments.mass[labels >= 0].sum()

    rightly_joined = np.ones(len(labels))
    for join in talkers.joins:
        rightly_joined[join.segments] *= _probability(join.odds)
    clusters = diarizer.clusters(np.where(diarizer.is_speech, labels, -1))
    odds = [clusters.odds(k)[clusters.mass >= mass].max() for k, mass in enumerate(clusters.mass)]
    rightly_apart = np.append(_probability(-np.array(odds)), 1)[clusters.labels]
    rightly_given = talkers.posterior.max(axis=1)

    own, other = labels[ties.own], labels[ties.other]
    company = ties.company * ((own >= 0) & (other >= 0))
    voiced = segments.voiced / (segments.voiced.sum() + 0.1)
    rhythmic = segments.mass * (segments.syllables >= 3) / segments.mass.sum()
    symptoms = Symptoms(
        joined=weights @ (1 - rightly_joined),
        shared=max(company[own != other].sum() / (company.sum() + 1) - 0.1, 0),
        echoed=segments.echoed.sum() / (segments.loud.sum() + 1),
        apart=weights @ (1 - rightly_apart),
        unsure=weights @ (1 - rightly_given),
        unclaimed=0.7 * unclaimed + (0.2 * voiced + 0.6 * rhythmic) @ (labels < 0),
        noisy=noisy,
    )
    return rightly_joined * rightly_apart * rightly_given, symptoms


def by_cause(symptoms: Symptoms, pairs: int) -> Array:
    """The shares of the speech that are lost to two voices in one output, one in two, nobody, and noise."""
    at_stake = Symptoms(*np.multiply(symptoms, _WEIGHTS))
    mixed = at_stake.joined + at_stake.shared + at_stake.echoed + at_stake.unsure
    mixed += _STEREO * (pairs == 1)
    return np.minimum([mixed, at_stake.apart, at_stake.unclaimed, at_stake.noisy], 1)


def _probability(odds: float | Array) -> Array:
    return np.asarray(0.5 + 0.5 * np.tanh(odds / (2 * _TEMPERATURE)))
