"""What the names of a recording's files say about which recording it is."""

import os
import re
import unicodedata
from collections.abc import Sequence

from unbraid.pipeline.storage import URL

# The .Array1-01 of AMI, the _U01.CH1 and .ENH of CHiME-6, the _MS801 of AliMeeting, and the like.
_DEVICE = re.compile(
    r"(?<=[^._ -])[._ -]+"
    r"(?:(?:array|channel|chan|ch|microphone|mic|track|tr|mdm|sdm|ihm|headset|lapel)(?:[._ -]?\d{1,3})?"
    r"(?:-\d{1,3})?|u\d{1,3}|(?-i:MS)\d{3}|enh|mix-headset|mix-lapel)$",
    re.IGNORECASE,
)
_SAYS_NOTHING = re.compile(
    r"(?:(?:raw|multichannel|audio|wavs?|flac|record(?:ings?|ed)?|array|channel|chan|ch|microphone|mic|track"
    r"|tr|left|right|[ms]c_[a-z]+)(?![a-z])[._ -]*\d{0,3}[._ -]*)*|\d\d?|[lr]",
    re.IGNORECASE,
)
_AUDIO_SUFFIX = re.compile(r"\.(wave?|flac|sph|ogg|opus|mp[34]|m4a|aiff?)$", re.IGNORECASE)
_LONGEST = 300  # No file has a longer name, and the patterns are spared a guide's thousand characters.


def default_id(paths: Sequence[str]) -> str:
    """What the files' names share, or where that says nothing, the name of the nearest folder that does."""
    if not paths:
        return "recording"
    stems = list(dict.fromkeys(map(stem, paths)))
    shared = stems[0] if len(stems) == 1 else without_devices(_shared_words(stems))[-1]
    if not says_nothing(shared):
        return shared
    above = os.path.commonprefix([folders(path) for path in paths])  # noqa: RUF071 (lists, not characters)
    return next((name for name in reversed(above) if not says_nothing(name)), stems[0])


def is_path(name: str) -> bool:
    """Whether it names a file, and is not an id, in which a dot may stand anywhere."""
    return name.startswith("/") or bool(URL.match(name) or _AUDIO_SUFFIX.search(name))


def stem(path: str) -> str:
    """A file's name without its extension."""
    return re.sub(r"(?<=.)\.(?:[A-Za-z]\w{1,3}|3gp)$", "", _parts(path)[-1])


def folders(path: str) -> list[str]:
    """The names of the folders above a file, from the top down."""
    return [name for name in _parts(path)[:-1] if name not in ("", ".")]


def without_devices(name: str) -> list[str]:
    """The name, and what is left as each device goes from its end: S02_U01.CH1, S02_U01, S02."""
    forms = [name]
    while len(name) < _LONGEST and (shorter := _DEVICE.sub("", forms[-1])) != forms[-1]:
        forms.append(shorter)
    return forms


def says_nothing(name: str) -> bool:
    """Whether any recording might have a file or folder of this name, such as ch0 or raw_recording."""
    return len(name) < 40 and bool(_SAYS_NOTHING.fullmatch(name))


def _parts(path: str) -> list[str]:
    path = path.partition("?")[0] if re.match("https?://", path) else path
    path = os.path.normpath(path) if path.startswith("/") else path.replace("\\", "/")
    return unicodedata.normalize("NFC", path).split("/")


def _shared_words(stems: list[str]) -> str:
    """The words with which all the names begin and end: take_3 of take_L_3 and take_R_3."""
    for forms in ({without_devices(name)[-1] for name in stems}, {re.sub(r"\d+$", "", n) for n in stems}):
        if len(forms) == 1:
            return forms.pop().strip("._ -")
    words = [re.findall(r"[._ -]*[^._ -]+", f"_{name}") for name in stems]
    first = os.path.commonprefix(words)  # noqa: RUF071
    last = os.path.commonprefix([each[len(first) :][::-1] for each in words])[::-1]  # noqa: RUF071
    return "".join([*first, *last]).strip("._ -")
