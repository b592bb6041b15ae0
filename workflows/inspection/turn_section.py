"""The part of a meeting's report that shows who speaks when, and plays turns before and after."""

import math
from typing import Any

import numpy as np

from unbraid.pipeline.storage import Location
from unbraid.pipeline.variable import Array
from unbraid.workflows.inspection import html
from unbraid.workflows.inspection.meeting import UNSURE, Meeting, SpokenTurn
from unbraid.workflows.inspection.pictures import catalogue
from unbraid.workflows.inspection.sound import Sound

_USUAL_COUNT = 12
_LONGEST = 6.0
"""Seconds of a turn that are played."""
_HIGHEST_RATE = 16_000
_ALL_SECONDS = 150
"""Of all players together: 6.4 MB of the page."""
_ALL_WORDS = 600_000
"""Characters on the timeline."""


def turn_section(sound: Sound, meeting: Meeting, page: Location | None) -> dict[str, Any]:
    """What the template needs. `page` is where the report will be, from which it links to the turn files."""
    count = max(_USUAL_COUNT, len(meeting.speakers))
    longest = min(_LONGEST, _ALL_SECONDS / 2 / count)
    chosen = meeting.worth_hearing(count, longest, sound.start) if sound.images else []
    return {
        "meeting": meeting,
        "unsure": UNSURE,
        "heard": _heard(sound, meeting, chosen, longest),
        "numbers": {turn: number for number, turn in enumerate(chosen)},
        "folder": page and html.link(sound.run.location, page),
        "most_characters": _ALL_WORDS // max(len(meeting.turns), 1),
    }


def _heard(sound: Sound, meeting: Meeting, turns: list[SpokenTurn], longest: float) -> list[dict[str, Any]]:
    clips = [meeting.clip(turn, longest) for turn in turns]
    spans = [
        np.arange(
            first := round((start - meeting.start) * sound.rate),
            first + math.ceil((end - start) * sound.rate),
        )
        for start, end, _ in clips
    ]
    spans = [span.clip(0, sound.samples - 1) for span in spans]
    mixtures = _mixtures(sound, turns, spans)
    cards = []
    for turn, (start, end, overlap), span, mixture in zip(turns, clips, spans, mixtures, strict=True):
        assert sound.images
        tracks = sound.images.at(sound.shown_channel(sound.images.shape[1]), span)
        pair = np.nan_to_num(
            [tracks.sum(axis=0) if mixture is None else mixture, tracks[sound.order[turn.source]]]
        )
        gain = 0.9 / max(float(np.abs(pair).max()), 1e-30)
        before, after = (html.player(gain * signal, sound.rate, _HIGHEST_RATE) for signal in pair)
        picture = html.picture(catalogue.BEFORE_AND_AFTER.figure(sound, pair, start, turn.source))
        about = {"turn": turn, "start": start, "end": end, "overlap": overlap}
        cards.append(picture | about | {"before": before, "after": after})
    return cards


def _mixtures(sound: Sound, turns: list[SpokenTurn], spans: list[Array]) -> list[Array | None]:
    """At each talker's microphone. One pass serves each, as a compressed file is decoded from its start."""
    if not (sound.audio and spans and sound.run.result):
        return [None] * len(spans)
    common = sound.run.result.get("output", {}).get("reference_channel")
    common = sound.channels[0] if common is None else common
    channels = [sound.run.result["sources"][turn.source].get("talker_channel", common) for turn in turns]
    wanted = np.unique(np.concatenate(spans))
    samples = {channel: sound.audio.at(channel, wanted) for channel in set(channels)}
    return [samples[c][np.searchsorted(wanted, span)] for c, span in zip(channels, spans, strict=True)]
