"""The entries of `zones` tables while they are being found. Each node's entries form a binary tree of zones.

Entry v is node v's root. A zone is the ids from `low` up to `high`, and holds the nodes from `first` up to `end`. The
two ranges differ where ids are spare: `rank[id]` counts the nodes with a lower id.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from codec.graph.distances import Links
from codec.support.arrays import Ints
from codec.support.compiled import kernel

Entries = NDArray[Any]

NONE = -1
ENTRY = np.dtype(
    [
        *((name, np.int32) for name in ("node", "low", "high", "first", "end", "parent", "halves")),
        ("hop", np.int32),
        ("height", np.int32),  # 0 while the entry is unfinished
        ("old_hop", np.int32),  # for mending
        ("old_height", np.int32),  # 0 if the node had no entry here
        ("has_waited", np.bool_),  # for a nearer neighbour
        ("has_waited_for_old_hop", np.bool_),
    ],
    align=True,
)


def roots(nodes: int, low: int, high: int, rank: Ints) -> Entries:
    """Return an unfinished entry for each node, all for the same zone."""
    entries = np.zeros(nodes, ENTRY)
    entries["node"], entries["parent"] = np.arange(nodes), NONE
    entries["low"], entries["high"], entries["first"], entries["end"] = low, high, rank[low], rank[high]
    return entries


@kernel
def with_room(entries: Entries, needed: int) -> Entries:
    """Return the entries in an array of at least this length."""
    if needed <= len(entries):
        return entries
    return np.concatenate((entries, np.zeros(needed, ENTRY)))


@kernel
def split(entries: Entries, rank: Ints, at: int, free: int) -> None:
    """Give an entry two halves, at `free` and after it. They inherit its next hop and its height."""
    entry = entries[at]
    entries[free] = entries[free + 1] = entry
    entry.halves = free
    lower, upper = entries[free], entries[free + 1]
    lower.parent = upper.parent = at
    lower.has_waited = upper.has_waited = lower.has_waited_for_old_hop = upper.has_waited_for_old_hop = False
    lower.high = upper.low = (entry.low + entry.high) // 2
    lower.end = upper.first = rank[lower.high]


@kernel
def find(entries: Entries, node: int, low: int, high: int) -> int:
    """Return the node's smallest entry that holds this zone."""
    at = np.int64(node)
    while entries[at].halves and entries[at].high - entries[at].low > high - low:
        at = np.int64(entries[at].halves)
        if low >= entries[at].high:
            at += 1
    return int(at)


@kernel
def set_height(entries: Entries, at: int, height: int) -> None:
    """Set an entry's height. A zone that is split has the height of its higher half, once both are finished."""
    entry = entries[at]
    entry.height = height
    while entry.parent != NONE:
        entry = entries[entry.parent]
        lower, upper = entries[entry.halves].height, entries[entry.halves + 1].height
        entry.height = max(lower, upper) if lower and upper else 0


@kernel
def links_of(links: Links, node: int) -> range:
    return range(np.int64(links.start[node]), np.int64(links.start[node + 1]))


@kernel
def links_into(links: Links, node: int, first: int, end: int) -> range:
    """Return the links from a node to the nodes from `first` up to `end`."""
    own = links_of(links, node)
    rising = links.neighbour[own.start : own.stop]
    return range(own.start + np.searchsorted(rising, first), own.start + np.searchsorted(rising, end))


@kernel
def only_neighbours(links: Links, node: int, first: int, end: int) -> bool:
    """Return whether each of the nodes from `first` up to `end` is this node, or a neighbour of it."""
    direct = len(links_into(links, node, first, end))
    if first <= node < end:
        direct += 1
    return bool(direct == end - first)
