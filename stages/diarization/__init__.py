"""Who speaks when in a meeting: arrivals, seats, voices, talkers and their turns."""

from unbraid.stages.diarization.mark_turns import MAX_TALKERS

__all__ = ["MAX_TALKERS"]
