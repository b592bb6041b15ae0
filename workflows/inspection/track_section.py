"""The part of a report that shows each close microphone's track, before and after its bleed was removed."""

from typing import Any

import numpy as np

from unbraid.workflows.inspection import html
from unbraid.workflows.inspection.pictures import catalogue
from unbraid.workflows.inspection.sound import Sound

_HIGHEST_RATE = 24_000
_ALL_SECONDS = 130
"""Of all players together: 8 MB of the page."""


def track_cards(sound: Sound) -> list[dict[str, Any]]:
    """A card for each track, over the excerpt. Where the input is gone, there is no `before`."""
    assert sound.run.result
    length = round(_ALL_SECONDS / 2 / sound.sources * sound.rate)
    after = np.nan_to_num(sound.separated[:, 0, :length])
    before = _as_heard(sound, after.shape[1])
    start = sound.seconds[0] + sound.run.recording.get("start", 0) / sound.rate
    cards = []
    for number, source in enumerate(sound.run.result["sources"]):
        pair = np.array([after[number] if before is None else before[source["own_channel"]], after[number]])
        gain = 0.9 / max(float(np.abs(pair).max()), 1e-30)
        players = [html.player(gain * signal, sound.rate, _HIGHEST_RATE) for signal in pair]
        about = {"name": source["speaker"], "file": source["file"], "speaks": source.get("speaks", True)}
        about |= {"start": start, "end": start + after.shape[1] / sound.rate}
        about |= {"before": None if before is None else players[0], "after": players[1]}
        cards.append(html.picture(catalogue.BEFORE_AND_AFTER.figure(sound, pair, start, number)) | about)
    return cards


def _as_heard(sound: Sound, samples: int) -> np.ndarray | None:
    """The input (channel, sample) over the excerpt, with each device moved onto the tracks' clock."""
    assert sound.run.result
    if not sound.audio:
        return None
    heard, prepared = np.array(sound.mixture[:, :samples]), sound.run.result.get("preparation", {})
    for device in prepared["devices"] if prepared.get("synchronised") else ():
        lost = sum(
            each["lost_seconds"] for each in device.get("dropouts", ()) if each["time"] < sound.seconds[0]
        )
        seconds = sound.seconds[0] - (device["offset_seconds"] or 0) - lost
        wanted = round(seconds * (1 + (device["drift_ppm"] or 0) / 1e6) * sound.rate) + np.arange(samples)
        is_inside = (wanted >= 0) & (wanted < sound.audio.shape[1])
        for channel in map(sound.run.recording["selected"].index, device["channels"]):
            heard[channel] = 0
            if is_inside.any():
                heard[channel, is_inside] = sound.audio.at(channel, wanted[is_inside])
    return np.asarray(np.nan_to_num(heard))
