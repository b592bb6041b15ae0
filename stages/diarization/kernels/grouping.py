"""Average-linkage clustering of embeddings that may be too many for a matrix of all pairs.

likeness(A, B) = (sum of A's vectors) . (sum of B's vectors) / (weight of A x weight of B)
"""

import heapq
from collections.abc import Hashable, Iterator, Sequence, Set

import numpy as np

from unbraid.stages.numerics.jit import Array

_NEIGHBOURS = 24
_PAIRS_AT_ONCE = 1 << 22


def average_linkage(
    vectors: Array, weights: Array, sessions: Sequence[Set[Hashable]], threshold: float
) -> list[list[int]]:
    """The members of each cluster, in order. The likest clusters are joined while they pass `threshold`.

    vectors: (item, feature), already multiplied by their `weights` (item,).
    sessions: for each item, where it was heard. Two that share a session never come into one cluster.
    """
    sums, totals = np.array(vectors, np.float32), np.array(weights, float)
    members, heard = {n: [n] for n in range(len(sums))}, [set(each) for each in sessions]
    joined_to = list(range(len(sums)))

    def cluster_of(item: int) -> int:
        while joined_to[item] != item:
            joined_to[item] = item = joined_to[joined_to[item]]
        return item

    before = None
    while len(members) != before:  # Two parts of a large cluster may have no near neighbour in each other.
        before, alive = len(members), list(members)
        means = sums[alive] / totals[alive, None].astype(np.float32)
        heap = sorted({(-like, alive[a], alive[b]) for like, a, b in _near_pairs(means, threshold)})
        while heap:
            _, one, other = heapq.heappop(heap)
            one, other = sorted((cluster_of(one), cluster_of(other)))
            if one == other or not heard[one].isdisjoint(heard[other]):
                continue
            # Either may have grown since the pair was listed.
            likeness = float(sums[one] @ sums[other]) / (totals[one] * totals[other])
            if likeness <= threshold:
                continue
            if heap and likeness < -heap[0][0] - 1e-5:
                heapq.heappush(heap, (-likeness, one, other))
                continue
            sums[one] += sums[other]
            totals[one] += totals[other]
            members[one] += members.pop(other)
            heard[one] |= heard[other]
            joined_to[other] = one
    return [sorted(each) for each in members.values()]


def _near_pairs(vectors: Array, threshold: float) -> Iterator[tuple[float, int, int]]:
    """The product and the two indices, for each vector with its nearest ones above `threshold`."""
    step = max(_PAIRS_AT_ONCE // max(len(vectors), 1), 1)
    for first in range(0, len(vectors), step):
        for one, row in enumerate(vectors[first : first + step] @ vectors.T, first):
            row[one] = -np.inf
            above = np.flatnonzero(row > threshold)
            for other in above[np.argsort(-row[above], kind="stable")[:_NEIGHBOURS]].tolist():
                yield round(float(row[other]), 5), min(one, other), max(one, other)
