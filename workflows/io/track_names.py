"""The name of each channel's track: that of its file, or the one that a poly WAV gives it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from unbraid.workflows.io.audio.broadcast import Labels
from unbraid.workflows.io.audio.recording import Recording

_LONGEST = 120
"""Bytes. With a suffix and the mark of a partial file, a name must fit into 255."""
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)
"""Windows cannot open a file of such a name."""


def track_names(recording: Recording) -> list[str]:
    """One for each channel in use. They are safe in a path, and differ even where case is ignored.

    A track keeps its name whichever channels are chosen.
    """
    names, folders = [], []
    for file in recording.files:
        stem = file.location.name.rpartition(".")[0] or file.location.name
        given = Labels.read(file).names if file.channels > 1 else {0: stem}
        names += [given.get(channel, f"{stem}_{channel + 1}") for channel in range(file.channels)]
        folders += ["", "", *str(file.location).split("/")][-2:-1] * file.channels
    if not recording.files:
        return [f"track_{channel + 1}" for channel in recording.selected]
    # Some recorders give each person a folder, and all their files one name.
    uses, places = Counter(names), Counter(zip(names, folders, strict=True))
    names = [
        f"{folder}_{name}" if uses[name] > places[name, folder] else name
        for name, folder in zip(names, folders, strict=True)
    ]
    unique = _told_apart([safe_name(name) or f"track_{n + 1}" for n, name in enumerate(names)])
    return [unique[channel] for channel in recording.selected]


def safe_name(name: str) -> str:
    """`name`, with an underscore for all that means something to a path, or at its start to a command."""
    kept = "".join(c if unicodedata.category(c)[0] in "LMN" or c in " _-+.,()" else "_" for c in name)
    kept = kept.lstrip(" .-+").encode()[:_LONGEST].decode(errors="ignore").rstrip(" .")
    return f"_{kept}" if _DEVICE.fullmatch(kept) else kept


def _told_apart(names: Sequence[str]) -> list[str]:
    """Repeated names get ~2, ~3. No safe name has a tilde."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[key := unicodedata.normalize("NFKC", name).casefold()] += 1
        unique.append(name + f"~{seen[key]}" * (seen[key] > 1))
    return unique
