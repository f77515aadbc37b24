"""Questions about a finished bundle. None of them needs numba."""

import math
from collections import Counter
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from codec.bundle import Bundle
from codec.graph.links import SHORTEST_LINK, shortest_paths
from codec.label import id_bits
from codec.support.arrays import Ints, bit_length
from emulator.verify.trace import trace
from host_preprocess.graph.connectivity import cut_nodes, cut_off_islands


def plain_table_bytes(bundle: Bundle) -> Ints:
    """Return the size of each node's bit-packed next-hop table: its neighbours' ids, and an index for each target."""
    island = connected_components(bundle.costs, directed=False)[1]
    degree = np.diff(bundle.costs.indptr)
    bits = (np.bincount(island)[island] - 1) * bit_length(np.maximum(degree - 1, 0)) + degree * id_bits(len(bundle))
    return np.asarray((bits + 7) // 8)


def _rounded_up(value: float) -> float:
    """Round up to four digits, so that a range copied from the screen does connect."""
    step = 10.0 ** (math.floor(math.log10(value)) - 3)
    return float(f"{math.ceil(value / step - 1e-7) * step:.4g}")


def summary(bundle: Bundle) -> dict[str, Any]:
    label_bytes = np.array([len(label) for label in bundle.labels])
    cut_off = [
        {"nodes": [bundle.names[node] for node in nodes], "joins_at_range": joins_at and _rounded_up(joins_at)}
        for nodes, joins_at in cut_off_islands(bundle.points if bundle.has_positions else None, bundle.costs)
    ]
    settings = asdict(bundle.settings)
    survey = bundle.survey
    return {
        "nodes": len(bundle),
        "links": len(bundle.links),
        "unusable_links": len(survey.links()) - len(survey.usable()) if survey else 0,
        "min_pdr": survey.min_pdr if survey else None,
        "leaves": [bundle.names[node] for node in bundle.leaves],
        "groups": dict(sorted(Counter(filter(None, bundle.groups)).items())),
        "has_positions": bundle.has_positions,
        "islands": 1 + len(cut_off),
        "extent": np.ptp(bundle.points, axis=0).tolist(),
        "range": settings.pop("radio_range"),
        **settings,
        "build_id": bundle.build_id,
        "digest": bundle.digest,
        "mendable": bundle.lineage is not None,
        "revision": bundle.revision,
        "address_bytes_max": int(bundle.address_bytes.max()),
        "address_bytes_mean": float(bundle.address_bytes.mean()),
        "label_bytes_max": int(label_bytes.max()),
        "label_bytes_mean": float(label_bytes.mean()),
        "plain_table_bytes_max": int(plain_table_bytes(bundle).max()),
        "cut_off": cut_off,
    }


def inspect(bundle: Bundle) -> dict[str, Any]:
    """Return what `hoplabel inspect --json` prints: counts, sizes, cut-off islands, and single points of failure."""
    # A leaf with several relays is left out: no route passes through it, and it depends on no single relay.
    nodes = np.flatnonzero(~bundle.is_leaf | (np.diff(bundle.costs.indptr) == 1))
    cuts = sorted(cut_nodes(bundle.costs[nodes][:, nodes]).items(), key=lambda cut: -cut[1])
    return summary(bundle) | {"cut_nodes": {bundle.names[nodes[place]]: stranded for place, stranded in cuts}}


@dataclass(frozen=True)
class Hop:
    node: str
    portal: str | None  # of the tree that the node steps in; None if it needs none
    potential: float | None  # the node's bound on the rest of the route


@dataclass(frozen=True)
class Route:
    """One packet's route. Lengths are in the build's cost: the unit of the coordinates, hops or ETX."""

    delivered: bool
    hops: list[Hop]  # every node on the route, the source included
    length: float
    shortest_path: list[str]  # empty if the target is on another island
    shortest_length: float | None
    stretch: float | None


def _true_cost(cost: float) -> float:
    """Return 0 for the tiny cost that stands for a link between two nodes in one spot."""
    return float(cost) if cost > 100 * SHORTEST_LINK else 0.0


def route(bundle: Bundle, source: str, target: str) -> Route:
    """Follow one packet through the real routers."""
    names = bundle.names
    start, end = bundle.id_of(source), bundle.id_of(target)
    unit = bundle.settings.radio_range if bundle.settings.cost == "distance" else 1
    per_hop = bundle.costs.data.max(initial=1) if bundle.settings.cost == "etx" else unit  # labels bound the hops
    steps = trace(bundle, start, end)
    hops = [
        Hop(names[node], None if portal is None else names[portal], None if potential is None else potential * per_hop)
        for node, portal, potential in steps
    ]
    length = unit * _true_cost(sum(bundle.costs[a.node, b.node] for a, b in pairwise(steps)))
    (distance,), (towards_end,) = shortest_paths(
        bundle.costs, bundle.is_leaf, np.array([end]), return_predecessors=True
    )
    if np.isinf(distance[start]):
        return Route(False, hops, length, [], None, None)
    path = [start]
    while path[-1] != end:
        path.append(towards_end[path[-1]])
    shortest = unit * _true_cost(distance[start])
    delivered = steps[-1].node == end
    stretch = None
    if delivered:
        stretch = length / shortest if shortest else 1.0
    return Route(delivered, hops, length, [names[node] for node in path], shortest, stretch)
