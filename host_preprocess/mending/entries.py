"""Mending the entries for one top zone. docs/design.md has the proof.

An old entry stays if its next hop is still a lower neighbour, and passes the build's test on the new graph. Any other
is found again as a fresh build finds it.
"""

import numpy as np

from codec.graph.distances import Lengths, Links
from codec.support.arrays import Flags, Ints
from codec.support.compiled import kernel
from host_preprocess.labelling.zone_entries import (
    TopZone,
    choose,
    has_unfinished,
    keep,
    nearest_first,
    needs_no_hop,
    passes,
)
from host_preprocess.labelling.zone_tree import NONE, Entries, find, links_into, split, with_room
from host_preprocess.mending.heights import MAX_NEW_ENTRIES, ceiling_of, make_room

GONE = -2  # an old next hop that is no longer a node of the island

_PENALTY = 0.1  # for a next hop that is too high, in links of the usual length


def mended_entries(zone: TopZone, old: Ints, is_changed: Flags) -> Entries:
    """Return the trees of entries. `old` has the rows node, low, high, hop and height, within the zone.

    `is_changed` flags the nodes whose labels change anyway, and this adds to it.
    """
    entries = zone.roots()
    entries["old_hop"] = GONE
    entries, places = _plant(entries, zone.rank, old)
    penalty = _PENALTY * float(zone.links.weight.mean()) if len(zone.links.weight) else 0.0
    order = places[np.argsort(old[4], kind="stable")]
    return _mend_all(zone.links, zone.rank, zone.cells(), entries, order, is_changed, penalty)


@kernel
def _plant(entries: Entries, rank: Ints, old: Ints) -> tuple[Entries, Ints]:
    """Split the roots down to the old entries. Return the trees, and the place of each old entry in them."""
    count, places = len(entries), np.empty(old.shape[1], np.int64)
    entries = with_room(entries, count + 2 * len(places))
    for index in range(len(places)):
        node, low, high, hop, height = old[:, index]
        at = find(entries, node, low, high)
        while entries[at].high - entries[at].low > high - low:
            split(entries, rank, at, count)
            at, count = count, count + 2
        entries[at].old_hop, entries[at].old_height, places[index] = hop, height, at
    return entries[:count], places


@kernel
def _mend_all(
    links: Links, rank: Ints, cells: Lengths, entries: Entries, order: Ints, is_changed: Flags, penalty: float
) -> Entries:
    """Keep all that stands as it is. Then finish the other old entries, lowest first, and last those of new nodes."""
    count = len(entries)
    for at in order:
        if _unfinished_old_hop(entries, at) == NONE and not _keep_old(links, cells, entries, at):
            is_changed[entries[at].node] = True
    for start in np.concatenate((order, nearest_first(cells))):
        if entries[start].height:
            continue
        stack = [int(start)]
        while has_unfinished(cells, entries, stack):
            entries, at = with_room(entries, count + MAX_NEW_ENTRIES), stack[-1]
            entry, awaited = entries[at], _unfinished_old_hop(entries, at)
            if awaited != NONE and not entry.has_waited_for_old_hop:
                entry.has_waited_for_old_hop = True
                stack.append(awaited)
                continue
            if awaited == NONE and _keep_old(links, cells, entries, at):
                continue
            ceiling = ceiling_of(links, entries, at)
            link, awaited = choose(links, cells, entries, at, ceiling, penalty)
            if awaited != NONE:
                stack.append(awaited)
            elif link != NONE or needs_no_hop(links, entry):
                if link != NONE:
                    count = make_room(links, rank, entries, count, is_changed, at, links.neighbour[link], ceiling)
                keep(links, cells, entries, at, link)
                is_changed[entry.node] |= entry.hop != entry.old_hop or entry.height != entry.old_height
            else:
                split(entries, rank, at, count)
                count += 2
    return entries[:count]


@kernel
def _unfinished_old_hop(entries: Entries, at: int) -> int:
    """Return the entry of the old next hop if that is unfinished, and otherwise NONE."""
    entry = entries[at]
    if entry.old_hop < 0:
        return NONE
    theirs = find(entries, entry.old_hop, entry.low, entry.high)
    return NONE if entries[theirs].height else theirs


@kernel
def _keep_old(links: Links, cells: Lengths, entries: Entries, at: int) -> bool:
    """Finish an entry as it was, if it stands. Its old next hop must be finished."""
    entry, link = entries[at], NONE
    if entry.old_hop == NONE:
        stands = needs_no_hop(links, entry)
    else:
        to_hop = links_into(links, entry.node, entry.old_hop, entry.old_hop + 1)
        link = to_hop.start
        stands = (
            len(to_hop) > 0
            and not links.is_leaf[entry.old_hop]
            and entries[find(entries, entry.old_hop, entry.low, entry.high)].height < entry.old_height
            and passes(links, cells, entries, at, link)
        )
    if stands:
        keep(links, cells, entries, at, link)
    return stands
