"""What the real routers make of a set of `zones` labels, for every id."""

import numpy as np

from node_runtime import Router


def entries(label):
    """Return a label's id, and its next hop and its height for each id."""
    router = Router(label)
    table = router.table
    ends = np.array([*table.ends.values][: len(table.hops) - 1])
    zones = np.searchsorted(ends, np.arange(1 << router.id_bits), "right")
    return router.id, np.array(table.hops)[zones], np.array(table.heights)[zones]


def rises(tables):
    """List the nodes, with a hop and a target, at which the height does not fall. `tables` holds `entries`."""
    by_id = {node: (hops, heights) for node, hops, heights in tables}
    found = []
    for node, (hops, heights) in by_id.items():
        for hop in sorted(by_id.keys() & set(np.unique(hops).tolist())):
            targets = np.flatnonzero((hops == hop) & (by_id[hop][1] >= heights))
            found += [(node, hop, int(target)) for target in targets[:1]]
    return found


def loops(tables):
    """List the ids for which following the next hops never ends."""
    tables = list(tables)
    space = len(tables[0][1])
    rows = np.full(space + 1, len(tables))  # the last row stands for an absent node, and for no next hop
    rows[[node for node, _, _ in tables]] = range(len(tables))
    following = np.array([*(rows[hops] for _, hops, _ in tables), np.full(space, len(tables))])
    for _ in range(len(tables).bit_length()):
        following = np.take_along_axis(following, following, axis=0)
    return np.flatnonzero((following < len(tables)).any(axis=0)).tolist()
