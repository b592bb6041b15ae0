"""Gives each entry of a corpus its part of the guide, so that every turn comes out once, and whole."""

import bisect
import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from unbraid.workflows.io.guides import Guide, Turn
from unbraid.workflows.io.guides.recording_guide import is_fragment, is_usable
from unbraid.workflows.io.manifests.entry import Entry, parse_id

_LOG = logging.getLogger("unbraid")
_TOUCH = 0.011  # Seconds that a turn may reach into a stretch by rounding alone.


def with_guide(entries: Sequence[Entry], guide: Guide) -> list[Entry]:
    """Segments, cuts or rows that would double a turn or rob it of its context become one whole recording."""
    for warning in guide.unused(entry.names for entry in entries):
        _LOG.warning("%s", warning)
    parts = guide.shared_out([entry.names for entry in entries], [entry.inputs for entry in entries])
    groups = defaultdict[object, list[Entry]](list)
    for number, (entry, part) in enumerate(zip(entries, parts, strict=True)):
        key = (entry.inputs, entry.channels, *part.recordings) if part.recordings else number
        groups[key].append(replace(entry, guide=part))

    joining = [group for group in groups.values() if _needs_joining(group)]
    gone = {entry.id for group in joining for entry in group}
    taken = {entry.id for entry in entries} - gone
    result = {entry.id: entry for group in groups.values() for entry in group if entry.id not in gone}
    for group in joining:
        result[group[0].id] = whole = _joined(group, taken)
        taken.add(whole.id)
    if joining:
        _LOG.info("%d stretches are separated as %d whole recording(s).", len(gone), len(joining))
    return [result[entry.id] for entry in entries if entry.id in result]


def marked_if_cut(guide: Guide, start: float, end: float | None) -> Guide:
    """The first two releases left a fragment all the words of its turn, so such a result is made again."""
    turns = itertools.chain.from_iterable(guide.recordings.values())
    is_cut = any(turn.text and is_fragment(turn, start, end or math.inf) for turn in turns)
    return replace(guide, revision="fragments") if is_cut else guide


def _needs_joining(group: list[Entry]) -> bool:
    if not any(entry.start or entry.end for entry in group) or not (turns := _turns(group)):
        return False
    reached = [[entry for entry, _ in overlaps] for overlaps in _overlaps(turns, group)]
    if any(len(entries) > 1 for entries in reached):
        return True
    if not group[0].part_of:  # The rows of a table are the user's own choice of excerpts.
        return False
    held = defaultdict[str, list[Turn]](list)
    for turn, entries in zip(turns, reached, strict=True):
        for entry in entries:
            held[entry.id].append(turn)
    return any(
        len(held[entry.id]) < 2 or any(is_fragment(turn, *_span(entry)) for turn in held[entry.id])
        for entry in group
    )


def _joined(group: list[Entry], taken: set[str]) -> Entry:
    """The whole recording. Turns that none of the stretches asked for serve only as its context."""
    first, turns = group[0], _turns(group)
    assert first.guide
    if (ids := {entry.id for entry in group}) <= {turn.id for turn in turns}:
        is_wanted = [turn.id in ids for turn in turns]
    else:
        is_wanted = [
            2 * sum(seconds for _, seconds in overlaps) >= turn.end - turn.start
            or any(2 * seconds >= _span(entry)[1] - entry.start for entry, seconds in overlaps)
            or bool(turn.cuts & ids)
            for turn, overlaps in zip(turns, _overlaps(turns, group), strict=True)
        ]
    # A faulty turn stays, to be warned of.
    unwanted = frozenset(n for n, turn in enumerate(turns) if is_usable(turn) and not is_wanted[n])
    name = first.part_of or parse_id(next(iter(first.guide.recordings)) or first.id)
    if unwanted:
        _LOG.info("%s: %d turn(s) lie outside the listed stretches, and get no files.", name, len(unwanted))
    names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    guide = replace(first.guide, unwanted=unwanted)
    return replace(
        first, id=next(each for each in names if each not in taken), start=0.0, end=None, guide=guide
    )


def _overlaps(turns: Sequence[Turn], group: list[Entry]) -> Iterator[list[tuple[Entry, float]]]:
    """For each turn, the stretches that it reaches into, and by how many seconds."""
    ordered = sorted(group, key=_span)
    starts = [entry.start for entry in ordered]
    latest_ends = list(itertools.accumulate((_span(entry)[1] for entry in ordered), max))
    for turn in turns:
        near = ordered[bisect.bisect(latest_ends, turn.start) : bisect.bisect_left(starts, turn.end)]
        shared = ((each, min(_span(each)[1], turn.end) - max(each.start, turn.start)) for each in near)
        least = min(_TOUCH, (turn.end - turn.start) / 2)
        yield [(entry, seconds) for entry, seconds in shared if seconds > least > 0]


def _turns(group: list[Entry]) -> tuple[Turn, ...]:
    return next(iter(group[0].guide.recordings.values()), ()) if group[0].guide else ()


def _span(entry: Entry) -> tuple[float, float]:
    return entry.start, entry.end or math.inf
