"""From the levels and likenesses of `likeness.survey`, to what is wrong with which channel, and when.

A working microphone's spectrogram resembles another's whenever there is something to hear. A stretch counts
against a channel by

    DEAF - (its best likeness) / (that of a typical channel),

and a fault is a run of stretches whose sum is greatest (a maximal scoring segment) and large enough. Levels
then place its ends, and find what is too brief for that.

None of this holds for close microphones, which are meant to hear different things (see `wearers`). On those,
only faults that no talker could explain are looked for.
"""

import enum
import functools
from collections.abc import Callable, Iterator

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.runs import runs_of
from unbraid.stages.preparation.kernels.likeness import STILL, TICKS
from unbraid.stages.preparation.kernels.wearers import Wearers, find_voices


class Fault(enum.IntEnum):
    """What a channel holds at some moment. Stores keep these numbers."""

    NONE = 0
    ABSENT = 1
    """Its file does not cover this time."""
    SILENT = 2
    HISS = 3
    STATIC = 4
    HUM = 5
    UNRELATED = 6
    COPY = 7
    PROCESSED = 8
    LATE = 9


HOLDS_SOUND = (Fault.NONE, Fault.COPY, Fault.PROCESSED, Fault.LATE)
"""With these a channel holds the room's sound, whether or not it helps to separate it."""

# Swings are standard deviations of the level within a stretch, in dB. Steady noise stays below 1.
_STEADY = 0.6
_LIVELY = 1.2
_SPEECH = 2.5
_WHITE = 2.5
_ALIKE = 0.3
_UNLIKE = 0.12
_DEAF = 0.45
_ENOUGH = 0.7
_DROWNING = 15
"""dB below the loudest speech, above which a noise is too loud to be the room's."""
_NEARBY = 1000
"""Ticks."""


def widened(mask: Array, by: int) -> Array:
    """`mask` (..., tick), with `by` more on each side of each run."""
    wide = mask.copy()
    for shift in range(1, by + 1):
        wide[..., shift:] |= mask[..., :-shift]
        wide[..., :-shift] |= mask[..., shift:]
    return wide


def _median(values: Array, axis: int) -> Array:
    """The median of what is not NaN, and NaN if all is. NumPy's own is slow, and warns."""
    ordered, count = np.sort(values, axis), np.sum(~np.isnan(values), axis, keepdims=True)
    middle = [np.take_along_axis(ordered, np.maximum(n, 0), axis) for n in ((count - 1) // 2, count // 2)]
    return np.asarray((middle[0] + middle[1]).squeeze(axis) / 2)


def _scoring_runs(scores: Array) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of `scores` whose sum is greatest, and at least _ENOUGH."""
    start = stop = 0
    total = best = 0.0
    for index, score in enumerate([*scores.tolist(), -np.inf]):
        if total <= 0 or total < best - 2 * _ENOUGH:
            if best >= _ENOUGH:
                yield start, stop
            start, total, best = index, 0.0, 0.0
        total += score
        if total > best:
            best, stop = total, index + 1
    if best >= _ENOUGH:
        yield start, stop


class Screening:
    """Fills in `faults` (channel, tick), one test at a time. The first finding for a tick stands."""

    def __init__(
        self, level: Array, tonality: Array, likeness: Array, sameness: Array, voicing: Array
    ) -> None:
        self.stretches, self.channels = tonality.shape
        self.tonality, self.likeness, self.sameness = tonality, likeness, sameness
        level = level.swapaxes(0, 1).reshape(self.channels, -1)
        self.still = level == STILL
        self.level = np.where(self.still, np.float32(np.nan), level)
        self.faults = np.zeros(level.shape, np.int8)
        self.original = np.full(self.channels, -1)
        """The channel that each copies, or -1."""

        quarters = self.level.reshape(self.channels, self.stretches, 4, -1).mean(axis=-1)
        known = ~np.isnan(quarters)
        quarters, count = np.where(known, quarters, 0), np.maximum(known.sum(axis=-1), 1)
        mean = quarters.sum(axis=-1) / count
        self.swing = np.sqrt(np.sum(known * (quarters - mean[..., None]) ** 2, axis=-1) / count).T
        self.present = known.any(axis=-1).T
        self.loud = np.array([_quantile(row, 0.95) for row in self.level])
        self.lively = (self.swing > _LIVELY) & (mean > self.loud[:, None] - 30).T
        self.kinship = self._kinship()
        """(channel, channel): the mean likeness while either has something to hear."""
        self.voiced = find_voices(level, voicing.swapaxes(0, 1).reshape(level.shape), self.swing.T)

    @functools.cached_property
    def wearers(self) -> Wearers:
        """Judged, when first asked for, by the time in which no working channel is known to be faulty."""
        sound = ~(self.faults[self.working] > Fault.ABSENT).any(axis=0)
        return Wearers(np.nan_to_num(self.level, nan=STILL), self.voiced & sound, self.likeness)

    @property
    def working(self) -> Array:
        """The channels that are not faulty throughout."""
        return np.flatnonzero(((self.faults == 0) & ~self.still).any(axis=1))

    def mark(self, channel: int, ticks: slice | Array, fault: Fault) -> None:
        """Note a fault, where none is known yet."""
        known = self.faults[channel, ticks]
        self.faults[channel, ticks] = np.where(known, known, fault)

    def find_dead(self) -> None:
        """Channels that are constant throughout, unless all are."""
        for channel in np.flatnonzero(self.still.all(axis=1) & ~self.still.all()).tolist():
            self.mark(channel, slice(None), Fault.SILENT)

    def find_silence(self) -> None:
        """Constant values, while the others hold sound that this channel would not have rounded away."""
        alive = ~self.still & (self.faults == 0)
        # Sound reaches the microphones at slightly different times.
        heard = ~widened(~(alive & (self.level > self.loud[:, None] - 35)), 1)
        is_sounding = 2 * heard.sum(axis=0) >= np.maximum(alive.sum(axis=0), 1)
        is_missed = self.still & is_sounding & (self.faults == 0)
        for channel in np.flatnonzero(is_missed.any(axis=1)).tolist():
            # Once it is known to drop out, it is also doubted in the pauses.
            for start, stop in runs_of(self.still[channel]):
                if is_missed[channel, start:stop].any() or alive[:, start:stop].all(axis=1).any():
                    self.mark(channel, slice(max(start - 1, 0), stop + 1), Fault.SILENT)

    def find_copies(self, copier: Callable[[int, int, Array], int | None]) -> None:
        """The same waveform in two channels, at any gain.

        copier: which of two channels is the copy in some stretches. If it cannot tell, neither is trusted.
        """
        same = self.sameness >= 100
        for first, second in np.argwhere(np.triu(same.any(axis=0), 1)).tolist():
            twins, both = same[:, first, second], self.present[:, first] & self.present[:, second]
            if self.original[second] >= 0 and self.faults[second].all():
                continue
            if twins[both].mean() > 0.98:
                self.mark(second, slice(None), Fault.COPY)
                self.original[second] = first
                continue
            # A talker straight ahead is the same in all channels.
            twins = twins & ((self.sameness[:, first] < 90) & self.present).any(axis=1)
            during = np.zeros(self.stretches, bool)
            for start, stop in runs_of(twins | ~both):
                if twins[start:stop].sum() >= 2:
                    during[start:stop] = twins[start:stop]
            if during.any():
                copy = copier(first, second, during)
                for channel in (first, second) if copy is None else (copy,):
                    self.mark(channel, np.repeat(widened(during, 1), TICKS), Fault.COPY)
                    self.original[channel] = first + second - channel

    def incoherent(self, channels: Array, power: Array, unexplained: Array) -> Array:
        """Those of `channels` with a loud noise of their own, such as wind, while the others agree.

        power, unexplained: each one's power, and the share of it that the others cannot predict.
        """
        loud = self.level[channels] > self.loud[channels, None] - 10
        voiced = np.sum(self.voiced[channels] & loud, axis=1) / np.maximum(loud.sum(axis=1), 1)
        is_noisy = unexplained > 0.75
        for number in np.flatnonzero(is_noisy):
            usual = [np.median(np.delete(each, number)) for each in (unexplained, power, voiced)]
            is_noisy[number] = (
                usual[0] < 0.4 and power[number] > 2 * usual[1] and voiced[number] < 0.5 * usual[2]
            )
        return np.asarray(channels[is_noisy])

    def has_close_microphones(self, without: Array) -> bool:
        """Whether the working channels have talkers of their own. Those `without` do not count."""
        working = np.setdiff1d(self.working, without)
        array = np.setdiff1d(max(self._groups(_ALIKE), key=len, default=working), without)
        rest = np.setdiff1d(working, array)
        # A playback loopback has a voice of its own too, but nobody in the room answers it.
        if len(array) >= max(len(rest), 2) and self.kinship[np.ix_(array, rest)].max(initial=0) <= _UNLIKE:
            is_close = self.wearers.are_close(array) or (
                len(rest) == len(array) and self.wearers.are_close(rest)
            )
            return is_close or any(self.wearers.takes_turns(n, array) for n in rest)
        return self.wearers.are_close(working)

    def find_close_faults(self, is_known: bool) -> None:
        """On close microphones: loud steady noise, and a channel that dies after it heard the room.

        is_known: the user said that they are close, so a quiet channel may be that of a quiet wearer.
        """
        working, wearers = self.working, self.wearers
        # Bleed with no echoes makes a listener's channel a copy for a while, and that is no fault.
        self.faults[working] = np.where(self.faults[working] == Fault.COPY, Fault.NONE, self.faults[working])
        self.original[working] = -1
        talkers = working[wearers.has_voice[working]]
        if not len(talkers):
            return
        level = self.level.reshape(self.channels, -1, TICKS).mean(axis=2).T
        for channel in working:
            others = talkers[talkers != channel]
            if not len(others):
                continue
            is_deaf = self.kinship[channel, others].max() <= _UNLIKE and not wearers.has_voice[channel]
            # Neither breath nor laughter keeps one level, or the spectrum of white noise, for 1.5 s.
            is_noise = (self.swing[:, channel] < _STEADY) | (self.tonality[:, channel] < 1)
            is_noise &= level[:, channel] > np.max(wearers.peak[talkers]) - _DROWNING
            if is_deaf and is_noise.mean() > 0.6:
                self.mark(channel, slice(None), self._kind(channel, 0, self.stretches))
            elif is_deaf and len(talkers) == 1 and not is_known:
                # With one talker in all, a muted microphone in an array would look the same.
                kind = self._kind(channel, 0, self.stretches)
                self.mark(channel, slice(None), kind if kind == Fault.HUM else Fault.HISS)
            is_noise &= level[:, channel] > wearers.floor[channel] + 15
            for start, stop in runs_of(is_noise):
                if stop - start >= 3:
                    self.mark(channel, self._extent(channel, start, stop), self._kind(channel, start, stop))
            self._find_dropout(channel, wearers.speaking[others].any(axis=0) & ~wearers.speaking[channel])

    def _find_dropout(self, channel: int, listening: Array) -> None:
        """A gate or a codec silences a channel whenever its wearer is `listening`. A fault does so seldom."""
        gaps = [
            (a, b)
            for a, b in runs_of(self.still[channel])
            if listening[a:b].any() and not self.faults[channel, a:b].any()
        ]
        below = self.wearers.peak[channel] - self.level[channel, listening]
        heard = (
            (below > _DROWNING) & (below < 60) & ~widened(self.wearers.speaking[channel], TICKS)[listening]
        )
        if len(gaps) <= 3 and heard.sum() >= max(10, 0.3 * len(heard)):
            for start, stop in gaps:
                self.mark(channel, slice(max(start - 1, 0), stop + 1), Fault.SILENT)

    def find_strangers(self) -> None:
        """Channels that never hear what the largest group of channels hears."""
        working = self.working
        if len(working) < 2 or self.lively[:, working].any(axis=1).sum() < 3:
            return
        groups = self._groups(_UNLIKE)
        liveliest = self.lively[:, working].sum(axis=0).max()
        tonality = np.median(self.tonality[self.lively.any(axis=1)], axis=0)
        # Of two groups of one size, one that crackles like white noise is not the room's sound.
        sizes = [
            (len(group) + 0.5 * (tonality[group].max() > _WHITE))
            * (self.lively[:, group].sum(axis=0).max() > 0.1 * liveliest)
            for group in groups
        ]
        for group, size in zip(groups, sizes, strict=True):
            if size < max(sizes) or sizes.count(size) > 1:
                kinds = [self._kind(channel, 0, self.stretches) for channel in group]
                for channel, kind in zip(group, kinds, strict=True):
                    self.mark(channel, slice(None), Fault.UNRELATED if size == max(sizes) else kind)

    def find_hum(self) -> None:
        """Steady tones that are far louder than the sound beneath them, and in no other channel."""
        working = self.working
        whole = ~self.still[working].any(axis=0).reshape(-1, TICKS).any(axis=1)
        if len(working) < 2 or whole.sum() < 4:
            return
        tonality = self.tonality[whole][:, working].T
        power = tonality + self.level.reshape(self.channels, -1, TICKS).mean(axis=2)[working][:, whole]
        tonality, swing = np.median(tonality, axis=1), power.std(axis=1)
        usual = (len(working) - 1) // 2
        is_steady = (swing < 1) & (swing < 0.4 * np.sort(swing)[::-1][usual])
        for channel in working[is_steady & (tonality > np.sort(tonality)[usual] + 6)]:
            self.mark(channel, slice(None), Fault.HUM)

    def find_deafness(self) -> None:
        """Stretches in which a channel does not hear what the others hear."""
        scores = self._deafness()
        found = [
            (channel, start, stop)
            for channel in np.flatnonzero(np.maximum(scores, 0).sum(axis=0) >= _ENOUGH).tolist()
            for start, stop in _scoring_runs(scores[:, channel])
        ]
        if not found:
            return
        suspect = self.faults > 0
        for channel, start, stop in found:
            suspect[channel, max(start - 1, 0) * TICKS : (stop + 1) * TICKS] = True
        offsets = self._offsets(suspect)
        for channel, start, stop in found:
            kind, own = self._kind(channel, start, stop), scores[:, channel]
            if np.sum(own[:start] < 0) + np.sum(own[stop:] < 0) <= 0.1 * np.sum(own != 0):
                self.mark(channel, slice(None), kind)
            elif not self._is_just_far(channel, start, stop, own[start:stop].sum(), suspect, offsets):
                self.mark(channel, self._extent(channel, start, stop), kind)

    def find_bursts(self) -> None:
        """Moments at which one channel alone is far louder or fainter than usual."""
        working, suspect = self.working, self.faults > 0
        if len(working) < 2:
            return
        best = np.zeros((self.stretches, self.channels))
        best[:, working] = self._best_likeness(working, self.present)
        usual = _median(np.where(self.lively, best, np.nan), axis=0)
        disturbed = np.repeat((best < 0.6 * usual).T, TICKS, axis=1) & ~suspect
        offsets = self._offsets(suspect)
        for channel in working[disturbed[working].any(axis=1)]:
            own = np.where(suspect[channel], np.nan, self.level[channel])
            excess = own - self._expected(channel, suspect, offsets)
            spread = 1.5 * _quantile(np.abs(excess), 0.5)
            for sign, least, kind in ((1, 10, Fault.STATIC), (-1, 14, Fault.HISS)):
                is_off = (sign * excess > max(least / 2, 4 * spread)) & (
                    np.maximum(own, own - excess) > self.loud[channel] - 20
                )
                is_clear = is_off & (sign * excess > max(least, 6 * spread)) & disturbed[channel]
                # Once it is known to do this, less is proof enough.
                if (is_clear[1:] & is_clear[:-1]).any():
                    runs = [
                        run
                        for run in runs_of(widened(is_off, 1))
                        if _jumps_more(own, own - excess, *run) and not self._is_voice(channel, sign, *run)
                    ]
                    if any(is_clear[start:stop].sum() >= 2 for start, stop in runs):
                        for start, stop in runs:
                            self.mark(channel, slice(start, stop), kind)

    def _is_voice(self, channel: int, sign: int, start: int, stop: int) -> bool:
        """Whether a channel stands out (`sign` 1) by voice or breath, or falls behind (-1) another's."""
        level = self.level[channel]
        if sign > 0:  # Static sets in or ends at once, and a breath swells.
            swells = np.abs(np.diff(level[max(start - 1, 0) : stop + 1])).max() < 8
            return bool(swells or self.voiced[channel, start + 1 : stop - 1].any())
        is_usual = _quantile(level[start:stop], 0.5) > _quantile(level, 0.2) - 3
        return is_usual and self.voiced[:, start:stop].any(axis=1).sum() == 1

    def _groups(self, least: float) -> list[Array]:
        """The working channels, in groups that are linked by more than the `least` kinship."""
        working = self.working
        linked = (self.kinship[np.ix_(working, working)] > least) | np.eye(len(working), dtype=bool)
        for _ in range(5):
            linked = linked @ linked
        return [working[row] for row in np.unique(linked, axis=0)]

    def _kinship(self) -> Array:
        kinship = np.zeros((self.channels, self.channels))
        for channel in range(self.channels):
            both = self.present & self.present[:, [channel]]
            weights = both * ((self.lively | self.lively[:, [channel]]) + 1e-4)
            total = weights.sum(axis=0)
            kinship[channel] = np.sum(weights * self.likeness[:, channel], axis=0) / (100 * total + 1e-30)
            if self.present[:, channel].any():  # With too little time in common, nothing speaks against them.
                kinship[channel, (both.sum(axis=0) < 3) & self.present.any(axis=0)] = _ALIKE
        return kinship

    def _best_likeness(self, channels: Array, witnesses: Array) -> Array:
        """(stretch, channel): each of `channels` with the most alike of the others that is a witness."""
        best = np.zeros((self.stretches, len(channels)))
        for number, channel in enumerate(channels):
            others = channels[channels != channel]
            best[:, number] = np.max(self.likeness[:, channel, others] * witnesses[:, others], axis=1) / 100
        return best

    def _deafness(self) -> Array:
        """(stretch, channel): above 0 against a channel, below 0 in its favour, 0 with nothing to hear."""
        scores, working = np.zeros((self.stretches, self.channels)), self.working
        if len(working) < 2:
            return scores
        sound = ~((self.faults > 0) | self.still).reshape(self.channels, -1, TICKS).any(axis=-1).T
        best = self._best_likeness(working, self.lively & sound)
        swing, lively, sound = self.swing[:, working], self.lively[:, working], sound[:, working]
        hearing = (best > _ALIKE) & lively & sound
        # With one channel left to judge by, it must plainly hold sound, and the other noise.
        tonality = self.tonality[:, working]
        is_white = _quantile(tonality[hearing], 0.5) < _WHITE  # The room's own sound may be so.
        speech = np.max(swing * (lively & sound & (is_white | (tonality > _WHITE))), axis=1, keepdims=True)
        is_steady = (swing < _LIVELY) & (swing < 0.4 * speech)
        is_crackling = (tonality < 1) & (swing > 2 * speech) & (speech > 0) & (not is_white)
        lone = is_steady | is_crackling
        judged = (hearing.sum(axis=1, keepdims=True) - hearing >= 2) | lone | hearing
        typical = np.nan_to_num(_median(np.where(hearing, best, np.nan), axis=1), nan=0.6)[:, None]
        # Noise on top of the sound lowers the likeness, and also fills the pauses.
        typical_swing = np.nan_to_num(_median(np.where(hearing, swing, np.nan), axis=1), nan=_SPEECH)
        filled = np.minimum(2 * swing / typical_swing[:, None], 1) * np.where(is_crackling, 0.5, 1)
        scores[:, working] = judged * sound * (_DEAF - np.clip(filled * best / typical, 0, 1))
        return scores

    def _offsets(self, suspect: Array) -> Array:
        """(channel,): each channel's usual level above the others, in dB."""
        level = np.where(suspect, np.nan, self.level)[:, :: 1 + self.stretches // 500]
        level = level - np.nan_to_num(self.loud)[:, None]
        return np.asarray(self.loud + _median(level - _median(level, axis=0), axis=1))

    def _expected(self, channel: int, suspect: Array, offsets: Array, ticks: slice = slice(None)) -> Array:
        """(tick,): the level that the other channels suggest."""
        others = np.where(
            suspect[:, ticks], np.nan, self.level[:, ticks] - offsets[:, None].astype(np.float32)
        )
        return np.asarray(_median(np.delete(others, channel, axis=0), axis=0) + offsets[channel])

    def _is_just_far(
        self, channel: int, start: int, stop: int, score: float, suspect: Array, offsets: Array
    ) -> bool:
        """Whether the channel is at its usual noise floor, and may be too far from a faint sound."""
        level, ticks = self.level[channel], slice(start * TICKS, stop * TICKS)
        around = slice(max(ticks.start - _NEARBY, 0), ticks.stop + _NEARBY)
        is_sound = ~suspect[channel, around]
        floor = _quantile(level[around][is_sound], 0.05)
        is_waiting = (
            abs(_quantile(level[ticks], 0.3) - floor) < 4 and self._kind(channel, start, stop) != Fault.HUM
        )
        is_waiting &= floor < np.nanmax(self.loud) - 25
        if is_waiting and self.voiced[:, ticks].any(axis=1).sum() == 1:  # Someone speaks into one microphone.
            return True
        if not max(abs(_quantile(level[ticks], share) - floor) for share in (0.2, 0.8)) < 4:
            return False
        usual = np.abs(level[around] - self._expected(channel, suspect, offsets, around))[is_sound]
        now = np.abs(level[ticks] - self._expected(channel, suspect, offsets, ticks))
        # A single witness may be hearing its own handling noise.
        needed = _ENOUGH * (2 if np.sum(~suspect[:, ticks].all(axis=1)) >= 2 else 4)
        return score < needed or _quantile(now, 0.8) < 3 * _quantile(usual, 0.8)

    def _extent(self, channel: int, start: int, stop: int) -> slice:
        """The ticks of a fault that fills the stretches from `start` to `stop`, and perhaps more."""
        steady = start + np.flatnonzero(self.swing[start:stop, channel] < _LIVELY)
        if len(steady) and len(steady) >= stop - start - 2:  # The first and the last may be partly sound.
            start, stop = min(steady[0], start + 1), max(steady[-1] + 1, stop - 1)
        level, first, last = self.level[channel], start * TICKS, stop * TICKS
        low, high = (_quantile(level[first:last], share) for share in (0.15, 0.85))
        if not high - low < 4:
            return slice(max(first - 2 * TICKS, 0), last + 2 * TICKS)
        unlike = (level < low - 3) | (level > high + 3)
        # A steady fault goes on until the level leaves it for two ticks.
        ends = np.flatnonzero(unlike[1:] & unlike[:-1])
        return slice(
            int(ends[ends < first].max(initial=0)), int(ends[ends >= last - 1].min(initial=len(level))) + 2
        )

    def _kind(self, channel: int, start: int, stop: int) -> Fault:
        present = self.present[start:stop, channel]
        if not present.any():
            return Fault.SILENT
        tonality, swing = (
            np.median(each[start:stop, channel][present]) for each in (self.tonality, self.swing)
        )
        if swing > _LIVELY:
            return Fault.STATIC if tonality < _WHITE else Fault.UNRELATED
        if tonality > 12:
            return Fault.HUM
        level = _quantile(self.level[channel, start * TICKS : stop * TICKS], 0.5)
        return Fault.HISS if level < _quantile(np.delete(self.loud, channel), 0.5) - 15 else Fault.STATIC


def _jumps_more(own: Array, others: Array, start: int, stop: int) -> bool:
    """Whether a channel's level moves further than the others' between some ticks and those around them."""

    def jump(level: Array) -> float:
        around = np.concatenate([level[max(start - 2, 0) : start], level[stop : stop + 2]])
        return abs(_quantile(level[start + 1 : stop - 1], 0.5) - _quantile(around, 0.5))

    return jump(own) > jump(others)


def _quantile(values: Array, share: float) -> float:
    """Of what is not NaN; NaN if all is."""
    known = values[~np.isnan(values)]
    rank = int(share * (len(known) - 1))
    return float(np.partition(known, rank)[rank]) if len(known) else np.nan
