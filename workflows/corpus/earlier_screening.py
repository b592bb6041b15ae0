"""Screening as the second release knew it, so that a corpus in which it found nothing stays finished.

That screening harmed close microphones. Where it found no fault it changed nothing, and the result stands.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from unbraid.pipeline import Stage
from unbraid.pipeline.storage import Location
from unbraid.stages import preparation
from unbraid.workflows.io.result_file import read_result


# A fingerprint holds a stage's class name, its version and its variables. Never edit these.
@dataclass(frozen=True, kw_only=True)
class SurveyChannels(preparation.SurveyChannels):
    """Version 1, for its fingerprint only."""

    version = 1
    provides = preparation.SurveyChannels.provides[:4]  # type: ignore[assignment]


@dataclass(frozen=True, kw_only=True)
class ScreenChannels(preparation.ScreenChannels):
    """Version 1, for its fingerprint only."""

    version = 1
    requires = preparation.ScreenChannels.requires[:5]  # type: ignore[assignment]
    provides = preparation.ScreenChannels.provides[:5]  # type: ignore[assignment]


def as_screened_earlier(stages: Sequence[Stage]) -> list[Stage]:
    """`stages`, with version 1 of those that screen."""
    earlier: dict[type, type[Stage]] = {
        preparation.SurveyChannels: SurveyChannels,
        preparation.ScreenChannels: ScreenChannels,
    }
    return [
        earlier[type(stage)](name=stage.name, **stage.parameters) if type(stage) in earlier else stage
        for stage in stages
    ]


def had_no_finding(folder: Location) -> bool:
    """Whether screening left the recording alone whose outputs are in `folder`."""
    return not (read_result(folder) or {}).get("preparation", {}).get("findings")
