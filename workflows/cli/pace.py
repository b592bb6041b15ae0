"""Whether a stream keeps up with its input."""


class Pace:
    """Tells when the work takes longer than the audio lasts, so that a live input queues up or is lost."""

    _FIRST = 1.0
    """Seconds behind at which it first says so. It speaks again each time that this has doubled."""

    def __init__(self) -> None:
        self._behind, self._blocked, self._limit = 0.0, 0.0, self._FIRST

    def note(self, audio: float, separating: float, writing: float) -> str | None:
        """What to tell the user, given the seconds of audio just read and the seconds that it then took."""
        self._behind = max(self._behind + separating + writing - audio, 0.0)
        self._blocked = self._blocked + writing - separating if self._behind else 0.0
        if self._behind > self._limit:
            self._limit = 2 * self._behind
            remedy = (
                "What reads the output or the events is too slow."
                if self._blocked > 0
                else "Use fewer channels (--select), a lower rate, or a machine that is less busy."
            )
            return f"Warning: {self._behind:.1f} s behind real time, so a live input may lose sound. {remedy}"
        if not self._behind and self._limit > self._FIRST:
            self._limit = self._FIRST
            return "Caught up with the input."
        return None
