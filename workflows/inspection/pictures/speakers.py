"""The colour of a sound in pictures of diarization: its talker's once turns are found, else its seat's."""

import numpy as np

from unbraid.pipeline.variable import ALIGNED, Array
from unbraid.workflows.inspection.colours import GREY, class_colour, source_colour
from unbraid.workflows.inspection.pictures import style
from unbraid.workflows.inspection.view import View

NOBODY = "#cdd3dc"
_SPELL = 4.0
"""Seconds. Who uses a seat is counted anew for each, and soon forgotten."""
_MOST_SPELLS = 1000
_MOST_FRAMES = 100_000
_SELDOM = 0.15
"""Of the seat's main user's speech there. A talker with less merely speaks while someone else sounds."""


def frame_times(view: View, name: str) -> Array:
    """Seconds (time,) of a variable's frames."""
    return np.asarray(view.providers[name].layout.axes["time"].values)


def has_talkers(view: View) -> bool:
    return view.has("seat_talker", "seat") and view.has("active", ALIGNED, "time")


def colours_of(view: View, seats: Array, seconds: Array) -> tuple[Array, dict[str, str]]:
    """The colour (sound,) of each sound that comes from `seats` (or -1) at `seconds`, and the key."""
    if has_talkers(view):
        key = style.source_colours(len(view.order))
        palette = np.array([*map(source_colour, range(len(key))), NOBODY])
        return palette[talkers_at(view, seats, seconds)], key | {"Nobody": NOBODY}
    if not (used := np.unique(seats[seats >= 0])).size:
        return np.full(len(seats), GREY), {}
    palette = np.array([*map(class_colour, range(used.max() + 1)), NOBODY])
    key = {f"One of {len(used)} seats" if len(used) > 1 else "The only seat": class_colour(used[0])}
    return palette[seats], key | ({"No seat": NOBODY} if (seats < 0).any() else {})


def talkers_at(view: View, seats: Array, seconds: Array) -> Array:
    """(sound,): the number from 0 of each sound's talker, or -1.

    The store has the turns, but not the seat of each, and a seat may be shared or change hands. So of those
    who have a turn then, it is the one who is heard most from that seat at about that time.
    """
    times, active = frame_times(view, "active"), view.whole("active")[view.order]
    speaking = active[:, np.searchsorted(times, seconds).clip(0, len(times) - 1)]
    owners = view.whole("seat_talker")[seats]
    use = (owners == np.array(view.order)[:, None]).astype(float)
    if view.has("seat_share", "seat", "time"):
        spell = max(_SPELL, times[-1] / _MOST_SPELLS)
        by_spell = _use_of_seats(view, active, (times // spell).astype(int))
        use = 1e-6 * use + by_spell[(seconds // spell).astype(int).clip(0, len(by_spell) - 1), :, seats].T
    candidates = speaking * use * (use >= _SELDOM * use.max(axis=0))
    return np.where((seats >= 0) & (owners >= 0) & candidates.any(axis=0), candidates.argmax(axis=0), -1)


def _use_of_seats(view: View, active: Array, spells: Array) -> Array:
    """(spell, talker, seat): a seat's mean share of the sound in a talker's turns, above all in lone ones."""
    shares, step = view.whole("seat_share", time=_MOST_FRAMES), -(-len(spells) // _MOST_FRAMES)
    active, spells = active[:, ::step], spells[::step]
    weights = active / np.maximum(active.sum(axis=0), 1) ** 4
    numbers = np.arange(spells[-1] + 1)
    use = np.array([weights[:, spells == n] @ shares[:, spells == n].T for n in numbers])
    frames = np.array([np.bincount(spells, each) for each in weights]).T[..., None]
    memory = np.exp(-np.abs(numbers[:, None] - numbers) / 1.5)
    return np.asarray(np.tensordot(memory, use, 1) / (np.tensordot(memory, frames, 1) + 1))
