"""Finding every node's entries for the targets of one top zone. docs/proofs.md has the proof.

`cells[s, t]` starts as the longest route from s to t that keeps the promise. Once s has an entry for t, it is the
length of that route. A node keeps a zone whole if some neighbour's routes fit within all its own cells.
"""

from typing import Any, NamedTuple

import numpy as np

from codec.graph.distances import LANES, Lengths, Links, search
from codec.support.arrays import Ints
from codec.support.compiled import kernel
from host_preprocess.labelling.zone_tree import (
    NONE,
    Entries,
    find,
    links_into,
    links_of,
    only_neighbours,
    roots,
    set_height,
    split,
    with_room,
)

NO_CEILING = 1 << 30


class TopZone(NamedTuple):
    """The ids from `low` up to `high`, as the targets of one island. The island's nodes and ids count from 0."""

    links: Links
    rank: Ints  # for each id, how many nodes have a lower one
    low: int
    high: int
    slack: float  # the share by which a route may exceed the shortest path
    unreached: int

    def cells(self) -> Lengths:
        first, end = int(self.rank[self.low]), int(self.rank[self.high])
        cells = np.empty((len(self.links.start) - 1, end - first), self.links.weight.dtype)
        distance = np.empty((len(cells), LANES), cells.dtype)
        for batch in range(first, end, LANES):
            targets = np.arange(batch, min(batch + LANES, end))
            search(self.links, targets, self.unreached, distance)
            _allow(distance, self.slack, cells, batch - first, len(targets))
        return cells

    def roots(self) -> Entries:
        return roots(len(self.links.start) - 1, self.low, self.high, self.rank)


def zone_entries(zone: TopZone) -> Entries:
    """Return the trees of entries, with every entry finished."""
    return _finish_all(zone.links, zone.rank, zone.cells(), zone.roots())


@kernel
def _allow(distance: Lengths, slack: float, cells: Lengths, column: int, lanes: int) -> None:
    """Set a batch of cells to the longest routes that keep the promise."""
    for node in range(len(cells)):
        row = cells[node, column:]
        for lane in range(lanes):
            row[lane] = distance[node, lane] + cells.dtype.type(distance[node, lane] * slack)


@kernel
def _finish_all(links: Links, rank: Ints, cells: Lengths, entries: Entries) -> Entries:
    """Finish every entry, nearest node and nearest half first, so that next hops are finished before their users."""
    count = len(entries)
    for root in nearest_first(cells):
        stack = [int(root)]
        while has_unfinished(cells, entries, stack):
            at = stack[-1]
            link, awaited = choose(links, cells, entries, at, NO_CEILING, 0.0)
            if awaited != NONE:
                stack.append(awaited)
            elif link != NONE or needs_no_hop(links, entries[at]):
                keep(links, cells, entries, at, link)
            else:
                entries = with_room(entries, count + 2)
                split(entries, rank, at, count)
                count += 2
    return entries[:count]


@kernel
def nearest_first(cells: Lengths) -> Ints:
    totals = np.empty(len(cells), np.int64)
    for node in range(len(cells)):
        totals[node] = _total(cells[node])
    return np.argsort(totals, kind="mergesort")


@kernel
def has_unfinished(cells: Lengths, entries: Entries, stack: list[int]) -> bool:
    """Bring an entry that is neither finished nor split to the top of the stack. Return False if none is left."""
    while stack:
        entry = entries[stack[-1]]
        if entry.height:
            stack.pop()
        elif entry.halves:
            low, high = int(np.int64(entry.halves)), entry.halves + 1
            near_is_low = _total(_row(cells, entries, low)) < _total(_row(cells, entries, high))
            stack += [high, low] if near_is_low else [low, high]
        else:
            return True
    return False


@kernel
def choose(links: Links, cells: Lengths, entries: Entries, at: int, ceiling: int, penalty: float) -> tuple[int, int]:
    """Return the best link that passes, and any entry of a nearer neighbour that should be finished first.

    A neighbour that would lift the entry above the `ceiling` counts as farther from each target by the `penalty`.
    """
    entry, mine = entries[at], _row(cells, entries, at)
    if needs_no_hop(links, entry):
        return NONE, NONE
    own_total, column = _total(mine), entry.first - entries[0].first
    passing, passing_total, awaited, awaited_total = NONE, np.inf, NONE, np.inf
    for link in links_of(links, entry.node):
        if links.is_leaf[links.neighbour[link]]:
            continue
        theirs = cells[links.neighbour[link], column : column + len(mine)]
        their_total, their_entry = _total(theirs), find(entries, links.neighbour[link], entry.low, entry.high)
        through = their_total + float(links.weight[link]) * len(mine)
        if entries[their_entry].height:
            if entries[their_entry].height >= ceiling:
                through += penalty * len(mine)
            if through < passing_total and passes(links, cells, entries, at, link):
                passing, passing_total = link, through
        elif their_total < own_total and through < awaited_total:
            awaited, awaited_total = their_entry, through
    must_wait = len(mine) == 1 and passing == NONE  # it cannot split, and the shortest path will pass in the end
    if awaited_total < passing_total and (must_wait or not entry.has_waited):
        entry.has_waited = True
        return passing, awaited
    return passing, NONE


@kernel
def passes(links: Links, cells: Lengths, entries: Entries, at: int, link: int) -> bool:
    """Return whether a neighbour's routes fit the node's cells. The node and its neighbours need no route."""
    entry, mine, weight = entries[at], _row(cells, entries, at), links.weight[link]
    theirs = cells[links.neighbour[link], entry.first - entries[0].first :]
    too_long = 0
    for target in range(len(mine)):  # a count without branches, which the compiler vectorises
        too_long += mine.dtype.type(theirs[target] + weight) > mine[target]
    for direct in links_into(links, entry.node, entry.first, entry.end):
        target = links.neighbour[direct] - entry.first
        too_long -= theirs[target] + weight > mine[target]
    if entry.first <= entry.node < entry.end:
        too_long -= 1  # the node's own cell is 0, so it was counted
    return bool(too_long == 0)


@kernel
def keep(links: Links, cells: Lengths, entries: Entries, at: int, link: int) -> None:
    """Finish an entry with the given link, and write the lengths of its routes into the cells.

    An entry with a next hop stays at its old height if it can.
    """
    entry, mine, height = entries[at], _row(cells, entries, at), 1
    entry.hop = NONE
    if link != NONE:
        entry.hop = links.neighbour[link]
        height = max(entries[find(entries, entry.hop, entry.low, entry.high)].height + 1, entry.old_height)
        theirs, weight = cells[entry.hop, entry.first - entries[0].first :], links.weight[link]
        for target in range(len(mine)):
            mine[target] = theirs[target] + weight
    for direct in links_into(links, entry.node, entry.first, entry.end):
        mine[links.neighbour[direct] - entry.first] = links.weight[direct]
    if entry.first <= entry.node < entry.end:
        mine[entry.node - entry.first] = 0
    set_height(entries, at, height)


@kernel
def needs_no_hop(links: Links, entry: Any) -> bool:
    return only_neighbours(links, entry.node, entry.first, entry.end)


@kernel
def _row(cells: Lengths, entries: Entries, at: int) -> Lengths:
    entry, base = entries[at], entries[0].first
    return cells[entry.node, entry.first - base : entry.end - base]


@kernel
def _total(row: Lengths) -> int:
    total = 0
    for target in range(len(row)):
        total += row[target]
    return total
