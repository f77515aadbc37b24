"""`tree`: one shortest-path tree for each island. It promises delivery and nothing more."""

import math

import numpy as np

from host_preprocess.graph.forest import Forest
from host_preprocess.graph.network import Network
from host_preprocess.pruning.pruner import Allowance


def forest(network: Network) -> Forest:
    _, firsts, sizes = np.unique(network.island, return_index=True, return_counts=True)
    centres = np.add.reduceat(network.points, firsts) / sizes[:, None]
    off_centre = np.linalg.norm(network.points - centres[network.island], axis=1)
    return Forest.grow(network.weights, np.lexsort((off_centre, network.island))[firsts])


def allowance(network: Network) -> Allowance:
    return Allowance(1, math.inf)
