"""The tables of many `zones` labels as arrays, to compare them, to mix them and to pack them again."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from codec import bulk
from codec.bundle_file import node_ids
from codec.label import MAX_ID_BITS, Kind, id_bits_in, kind_in
from codec.support.arrays import Flags, Ints, offsets, owners, spans
from codec.support.compiled import kernel
from host_preprocess.mending.unpacking import unpack_zones


def keys(rows: Ints, ids: Ints) -> Ints:
    """Return one number for each pair of a table's row and an id, which sorts as the pairs do."""
    return rows.astype(np.int64) << MAX_ID_BITS + 1 | ids


def split_keys(pairs: Ints) -> tuple[Ints, Ints]:
    return pairs >> MAX_ID_BITS + 1, pairs & (2 << MAX_ID_BITS) - 1


class Tables(NamedTuple):
    """One row for each label. Next hops and neighbours are ids, and an entry of height 1 has the hop -1."""

    ids: Ints
    zones: bulk.Zones
    listing: bulk.Listing

    @classmethod
    def of(cls, labels: Sequence[bytes]) -> "Tables":
        return cls(node_ids(labels), *unpack_zones(labels))

    def only(self, rows: Ints) -> "Tables":
        zones, listing = self.zones, self.listing
        entries = spans(offsets(zones.counts)[rows], zones.counts[rows])
        listed = spans(offsets(listing.counts)[rows], listing.counts[rows])
        return Tables(
            self.ids[rows],
            bulk.Zones(*(field[rows] for field in zones[:3]), *(field[entries] for field in zones[3:])),
            bulk.Listing(listing.counts[rows], listing.ids[listed], listing.are_leaves[listed], listing.is_leaf[rows]),
        )

    def labels(self, like: bytes) -> list[bytes]:
        """Pack the tables into labels of the same build as the label `like`. Neighbouring entries are joined."""
        if not len(self.ids):
            return []
        zones = self.zones
        counts, first, end, run = _largest_zones(*zones)
        joined = zones._replace(counts=counts, first=first, end=end, via=zones.via[run], height=zones.height[run])
        listing = self.listing if kind_in(like) == Kind.LISTED else None
        return bulk.stamp(bulk.pack_zones(self.ids, id_bits_in(like), joined, listing), like[1:3])


class Pieces(NamedTuple):
    """Two versions of the same tables, cut into ranges of ids that have one entry in each version."""

    row: Ints
    first: Ints
    end: Ints
    old_hop: Ints
    old_height: Ints
    new_hop: Ints
    new_height: Ints

    @classmethod
    def of(cls, old: bulk.Zones, new: bulk.Zones) -> "Pieces":
        old_keys, new_keys = (keys(owners(each.counts), each.first) for each in (old, new))
        both = np.sort(np.r_[old_keys, new_keys], kind="stable")
        both = both[np.diff(both, prepend=-1) > 0]
        was, will = (np.searchsorted(each, both, "right") - 1 for each in (old_keys, new_keys))
        end = np.minimum(old.end[was], new.end[will])
        return cls(*split_keys(both), end, old.via[was], old.height[was], new.via[will], new.height[will])

    @property
    def differ(self) -> Flags:
        differ: Flags = (self.old_hop != self.new_hop) | (self.old_height != self.new_height)
        return differ


@kernel
def _largest_zones(
    counts: Ints, island_first: Ints, island_end: Ints, first: Ints, end: Ints, via: Ints, height: Ints
) -> tuple[Ints, Ints, Ints, Ints]:
    """Cover each table with the largest zones within which nothing changes. Each takes its values from one entry."""
    found = np.empty((3, len(first)), np.int64)
    new_counts, size, entry = np.zeros(len(counts), np.int64), 0, 0
    for row in range(len(counts)):
        low, open_ends = island_first[row], [island_end[row]]
        while open_ends:
            last = entry
            while end[last] < open_ends[-1] and via[last + 1] == via[entry] and height[last + 1] == height[entry]:
                last += 1
            while open_ends[-1] > end[last]:
                open_ends.append((low + open_ends[-1]) // 2)
            high = open_ends.pop()
            found[:, size] = low, high, entry
            while end[entry] < high:
                entry += 1
            low, size, entry = high, size + 1, entry + 1
            new_counts[row] += 1
    return new_counts, found[0, :size], found[1, :size], found[2, :size]
