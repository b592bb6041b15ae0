"""Guides: who speaks when, read from the files of the field's tools."""

from unbraid.workflows.io.guides.guide import Guide
from unbraid.workflows.io.guides.reading import is_stated_by, read_guide
from unbraid.workflows.io.guides.recording_guide import RecordingGuide, is_usable
from unbraid.workflows.io.guides.rttm import rttm_text
from unbraid.workflows.io.guides.turn import SILENCE, Turn

__all__ = [
    "SILENCE",
    "Guide",
    "RecordingGuide",
    "Turn",
    "is_stated_by",
    "is_usable",
    "read_guide",
    "rttm_text",
]
