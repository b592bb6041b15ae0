"""The names of turn files: <recording>-<speaker>-<start>_<end>.flac, in centiseconds, as gss has them."""

import hashlib
import re
import unicodedata

from unbraid.workflows.io.guides import RecordingGuide

_UNSAFE = re.compile(r"[^\w.+-]|^[.-]")
_LONGEST = 90  # Bytes. Two of these, the times and the mark of a partial file fit into 255.


def file_names(guide: RecordingGuide) -> list[str]:
    """One for each turn. Those that would be alike, even to a file system that ignores case, get ~2, ~3."""
    seen: dict[str, int] = {}
    names = []
    for turn in guide.turns:
        who = f"{_as_part(guide.recording)}-{_as_part(turn.speaker)}"
        when = f"{round(100 * turn.start):06}_{round(100 * turn.end):06}"
        key = unicodedata.normalize("NFKC", f"{who}-{when}").casefold()
        seen[key] = seen.get(key, 0) + 1
        names.append(f"{who}{f'~{seen[key]}' * (seen[key] > 1)}-{when}.flac")
    return names


def _as_part(name: str) -> str:
    """Percent-encoded, so that it means nothing to a path, a shell or a table."""
    part = _UNSAFE.sub(lambda m: "".join(f"%{b:02X}" for b in m[0].encode(errors="surrogateescape")), name)
    if len(content := part.encode()) <= _LONGEST:
        return part
    return f"{content[: _LONGEST - 9].decode(errors='ignore')}_{hashlib.sha256(content).hexdigest()[:8]}"
