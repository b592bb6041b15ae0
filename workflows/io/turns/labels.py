"""Which speakers' labels are people's names, and which only tell the talkers of one recording apart."""

import re

_OURS = re.compile(r"source_\d+")
# How diarizers and annotators count within a recording: SPEAKER_00, spk1, S2, A, and AISHELL-4's 001-M.
_COUNTED = re.compile(
    r"(?:speaker|spkr?|talker|voice|cluster|guest|s)[ _-]?\d\d?"
    r"|(?:speaker[ _-])?[a-z]|0?\d|\d{3}-[fm]|unknown",
    re.IGNORECASE,
)
_OF_A_MICROPHONE = re.compile(r".*\d.*|left|right|host|guest|mic|lav|boom", re.IGNORECASE)


def is_ours(label: str) -> bool:
    """Whether it is what unbraid calls a talker of whom nothing is known."""
    return bool(_OURS.fullmatch(label))


def is_counted(label: str) -> bool:
    """Whether it is a number or a letter in the way of another tool."""
    return bool(_COUNTED.fullmatch(label))


def is_a_name(label: str, *, of_a_track: bool = False) -> bool:
    """Whether it stands for one person everywhere. A track called Headset-0 or Tr1 names its microphone."""
    return not (is_ours(label) or is_counted(label) or (of_a_track and _OF_A_MICROPHONE.fullmatch(label)))
