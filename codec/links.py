"""What a link costs. The builder, the verifier and the emulator all measure routes with this."""

import numpy as np
from scipy.sparse import csr_array

from codec.support.arrays import Floats, Ints

COSTS = ("distance", "hops")
RANGE_TOLERANCE = 1 + 1e-9  # so that rounding cannot break a link that is exactly at range
SHORTEST_LINK = 1e-10  # in ranges; stands for 0, which a sparse matrix would drop


def link_costs(points: Floats, links: Ints, radio_range: float, cost: str) -> Floats:
    """Each link's length in ranges, or 1 where hops are counted."""
    if cost == "hops":
        return np.ones(len(links))
    lengths: Floats = np.hypot(*(points[links[:, 0]] - points[links[:, 1]]).T) / radio_range
    return np.maximum(lengths, SHORTEST_LINK)


def link_matrix(nodes: int, links: Ints, costs: Floats) -> csr_array:
    """The symmetric matrix of costs, with each row's neighbours in rising order."""
    a, b = links.T.astype(np.int32)
    matrix = csr_array((np.r_[costs, costs], (np.r_[a, b], np.r_[b, a])), shape=(nodes, nodes))
    matrix.sort_indices()
    return matrix
