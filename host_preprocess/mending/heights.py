"""Making room for an entry whose new next hop is too high.

The entries that use this one as their next hop must stay above it. So either they are raised, and perhaps their users
in turn, or the entries on the new route are lowered. Raising alone can change half of a town's labels. This module
prices a few heights between the two extremes, and takes the one that changes the fewest labels.

Lowering changes no route to a node, so it cannot break the promise.
"""

import numpy as np

from codec.graph.distances import Links
from codec.support.arrays import Flags, Ints
from codec.support.compiled import kernel
from host_preprocess.labelling.zone_entries import NO_CEILING
from host_preprocess.labelling.zone_tree import NONE, Entries, find, links_of, only_neighbours, set_height, split

Step = tuple[int, int, int, int]  # a node, the first id and the end of a zone, and the height that it gets there

# Prices are in labels that would not change otherwise.
_MAX_PRICE = 60.0
_PRICE_OF_AN_ENTRY = 0.05
_PRICE_OF_A_SPLIT = 0.15
_HEIGHTS_TRIED = 8
MAX_NEW_ENTRIES = int(2 * _MAX_PRICE / _PRICE_OF_A_SPLIT) + 2  # that one call of `make_room` can add


@kernel
def ceiling_of(links: Links, entries: Entries, at: int) -> int:
    """Return the greatest height that an entry can take while its unfinished users keep theirs."""
    entry, ceiling = entries[at], NO_CEILING
    for user in _users(links, entries, entry.node, entry.low, entry.high):
        ceiling = min(ceiling, entries[user].old_height - 1)
    return ceiling


@kernel
def make_room(
    links: Links, rank: Ints, entries: Entries, count: int, is_changed: Flags, at: int, hop: int, ceiling: int
) -> int:
    """Lower the route through `hop` as far as that is cheaper than raising. Return the new count of entries."""
    entry = entries[at]
    excess = entries[find(entries, hop, entry.low, entry.high)].height + 1 - ceiling
    if excess <= 0:
        return count
    best_price, best_steps, tried = _MAX_PRICE, [(0, 0, 0, 0)][:0], 0
    for shift in range(_HEIGHTS_TRIED - 1, -1, -1):
        height = ceiling + (excess >> shift)
        if height > max(tried, 1):
            tried, paid = height, {_wide(entry.node)}
            start = _wide(hop), _wide(entry.low), _wide(entry.high), _wide(height - 1)
            price, steps = _plan_lowering(links, rank, entries, is_changed, paid, start, best_price)
            price += _price_of_raising(links, entries, is_changed, paid, at, height, best_price - price)
            if price <= best_price:
                best_price, best_steps = price, steps
    for step in best_steps:
        count = _lower(entries, rank, count, step)
        is_changed[step[0]] = True
    return count


@kernel
def _plan_lowering(
    links: Links, rank: Ints, entries: Entries, is_changed: Flags, paid: set[int], start: Step, limit: float
) -> tuple[float, list[Step]]:
    """Return the price and the steps of lowering a route. It gives up once the price is above the limit."""
    price, steps, to_do = 0.0, [start][:0], [start]
    while to_do and price <= limit:
        node, low, high, height = to_do.pop()
        for at in _overlapping(entries, node, low, high):
            entry = entries[at]
            if entry.height <= height:
                continue
            part_low, part_high = max(low, entry.low), min(high, entry.high)
            splits = np.ceil(np.log2((entry.high - entry.low) / (part_high - part_low)))
            price += _price_of_changing(node, is_changed, paid) + _PRICE_OF_A_SPLIT * splits
            if only_neighbours(links, node, rank[part_low], rank[part_high]):
                steps.append((node, part_low, part_high, 1))
            elif height > 1:
                steps.append((node, part_low, part_high, height))
                to_do.append((_wide(entry.hop), part_low, part_high, height - 1))
            else:
                price = np.inf
    return price, steps


@kernel
def _price_of_raising(
    links: Links, entries: Entries, is_changed: Flags, paid: set[int], at: int, height: int, limit: float
) -> float:
    price, seen, to_do = 0.0, {_wide(at)}, [(_wide(at), _wide(height))]
    while to_do and price <= limit:
        raised, to_beat = to_do.pop()
        entry = entries[raised]
        for user in _users(links, entries, entry.node, entry.low, entry.high):
            if entries[user].old_height <= to_beat and user not in seen:
                seen.add(user)
                price += _price_of_changing(_wide(entries[user].node), is_changed, paid)
                to_do.append((user, to_beat + 1))
    return price


@kernel
def _price_of_changing(node: int, is_changed: Flags, paid: set[int]) -> float:
    if is_changed[node] or node in paid:
        return _PRICE_OF_AN_ENTRY
    paid.add(node)
    return 1.0


@kernel
def _lower(entries: Entries, rank: Ints, count: int, step: Step) -> int:
    """Lower one zone of a node, splitting a larger entry down to it. Return the new count of entries."""
    node, low, high, height = step
    at = find(entries, node, low, high)
    while entries[at].high - entries[at].low > high - low:
        split(entries, rank, at, count)
        at, count = find(entries, node, low, high), count + 2
    if height == 1:
        entries[at].hop = NONE
    set_height(entries, at, height)
    return count


@kernel
def _users(links: Links, entries: Entries, node: int, low: int, high: int) -> list[int]:
    """List the neighbours' unfinished entries whose old next hop for some of these ids is this node."""
    users = [0][:0]
    for link in links_of(links, node):
        neighbour = _wide(links.neighbour[link])
        if not entries[find(entries, neighbour, low, high)].height:
            for at in _overlapping(entries, neighbour, low, high):
                if entries[at].old_hop == node and not entries[at].height:
                    users.append(at)
    return users


@kernel
def _overlapping(entries: Entries, node: int, low: int, high: int) -> list[int]:
    """List the node's entries that are not split, and hold any of these ids."""
    found = []
    while low < high:
        at = find(entries, node, low, low + 1)
        found.append(at)
        low = entries[at].high
    return found


@kernel
def _wide(number: int) -> int:
    """Return a number in 64 bits, since all the items of a compiled list or set must have one type."""
    return int(np.int64(number))
