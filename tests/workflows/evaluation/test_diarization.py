import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from unbraid.workflows.evaluation.diarization import diarization_error
from unbraid.workflows.evaluation.tables import corpus_mean
from unbraid.workflows.evaluation.words import normalised, normaliser_for, word_errors
from unbraid.workflows.io.guides import Turn

SPANS = st.tuples(st.integers(0, 2000), st.integers(1, 600)).map(lambda s: (s[0] / 100, sum(s) / 100))


def without_self_overlap(listed):
    """pyannote counts a speaker twice where their turns overlap. NIST's scorer, and unbraid, once."""
    turns = []
    for who, (start, end) in listed:
        if not any(t.speaker == who and t.start < end and start < t.end for t in turns):
            turns.append(Turn(who, start, end))
    return turns


TURNS = st.lists(st.tuples(st.sampled_from("abcd"), SPANS), max_size=14).map(without_self_overlap)


@settings(max_examples=150)
@given(TURNS, TURNS, st.lists(SPANS, min_size=1, max_size=3) | st.just([(0, 30)]), st.sampled_from([0, 0.25]))
def test_it_agrees_with_pyannote(true, found, scored, collar):
    from pyannote.core import Annotation, Segment, Timeline
    from pyannote.metrics.diarization import DiarizationErrorRate

    both = Annotation(), Annotation()
    for annotation, turns in zip(both, (true, found), strict=True):
        for number, turn in enumerate(turns):
            annotation[Segment(turn.start, turn.end), number] = turn.speaker
    uem = Timeline([Segment(*span) for span in scored]).support()
    theirs = DiarizationErrorRate(collar=2 * collar)(*both, uem=uem, detailed=True)  # Theirs is both sides.
    expected = [theirs[name] for name in ("total", "missed detection", "false alarm", "confusion")]
    assert list(diarization_error(true, found, scored, collar)) == pytest.approx(expected, abs=1e-5)


def test_a_speaker_who_overlaps_themselves_counts_once():
    true = [Turn("a", 0, 3), Turn("a", 2, 4)]
    assert diarization_error(true, [Turn("x", 0, 4), Turn("x", 1, 2)], [(0, 9)]) == (4, 0, 0, 0)


def test_the_interval_of_a_total_covers_the_true_rate():
    random, covered = np.random.default_rng(0), 0
    for _ in range(400):
        sessions = [{"speech": random.uniform(100, 900), "der": random.normal(20, 5)} for _ in range(12)]
        total = corpus_mean("der", sessions)
        covered += total.low < 20 < total.high
    assert 0.91 < covered / 400 < 0.98
    assert corpus_mean("der", [{"speech": 1, "der": 50}, {"speech": 9, "der": 0}])[:2] == (5, 0)


@pytest.mark.parametrize(
    ("written", "recognised", "normaliser"),
    [
        ("MISTER GREY DIDN'T PAY TWENTY [laughs] UH", "Mr. Gray didn\u2019t pay 20.", "english"),
        ("GRÜSSE AUS KÖLN <noise>", "Grüße, aus Köln!", "basic"),
        ("今天 开会", "今天开会。", "basic"),
    ],
)
def test_conventions_of_writing_are_no_errors(written, recognised, normaliser):
    true, found = [Turn("a", 0, 2, text=written)], [Turn("x", 0, 2, text=recognised)]
    assert normaliser_for(true) == normaliser
    assert word_errors(true, found, normaliser)["cpwer"] == 0 < word_errors(true, found, "none")["cpwer"]


def test_vowel_signs_stay_and_chinese_counts_by_character():
    assert normalised("किताब, 开会", "basic") == "किताब 开 会"


def test_words_at_the_wrong_time_count_only_in_tcpwer():
    true = [Turn("a", 0, 2, text="good morning"), Turn("b", 3, 5, text="hello there")]
    found = [Turn("y", 30, 32, text="good morning"), Turn("x", 3, 5, text="hello bear")]
    errors = word_errors(true, found, "english")
    assert (errors["words"], errors["cpwer"], errors["tcpwer"], errors["substitutions"]) == (4, 25, 125, 1)
    assert word_errors(true, [], "english")["deletions"] == 4
