"""Decoding the tables of many `zones` labels in one go. This is the inverse of `codec.bulk.pack_zones`."""

from collections.abc import Sequence

import numpy as np

from codec import bulk
from codec.bits import MAX_BITS
from codec.label import CRC_BYTES, MAX_HEIGHT, NODE_ID_OFFSET, Kind, Order, id_bits_in, kind_in
from codec.support.arrays import Ints, offsets
from codec.support.compiled import kernel
from codec.support.errors import InputError

_NEIGHBOURS, _GAP, _ISLAND, _HALVINGS, _CHANGE = map(
    int, (Order.NEIGHBOURS, Order.NEIGHBOUR_GAP, Order.ISLAND, Order.HALVINGS, Order.HEIGHT_CHANGE)
)
_LEAST_BITS_PER_ZONE, _LEAST_BITS_PER_NEIGHBOUR = 4, 2


def unpack_zones(labels: Sequence[bytes]) -> tuple[bulk.Zones, bulk.Listing]:
    """Decode labels of one build. For labels of kind 3, the listing has the neighbours that the table mentions."""
    bits = np.unpackbits(np.frombuffer(b"".join(labels), np.uint8))
    starts = 8 * offsets(np.array([len(label) for label in labels]))
    nodes = np.zeros((5, len(labels)), np.int64)
    zones = np.zeros((4, len(bits) // _LEAST_BITS_PER_ZONE), np.int64)
    neighbours = np.zeros((2, len(bits) // _LEAST_BITS_PER_NEIGHBOUR), np.int64)
    try:
        _unpack(bits, starts, id_bits_in(labels[0]), kind_in(labels[0]) == Kind.LISTED, nodes, zones, neighbours)
    except ValueError:
        raise InputError("a label is damaged, so it cannot be mended: `hoplabel verify` names it") from None
    zone_counts, low, high, neighbour_counts, is_leaf = nodes
    ids, are_leaves = neighbours[:, : neighbour_counts.sum()]
    return (
        bulk.Zones(zone_counts, low, high, *zones[:, : zone_counts.sum()].copy()),
        bulk.Listing(neighbour_counts, ids.copy(), are_leaves > 0, is_leaf > 0),
    )


@kernel
def _unpack(bits: Ints, starts: Ints, id_bits: int, is_listed: bool, nodes: Ints, zones: Ints, listed: Ints) -> None:
    zone = mentioned = 0
    for node in range(len(starts) - 1):
        label, at = bits[starts[node] : starts[node + 1] - 8 * CRC_BYTES], (NODE_ID_OFFSET + id_bits + 7) // 8 * 8
        _require(at <= len(label) and not label[NODE_ID_OFFSET + id_bits : at].any())
        count, at = _golomb(label, at, _NEIGHBOURS)
        other = -1
        for place in range(count):
            gap, at = _golomb(label, at, _GAP)
            other += gap + 1
            listed[0, mentioned + place] = other
        is_leaf = 0
        if is_listed:
            is_leaf, at = _take(label, at, 1)
            has_leaves, at = _take(label, at, 1)
            for place in range(count):
                listed[1, mentioned + place], at = _take(label, at, has_leaves)
        low, at = _golomb(label, at, _ISLAND)
        extra, at = _take(label, at, id_bits)
        _require(max(other, low + extra) < 1 << id_bits)
        found = _unpack_table(label, at, low, low + extra + 1, listed[0, mentioned : mentioned + count], zones, zone)
        nodes[:, node] = found, low, low + extra + 1, count, is_leaf
        zone, mentioned = zone + found, mentioned + count


@kernel
def _unpack_table(label: Ints, at: int, low: int, high: int, neighbours: Ints, zones: Ints, zone: int) -> int:
    """Write one table's zones from column `zone` on, and return how many there are."""
    index_bits = count = height = 0
    while 1 << index_bits < len(neighbours):
        index_bits += 1
    open_ends = [high]
    while open_ends:
        halvings, at = _golomb(label, at, _HALVINGS)
        for _ in range(halvings):
            _require(open_ends[-1] - low > 1)
            open_ends.append((low + open_ends[-1]) // 2)
        change, at = _golomb(label, at, _CHANGE)
        height += (change + 1) // 2 if change % 2 else -(change // 2)
        _require(0 < height <= MAX_HEIGHT)
        hop = -1
        if height > 1:
            index, at = _take(label, at, index_bits)
            _require(index < len(neighbours))
            hop = neighbours[index]
        end = open_ends.pop()
        zones[:, zone + count] = low, end, hop, height
        low, count = end, count + 1
    _require(len(label) - at < 8 and not label[at:].any())
    return count


@kernel
def _take(label: Ints, at: int, width: int) -> tuple[int, int]:
    """Return a field's value, and where the next one starts."""
    _require(width <= MAX_BITS and at + width <= len(label))
    value = 0
    for place in range(at, at + width):
        value = 2 * value + label[place]
    return value, at + width


@kernel
def _golomb(label: Ints, at: int, order: int) -> tuple[int, int]:
    zeros = 0
    while at + zeros < len(label) and not label[at + zeros]:
        zeros += 1
    value, at = _take(label, at + zeros, zeros + order + 1)
    return value - (1 << order), at


@kernel
def _require(holds: bool) -> None:
    if not holds:
        raise ValueError("malformed")
