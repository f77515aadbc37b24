"""The labels of many nodes in one go, bit for bit as `codec.label` would write them one by one."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from codec.bitrows import BitRows, counted, fixed, golomb, join
from codec.label import MAX_ID_BITS, NODE_ID_OFFSET, VERSION, WIDTH_BITS, ZONE_KINDS, Kind, Order, kind_in, with_crc
from codec.support.arrays import Flags, Ints, bit_length, offsets, owners, row_max


class Draft(NamedTuple):
    """A label that still lacks its build id and checksum."""

    address: bytes
    table: bytes


class Entries(NamedTuple):
    """Address entries, node after node."""

    counts: Ints
    slot: Ints
    depth: Ints
    light_counts: Ints
    lights: Ints


class Holdings(NamedTuple):
    """Held trees, node after node and by rising base. Parents and children are node ids."""

    counts: Ints
    base: Ints
    number_bits: Ints
    depth: Ints
    parent: Ints
    inner: Flags
    first: Ints
    own: Ints
    level: Ints
    child_counts: Ints
    child: Ints
    child_size: Ints


class Runs(NamedTuple):
    """Runs of target ids, node after node."""

    counts: Ints
    first: Ints  # one per node
    via: Ints
    length: Ints


class Zones(NamedTuple):
    """Zones of target ids, node after node."""

    counts: Ints
    island_first: Ints  # one per node
    island_end: Ints
    first: Ints
    end: Ints
    via: Ints
    height: Ints


class Listing(NamedTuple):
    """Every neighbour that a packet may go to, node after node and by rising id."""

    counts: Ints
    ids: Ints
    are_leaves: Flags  # one per neighbour
    is_leaf: Flags  # one per node


class _Neighbours:
    """Each node's list of the ids that its table mentions."""

    def __init__(self, nodes: int, owner: Ints, ids: Ints) -> None:
        self.keys = np.unique(self._key(owner, ids))
        self.counts = np.bincount(self.keys >> MAX_ID_BITS, minlength=nodes)

    @staticmethod
    def _key(owner: Ints, ids: Ints) -> Ints:
        return owner.astype(np.int64) << MAX_ID_BITS | ids

    def listed(self) -> BitRows:
        ids = self.keys & (1 << MAX_ID_BITS) - 1
        gaps = ids - _previous(ids + 1, self.counts)
        return counted(golomb(gaps, Order.NEIGHBOUR_GAP), self.counts, Order.NEIGHBOURS)

    def index(self, owner: Ints, ids: Ints) -> BitRows:
        places = np.searchsorted(self.keys, self._key(owner, ids)) - offsets(self.counts)[owner]
        return fixed(places, bit_length(self.counts - 1)[owner])


def _previous(values: Ints, counts: Ints) -> Ints:
    """Return each value's predecessor in its row, or 0 for the first of a row."""
    before = np.roll(values, 1)
    before[offsets(counts)[:-1][counts > 0]] = 0
    return before


def _header(ids: Ints, id_bits: int, kind: Kind) -> BitRows:
    lead = (VERSION << 4 | kind) << 16 + WIDTH_BITS | id_bits
    return join(fixed(np.full(len(ids), lead), NODE_ID_OFFSET), fixed(ids, id_bits))


def _tree_addresses(ids: Ints, id_bits: int, kind: Kind, entries: Entries) -> BitRows:
    slot_bits = np.maximum(bit_length(row_max(entries.slot, entries.counts)), 1)
    depth_bits = bit_length(row_max(entries.depth, entries.counts))
    owner = owners(entries.counts)
    items = join(fixed(entries.slot, slot_bits[owner]), fixed(entries.depth, depth_bits[owner]))
    if kind == Kind.LIGHT:
        items = join(items, counted(fixed(entries.lights, id_bits), entries.light_counts, Order.LIGHTS))
    return join(
        _header(ids, id_bits, kind),
        fixed(slot_bits, WIDTH_BITS),
        fixed(depth_bits, WIDTH_BITS),
        counted(items, entries.counts, Order.ENTRIES),
    )


def _tree_tables(kind: Kind, unit: int, held: Holdings) -> BitRows:
    nodes, owner, inner = len(held.counts), owners(held.counts), held.inner
    has_parent = held.depth > 0
    parents = owner[has_parent], held.parent[has_parent]
    children = np.repeat(owner, held.child_counts), held.child
    neighbours = _Neighbours(nodes, *np.concatenate([parents, children], axis=1))

    group_starts = np.flatnonzero(np.diff(owner, prepend=-1) | np.diff(held.number_bits, prepend=-1))
    group_sizes = np.diff(group_starts, append=len(owner))
    depth_bits = bit_length(row_max(held.depth, group_sizes))
    gaps = held.base - _previous(held.base + (1 << held.number_bits), held.counts) >> held.number_bits

    own = fixed(held.own[inner], 1)
    if kind == Kind.LIGHT:
        own = join(golomb(held.own[inner], Order.OWN), golomb(held.level[inner], Order.LIGHTS))
    child_rows = join(neighbours.index(*children), golomb(held.child_size - 1, Order.CHILD_SIZE))
    subtrees = join(
        fixed(held.first[inner], held.number_bits[inner]),
        own,
        counted(child_rows, held.child_counts[inner], Order.CHILDREN),
    )
    trees = join(
        golomb(gaps, Order.TREE_GAP),
        fixed(held.depth, np.repeat(depth_bits, group_sizes)),
        neighbours.index(*parents).only(has_parent),
        fixed(inner, 1),
        subtrees.only(inner),
    )
    groups = join(
        fixed(held.number_bits[group_starts], WIDTH_BITS),
        fixed(depth_bits, WIDTH_BITS),
        counted(trees, group_sizes, Order.TREES),
    )
    return join(
        neighbours.listed(),
        golomb(np.full(nodes, unit), Order.UNIT),
        counted(groups, np.bincount(owner[group_starts], minlength=nodes), Order.GROUPS),
    )


def _drafts(addresses: BitRows, tables: BitRows) -> list[Draft]:
    return list(map(Draft, addresses.padded_bytes(), tables.padded_bytes()))


def pack_trees(ids: Ints, id_bits: int, kind: Kind, unit: int, entries: Entries, held: Holdings) -> list[Draft]:
    return _drafts(_tree_addresses(ids, id_bits, kind, entries), _tree_tables(kind, unit, held))


def pack_runs(ids: Ints, id_bits: int, runs: Runs) -> list[Draft]:
    owner = owners(runs.counts)
    neighbours = _Neighbours(len(ids), owner, runs.via)
    items = join(neighbours.index(owner, runs.via), golomb(runs.length - 1, Order.RUN_LENGTH))
    tables = join(neighbours.listed(), fixed(runs.first, id_bits), counted(items, runs.counts, Order.RUNS))
    return _drafts(_header(ids, id_bits, Kind.INTERVAL), tables)


def _halvings(zones: Zones) -> Ints:
    """Return, for each zone, how often the largest zone with the same start must be halved to give it."""
    first, end = np.repeat(zones.island_first, zones.counts), np.repeat(zones.island_end, zones.counts)
    halvings = np.zeros(len(first), np.int64)
    while (larger := end - first > zones.end - zones.first).any():
        halvings += larger & (first == zones.first)
        middle = (first + end) // 2
        low = zones.first < middle
        first, end = np.where(larger & ~low, middle, first), np.where(larger & low, middle, end)
    return halvings


def pack_zones(ids: Ints, id_bits: int, zones: Zones, listing: Listing | None = None) -> list[Draft]:
    has_hop = zones.height > 1
    hops = owners(zones.counts)[has_hop], zones.via[has_hop]
    neighbours = _Neighbours(len(ids), *((owners(listing.counts), listing.ids) if listing else hops))
    rise = zones.height - _previous(zones.height, zones.counts)
    items = join(
        golomb(_halvings(zones), Order.HALVINGS),
        golomb(np.where(rise > 0, 2 * rise - 1, -2 * rise), Order.HEIGHT_CHANGE),
        neighbours.index(*hops).only(has_hop),
    )
    tables = join(
        join(neighbours.listed(), _leaves(listing)) if listing else neighbours.listed(),
        golomb(zones.island_first, Order.ISLAND),
        fixed(zones.island_end - zones.island_first - 1, id_bits),
        items.grouped(zones.counts),
    )
    return _drafts(_header(ids, id_bits, Kind.LISTED if listing else Kind.ZONES), tables)


def _leaves(listing: Listing) -> BitRows:
    flags = listing.are_leaves
    has_leaves = row_max(flags.astype(np.int64), listing.counts)
    each = fixed(flags, np.repeat(has_leaves, listing.counts)).grouped(listing.counts)
    return join(fixed(listing.is_leaf, 1), fixed(has_leaves, 1), each)


def seal(drafts: Sequence[Draft], names: Sequence[str]) -> list[bytes]:
    """Give every label the build id, which is a digest of them all, and append its checksum."""
    digest = hashlib.sha256()
    for draft, name in zip(drafts, names, strict=True):
        digest.update(draft.address + draft.table)
        if kind_in(draft.address) in ZONE_KINDS:  # for other kinds it would change the ids that boards hold
            digest.update(hashlib.sha256(name.encode()).digest())
    return stamp(drafts, digest.digest()[:2])


def stamp(drafts: Sequence[Draft], build: bytes) -> list[bytes]:
    """Give every label this build id, and append its checksum."""
    return [with_crc(address[:1] + build + address[3:] + table) for address, table in drafts]
