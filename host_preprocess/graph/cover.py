"""Sparse covers: overlapping clusters such that each node's ball lies whole in one of them, its home."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from codec.support.arrays import Flags, Ints
from host_preprocess.graph.decomposition import components, subgraph

_ROUNDS = 3  # enough to bound a cluster's diameter in a planar graph; each round at most doubles the overlap


class Cluster(NamedTuple):
    nodes: Ints
    is_home: Flags  # per node of the cluster


def sparse_cover(spanner: csr_array, radius: float) -> list[Cluster]:
    islands = components(spanner, np.arange(spanner.shape[0]))
    clusters = [Cluster(island, np.ones(len(island), bool)) for island in islands]
    for _ in range(_ROUNDS):
        clusters = [band for cluster in clusters for band in _bands(spanner, cluster, radius)]
    return clusters


def _bands(spanner: csr_array, cluster: Cluster, radius: float) -> Iterator[Cluster]:
    """Slice by distance from one node. A band is home to a slice 2 radii thick, and reaches a radius beyond it."""
    inside = subgraph(spanner, cluster.nodes)
    distance = dijkstra(inside, indices=0) / radius
    home_band = np.where(cluster.is_home, distance // 2, -1)
    for band in np.unique(home_band[cluster.is_home]):
        for part in components(inside, np.flatnonzero((2 * band - 1 <= distance) & (distance < 2 * band + 3))):
            if (home_band[part] == band).any():
                yield Cluster(cluster.nodes[part], home_band[part] == band)
