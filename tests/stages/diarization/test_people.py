"""Voiceprints, and who is taken for whom by them."""

import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.signal import resample_poly
from voices import speak

from unbraid.stages import DescribeTalkers
from unbraid.stages.diarization import Voice, describe_speech, excerpts, group_voices, recognise
from unbraid.stages.diarization.kernels.grouping import average_linkage

STAGE = DescribeTalkers()


def voice(person, seed=0, rate=16000, gain=1.0):
    return describe_speech(STAGE, [(gain * resample_poly(speak(person, 8, seed=seed), rate, 16000), rate)])


def at(*cosines):
    """A made-up voice with these cosines with the first axes."""
    vector = np.zeros(9, np.float32)
    vector[: len(cosines)] = cosines
    vector[-1] = np.sqrt(1 - vector @ vector)
    return [Voice(vector, vector, False, 30.0)]


@pytest.fixture(scope="module")
def voices():
    return [voice(person) for person in range(4)]


@pytest.mark.parametrize(("rate", "gain"), [(16000, 1e-20), (8000, 1), (11025, 1), (44100, 1e20)])
def test_people_are_known_at_any_rate_and_level_and_strangers_are_not(voices, rate, gain):
    known = [[voice(person, 1, rate, gain)] for person in (1, 0)]
    found = recognise([[each] for each in voices], [{n} for n in range(4)], known, [set(), set()], STAGE)
    assert found == {0: 1, 1: 0}
    assert known[0][0].is_narrowband == (rate == 8000)


def test_telephone_speech_is_noticed_at_a_higher_rate():
    speech = resample_poly(resample_poly(speak(0, 4), 1, 2), 6, 1)
    assert describe_speech(STAGE, [(speech, 48000)]).is_narrowband


@pytest.mark.parametrize(
    "sound", [np.zeros(48000), np.random.default_rng(0).standard_normal(48000), speak(0, 0.5), np.zeros(0)]
)
def test_silence_noise_and_a_word_have_no_voice(sound):
    assert describe_speech(STAGE, [(sound, 16000)]) is None


def test_the_stage_hears_only_a_talkers_turns_at_the_recordings_own_rate(voices):
    both = np.concatenate([speak(person, 6, 48000, seed=5) for person in (0, 1)])
    active = np.array([[True, False], [False, True], [False, False]])
    given = {"images": (("source", "channel", "sample"), np.tile(both, (3, 1, 1)))}
    data = xr.Dataset(
        given | {"active": (("source", "time"), active)}, {"time": [0.0, 6]}, {"sample_rate": 48000}
    )
    cosines = STAGE(data)["voiceprint"].values @ np.array([voices[0].full, voices[1].full]).T
    assert (cosines > STAGE.same).tolist() == active.tolist()


@settings(deadline=None, derandomize=True, max_examples=30)
@given(st.lists(st.integers(1, 300_000), min_size=1, max_size=300))
def test_excerpts_are_bounded_and_lie_within_the_turns(lengths):
    starts = np.cumsum([0, *lengths]) + np.arange(len(lengths) + 1)
    turns = [slice(int(start), int(start) + length) for start, length in zip(starts, lengths, strict=False)]
    chosen = excerpts(turns, 100)
    assert 0.5 * min(sum(lengths), 12_000) <= sum(each.stop - each.start for each in chosen) <= 12_500
    assert all(any(t.start <= each.start < each.stop <= t.stop for t in turns) for each in chosen)


@pytest.mark.parametrize("seed", range(4))
def test_the_clusters_are_scipys(seed):
    random = np.random.default_rng(seed)
    vectors = random.standard_normal((5, 40))[random.integers(5, size=200)] + random.standard_normal(
        (200, 40)
    )
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    labels = fcluster(linkage(vectors, "average", "cosine"), 1 - 0.35, "distance")
    expected = sorted(np.flatnonzero(labels == label).tolist() for label in set(labels))
    assert average_linkage(vectors, np.ones(200), [{n} for n in range(200)], 0.35) == expected


def test_two_talkers_of_a_session_are_never_one_person():
    sessions = [{n // 3} for n in range(90)]
    people = group_voices([at(1)] * 90, sessions, STAGE)
    assert sorted(itertools.chain(*people)) == list(range(90))
    assert all(len({n // 3 for n in person}) == len(person) for person in people)
    assert len(people) == 3


def test_a_name_goes_to_the_one_talker_who_clearly_has_it():
    known, nowhere = [at(1), at(0, 1)], [set(), set()]
    assert recognise([at(0.7), at(0.9)], [{"a"}, {"a"}], known, nowhere, STAGE) == {1: 0}
    assert recognise([at(0.7), at(0.9)], [{"a"}, {"b"}], known, nowhere, STAGE) == {0: 0, 1: 0}
    assert recognise([at(0.9)], [{"a"}], known, [{"a"}, set()], STAGE) == {}
    assert recognise([at(0.66, 0.65), at(0.5)], [{"a"}, {"b"}], known, nowhere, STAGE) == {}
