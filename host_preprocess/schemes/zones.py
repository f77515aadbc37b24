"""`zones`: an address is the node's id, and a table is a cut through a hierarchy of ranges of ids."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from codec import bulk
from codec.graph.distances import LANES, Links
from codec.graph.links import RANGE_TOLERANCE, onward_links, shortest_paths
from codec.support.arrays import Floats, Ints, offsets
from codec.support.compiled import all_cores
from codec.support.progress import Progress
from host_preprocess import limits
from host_preprocess.graph.hierarchy import halving_order
from host_preprocess.graph.network import Network
from host_preprocess.graph.paths import Graph
from host_preprocess.labelling.numbering import Numbering
from host_preprocess.labelling.zone_entries import TopZone, zone_entries
from host_preprocess.labelling.zone_tree import NONE, Entries

Finder = Callable[[TopZone, int], Entries]  # it is also given the first node of the island

_TOP_ZONE = 4096  # targets at a time. Memory grows with this, and every table has an entry for each top zone
_MAX_SLACK = 15  # more would not shrink the tables, only coarsen the weights
_BYTES_PER_NODE = 10_000
_LINKS_AT_ONCE = 256
_SHARE_OF_EPSILON = 0.8  # that a build with room to mend uses. The rest lets most entries outlast a change


@dataclass(frozen=True)
class Zones:
    spare: bool = False  # whether to leave room to mend

    promise = "stretch"
    needs_disk_graph = False
    link_visits = 0.2

    def estimate_bytes(self, network: Network) -> int:
        return _BYTES_PER_NODE * len(network) + _bytes_per_core(network, _Scale.of(network))

    def order(self, network: Network) -> Ints:
        return halving_order(Graph.of(network.costs), np.cumsum(np.bincount(network.island)))

    def label(self, network: Network, max_address: int | None, progress: Progress) -> list[bulk.Draft]:
        network = without_long_links(network)
        if self.spare:
            numbering = Numbering.spare(network.island)
            zones = zones_with_room(network, numbering, progress)
        else:
            numbering = Numbering.dense(network.island)
            zones = find_zones(network, numbering, progress)
        listing = listing_of(network, numbering) if needs_listing(network) else None
        return bulk.pack_zones(numbering.ids, numbering.bits, zones, listing)


def needs_listing(network: Network) -> bool:
    """Say whether a node may hear others that it must not send to."""
    return not network.disk_graph or bool(len(network.leaves))


def listing_of(network: Network, numbering: Numbering) -> bulk.Listing:
    others = network.costs.indices
    return bulk.Listing(np.diff(network.costs.indptr), numbering.ids[others], network.is_leaf[others], network.is_leaf)


def zones_with_room(network: Network, numbering: Numbering, progress: Progress) -> bulk.Zones:
    """Find tables that leave some of epsilon unused, and whose heights fall by at least 2 at each hop."""
    zones = find_zones(replace(network, epsilon=_SHARE_OF_EPSILON * network.epsilon), numbering, progress)
    return zones._replace(height=2 * zones.height - 1)


def find_zones(
    network: Network, numbering: Numbering, progress: Progress, finder: Finder = lambda zone, _: zone_entries(zone)
) -> bulk.Zones:
    """Find every node's table, one top zone at a time."""
    scale = _Scale.of(network)

    def jobs() -> Iterator[tuple[TopZone, int]]:
        for first, end in pairwise(offsets(np.bincount(network.island)).tolist()):
            low, links = numbering.low[first], scale.links.within(first, end)
            rank = np.searchsorted(numbering.ids[first:end], np.arange(low, numbering.high[first] + 1))
            for zone in _top_zones(rank, 0, len(rank) - 1):
                yield TopZone(links, rank, *zone, float(scale.slack), scale.unreached), first

    def find(job: tuple[TopZone, int]) -> tuple[Ints, int]:
        zone, first = job
        entries = finder(zone, first)
        entries = entries[entries["halves"] == 0]
        hops = np.where(entries["hop"] == NONE, NONE, numbering.ids[first + entries["hop"]])
        low, high = (entries[field] + numbering.low[first] for field in ("low", "high"))
        return np.array([entries["node"] + first, low, high, hops, entries["height"]]), first + zone.rank[zone.high]

    parts = []
    spare_bytes = limits.available_bytes() - _BYTES_PER_NODE * len(network)
    with all_cores(spare_bytes // _bytes_per_core(network, scale)) as pool:
        for part, done in pool.map(find, jobs()):
            parts.append(part)
            progress("Finding zones", int(done), len(network))
    rows = np.concatenate(parts, axis=1)
    node, *fields = rows[:, np.argsort(rows[0] << numbering.bits | rows[1])]
    return bulk.Zones(np.bincount(node), numbering.low, numbering.high, *fields)


def without_long_links(network: Network, tolerance: Floats | float = 1) -> Network:
    """Drop each link that is no shortest path, as only ETX allows, since a node sends straight to a neighbour.

    A link stays if it costs at most `tolerance` times the shortest path.
    """
    if not network.survey or network.cost != "etx":
        return network
    ends, costs = network.links, network.survey.etx(network.links) / tolerance
    kept, doubtful = np.ones(len(ends), bool), np.flatnonzero(costs > 2)  # two hops cost at least 2
    for first in range(0, len(doubtful), _LINKS_AT_ONCE):
        batch = doubtful[first : first + _LINKS_AT_ONCE]
        sources, row = np.unique(ends[batch, 0], return_inverse=True)
        distance = shortest_paths(network.costs, network.is_leaf, sources, limit=2 * costs.max())
        kept[batch] = distance[row, ends[batch, 1]] >= costs[batch]
    return replace(network, links=ends[kept])


class _Scale(NamedTuple):
    """The links in whole weights, as fine as the longest route allows, and what rounding up leaves of epsilon."""

    links: Links
    slack: float
    unreached: int

    @classmethod
    def of(cls, network: Network) -> "_Scale":
        links, epsilon = Links.of(network.costs, network.is_leaf), min(network.epsilon, _MAX_SLACK)
        if network.cost == "hops":
            return cls(links._replace(weight=links.weight.astype(np.int32)), epsilon, 1 << 30)
        relays_first = np.argsort(network.is_leaf, kind="stable")
        centres = relays_first[np.unique(network.island[relays_first], return_index=True)[1]]
        radius = dijkstra(onward_links(network.costs, network.is_leaf), indices=centres, min_only=True).max()
        longest = np.ceil(links.weight.max(initial=1) / RANGE_TOLERANCE)
        for dtype, unreached in ((np.int32, 1 << 30), (np.int64, 1 << 50)):  # the sum of a zone must fit 63 bits
            unit = unreached / 2 / (2 * radius + longest) / (1 + epsilon)
            weight = np.ceil(unit * links.weight)
            rounding = np.max(weight / (unit * links.weight), initial=1) - 1
            if network.disk_graph and not len(network.leaves):  # a shortest path has under 3 links per range
                rounding = min(rounding, 3 / unit)
            slack = max(0, (1 + epsilon) / (1 + rounding) - 1)
            scale = cls(links._replace(weight=weight.astype(dtype)), slack, unreached)
            if rounding < epsilon / 64:
                break
        return scale


def _bytes_per_core(network: Network, scale: _Scale) -> int:
    nodes = int(np.bincount(network.island).max())
    return nodes * (min(nodes, _TOP_ZONE) + LANES) * scale.links.weight.itemsize


def _top_zones(rank: Ints, low: int, high: int) -> Iterator[tuple[int, int]]:
    if rank[high] - rank[low] <= _TOP_ZONE:
        yield low, high
    else:
        yield from _top_zones(rank, low, (low + high) // 2)
        yield from _top_zones(rank, (low + high) // 2, high)
