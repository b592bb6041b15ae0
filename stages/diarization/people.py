"""Who is who across recordings, by the voiceprints of any stage that provides them."""

import math
from collections.abc import Hashable, Sequence, Set
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import fft

from unbraid.pipeline import Stage, UnbraidError
from unbraid.pipeline.variable import Array
from unbraid.stages.diarization.kernels.grouping import average_linkage
from unbraid.stages.diarization.kernels.voiceprint import is_narrowband
from unbraid.stages.variables import ACTIVE, IMAGES, VOICEPRINT

SAME = 0.49
"""The cosine above which two voiceprints are one person's, unless their stage has a parameter `same`."""

_RATE = 16_000
_MOST_SECONDS, _EXCERPT, _FEWEST_SECONDS = 120, 5, 1
_LEAD = 0.03
"""By how much a known person must be liker than any other to give their name."""
# Each of these raises the threshold by that share of the way from `same` to 1.
_FOR_A_NAME = 0.18  # A stranger under a known name does more harm than a known person without it.
_FOR_TELEPHONE = 0.08  # Voices are more alike without their high frequencies.
_FOR_A_CROWD = 0.05  # Times the log of the number of people over 20, as one's nearest stranger gets nearer.
_PLENTY = 30
"""Seconds of speech, for which `same` holds as it is."""


@dataclass(frozen=True)
class Voice:
    """One talker's voiceprints (trait,), of unit length, and the `seconds` of speech behind them.

    `telephone` is that of the speech below 4 kHz, for comparing with one who `is_narrowband`.
    """

    full: Array
    telephone: Array
    is_narrowband: bool
    seconds: float


def excerpts(turns: Sequence[slice], sample_rate: float) -> list[slice]:
    """The samples to describe a voice by: all `turns`, or two minutes spread evenly over them."""
    if sum(turn.stop - turn.start for turn in turns) <= _MOST_SECONDS * sample_rate:
        return list(turns)
    step = round(_EXCERPT * sample_rate)
    parts = [
        slice(at, min(at + step, turn.stop)) for turn in turns for at in range(turn.start, turn.stop, step)
    ]
    share = _MOST_SECONDS * sample_rate / sum(part.stop - part.start for part in parts)
    return [part for n, part in enumerate(parts) if math.floor((n + 1) * share) > math.floor(n * share)]


def describe_speech(stage: Stage, speech: Sequence[tuple[Array, int]]) -> Voice | None:
    """Of one person, or None if `stage` hears no voice. It gets one source, at 16 kHz, active throughout.

    speech: takes (sample,), each with its sample rate. They are brought to one level and joined.
    """
    takes = [(np.nan_to_num(take, posinf=0, neginf=0).astype(float), rate) for take, rate in speech]
    takes = [
        (0.05 * take / take.std(), rate) for take, rate in takes if len(take) > rate // 10 and take.std()
    ]
    if (seconds := sum(len(take) / rate for take, rate in takes)) < _FEWEST_SECONDS:
        return None
    full, telephone = (np.concatenate([_resampled(*take, top) for take in takes]) for top in (8000, 4000))
    prints = _voiceprint(stage, full), _voiceprint(stage, telephone)
    return Voice(*prints, is_narrowband(full, _RATE), round(seconds, 3)) if all(map(np.any, prints)) else None


def group_voices(
    talkers: Sequence[Sequence[Voice]], sessions: Sequence[Set[Hashable]], stage: Stage
) -> list[list[int]]:
    """For each person, the indices of their `talkers`, in order of first appearance.

    talkers: the voices of each, which are several if several recordings are known to hold them.
    sessions: where each was heard. Talkers who share one are different people.
    """
    if not talkers:
        return []
    # A few odd recordings should not cost all the others their high frequencies.
    is_narrow = bool(np.mean([_is_narrow(each) for each in talkers]) > 0.05)
    vectors, weights = _pooled(talkers, is_narrow, float(stage.parameters.get("scant", 0)))
    people = average_linkage(vectors, weights, sessions, _threshold(stage, is_narrow, 1))
    if (stricter := _threshold(stage, is_narrow, len(people))) > _threshold(stage, is_narrow, 1):
        return average_linkage(vectors, weights, sessions, stricter)
    return people


def recognise(
    talkers: Sequence[Sequence[Voice]],
    sessions: Sequence[Set[Hashable]],
    known: Sequence[Sequence[Voice]],
    present: Sequence[Set[Hashable]],
    stage: Stage,
) -> dict[int, int]:
    """For those of `talkers` who are clearly one of the `known` people, the index of that one.

    sessions, present: where each talker was heard, and where each known person has been found already.
    """
    if not (talkers and known):
        return {}
    are_narrow = [np.array([_is_narrow(each) for each in side]) for side in (talkers, known)]
    margins = []
    for is_narrow in (False, True):
        one, other = (v / w[:, None] for v, w in (_pooled(side, is_narrow) for side in (talkers, known)))
        margins.append(one @ other.T - _threshold(stage, is_narrow, len(known), _FOR_A_NAME))
    margin = np.where(are_narrow[0][:, None] | are_narrow[1], margins[1], margins[0])
    found, heard = {}, [set(each) for each in present]
    for talker in np.argsort(-margin.max(axis=1), kind="stable").tolist():
        best, *others = np.argsort(-margin[talker], kind="stable").tolist()
        rival = next((margin[talker, n] for n in others if heard[n].isdisjoint(sessions[talker])), -np.inf)
        if margin[talker, best] > max(0, rival + _LEAD) and heard[best].isdisjoint(sessions[talker]):
            found[talker] = best
            heard[best] |= sessions[talker]
    return found


def _threshold(stage: Stage, is_narrow: bool, people: int, caution: float = 0.0) -> float:
    caution += _FOR_TELEPHONE * is_narrow + _FOR_A_CROWD * math.log(max(people / 20, 1))
    same = float(stage.parameters.get("same", SAME))
    return same + caution * (1 - same)


def _is_narrow(voices: Sequence[Voice]) -> bool:
    return 2 * sum(voice.is_narrowband for voice in voices) > len(voices)


def _pooled(people: Sequence[Sequence[Voice]], is_narrow: bool, scant: float = 0.0) -> tuple[Array, Array]:
    """Each one's weighted sum of voiceprints (person, trait), and its weight (person,).

    Little speech gives a noisy voiceprint, whose cosine with the same person's is lower by a known factor.
    The sum over its weight makes up for some of that, by `scant`; see `DescribeTalkers`.
    """
    sums, weights = [], []
    for voices in people:
        seconds = np.array([voice.seconds for voice in voices])
        reliability = np.clip(seconds / (seconds + scant) * (_PLENTY + scant) / _PLENTY, 0.6, 1)
        prints = np.array([voice.telephone if is_narrow else voice.full for voice in voices])
        sums.append(np.sqrt(reliability).astype(np.float32) @ prints)
        weights.append(reliability.sum())
    return np.array(sums, np.float32), np.array(weights, np.float32)


def _resampled(take: Array, rate: int, highest: float) -> Array:
    """At 16 kHz, with nothing above `highest` Hz."""
    if rate == _RATE and 2 * highest >= rate:
        return take
    second = fft.next_fast_len(
        -(-len(take) // rate), real=True
    )  # Whole seconds, so that any rate divides it.
    spectrum = fft.rfft(take.astype(np.float32), second * rate)[: round(highest * second)]
    return np.asarray(fft.irfft(spectrum, second * _RATE)[: len(take) * _RATE // rate] * (_RATE / rate))


def _voiceprint(stage: Stage, speech: Array) -> Array:
    starts = np.arange(0, len(speech), _RATE // 50) / _RATE
    given = {IMAGES.name: IMAGES.label(speech[None, None]), ACTIVE.name: ACTIVE.label(starts[None] >= 0)}
    (found,) = VOICEPRINT.array(stage(xr.Dataset(given, {"time": starts}, {"sample_rate": _RATE})))
    if not np.isfinite(found).all():
        raise UnbraidError(f"Stage {stage.name} gave a voiceprint with NaN or infinite values.")
    # Rounded as when it is saved, so that a saved one gives the same names.
    return np.asarray(found / (np.linalg.norm(found) or 1), np.float16).astype(np.float32)
