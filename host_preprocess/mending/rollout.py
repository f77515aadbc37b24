"""An order in which boards can change their tables one by one, with heights falling in every state between.

Each table is cut into *pieces*, ranges of ids with one old and one new value. For two pieces that share an id:

- If a piece's new next hop is still too high, that hop's piece changes first.
- If a piece's old next hop is going to be too high, the piece changes before that hop's.

These rules never form a cycle; docs/design.md shows why.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from codec import bulk
from codec.label import MAX_HEIGHT
from codec.support.arrays import Flags, Ints, offsets, owners, spans
from host_preprocess.mending.tables import Pieces, Tables, keys, split_keys
from host_preprocess.mending.visits import Rules, Visit, few_visits

Wave = dict[int, bytes]  # the labels to write, by their places in the input

_GONE = MAX_HEIGHT + 1  # the height that a board has once it has left, so that nothing may lead to it
_OBSOLETE = _GONE + 1  # stands for an old height that cannot be trusted


def rollout(held: Sequence[bytes], wanted: Sequence[bytes], leaving: Sequence[bytes] = ()) -> list[Wave]:
    """Plan the way from the labels that boards hold to the ones wanted, which have the same ids and islands.

    The labels of one wave may be written in any order, once all those of the earlier waves are. `leaving` are the
    labels of boards that the wanted ones leave out. They are not written, but packets may still pass through them.
    """
    old = Tables.of([*held, *leaving])
    new = Tables.of([*wanted, *leaving])
    is_leaving = owners(new.zones.counts) >= len(wanted)
    gone = {"via": np.where(is_leaving, -1, new.zones.via), "height": np.where(is_leaving, _GONE, new.zones.height)}
    pieces = Pieces.of(old.zones, new.zones._replace(**gone))
    needs_writing = pieces.differ & (pieces.row < len(wanted))

    # A board that was away may hold heights that no longer fall. Nothing may lead to those until they are replaced.
    is_obsolete = _obsolete(pieces, old.ids)
    changing = np.flatnonzero(pieces.differ | is_obsolete)
    assumed = pieces._replace(old_height=np.where(is_obsolete, _OBSOLETE, pieces.old_height))
    rules = _rules(Pieces(*(field[changing] for field in assumed)), old.ids)
    visits = few_visits(Rules(pieces.row[changing], needs_writing[changing], *rules))

    last_visit = {visit.row: visit for visit in visits}
    early = [visit for visit in visits if visit is not last_visit[visit.row]]
    waves: list[Wave] = [{} for _ in range(1 + max((visit.wave for visit in visits), default=0))]
    for visit, label in zip(early, _mixed(early, changing, pieces, new).labels(wanted[0]), strict=True):
        waves[visit.wave][visit.row] = label
    for row, label in enumerate(wanted):
        if label != held[row]:
            waves[last_visit[row].wave if row in last_visit else 0][row] = label
    return [wave for wave in waves if wave]


def _overlaps(pieces: Pieces, hops: Ints, ids: Ints) -> tuple[Ints, Ints]:
    """Return the pairs of a piece and a piece of its next hop that share an id. `ids` has the id of each row."""
    starts, ends = keys(pieces.row, pieces.first), keys(pieces.row, pieces.end)
    by_id = np.argsort(ids, kind="stable")
    first_row, end_row = (np.searchsorted(ids[by_id], hops, side) for side in ("left", "right"))
    piece, row = owners(end_row - first_row), by_id[spans(first_row, end_row - first_row)]
    low = np.searchsorted(ends, keys(row, pieces.first[piece]), "right")
    counts = np.searchsorted(starts, keys(row, pieces.end[piece])) - low
    return np.repeat(piece, counts), spans(low, counts)


def _obsolete(pieces: Pieces, ids: Ints) -> Flags:
    """Flag the pieces whose old route comes to a hop at which the height does not fall."""
    user, hop = _overlaps(pieces, pieces.old_hop, ids)
    faults = np.unique(user[pieces.old_height[hop] >= pieces.old_height[user]])
    if not len(faults):
        return np.zeros(len(pieces.row), bool)
    upstream = csr_array(
        (np.ones(len(hop)), (hop.astype(np.int32), user.astype(np.int32))), shape=(len(pieces.row),) * 2
    )
    is_obsolete: Flags = np.isfinite(dijkstra(upstream, indices=faults, min_only=True))
    return is_obsolete


def _rules(pieces: Pieces, ids: Ints) -> tuple[Ints, Ints]:
    """Return the pairs of a piece and one that must wait for it."""
    user, new_hop = _overlaps(pieces, pieces.new_hop, ids)
    is_too_high = pieces.old_height[new_hop] >= pieces.new_height[user]
    former_user, old_hop = _overlaps(pieces, pieces.old_hop, ids)
    will_be_too_high = pieces.new_height[old_hop] >= pieces.old_height[former_user]
    return np.r_[new_hop[is_too_high], former_user[will_be_too_high]], np.r_[
        user[is_too_high], old_hop[will_be_too_high]
    ]


def _mixed(visits: list[Visit], changing: Ints, pieces: Pieces, new: Tables) -> Tables:
    """Return the table that each of these visits leaves, in which only some pieces are new."""
    rows = np.array([visit.row for visit in visits], np.int64)
    counts = np.bincount(pieces.row)
    starts = offsets(counts)[rows]
    chosen, owner = spans(starts, counts[rows]), owners(counts[rows])
    is_new = np.zeros(len(chosen), bool)
    for visit, shift in zip(visits, offsets(counts[rows])[:-1] - starts, strict=True):
        is_new[changing[visit.pieces] + shift] = True
    hops = np.where(is_new, pieces.new_hop[chosen], pieces.old_hop[chosen])
    heights = np.where(is_new, pieces.new_height[chosen], pieces.old_height[chosen])
    final = new.only(rows)
    zones = final.zones._replace(
        counts=counts[rows], first=pieces.first[chosen], end=pieces.end[chosen], via=hops, height=heights
    )
    return Tables(final.ids, zones, _listing_with(final.listing, keys(owner, hops)[hops >= 0]))


def _listing_with(listing: bulk.Listing, hops: Ints) -> bulk.Listing:
    """Add the next hops that are still in use, given as keys, to the lists of neighbours."""
    listed = keys(owners(listing.counts), listing.ids)
    both = np.union1d(listed, hops)
    rows, ids = split_keys(both)
    are_leaves = np.isin(both, listed[listing.are_leaves])
    return bulk.Listing(np.bincount(rows, minlength=len(listing.counts)), ids, are_leaves, listing.is_leaf)
