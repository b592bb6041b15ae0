"""Praat's TextGrid with a tier for each speaker, as AISHELL-4 and AliMeeting have it."""

import re
from collections.abc import Iterator
from typing import Any

from praatio.utilities.errors import PraatioException
from praatio.utilities.textgrid_io import parseTextgridStr

from unbraid.pipeline import InputError
from unbraid.workflows.io.guides.turn import UNNAMED, Listed, make_turn, parse_time

_HEADER = re.compile(r'\s*(?:File type *= *)?"ooTextFile(?: short)?"\s+(?:Object class *= *)?"TextGrid"\s*')
_PLAIN_HEADER = 'File type = "ooTextFile"\nObject class = "TextGrid"\n\n'
_TIME = re.compile(r"^([ \t]*(?:xmin|xmax|number) *= *)(\S+)", re.MULTILINE)
# How many intervals a tier says it has, in the long form and in the short.
_SIZE = re.compile(r'^[ \t]*intervals *:? *size *= *(\d{1,9})|^"IntervalTier" *\n.*\n.*\n.*\n(\d{1,9})', re.M)
_TIERS = re.compile(r"<exists>\s*(?:size *= *)?(\d{1,9})")
_PAUSES = {"sil", "<sil>", "sp", "silent", "silence", "<eps>"}
_LISTS_SPEAKERS = re.compile(r"speakers?|spk|diari[sz]ation", re.IGNORECASE)
_REMEDY = 'Open it in Praat, and choose "Save as text file".'


def is_textgrid(text: str) -> bool:
    """Whether it begins as Praat's files do."""
    return bool(re.match(r'\s*(File type *= *)?"?(oo(Text|Binary)File|Praat chronological)', text))


def read_textgrid(name: str, text: str) -> Iterator[Listed]:
    """Each interval with a label is a turn. In a tier called "speaker" the labels are the speakers."""
    tiers = _interval_tiers(name, text)
    of_speakers = [tier for tier in tiers if _LISTS_SPEAKERS.fullmatch(tier["name"].strip())]
    for tier in of_speakers or tiers:
        # Forced aligners give each speaker the tiers "Ann - words" and "Ann - phones".
        speaker, _, level = tier["name"].rpartition(" - ")
        if level == "phones":
            continue
        speaker = speaker if level == "words" and speaker else tier["name"]
        for number, (start, end, label) in enumerate(tier["entries"], 1):
            if label.strip() and label.strip().lower() not in _PAUSES:
                origin = f"tier {tier['name'][:60]!r}, interval {number}"
                who, words = (label, None) if of_speakers else (speaker, label)
                try:
                    times = parse_time(start, "start"), parse_time(end, "end")
                    turn = make_turn(who, *times, origin, text=None if words == "sounding" else words)
                except InputError as error:
                    raise InputError(f"{name}, {origin}: {error}") from error
                yield Listed(UNNAMED, turn)


def _interval_tiers(name: str, text: str) -> list[dict[str, Any]]:
    if not (header := _HEADER.match(text)):
        raise InputError(f"{name} is Praat's, and not a TextGrid in plain text. {_REMEDY}")
    try:
        # praatio counts on the header's lines and on a last line end, and takes only plain positive numbers.
        body = _TIME.sub(lambda m: f"{m[1]}{max(parse_time(m[2], 'time'), 0):.6f}", text[header.end() :])
        tiers = parseTextgridStr(f"{_PLAIN_HEADER}{body.rstrip()}\n", includeEmptyIntervals=True)["tiers"]
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except (PraatioException, ValueError, IndexError) as error:
        raise InputError(f"{name}: the TextGrid is damaged, or was cut off. {_REMEDY}") from error
    intervals = [tier for tier in tiers if tier["class"] == "IntervalTier"]
    sizes, count = [int(long or short) for long, short in _SIZE.findall(body)], _TIERS.search(body)
    lacks_tiers = len(sizes) < len(intervals) or (count and len(tiers) < int(count[1]))
    if lacks_tiers or sum(len(tier["entries"]) for tier in intervals) < sum(sizes):
        raise InputError(f"{name}: the TextGrid has fewer tiers or intervals than it says. Was it cut off?")
    return intervals
