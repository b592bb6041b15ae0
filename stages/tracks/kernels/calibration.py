"""Who wears which microphone, how the gains differ, and how much of each voice reaches the other channels.

Let d_ck be the median level of channel c less that of channel k, in dB, while k is the loudest. Then

    (d_ck + d_kc) / 2 is the bleed between the two, whatever their gains, and
    (d_ck - d_kc) / 2 is the difference of their gains.

Where that bleed is near 0 dB, both channels hear one and the same talker, who can wear only one of them.
"""

from typing import NamedTuple

import numpy as np

from unbraid.stages.numerics.jit import Array
from unbraid.stages.numerics.probabilities import sum_nearby
from unbraid.stages.numerics.steady import noise_floor
from unbraid.stages.tracks.kernels.bands import SPEECH, TINY, speech_level

_LOUD = 12
"""dB below a talker's peak, down to which a cell is used."""
_OVERLAP = 7
"""dB by which a talker's lead may fall short of their clear ones before someone else is taken to speak."""
_LEAST_CONTRAST = 5
"""dB by which the difference of two channels must change from one's talker to the other's."""
_FEWEST_CELLS, _MOST_CELLS = 3, 2000
_ENOUGH_ALONE, _APART = 60, 8


class Calibration(NamedTuple):
    """Powers are densities, and levels are dB of them; see `bands`."""

    speaks: Array
    """(channel,): whether its wearer was heard."""
    twin: Array
    """(channel,): -1, or if it is nobody's own, itself or a channel whose talker it hears as well."""
    gain: Array
    """(channel,): the level that it gives for one and the same sound, relative to the other channels."""
    voice: Array
    """(channel,): the level of its wearer's loud syllables; for a silent wearer, that of the others'."""
    coupling: Array
    """(band, channel, talker): a talker's power in that channel, over their power in their own."""
    floor: Array
    """(band, channel): the power of the steady noise."""

    @property
    def bleed(self) -> Array:
        """(channel, talker): the coupling over the speech bands, in dB."""
        return np.asarray(10 * np.log10(self.coupling[SPEECH].mean(axis=0) + TINY))


def calibrate(power: Array, ignored: tuple[int, ...] = ()) -> Calibration:
    """From `power` (band, channel, cell). The `ignored` channels are nobody's own."""
    bands, channels, _ = power.shape
    floor = np.array([noise_floor(band, 0.05, stride=1)[:, 0] for band in power])
    level = speech_level(sum_nearby(power[: SPEECH.stop], 0, 1) / 3)
    peak = np.sort(level, axis=1)[:, -min(2 + level.shape[1] // 300, level.shape[1])]
    quiet = np.maximum(np.quantile(level, 0.05, axis=1), peak.max() - 90)
    twin = np.where(np.isin(np.arange(channels), ignored), np.arange(channels), -1)
    talkers = np.flatnonzero((peak > quiet + 6) & (twin < 0)).tolist()
    coupling = np.zeros((bands, channels, channels), np.float32)
    if not talkers:
        return Calibration(np.zeros(channels, bool), twin, np.zeros(channels), peak + 40, coupling, floor)
    while True:
        gain = peak.copy()
        for _ in range(3):
            cells = _own_cells(level, peak, gain, talkers)
            differences = _differences(level, cells)
            gain[talkers] = np.mean(differences - differences.T, axis=1) / 2
        if (listener := _find_listener(power, level, cells, differences, peak, quiet)) is None:
            break
        talkers.remove(listener)

    # Someone who only ever speaks over others seems to bleed as loudly as those speak. But sound takes the
    # same path both ways, so the other direction sets a limit, given a guess of the gains.
    is_doubtful = (_count_alone(cells) < _ENOUGH_ALONE) & ~np.eye(len(talkers), dtype=bool)
    guesses = [each[talkers, None] - each[talkers] for each in (0 * peak, quiet, peak)]
    allowance = np.where(is_doubtful, 2 * np.median(guesses, axis=0) + 3, np.inf)
    differences = np.minimum(differences, differences.T + allowance)
    gain[talkers] = np.mean(differences - differences.T, axis=1) / 2

    # Little but its noise tells the gain of a microphone whose wearer is silent.
    speaks, voice = np.isin(np.arange(channels), talkers), np.zeros(channels)
    gain[~speaks] = quiet[~speaks] + np.mean((gain - quiet)[speaks])
    for talker, own in cells.items():
        above = np.maximum(power[..., own] - 2 * floor[..., None], 0)
        coupling[..., talker] = np.median(above / (power[:, [talker]][..., own] + TINY), axis=2)
        coupling[:, talker, talker] = 0
        voice[talker] = np.quantile(level[talker, own], 0.8)
        heard = np.median(level[:, own] - level[talker, own], axis=1)
        # A silent wearer's microphone is further from the talker: noisier, or fainter and no cleaner.
        clearer = heard - quiet + quiet[talker]
        twin[~speaks & (twin < 0) & (clearer > -4) & ((heard > -4) | (clearer > 1))] = talker
        gain = np.where(speaks, gain, np.maximum(gain, gain[talker] + heard + 2 * _LEAST_CONTRAST))
    voice[~speaks] = gain[~speaks] + np.median((voice - gain)[speaks])
    for c, k in np.argwhere(is_doubtful):
        limit = coupling[:, talkers[k], talkers[c]] * 10 ** (allowance[c, k] / 10)
        coupling[:, talkers[c], talkers[k]] = np.minimum(coupling[:, talkers[c], talkers[k]], limit)
    coupling[:, twin >= 0] = 0
    return Calibration(speaks, twin, gain, voice, coupling, floor)


def _own_cells(level: Array, peak: Array, gain: Array, talkers: list[int]) -> dict[int, Array]:
    """For each talker, the loud cells in which their channel leads, and nobody else seems to speak."""
    even = level[talkers] - gain[talkers, None]
    loudest, cells = even.argmax(axis=0), {}
    for number, talker in enumerate(talkers):
        own = np.flatnonzero(loudest == number)
        if level[talker, own].max(initial=-np.inf) < peak[talker] - _LOUD:
            own = own[:0]  # It leads only in pauses and echoes.
        if len(own) >= _FEWEST_CELLS:
            own = own[even[number, own] > np.sort(even[number, own])[-2 - len(own) // 50] - _LOUD]
        if len(own) > 2 * _FEWEST_CELLS and len(talkers) > 1:
            lead = even[number, own] - np.delete(even[:, own], number, axis=0).max(axis=0)
            own = own[lead >= np.quantile(lead, 0.85) - _OVERLAP]
        cells[talker] = own[:: 1 + len(own) // _MOST_CELLS]
    return cells


def _count_alone(cells: dict[int, Array]) -> Array:
    """(talker,): how many of each one's cells lie more than `_APART` from all the others' cells."""
    counts = []
    for talker, own in cells.items():
        others = np.sort(
            np.concatenate([[-np.inf, np.inf], *(each for k, each in cells.items() if k != talker)])
        )
        after = np.searchsorted(others, own)
        counts.append(np.sum(np.minimum(others[after] - own, own - others[after - 1]) > _APART))
    return np.array(counts)


def _differences(level: Array, cells: dict[int, Array]) -> Array:
    """d (talker, talker) of the equations. For a talker with no cells, the whole recording stands in."""
    rows, anywhere = level[list(cells)], slice(None, None, 1 + level.shape[1] // _MOST_CELLS)
    times = [own if len(own) else anywhere for own in cells.values()]
    return np.stack([np.median(rows[:, own] - rows[n, own], axis=1) for n, own in enumerate(times)], axis=1)


def _find_listener(
    power: Array, level: Array, cells: dict[int, Array], differences: Array, peak: Array, quiet: Array
) -> int | None:
    """One of the supposed talkers whose channel holds only other people's voices, if there is any."""
    talkers = list(cells)
    if len(talkers) == 1:
        return None
    fewest = min(talkers, key=lambda talker: len(cells[talker]))
    if len(cells[fewest]) < 2:
        others = [talker for talker in talkers if talker != fewest]
        twin = max(others, key=lambda talker: np.corrcoef(level[talker], level[fewest])[0, 1])
        return _further(power, twin, fewest, cells[twin], _clarity(peak, quiet))
    # By how much each channel, in its own cells, exceeds the bleed that each other one would explain.
    excess = [
        level[k, own] - level[:, own][talkers] - differences[n, :, None]
        for n, (k, own) in enumerate(cells.items())
    ]
    for number, rows in enumerate(excess):
        rows[number] = np.inf
    contrast = [np.median(rows.min(axis=0)) for rows in excess]
    if min(contrast) < _LEAST_CONTRAST:
        nearest = excess[weakest := int(np.argmin(contrast))].argmin(axis=0)
        first, second = talkers[weakest], talkers[rival := int(np.bincount(nearest).argmax())]
        shared = np.union1d(cells[first][nearest == rival], cells[second])
        return _further(power, first, second, shared, _clarity(peak, quiet))

    def is_guest(number: int, zero: Array) -> bool:
        """Someone with no microphone is faint in all channels, and hardly louder in the nearest."""
        lead = np.delete(zero - zero[number] - differences[:, number], number).min()
        return bool(lead < 0.5 * (np.max(peak[talkers] - zero) - (peak[talkers] - zero)[number]) - 3)

    # The gains are not known yet. It must hold both if they are equal, and if the noise is.
    zeros = 0 * quiet[talkers], quiet[talkers]
    return next((k for n, k in enumerate(talkers) if all(is_guest(n, zero) for zero in zeros)), None)


def _clarity(peak: Array, quiet: Array) -> Array:
    """Each channel's peak above its noise. Its level counts for less, as the gains may differ."""
    return np.asarray(peak - quiet + 0.25 * peak)


def _further(power: Array, first: int, second: int, cells: Array, clarity: Array) -> int:
    """Of two channels that hear one talker in `cells`, the one that is fainter, noisier and later."""
    now = np.unique(np.clip(cells[:, None] + np.arange(-4, 5), 1, power.shape[2] - 2))
    before, during, after = (np.log(power[SPEECH, [first, second]][..., now + n] + TINY) for n in (-1, 0, 1))
    # Echoes make the further channel lag: it is relatively weak as the sound rises, and strong as it falls.
    rise, difference = (after - before).sum(axis=1), during[:, 0] - during[:, 1]
    difference -= difference.mean(axis=1, keepdims=True)
    earlier = np.sum(rise * difference) / (np.linalg.norm(rise) * np.linalg.norm(difference) + 1e-3)
    return second if clarity[first] - clarity[second] + 40 * earlier >= 0 else first
