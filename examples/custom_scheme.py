"""A scheme of your own is a function from a network to a forest. Pruning then proves it, or names a pair it fails."""

import numpy as np

import hoplabel


def landmarks(network: hoplabel.Network) -> hoplabel.Forest:
    """Every eighth node's tree spans the network. Every node has a small tree for its surroundings."""
    nodes = np.arange(len(network))  # near nodes have near ids, so every eighth is spread out
    far = hoplabel.Forest.grow(network.weights, nodes[::8])
    near = hoplabel.Forest.grow(network.weights, nodes, radius=10 * network.unit)
    return hoplabel.Forest.join([far, near])


bundle = hoplabel.build(hoplabel.generate("streets", 300), radio_range=1, scheme=landmarks, epsilon=0.5)
verdict = hoplabel.verify(bundle)
print(f"largest label {max(map(len, bundle.labels))} bytes, worst stretch {verdict.stretch_max:.3f}")
