"""A compiled twin of the router, which answers for all nodes at once.

It reads the tables that the real routers decoded, and the same addresses. The verifier checks the two against
each other on a sample.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from codec.bundle import Bundle
from codec.graph.distances import Links
from codec.label import NODE_ID_OFFSET, id_bits
from codec.support.arrays import Ints, offsets, owners
from codec.support.compiled import kernel
from emulator.verify.next_hops import NextHops, answering
from emulator.verify.routes import Steps
from node_runtime import Router
from node_runtime.routing import intervals, listed, trees, zones
from node_runtime.routing.bits import Reader
from node_runtime.routing.trees import BLOCK, CHILDREN, FIRST, LEVEL, OWN_END, PARENT

_BEYOND_ALL_IDS = 1 << 30


def twin(bundle: Bundle, routers: Sequence[Router]) -> NextHops:
    tables: list[Any] = [router.table for router in routers]
    labelled_hops = _TWINS[type(tables[0])](bundle, tables)
    links = Links.of(answering(bundle))
    each_thread = threading.local()

    def next_hops(target: int) -> Ints:
        hops = labelled_hops(target)
        if not hasattr(each_thread, "steps"):
            each_thread.steps = Steps(links)
        hops[np.isinf(each_thread.steps.costs(hops))] = -1  # it does not answer the broadcast
        hops[target] = target
        if routers[0].takes_shortcuts:
            hops[bundle.neighbours(target)] = target
        return hops

    return next_hops


def _joined(tables: Sequence[Any], name: str) -> tuple[Ints, Ints]:
    columns = [getattr(table, name) for table in tables]
    arrays = [np.asarray(getattr(column, "values", column), np.int32) for column in columns]
    return np.concatenate(arrays), np.array([len(array) for array in arrays])


def _nodes_with(bundle: Bundle, ids: Ints) -> Ints:
    """Return the index of the node that has each id, or -1 where none has."""
    if not bundle.lineage:
        return ids
    nodes = bundle.ids.searchsorted(ids).clip(max=len(bundle) - 1)
    return np.where(bundle.ids[nodes] == ids, nodes, -1).astype(ids.dtype)


def _run_hops(bundle: Bundle, tables: Sequence[Any]) -> NextHops:
    ends, counts = _joined(tables, "ends")
    hops = _nodes_with(bundle, _joined(tables, "hops")[0])
    starts = offsets(counts)
    each_thread = threading.local()

    def next_hops(target: int) -> Ints:
        if not hasattr(each_thread, "runs"):
            each_thread.runs = np.zeros((3, len(tables)), np.int32)
        _find_runs(starts, ends, hops, int(bundle.ids[target]), *each_thread.runs)
        return np.array(each_thread.runs[2], np.int64)

    return next_hops


def _listed_hops(bundle: Bundle, tables: Sequence[Any]) -> NextHops:
    zone_hops = _run_hops(bundle, tables)
    ids, counts = _joined(tables, "neighbours")
    listed_by = csr_array(
        (np.ones(len(ids), bool), (ids, owners(counts))), shape=(1 << id_bits(bundle.id_space), len(bundle))
    )

    def next_hops(target: int) -> Ints:
        hops, target_id = zone_hops(target), bundle.ids[target]
        hops[listed_by.indices[listed_by.indptr[target_id] : listed_by.indptr[target_id + 1]]] = target
        return hops

    return next_hops


@kernel
def _find_runs(starts: Ints, ends: Ints, hops: Ints, target: int, first: Ints, end: Ints, hop: Ints) -> None:
    """Move each node to the run that holds the target's id. Most are there already, if the last target lay close."""
    for node in range(len(hop)):
        if not first[node] <= target < end[node]:
            run = starts[node]
            while run < starts[node + 1] and ends[run] <= target:
                run += 1
            first[node] = ends[run - 1] if run > starts[node] else 0
            end[node] = ends[run] if run < starts[node + 1] else _BEYOND_ALL_IDS
            hop[node] = hops[run + node]  # each node has one hop more than it has ends


class _Holders(NamedTuple):
    """Every held tree of every node, by the base of its block."""

    base: Ints
    node: Ints
    start: Ints
    records: Ints


def _tree_hops(bundle: Bundle, tables: Sequence[Any]) -> NextHops:
    bases, counts = _joined(tables, "bases")
    starts, _ = _joined(tables, "starts")
    records, lengths = _joined(tables, "records")
    node = owners(counts)
    held = np.flatnonzero(starts)
    held = held[np.argsort(bases[held], kind="stable")]
    holders = _Holders(bases[held], node[held], offsets(lengths)[node[held]] + starts[held], records)
    id_width = id_bits(len(bundle))
    light = tables[0].light

    def hops(target: int) -> Ints:
        reader = Reader(bundle.address(target))
        reader.at = NODE_ID_OFFSET + id_width
        slot_bits, depth_bits = reader.width(), reader.width()
        entries, lights = [], []
        for _ in range(reader.golomb(3)):
            slot, depth = reader.take(slot_bits), reader.take(depth_bits)
            if light:
                lights += [reader.take(id_width) for _ in range(reader.golomb(0))]
            entries.append((slot, depth, len(lights)))
        return _best_hops(holders, len(tables), np.array(entries, np.int64).reshape(-1, 3), np.array(lights, np.int64))

    return hops


@kernel
def _best_hops(holders: _Holders, nodes: int, entries: Ints, lights: Ints) -> Ints:
    least, best = np.full(nodes, 1 << 30), np.full(nodes, -1)
    first_light = 0
    for slot, depth, end_light in entries:
        _consider(holders, slot, depth, lights[first_light:end_light], least, best)
        first_light = end_light
    return best


@kernel
def _consider(holders: _Holders, slot: int, depth: int, lights: Ints, least: Ints, best: Ints) -> None:
    """Let every holder of the slot's tree take it, if it beats the holder's best so far."""
    end = np.searchsorted(holders.base, slot, side="right")
    if not end:
        return
    base, records = holders.base[end - 1], holders.records
    number = slot - base
    for holder in range(np.searchsorted(holders.base, base), end):
        at = holders.start[holder]
        if number >= records[at + BLOCK]:
            continue
        potential, hop = depth + records[at], records[at + PARENT] - 1
        if number >= records[at + FIRST]:
            child = at + CHILDREN
            while records[child] and number >= records[child + 1]:
                child += 2
            if number < records[at + OWN_END]:
                level = records[at + LEVEL]
                potential, hop = depth - records[at], lights[level] if level < len(lights) else -1
            elif records[child]:
                potential, hop = depth - records[at], records[child] - 1
        if potential < least[holders.node[holder]]:
            least[holders.node[holder]], best[holders.node[holder]] = potential, hop


_TWINS: dict[type, Callable[[Bundle, Sequence[Any]], NextHops]] = {
    trees.Table: _tree_hops,
    intervals.Table: _run_hops,
    zones.Table: _run_hops,
    listed.Table: _listed_hops,
}
