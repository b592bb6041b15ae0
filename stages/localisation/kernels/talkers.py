"""Clusters places into talkers, and estimates when each one speaks. `glimpses` explains glimpse and glance.

A talker who sways has several places close together, and one who says little has a place with few glimpses.
So places are added for whatever is left unexplained, and then ranked as in density peak clustering:

    worth_k = min(distance to the nearest better supported place, a limit)  *  support_k / (support_k + 2 s)

Presence is the mixture's weights over time, by EM, as in probabilistic latent semantic analysis (pLSA):

    P_kn ~ presence_kt odds_kn        presence_kt ~ sum over glimpses n near t of w_n P_kn  +  a share_k
"""

from typing import NamedTuple

import numpy as np

from unbraid.stages.localisation.kernels.glimpses import Glimpses
from unbraid.stages.localisation.kernels.places import Field, choose, find_polarity, odds_of
from unbraid.stages.numerics.jit import Array

f32 = np.float32


TAKING_TURNS = 0.5
"""The turn-taking above which talkers count as taking turns."""
LONG = 1000
"""Beyond this many glances, the excerpt may have missed the turns, so they are always sought."""

_PERSISTENT = (0.7, 2.0)  # Standard errors of correlation, between which turn-taking rises from 0 to 1.
_MOST_GLANCES = 512
_GLANCES_AT_ONCE = 8192
_SEGMENT = 8  # Glances in a segment, which is half a second.
_MOST_SEGMENTS = 96
_FURTHER_PLACES = 5
_HALF_SUPPORT = 4.0  # A place that dominates this many segments has half its worth.
_SIGNIFICANT = (3.0, 6.0)  # Standard deviations, between which a segment counts for more and more.
_SURELY_ANOTHER = 0.65  # A distance between places, as a share of the array's delays: about 35 degrees.
_LEAST_SIZE = 0.004  # The least delay across an array, as a share of a frame: about 4 cm.
# New places are sought up to this many times the largest delay so far, plus this share of a frame.
_REACH, _LEAST_REACH = 1.5, 0.012
_ALIKE = 0.85  # The likeness above which two places are one.
_ROUNDS = 6
_HABIT = 1.0  # The weight, in glimpses, of a talker's share of the whole recording.
_NEAR = 5  # Glances to each side over which presence is smoothed.
_UNEXPLAINED = 1.0  # The odds of the background, among the talkers.


class Talkers(NamedTuple):
    delays: Array  # (talker, channel), in frames
    polarity: Array  # (channel,): -1 for a microphone that is wired the other way round
    presence: Array  # (talker, glance), adding up to 1
    turn_taking: float  # From 0 where all talk at once to 1 where they take turns.


def find_talkers(glimpses: Glimpses, count: int, *, turn_taking: float, noisy: bool) -> Talkers | None:
    """The talkers, or None if the glimpses do not come from several distinct places.

    turn_taking: as judged so far.
    noisy: clustering alone would do badly, so make do with places of which some may be wrong.
    """
    glances, bins = len(glimpses.bins), int(glimpses.bins.max()) + 1
    strongest = _strongest(glimpses.weights.sum(axis=1), _MOST_GLANCES)
    polarity = find_polarity(glimpses.at(strongest), bins)
    glimpses = glimpses._replace(phases=glimpses.phases + np.where(polarity < 0, 128, 0).astype(np.uint8))
    sample = glimpses.at(strongest)
    field = Field(sample, bins)
    candidates = field.candidates(sample)
    odds = field.odds(candidates, sample)
    places = field.refined(candidates[choose(odds, sample.weights, count)], sample)
    clearest = field.significance(field.cosines(places, sample).reshape(count, -1), sample.weights.ravel())
    if clearest.max() < _SIGNIFICANT[1]:
        return None
    owners = np.arange(count)
    long = glances > LONG
    if noisy and turn_taking and not long:  # Pauses full of noise pass for turns, but they hold no glimpses.
        turn_taking = min(turn_taking, _turn_taking(field, places, glimpses))
    gathered = False
    if long or (turn_taking > TAKING_TURNS and glances >= _SEGMENT):
        # A segment that holds little more than one tone fits any delays, so keep to the array's size.
        reach = _REACH * np.ptp(places[clearest >= _SIGNIFICANT[1]], axis=1).max() + _LEAST_REACH
        further, support = _with_further_places(field, places, glimpses, reach)
        kept, talkers = _gather(further, support, count)
        own = further[kept[:count]]
        if support[kept[:count]].min() >= 1 and _likeness(field, own).max() < _ALIKE:
            if turn_taking < 1 and long:
                turn_taking = max(turn_taking, _turn_taking(field, own, glimpses))
            if gathered := turn_taking > TAKING_TURNS:
                places, owners = further[kept], talkers
    if not (gathered or noisy) or _likeness(field, places[:count]).min() > _ALIKE:
        return None
    presence = _presence(_talker_odds(field, places, owners, glimpses), glimpses.weights)
    return Talkers(places[:count], polarity, presence, turn_taking)


def _turn_taking(field: Field, places: Array, glimpses: Glimpses) -> float:
    """From 0 to 1: how surely whoever leads in a quarter of a second still does half a second later."""
    odds = _talker_odds(field, places, np.arange(len(places)), glimpses)
    heard = np.einsum("gn,kgn->kg", glimpses.weights / (odds.sum(axis=0) + 3 * _UNEXPLAINED), odds)
    heard = np.add.reduceat(heard, np.arange(0, heard.shape[1], _SEGMENT // 2), axis=1)
    total = heard.sum(axis=0)
    lead = (heard - np.outer(heard.sum(axis=1) / total.sum(), total)) / np.sqrt(total + 1)
    correlation = np.sum(lead[:, 2:] * lead[:, :-2]) / max(np.sum(lead**2), 1e-30)
    return float(np.interp(correlation * np.sqrt(len(total)), _PERSISTENT, (0, 1)))


def _likeness(field: Field, places: Array) -> Array:
    """For each pair of places, the mean squared cosine between their waves, low frequencies aside."""
    waves = field.waves(places)[len(field.whitening) // 4 :]
    likeness = np.mean(np.abs(waves @ waves.conj().mT) ** 2, axis=0) / places.shape[1] ** 2
    return np.asarray(likeness[np.triu_indices(len(places), 1)])


def _strongest(strength: Array, most: int) -> Array:
    """At most `most` indices, each the strongest among its neighbours."""
    size = -(-len(strength) // most)
    groups = np.pad(strength, (0, -len(strength) % size), constant_values=-1).reshape(-1, size)
    return np.asarray(groups.argmax(axis=1) + size * np.arange(len(groups)))


def _with_further_places(
    field: Field, places: Array, glimpses: Glimpses, reach: float
) -> tuple[Array, Array]:
    """More places, each for the least explained segments; and how many segments each one dominates."""
    segments = glimpses.at(np.arange(len(glimpses.bins) // _SEGMENT * _SEGMENT).reshape(-1, _SEGMENT))
    best, significance, fit = np.zeros(segments.bins.shape, f32), [], []

    def admit(number: int) -> None:
        cosines = field.cosines(places[number : number + 1], segments)[0]
        significance.append(field.significance(cosines, segments.weights))
        odds = odds_of(cosines, places.shape[1])
        fit.append(np.vecdot(np.log(odds + f32(1)), segments.weights))
        np.maximum(best, odds, out=best)

    for number in range(len(places)):
        admit(number)
    for _ in range(_FURTHER_PLACES):
        # Loud segments first, unless a place has them already.
        unexplained = np.sqrt(segments.weights.sum(axis=1)) - np.max(significance, axis=0)
        worst = np.argsort(-unexplained, kind="stable")[:_MOST_SEGMENTS]
        left = segments.at(worst)
        candidates = field.candidates(left._replace(weights=left.weights / (1 + best[worst])), reach)
        chosen = choose(field.odds(candidates, left), left.weights, 1, best[worst])
        places = np.concatenate([places, field.refined(candidates[chosen], left, best[worst])])
        admit(len(places) - 1)
    clear = np.interp(np.max(significance, axis=0), _SIGNIFICANT, (0, 1))
    return places, np.bincount(np.argmax(fit, axis=0), clear, len(places))


def _gather(places: Array, support: Array, count: int) -> tuple[Array, Array]:
    """Which places belong to `count` talkers, the talkers' own first, and the talker of each."""
    order = np.argsort(-support, kind="stable")
    places, support = places[order], support[order]
    first, second = np.triu_indices(places.shape[1], 1)
    lags = places[:, first] - places[:, second]
    distance = np.median(np.abs(lags[:, None] - lags), axis=2)  # One channel's delay may have gone astray.
    apart = np.array([distance[n, :n].min(initial=np.inf) for n in range(len(places))])
    sizes = np.median(np.abs(lags), axis=1)
    size = max(np.quantile(sizes, 0.9, weights=support + 1e-9, method="inverted_cdf"), _LEAST_SIZE)
    worth = np.minimum(apart, _SURELY_ANOTHER * size) * support / (support + _HALF_SUPPORT)
    # So long a delay likely pairs a wall's echo at one microphone with the direct sound at another.
    worth[sizes > 4 * size] /= 3
    ranked = np.argsort(-worth, kind="stable")
    heads = ranked[:count]
    owners = distance[ranked][:, heads].argmin(axis=1)
    owners[:count] = np.arange(count)
    # A place that lies far from its talker is an echo, or some other sound.
    room = np.sort(distance[heads][:, heads], axis=1)[:, 1]
    near = (distance[ranked, heads[owners]] <= 0.5 * room[owners]) & (support[ranked] >= 1)
    near[:count] = True
    return order[ranked[near]], owners[near]


def _talker_odds(field: Field, places: Array, owners: Array, glimpses: Glimpses) -> Array:
    """(talker, glance, glimpse): the mean odds of each talker's places."""
    odds = np.zeros((owners.max() + 1, *glimpses.bins.shape), f32)
    for first in range(0, len(glimpses.bins), _GLANCES_AT_ONCE):
        part = slice(first, first + _GLANCES_AT_ONCE)
        for owner, found in zip(owners, field.odds(places, glimpses.at(part)), strict=True):
            odds[owner, part] += found / f32(np.count_nonzero(owners == owner))
    return odds


def _presence(odds: Array, weights: Array) -> Array:
    presence = np.full(odds.shape[:2], 1 / len(odds), f32)
    taper = np.hanning(2 * _NEAR + 3)[1:-1].astype(f32)
    for _ in range(_ROUNDS):
        scale = weights / (np.einsum("kg,kgn->gn", presence, odds) + f32(_UNEXPLAINED))
        heard = presence * np.einsum("gn,kgn->kg", scale, odds)
        habit = heard.sum(axis=1, keepdims=True) + 1
        presence = np.array([np.convolve(row, taper)[_NEAR:-_NEAR] for row in heard])
        presence += f32(_HABIT) * habit / habit.sum()
        presence /= presence.sum(axis=0)
    return presence
