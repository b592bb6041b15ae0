"""Words for each turn of a separated recording, from a speech recogniser of the user's choice."""

DEFAULT_MODEL = "openai/whisper-small"
"""Multilingual, far more accurate than the smaller Whispers, and still usable without a graphics card."""
