"""Who speaks when in a meeting: arrivals, seats, voices, talkers and their turns."""

from unbraid.stages.diarization.kernels.segments import SNIPPET
from unbraid.stages.diarization.mark_turns import MAX_TALKERS
from unbraid.stages.diarization.people import Voice, describe_speech, excerpts, group_voices, recognise

__all__ = ["MAX_TALKERS", "SNIPPET", "Voice", "describe_speech", "excerpts", "group_voices", "recognise"]
