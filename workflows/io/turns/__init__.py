"""A meeting's turns as files: turns/*.flac, and turns.json, which lists them in SegLST."""

from unbraid.workflows.io.turns.found import found_turns
from unbraid.workflows.io.turns.listing import FOLDER, LISTING, WAV_FOLDER, read_turns
from unbraid.workflows.io.turns.writing import WrittenTurns, paths_of, write_turns

__all__ = [
    "FOLDER",
    "LISTING",
    "WAV_FOLDER",
    "WrittenTurns",
    "found_turns",
    "paths_of",
    "read_turns",
    "write_turns",
]
