"""What the recogniser has said so far, kept in a recording's folder so that no piece is heard twice."""

import contextlib
import hashlib
import json
import time
from collections.abc import Callable

from unbraid.pipeline.storage import Location
from unbraid.workflows.transcription.recogniser import Recogniser
from unbraid.workflows.transcription.utterances import Piece

MEMORY = ".unbraid-words.json"

_VERSION = 1  # Raise it when the same audio and model would give other words.
_SAVE_EVERY = 2.0  # Seconds.


class Remembering:
    """A recogniser with a memory. Its keys are digests of the samples, so a speaker may be renamed."""

    def __init__(self, recogniser: Recogniser, folder: Location) -> None:
        self._recogniser, self._file = recogniser, folder / MEMORY
        self._known: dict[str, str] = {}
        with contextlib.suppress(ValueError, AttributeError, RecursionError):  # Damage costs only time.
            listed = json.loads(self._file.read() or b"").items()
            self._known = {key: answer for key, answer in listed if isinstance(answer, str)}
        self._saved_at, self._saved = time.monotonic(), len(self._known)

    def language(self, piece: Piece) -> str:
        """The one that was asked for, or else that of `piece`."""
        detect = self._recogniser.detect_language
        return self._recogniser.language or self._answer("which language", piece, lambda: detect(piece))

    def words(self, piece: Piece, language: str) -> str:
        """Digital silence has none, whatever a model would make up."""
        if not piece.samples.any():
            return ""
        return self._answer(f"words in {language}", piece, lambda: self._recogniser.words(piece, language))

    def save(self) -> None:
        if len(self._known) > self._saved:
            self._file.write(json.dumps(self._known).encode())
        self._saved_at, self._saved = time.monotonic(), len(self._known)

    def _answer(self, question: str, piece: Piece, ask: Callable[[], str]) -> str:
        about = f"{_VERSION} {self._recogniser.identity} {question} {piece.sample_rate}"
        key = hashlib.sha256(about.encode(errors="replace") + piece.samples.tobytes()).hexdigest()[:32]
        if key not in self._known:
            self._known[key] = ask()
            if time.monotonic() > self._saved_at + _SAVE_EVERY:
                self.save()
        return self._known[key]
