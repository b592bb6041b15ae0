"""What is speech and what is not, by the share of a sound's loud frames that have the pitch of a voice.

In speech that share is 50 to 90%. Fans and clatter have no pitch, barks and cries one that is too high, and
engines one that never pauses.
"""

import numpy as np

from unbraid.stages.diarization.kernels.evidence import Ties
from unbraid.stages.diarization.kernels.segments import Segments
from unbraid.stages.numerics.jit import Array

_LEAST_SHARE, _USUAL_SHARE = 0.26, 0.8
_FRAME_OR_TWO, _BY_CHANCE, _PRIOR, _AMPLE = 0.048, 0.2, 0.3, 1.5
"""Seconds of loud frames."""


def are_echoes(segments: Segments) -> Array:
    """(segment,): those that mostly repeat the pitch of a louder one, as a reflection or a leak does."""
    return np.asarray(segments.echoed > segments.voiced + _FRAME_OR_TWO / 3)


def are_speech(segments: Segments) -> Array:
    """(segment,): those that sound like a voice of their own. A short one leans on its seat's other ones."""
    is_own = ~are_echoes(segments)
    speech, loud = _speech_in(segments) * is_own, (segments.loud - segments.echoed) * is_own
    usual = np.bincount(segments.seat, speech) / (np.bincount(segments.seat, loud) + 0.1)
    share = (speech + _PRIOR * usual[segments.seat]) / (loud + _PRIOR)
    return np.asarray(is_own & (share > _LEAST_SHARE) & (segments.spoken > _FRAME_OR_TWO))


def are_laughs(segments: Segments) -> Array:
    """(segment,): those that are voiced at any pitch. Only their place can tell them from a bark."""
    return np.asarray(segments.voiced > 0.5 * segments.loud)


def are_murmurs(segments: Segments) -> Array:
    """(segment,): those with the rhythm of speech, and a trace of pitch, as a rotor's beat has not."""
    return np.asarray((segments.syllables >= 2) & (segments.voiced > 0.1 * segments.loud))


def without_noises(labels: Array, segments: Segments, ties: Ties) -> Array:
    """The clusters' `labels` (segment,), with -1 for those that do not sound like speech as a whole."""
    labelled = labels >= 0
    membership = np.eye(labels.max() + 1)[labels] * labelled[:, None]
    speech, loud = _speech_in(segments), segments.loud - segments.echoed
    share = speech @ membership / (loud @ membership + _BY_CHANCE)
    least = _LEAST_SHARE
    if speech.sum() > 10 * _AMPLE:  # Noise hides the pitch of all talkers alike.
        least *= min(share.max() / _USUAL_SHARE, 1)

    # The sounds around a cluster count too, or the few voiced sneezes among many would make a talker.
    company = ties.to_talkers(ties.company, membership) + membership
    around = np.where(labelled[:, None], membership, company / (company.sum(axis=1, keepdims=True) + 0.1))
    around[are_echoes(segments)] = 0
    speaks = speech @ around > _BY_CHANCE + least * (loud @ around)
    speaks |= (speech @ membership > _AMPLE) & (share > 1.5 * least)  # Someone may sit beside a machine.

    # A scrap at a talker's place stays, to be given to them.
    has_company = membership.T @ (company @ speaks) > 0.5 * membership.sum(axis=0)
    speaks |= has_company & (segments.spoken @ membership < 1)
    return np.where(speaks[labels] & labelled, labels, -1)


def _speech_in(segments: Segments) -> Array:
    """(segment,): seconds. A cry is often found an octave too low, so its high frames count against it."""
    return np.asarray(segments.spoken - (segments.voiced - segments.spoken))
