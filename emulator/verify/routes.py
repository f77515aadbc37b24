"""The routes that next hops make, and the shortest paths to hold them against."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from codec.bundle import Bundle
from codec.distances import LANES, Links, search
from codec.support.arrays import Floats, Ints
from codec.support.compiled import kernel
from codec.support.errors import CheckError

_ON_TRAIL, _UNSEEN = -1.0, -2.0


@kernel
def link_between(links: Links, node: int, other: int) -> int:
    """Its place in `links`, or -1. Counting is faster than bisecting here, since it vectorises."""
    rising, before = links.neighbour[links.start[node] : links.start[node + 1]], 0
    for place in range(len(rising)):
        before += rising[place] < np.uint32(other)
    return int(np.int64(links.start[node]) + before) if before < len(rising) and rising[before] == other else -1


@kernel
def route_costs(links: Links, target: int, hops: Ints) -> Floats:
    """The cost of each node's route to the target; infinite where it loops or stops."""
    costs, trail = np.full(len(hops), _UNSEEN), np.empty(len(hops), np.int64)
    costs[target] = 0 if hops[target] == target else np.inf
    for source in range(len(hops)):
        node, length = source, 0
        while node >= 0 and costs[node] == _UNSEEN:
            costs[node], trail[length] = _ON_TRAIL, node
            node, length = hops[node], length + 1
        cost = np.inf if node < 0 or costs[node] == _ON_TRAIL else costs[node]
        for step in range(length - 1, -1, -1):
            link = link_between(links, trail[step], hops[trail[step]])
            costs[trail[step]] = cost = cost + links.weight[link] if link >= 0 else np.inf
    return costs


def batched_distances(bundle: Bundle, links: Links, targets: Ints, *, check: bool) -> Floats:
    """A row for each of up to `LANES` targets. With `check`, scipy must agree on one of them."""
    distance = np.empty((len(bundle), LANES))
    search(links, targets, np.inf, distance)
    rows: Floats = _transposed(distance)[: len(targets)]
    lane = int(targets.sum() // LANES % len(targets))
    if check and not np.allclose(rows[lane], dijkstra(bundle.costs, indices=targets[lane]), rtol=1e-12, atol=0):
        raise CheckError(f"the batched search and scipy disagree on the way to {bundle.names[targets[lane]]!r}")
    return rows


@kernel
def _transposed(distance: Floats) -> Floats:
    """In one pass over the source, where NumPy would make one for each lane."""
    rows = np.empty(distance.shape[::-1])
    for first in range(0, len(distance), LANES):
        for lane in range(len(rows)):
            for node in range(first, min(first + LANES, len(distance))):
                rows[lane, node] = distance[node, lane]
    return rows
