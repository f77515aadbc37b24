"""Which packets could arrive."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from codec.links import link_matrix
from codec.support.arrays import Flags, Ints


class Reach:
    """Two living nodes reach each other if links join them through living relays."""

    def __init__(self, links: Ints, alive: Sequence[bool], is_leaf: Flags) -> None:
        self._alive, relays = list(alive), np.array(alive) & ~is_leaf
        between = links[relays[links].all(axis=1)]
        part = connected_components(link_matrix(len(relays), between, np.ones(len(between))), directed=False)[1]
        self._parts = [{each} for each in part.tolist()]
        for leaf, relay in np.r_[links, links[:, ::-1]][np.r_[is_leaf[links[:, 0]], is_leaf[links[:, 1]]]].tolist():
            if relays[relay]:
                self._parts[leaf].add(part[relay])

    def joins(self, source: int, target: int) -> bool:
        return self._alive[source] and self._alive[target] and not self._parts[source].isdisjoint(self._parts[target])
