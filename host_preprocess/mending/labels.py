"""Mending a network's labels, and keeping them short."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from codec import bulk
from codec.graph.survey import pair_keys
from codec.label import Kind, kind_in
from codec.support.arrays import Flags, Ints, owners
from codec.support.progress import Progress
from host_preprocess.graph.network import Network
from host_preprocess.labelling.numbering import Numbering
from host_preprocess.labelling.zone_entries import TopZone
from host_preprocess.labelling.zone_tree import NONE, Entries
from host_preprocess.mending.entries import GONE, mended_entries
from host_preprocess.mending.tables import Pieces, Tables, keys, split_keys
from host_preprocess.schemes.zones import find_zones, listing_of, without_long_links, zones_with_room

LABEL_GROWTH_BYTES = 32  # by which mending may lengthen a build's longest label

_ATTEMPTS = 4


class _Old(NamedTuple):
    """The labels that mending starts from."""

    nodes: Ints  # that have one, by rising id
    labels: list[bytes]
    tables: Tables

    @classmethod
    def of(cls, labels: Sequence[bytes], tables: Tables, numbering: Numbering) -> "_Old":
        """Take those of the labels whose node is still there, with the same id and the same island."""
        nodes = _nodes_with(tables.ids, numbering)
        zones = tables.zones
        is_same_island = (numbering.low[nodes] == zones.island_first) & (numbering.high[nodes] == zones.island_end)
        return cls(nodes, list(labels), tables).only((nodes >= 0) & is_same_island)

    def only(self, kept: Flags) -> "_Old":
        rows = np.flatnonzero(kept)
        return _Old(self.nodes[rows], [self.labels[row] for row in rows], self.tables.only(rows))


def mend_labels(
    network: Network, numbering: Numbering, labels: Sequence[bytes], tables: Tables, max_bytes: int, progress: Progress
) -> list[bytes]:
    """Return a label for each node, with as few changes from the old `labels` as it finds. `tables` are theirs.

    A node whose label grows beyond `max_bytes` forgets its entries, and is mended again. If that does not help, all
    tables are found afresh under the same ids, and these may be longer than `max_bytes`.
    """
    like, old = labels[0], _Old.of(labels, tables, numbering)
    network = without_long_links(network, np.where(_were_listed(network, numbering, old), 1 + network.epsilon / 2, 1))
    listing = listing_of(network, numbering)
    start, is_changed = old, np.ones(len(network), bool)
    is_changed[old.nodes] = False
    for _ in range(_ATTEMPTS):
        finder = partial(_mend_zone, _as_rows(start, numbering), numbering, is_changed)
        new = Tables(numbering.ids, find_zones(network, numbering, progress, finder), listing)
        mended, is_changed = _labels_for(new, old, numbering, like)
        is_too_long = np.array([len(label) > max_bytes for label in mended])
        if not is_too_long.any():
            return mended
        start = _Old(np.arange(len(network)), mended, new).only(~is_too_long)
    fresh = Tables(numbering.ids, zones_with_room(network, numbering, progress), listing)
    return _labels_for(fresh, old, numbering, like)[0]


def _nodes_with(ids: Ints, numbering: Numbering) -> Ints:
    """Return the node that has each id, or -1."""
    nodes = np.minimum(np.searchsorted(numbering.ids, ids), len(numbering.ids) - 1)
    return np.where(numbering.ids[nodes] == ids, nodes, -1)


def _were_listed(network: Network, numbering: Numbering, old: _Old) -> Flags:
    listing = old.tables.listing
    pairs = np.c_[old.nodes[owners(listing.counts)], _nodes_with(listing.ids, numbering)]
    return np.isin(pair_keys(network.links), pair_keys(pairs[pairs[:, 0] < pairs[:, 1]]))


def _as_rows(old: _Old, numbering: Numbering) -> Ints:
    """Return the old entries as the rows node, low, high, hop and height."""
    zones = old.tables.zones
    nodes, hops = old.nodes[owners(zones.counts)], _nodes_with(zones.via, numbering)
    is_gone = (hops < 0) | (numbering.low[hops] != numbering.low[nodes])
    hops = np.where(zones.via == NONE, NONE, np.where(is_gone, GONE, hops))
    return np.array([nodes, zones.first, zones.end, hops, zones.height])


def _mend_zone(old: Ints, numbering: Numbering, is_changed: Flags, zone: TopZone, first: int) -> Entries:
    """Mend one top zone of the island that begins with the node `first`, in that island's own numbers."""
    end, base = first + len(zone.links.start) - 1, numbering.low[first]
    rows = old[:, slice(*np.searchsorted(old[0], (first, end)))]
    nodes, low, high, hops, heights = rows[:, (rows[1] < base + zone.high) & (rows[2] > base + zone.low)]
    low, high = np.maximum(low - base, zone.low), np.minimum(high - base, zone.high)
    own = np.array([nodes - first, low, high, np.where(hops < 0, hops, hops - first), heights])
    return mended_entries(zone, own, is_changed[first:end].copy())  # a copy, so that cores do not sway each other


def _labels_for(new: Tables, old: _Old, numbering: Numbering, like: bytes) -> tuple[list[bytes], Flags]:
    """Pack the tables that have changed, and keep the other labels. Return all labels, and which have changed."""
    is_changed = np.ones(len(new.ids), bool)
    survivors = new.only(old.nodes)
    pieces = Pieces.of(old.tables.zones, survivors.zones)
    is_changed[old.nodes] = np.bincount(pieces.row[pieces.differ], minlength=len(old.nodes)) > 0
    if kind_in(like) == Kind.LISTED:
        is_changed[old.nodes] |= _lists_differ(old.tables.listing, survivors.listing, numbering)
    changed = np.flatnonzero(is_changed)
    labels = dict(zip(old.nodes.tolist(), old.labels, strict=True))
    labels |= zip(changed.tolist(), new.only(changed).labels(like), strict=True)
    return [labels[node] for node in range(len(new.ids))], is_changed


def _lists_differ(old: bulk.Listing, new: bulk.Listing, numbering: Numbering) -> Flags:
    """Flag the rows whose neighbours differ. A node that is gone may stay listed, since no packet passes through it."""
    old_keys, new_keys = (2 * keys(owners(each.counts), each.ids) + each.are_leaves for each in (old, new))
    differences = np.setxor1d(old_keys[_nodes_with(old.ids, numbering) >= 0], new_keys, assume_unique=True)
    differ: Flags = old.is_leaf != new.is_leaf
    differ[split_keys(differences // 2)[0]] = True
    return differ
