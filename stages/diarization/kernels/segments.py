"""Segments: short stretches of sound from one seat, each of which is taken to hold one voice or none."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unbraid.stages.diarization.kernels.stretches import find_stretches
from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.runs import runs_of

STREAMS = 2
SNIPPET = 16
"""Frames in which a stream stays with one seat, and has one description of the voice."""

_PAUSE = 0.25
_LONGEST = 2.5
"""Seconds."""
_SAME_PITCH = 0.04
"""Octaves."""
_LOUD = 10.0
"""dB under a segment's loudest frames."""
_SYLLABLE = (0.04, 0.5)
"""Seconds for which a syllable is loud."""
_DRONE = 1.0
"""Seconds. An engine has a pitch too, but speech is never loud for so long without a dip."""
_LONE_SHARE, _CLEAREST = 0.35, 0.7
"""Of the speech band: what a lone talker fills in a quiet room, on average and at best."""
_MOST_GAIN = 3.0


@dataclass(frozen=True)
class Heard:
    """What the seats and their separated streams gave, in frames of `step` seconds.

    shares: (seat, time). distances: (seat, seat). stream_seats, pitch, level: (stream, time).
    voices: (stream, snippet, feature). voice_weights: (stream, snippet).
    walks: (walk, 3), the frame at which someone was followed from one seat to another, and those two seats.
    """

    step: float
    shares: Array
    distances: Array
    stream_seats: Array
    pitch: Array
    level: Array
    voices: Array
    voice_weights: Array
    walks: Array


@dataclass(frozen=True)
class Segments:
    """Arrays (segment,), in the order of their starts.

    start, stop: frames. mass: seconds, were it to fill as much of the band as a lone talker does.
    loud: seconds of its loudest frames, which in speech are the vowels. Of these, `echoed` have the pitch of
    a louder stream, `voiced` have a pitch of their own and do not drone, and `spoken` are low enough too.
    syllables: how often it is loud for about as long as a vowel.
    owners: (stream, time), the segment that each stream carries, or -1.
    """

    seat: Array
    start: Array
    stop: Array
    mass: Array
    loud: Array
    echoed: Array
    voiced: Array
    spoken: Array
    syllables: Array
    owners: Array

    def __len__(self) -> int:
        return len(self.seat)

    @cached_property
    def spans(self) -> list[slice]:
        """The frames of each."""
        return [slice(start, stop) for start, stop in zip(self.start, self.stop, strict=True)]


def at_usual_scale(shares: Array) -> Array:
    """`shares` (seat, time), raised where noise leaves even the clearest speech little of the band."""
    clearest = np.percentile(shares.max(axis=0), 98)
    return shares * np.float32(min(_CLEAREST / clearest, _MOST_GAIN)) if 0 < clearest < _CLEAREST else shares


def find_segments(heard: Heard, threshold: float, highest: float) -> Segments:
    """Wherever a seat's share passes `threshold`, cut at pauses, and where it is weakest if it has none.

    highest: Hz, the pitch up to which a sound counts as spoken.
    """
    found = [
        (start, stop, seat)
        for seat in np.flatnonzero(heard.shares.any(axis=1)).tolist()
        for first, last in runs_of(find_stretches(heard.shares[seat], heard.step, threshold, _PAUSE))
        for start, stop in _cut(heard.shares[seat], first, last, round(_LONGEST / heard.step))
    ]
    starts, stops, seats = np.array(sorted(found), np.intp).reshape(-1, 3).T
    owners, frames = np.full(heard.pitch.shape, -1), np.zeros((5, len(found)))
    syllables = np.zeros(len(found), int)
    echoes = _in_unison(heard.pitch) & (np.arange(STREAMS)[:, None] != _louder(heard))
    for number, (start, stop, seat) in enumerate(zip(starts, stops, seats, strict=True)):
        share, carried = heard.shares[seat, start:stop], heard.stream_seats[:, start:stop] == seat
        owners[:, start:stop][carried] = number
        at = carried.argmax(axis=0), np.arange(start, stop)
        level, pitch, echo = heard.level[at], heard.pitch[at], echoes[at]
        loud = carried.any(axis=0) & (share > threshold)
        if loud.any():
            loud &= level > np.sort(level[loud])[loud.sum() * 9 // 10] - _LOUD
        voiced = loud & (pitch > 0) & ~echo
        for first, last in runs_of(loud):
            voiced[first:last] &= (last - first) * heard.step < _DRONE
            syllables[number] += _SYLLABLE[0] < (last - first) * heard.step < _SYLLABLE[1]
        spoken = voiced & (pitch < highest)
        frames[:, number] = share.sum() / _LONE_SHARE, *np.sum([loud, loud & echo, voiced, spoken], axis=1)
    mass, loud, echoed, voiced, spoken = frames * heard.step
    return Segments(seats, starts, stops, mass, loud, echoed, voiced, spoken, syllables, owners)


@dataclass(frozen=True)
class Links:
    """Arrays (link,), for each two segments that are near in time.

    gap: seconds between them; negative where they overlap. distance: between their seats.
    unison, discord: seconds in which both have a pitch, and it is the same or not.
    walked: whether a talker was followed from the one's seat to the other's, where the two meet.
    """

    first: Array
    second: Array
    gap: Array
    distance: Array
    unison: Array
    discord: Array
    walked: Array


def find_links(heard: Heard, segments: Segments, reach: float) -> Links:
    """Those less than `reach` seconds apart."""
    numbers = np.arange(len(segments))
    counts = np.searchsorted(segments.start, segments.stop + reach / heard.step) - numbers - 1
    offsets = np.cumsum(counts) - counts
    first = np.repeat(numbers, counts)
    second = np.arange(len(first)) - offsets[first] + first + 1
    gap = (segments.start[second] - np.minimum(segments.stop[first], segments.stop[second])) * heard.step

    both = (segments.owners >= 0).all(axis=0) & (heard.pitch > 0).all(axis=0)
    earlier, later = np.sort(segments.owners[:, both], axis=0)
    same = _in_unison(heard.pitch)[both]
    link = offsets[earlier] + later - earlier - 1
    unison, discord = (np.bincount(link[each], minlength=len(first)) * heard.step for each in (same, ~same))
    distance = heard.distances[segments.seat[first], segments.seat[second]]
    walked, margin = np.zeros(len(first), bool), _PAUSE / heard.step
    for frame, *seats in heard.walks:
        nearby = numbers[: np.searchsorted(segments.start, frame + margin)][-20:]
        nearby = nearby[segments.stop[nearby] > frame - margin]
        ends = [nearby[segments.seat[nearby] == seat] for seat in seats]
        if all(map(len, ends)):
            one, other = sorted(each[-1] for each in ends)
            walked[offsets[one] + other - one - 1] = True
    return Links(first, second, gap, distance, unison, discord, walked)


def _in_unison(pitch: Array) -> Array:
    """(time,): whether both streams have one pitch. It is often found an octave off."""
    octaves = np.log2(np.maximum(pitch[0], 1) / np.maximum(pitch[1], 1))
    return np.asarray((pitch > 0).all(axis=0) & (np.abs(octaves - np.round(octaves)) < _SAME_PITCH))


def _louder(heard: Heard) -> Array:
    """(time,): the stream whose seat has the larger share."""
    return np.asarray(np.take_along_axis(heard.shares, heard.stream_seats.astype(np.intp), 0).argmax(axis=0))


def _cut(share: Array, start: int, stop: int, longest: int) -> Iterator[tuple[int, int]]:
    while stop - start > longest:
        low, high = start + longest // 3, min(start + longest, stop - longest // 3)
        cut = low + 4 + int(np.convolve(share[low:high], np.ones(9), "valid").argmin())
        yield start, cut
        start = cut
    yield start, stop
