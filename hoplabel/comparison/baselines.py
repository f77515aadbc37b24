"""Measuring any way of forwarding alike, and the two rivals that need no labels."""

import time
from typing import TypedDict

import numpy as np
from scipy.sparse.csgraph import dijkstra

from codec.bundle import Bundle
from codec.frame import id_bytes
from codec.graph.distances import Links
from codec.support.arrays import Ints, owners
from emulator.verify.next_hops import NextHops
from emulator.verify.routes import Steps, route_costs
from hoplabel.api.inspect import plain_table_bytes

RIVALS = ("table", "greedy")
_POSITION_BYTES = 8  # two 32-bit coordinates


class Row(TypedDict):
    """One scheme on one network. Stretches are of the delivered packets. A refused scheme has no figures."""

    layout: str
    nodes: int
    seed: int
    epsilon: float | None
    scheme: str
    status: str  # "ok", or why the scheme was refused
    delivery: float | None
    stretch_mean: float | None
    stretch_max: float | None
    hop_stretch_mean: float | None
    hop_stretch_max: float | None
    address_bytes_max: int | None
    label_bytes_max: int | None
    label_bytes_mean: float | None
    busiest_load: float | None  # the share of delivered packets that the busiest node relays
    build_seconds: float | None


def measure(row: Row, bundle: Bundle, next_hops: NextHops, targets: Ints) -> None:
    """Route from every node to each target. The bundle's cost must be distance."""
    pairs = 0
    stretches, hop_stretches = [], []
    load = np.zeros(len(bundle))
    steps = Steps(Links.of(bundle.costs))
    for target in targets.tolist():
        hops = next_hops(target)
        shortest = dijkstra(bundle.costs, indices=target)
        counts = route_costs(np.ones(len(hops)), target, hops)
        arrived = np.isfinite(counts) & (counts > 0)
        pairs += int(np.isfinite(shortest).sum()) - 1
        stretches.append(route_costs(steps.costs(hops), target, hops)[arrived] / shortest[arrived])
        hop_stretches.append(counts[arrived] / dijkstra(bundle.costs, indices=target, unweighted=True)[arrived])
        packets = hops[arrived]
        while (packets != target).any():
            packets = packets[packets != target]
            load += np.bincount(packets, minlength=len(load))
            packets = hops[packets]
    stretch, hop_stretch = np.concatenate(stretches), np.concatenate(hop_stretches)
    if len(stretch):
        row["stretch_mean"], row["stretch_max"] = float(stretch.mean()), float(stretch.max())
        row["hop_stretch_mean"], row["hop_stretch_max"] = float(hop_stretch.mean()), float(hop_stretch.max())
        row["busiest_load"] = float(load.max() / len(stretch))
    row["delivery"] = len(stretch) / pairs if pairs else 1.0


def plain_table(row: Row, bundle: Bundle) -> NextHops:
    """Return the hops of a table that has a shortest path for every target, and put its sizes in the row."""

    def next_hops(target: int) -> Ints:
        hops: Ints = np.maximum(dijkstra(bundle.costs, indices=target, return_predecessors=True)[1], -1)
        hops[target] = target
        return hops

    started = time.perf_counter()
    for batch in np.array_split(np.arange(len(bundle)), 1 + len(bundle) // 64):
        dijkstra(bundle.costs, indices=batch, return_predecessors=True)
    row["build_seconds"] = time.perf_counter() - started
    sizes = plain_table_bytes(bundle)
    row["address_bytes_max"] = id_bytes(len(bundle))
    row["label_bytes_max"], row["label_bytes_mean"] = int(sizes.max()), float(sizes.mean())
    return next_hops


def greedy(row: Row, bundle: Bundle) -> NextHops:
    """Hand the packet to the neighbour nearest the target, and give up where none is nearer than oneself."""
    start, neighbour = bundle.costs.indptr, bundle.costs.indices
    owner = owners(np.diff(start))
    linked = np.flatnonzero(np.diff(start))

    def next_hops(target: int) -> Ints:
        distance = np.linalg.norm(bundle.points - bundle.points[target], axis=1)
        distance[target] = -1  # so that it wins over a twin in the same place
        best = neighbour[np.lexsort((distance[neighbour], owner))[start[linked]]]
        hops = np.full(len(bundle), -1)
        hops[linked] = np.where(distance[best] < distance[linked], best, -1)
        hops[target] = target
        return hops

    row["address_bytes_max"] = row["label_bytes_max"] = _POSITION_BYTES
    row["label_bytes_mean"] = _POSITION_BYTES
    row["build_seconds"] = 0.0
    return next_hops
