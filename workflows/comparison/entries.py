"""The recordings of a comparison, checked against their references before any work is done."""

from collections.abc import Sequence
from dataclasses import replace

from unbraid.pipeline import InputError
from unbraid.workflows.evaluation.references import References
from unbraid.workflows.evaluation.true_turns import TrueTurns
from unbraid.workflows.io.manifests.entry import Entry

AS_REFERENCES = -1
"""In place of a number of sources: as many as the recording has true sources, or true speakers."""


def with_references(entries: Sequence[Entry], references: References | TrueTurns) -> list[Entry]:
    """The true mixtures, each with a number of sources. None may lack references: hours would be wasted."""
    mixtures = list(entries)
    if isinstance(references, References):
        mixtures = [entry for entry in entries if not references.include(_first_file(entry) or "")]
    if not mixtures:
        raise InputError("All the recordings are references themselves. Give the mixtures as the corpus.")
    each_own: Sequence[References | TrueTurns] = [references] * len(mixtures)
    if isinstance(references, TrueTurns):
        each_own = references.shared_out([e.names for e in mixtures], [e.inputs for e in mixtures])
    for index, (entry, own) in enumerate(zip(mixtures, each_own, strict=True)):
        try:
            if isinstance(own, TrueTurns):
                count = max(own.speakers(entry.names, entry.start, entry.end), 1)
            else:
                count = len(own.of(entry.id, _first_file(entry), is_alone=len(mixtures) == 1))
        except InputError as error:
            raise InputError(f"The recording {entry.id} cannot be scored: {error}") from error
        mixtures[index] = replace(entry, sources=count) if entry.sources == AS_REFERENCES else entry
    return mixtures


def _first_file(entry: Entry) -> str | None:
    return entry.inputs[0] if isinstance(entry.inputs[0], str) else None
