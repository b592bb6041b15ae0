"""Word errors of a transcript with speakers: cpWER and tcpWER, by meeteval, after normalising the text."""

import functools
import importlib.util
import logging
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from unbraid.pipeline import InputError
from unbraid.workflows.io.guides import Turn

NORMALISERS = ("english", "basic", "none")
TIME_COLLAR = 5
"""Seconds by which tcpWER lets a word be off, as in the CHiME challenges."""

_MOST_SPEAKERS = 20  # meeteval refuses more.
_TAG = re.compile(r"\[[^\]]*\]|<[^>]*>")
# Kana and Chinese characters, which are written without spaces.
_UNSPACED = re.compile(r"[\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003134f]")


def can_score_words() -> bool:
    """Whether the packages for it are installed."""
    return all(map(importlib.util.find_spec, ("meeteval", "whisper_normalizer")))


def normaliser_for(turns: Iterable[Turn]) -> str:
    """The English rules drop accents and vowel signs, so they are for text that has next to none."""
    letters = [letter for turn in turns for letter in turn.text or "" if letter.isalpha()]
    return "english" if sum(not letter.isascii() for letter in letters) <= 0.005 * len(letters) else "basic"


def word_errors(true: Sequence[Turn], found: Sequence[Turn], normaliser: str) -> dict[str, float]:
    """The reference's `words`; `cpwer` and `tcpwer` in percent of them; and cpWER's errors by kind.

    Empty if the reference has no words.
    """
    from meeteval.io import SegLST
    from meeteval.wer import cp_word_error_rate
    from meeteval.wer.wer.time_constrained import tcp_word_error_rate

    reference, hypothesis = (_segments(turns, normaliser) for turns in (true, found))
    if not reference:
        return {}
    if (most := max(len({s["speaker"] for s in each}) for each in (reference, hypothesis))) > _MOST_SPEAKERS:
        raise InputError(f"it has words of {most} speakers, and meeteval scores {_MOST_SPEAKERS} at most.")
    # It takes a turn's length for a word's, and warns that words are longer than the collar.
    logging.getLogger("preprocess").addFilter(_is_not_about_word_length)
    both = SegLST(reference), SegLST(hypothesis or [reference[0] | {"words": ""}])
    plain, timed = cp_word_error_rate(*both), tcp_word_error_rate(*both, collar=TIME_COLLAR)
    return {
        "words": plain.length,
        "cpwer": 100 * plain.errors / plain.length,
        "tcpwer": 100 * timed.errors / timed.length,
        "substitutions": plain.substitutions,
        "deletions": plain.deletions,
        "insertions": plain.insertions,
    }


def normalised(text: str, normaliser: str) -> str:
    """The words as they are compared, parted by single spaces."""
    if normaliser == "english":
        text = _english()(text.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'"))
    elif normaliser == "basic":
        text = _TAG.sub(" ", unicodedata.normalize("NFKC", text).casefold())
        text = "".join(" " if unicodedata.category(each)[0] in "PS" else each for each in text)
        text = _UNSPACED.sub(r" \g<0> ", text)
    return " ".join(text.split())


def _segments(turns: Sequence[Turn], normaliser: str) -> list[dict[str, Any]]:
    return [
        {"speaker": turn.speaker, "start_time": turn.start, "end_time": turn.end, "words": words}
        for turn in turns
        if (words := normalised(turn.text or "", normaliser))
    ]


def _is_not_about_word_length(record: logging.LogRecord) -> bool:
    return "mean word length" not in record.getMessage()


@functools.cache
def _english() -> Callable[[str], str]:
    from whisper_normalizer.english import EnglishTextNormalizer

    normaliser: Callable[[str], str] = EnglishTextNormalizer()
    return normaliser
