"""`interval`: each node stores the fewest runs of consecutive target ids that share a next hop.

Neighbour v may serve target t at s if it is strictly nearer to t and
`length(s, v) + (1 + epsilon) d(v, t) <= (1 + epsilon) d(s, t)`. The stretch follows by induction along the route.
"""

import numpy as np

from codec import bulk
from codec.label import id_bits
from codec.support.arrays import Flags, Floats, Ints
from codec.support.compiled import all_cores, kernel
from codec.support.progress import Progress
from host_preprocess.graph.network import Network
from host_preprocess.graph.paths import Graph, explore, new_search

_BATCH = 32
_BYTES_PER_NODE = 10_000
_TOLERANCE = 1e-9  # sums of floats along equally long paths differ


class Interval:
    promise = "stretch"
    needs_disk_graph = False
    link_visits = 4

    def estimate_bytes(self, network: Network) -> int:
        return _BYTES_PER_NODE * len(network)

    def order(self, network: Network) -> None:
        return None

    def label(self, network: Network, max_address: int | None, progress: Progress) -> list[bulk.Draft]:
        return bulk.pack_runs(np.arange(len(network)), id_bits(len(network)), _runs(network, progress))


def _runs(network: Network, progress: Progress) -> bulk.Runs:
    graph, nodes = Graph.of(network.costs), len(network)
    _, firsts, sizes = np.unique(network.island, return_index=True, return_counts=True)
    island_first, island_end = firsts[network.island], (firsts + sizes)[network.island]

    # A run stays open while some link has served every target in it. Ending each as late as possible needs fewest.
    still_serves = np.ones(len(graph.neighbour), bool)
    closed = []
    with all_cores() as pool:
        for first in range(0, nodes, _BATCH):
            targets = range(first, min(first + _BATCH, nodes))
            answers = pool.map(lambda target: _serving_links(graph, target, 1.0 + network.epsilon), targets)
            for target, serves in zip(targets, answers, strict=True):
                closed.append(
                    _extend_runs(graph, target, island_first[target], island_end[target], serves, still_serves)
                )
            progress("Finding runs", targets.stop, nodes)

    runs = np.concatenate(closed)
    owner, via, end = runs[np.argsort(runs[:, 0], kind="stable")].T
    begin = np.where(np.diff(owner, prepend=-1) != 0, island_first[owner], np.roll(end, 1))
    return bulk.Runs(np.bincount(owner, minlength=nodes), island_first, via, end - begin)


@kernel
def _serving_links(graph: Graph, target: int, stretch: float) -> Flags:
    search = new_search(graph)
    distance: Floats = search.distance
    serves = np.zeros(len(graph.neighbour), np.bool_)
    for node in explore(graph, target, np.inf, search):
        for link in range(graph.start[node], graph.start[node + 1]):
            gain = distance[node] - distance[graph.neighbour[link]]
            serves[link] = (gain > 0) & (graph.weight[link] <= stretch * gain + _TOLERANCE)
    return serves


@kernel
def _extend_runs(graph: Graph, target: int, island_first: int, island_end: int, serves: Flags, still: Flags) -> Ints:
    """Add the target to each node's open run. Returns the runs that end, as rows of (node, next hop, end)."""
    closed = np.empty((2 * (island_end - island_first), 3), np.int64)
    count = 0
    for node in range(island_first, island_end):
        links = range(graph.start[node], graph.start[node + 1])
        if node != target:
            shared = False
            for link in links:
                shared |= still[link] & serves[link]
            if not shared:
                closed[count] = node, _first_hop(graph, node, still), target
                count += 1
            for link in links:
                still[link] = serves[link] & (still[link] | (not shared))
        if target == island_end - 1 and len(links):
            closed[count] = node, _first_hop(graph, node, still), island_end
            count += 1
    return closed[:count].copy()


@kernel
def _first_hop(graph: Graph, node: int, still: Flags) -> np.int64:
    first, end = graph.start[node], graph.start[node + 1]
    return np.int64(graph.neighbour[first + np.argmax(still[first:end])])
