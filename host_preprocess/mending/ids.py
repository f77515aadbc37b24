"""The ids of a mended build. A node keeps its id while it stays in its island, and no id passes to another node."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from codec.bundle import Bundle
from codec.label import id_bits_in
from codec.support.arrays import Flags, Ints, offsets
from host_preprocess.graph.hierarchy import halving_order
from host_preprocess.graph.network import Network
from host_preprocess.graph.paths import Graph
from host_preprocess.labelling.numbering import RESERVED_IDS, Numbering, spread
from host_preprocess.mending.tables import Tables


class CannotMendError(Exception):
    """Only a fresh build can serve. The message completes the sentence "This cannot be mended, since ..."."""


def renumber(network: Network, names: Sequence[str], old: Bundle, tables: Tables, gateway: str | None) -> Numbering:
    """Give each node of the new network its id. The result is in the network's order, and not by rising id.

    Of the parts of an island that has split, the gateway's keeps the ids, or else the largest.
    """
    assert old.lineage
    zones, bits = tables.zones, id_bits_in(old.labels[0])
    _check_islands(tables)
    is_taken = np.zeros(1 << bits, bool)
    is_taken[[*old.lineage.retired, *old.ids.tolist()]] = True
    old_nodes = np.array([old.id_of(name) if name in old else -1 for name in names])
    former = _former_ids(old)
    ids, low, high = (np.full(len(names), -1) for _ in range(3))
    heirs = _heirs(network.island, old_nodes, zones.island_first, names.index(gateway) if gateway in names else -1)
    unused_from = max(int(zones.island_end.max()), int(np.flatnonzero(is_taken)[-1]) + 1)
    for island, (first, end) in enumerate(pairwise(offsets(np.bincount(network.island)).tolist())):
        if island in heirs:
            bounds = int(zones.island_first[heirs[island]]), int(zones.island_end[heirs[island]])
            ids[first:end] = [
                next((each for each in former.get(name, ()) if bounds[0] <= each < bounds[1]), -1)
                for name in names[first:end]
            ]
            if (ids[first:end] < 0).any():
                _add_nodes(network.costs[first:end, first:end], ids[first:end], is_taken, *bounds)
        else:
            bounds = unused_from, min(unused_from + 2 * (end - first), len(is_taken) - RESERVED_IDS)
            ids[first:end] = _number_island(network.costs[first:end, first:end], *bounds)
            unused_from = bounds[1]
        low[first:end], high[first:end] = bounds
    return Numbering(ids, low, high, bits)


def _check_islands(tables: Tables) -> None:
    low, high = tables.zones.island_first, tables.zones.island_end
    are_apart = (low[1:] >= high[:-1]) | ((low[1:] == low[:-1]) & (high[1:] == high[:-1]))
    if not (are_apart.all() and ((low <= tables.ids) & (tables.ids < high)).all()):
        raise CannotMendError("the old labels contradict each other")


def _former_ids(old: Bundle) -> dict[str, list[int]]:
    """Return the ids that each name has had, the one that it has now first."""
    assert old.lineage
    former = {name: [node_id] for name, node_id in zip(old.names, old.ids.tolist(), strict=True)}
    for node_id, name in sorted(old.lineage.retired.items()):
        former.setdefault(name, []).append(node_id)
    return former


def _heirs(island: Ints, old_nodes: Ints, old_island: Ints, gateway: int) -> dict[int, int]:
    """Return, for each island that inherits an old one's range of ids, a node of that old island."""
    survivors = np.flatnonzero(old_nodes >= 0)
    pairs = np.c_[island[survivors], old_island[old_nodes[survivors]]]
    pairs, examples, sizes = np.unique(pairs, axis=0, return_index=True, return_counts=True)
    is_minor = pairs[:, 0] != (island[gateway] if gateway >= 0 else -1)
    heirs: dict[int, int] = {}
    inherited = set()
    for place in np.lexsort((-sizes, is_minor)):
        new, old = pairs[place].tolist()
        if new not in heirs and old not in inherited:
            heirs[new] = int(old_nodes[survivors[examples[place]]])
            inherited.add(old)
    return heirs


def _add_nodes(costs: csr_array, ids: Ints, is_taken: Flags, low: int, high: int) -> None:
    """Give each node without an id a spare one beside that of its nearest neighbour, so that few zones split."""
    distance, nearest, _ = dijkstra(costs, indices=np.flatnonzero(ids >= 0), min_only=True, return_predecessors=True)
    newcomers = np.flatnonzero(ids < 0)
    for node in newcomers[np.argsort(distance[newcomers], kind="stable")]:
        ids[node] = _spare_id_near(int(ids[nearest[node]]), is_taken, low, high)
        is_taken[ids[node]] = True


def _spare_id_near(anchor: int, is_taken: Flags, low: int, high: int) -> int:
    """Return a spare id of the smallest zone round the anchor that has one."""
    if is_taken[low:high].all():
        raise CannotMendError("an island has no spare id left")
    while True:
        middle = (low + high) // 2
        own, other = ((low, middle), (middle, high)) if anchor < middle else ((middle, high), (low, middle))
        if is_taken[slice(*own)].all():
            return other[0] + int(is_taken[slice(*other)].argmin())
        low, high = own


def _number_island(costs: csr_array, low: int, high: int) -> Ints:
    """Number a new island as a fresh build would, within these ids."""
    size = costs.shape[0]
    if high - low < size:
        raise CannotMendError(f"there are no spare ids for an island of {size:,} that is new or has split off")
    places = np.argsort(halving_order(Graph.of(costs), np.array([size])))
    return spread(places, *(np.full(size, each) for each in (size, low, high)))
