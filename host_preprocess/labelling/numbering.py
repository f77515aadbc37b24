"""The ids of a `zones` network: each node's own, and the range of them that its island has."""

from typing import NamedTuple

import numpy as np

from codec.label import id_bits
from codec.support.arrays import Ints, offsets

_MIN_SPARE_BITS = 6
_SHARE_FOR_NEW_ISLANDS = 1 / 8
RESERVED_IDS = 2  # the highest, which have a meaning of their own in a hello


class Numbering(NamedTuple):
    """One item for each node, by rising id."""

    ids: Ints
    low: Ints  # the first id of its island
    high: Ints  # the id after the island's last
    bits: int

    @classmethod
    def dense(cls, island: Ints) -> "Numbering":
        """Give the nodes, which come island after island, the ids from 0 on."""
        bounds = offsets(np.bincount(island))
        return cls(np.arange(len(island)), bounds[island], bounds[island + 1], id_bits(len(island)))

    @classmethod
    def spare(cls, island: Ints) -> "Numbering":
        """Spread the nodes over at least twice as many ids, and leave the highest ones for new islands."""
        sizes, bits = np.bincount(island), spare_id_bits(len(island))
        bounds = offsets(sizes * int((1 << bits) * (1 - _SHARE_FOR_NEW_ISLANDS)) // len(island))
        low, high = bounds[island], bounds[island + 1]
        return cls(spread(np.arange(len(island)) - offsets(sizes)[island], sizes[island], low, high), low, high, bits)

    def only(self, nodes: Ints) -> "Numbering":
        return Numbering(self.ids[nodes], self.low[nodes], self.high[nodes], self.bits)


def spare_id_bits(nodes: int) -> int:
    return max(id_bits(nodes) + 1, _MIN_SPARE_BITS)


def spread(place: Ints, size: Ints, low: Ints, high: Ints) -> Ints:
    """Return the id for a place among `size` nodes, so that halving the ids divides them as halving the places does."""
    while (splits := size > 1).any():
        half, middle = size // 2, (low + high) // 2
        is_upper, is_lower = splits & (place >= half), splits & (place < half)
        place = np.where(is_upper, place - half, place)
        size = np.where(is_lower, half, size - half)
        low, high = np.where(is_upper, middle, low), np.where(is_lower, middle, high)
    return low
