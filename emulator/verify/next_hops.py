"""Every node's next hop towards a target, from the encoded labels."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from codec.bundle import Bundle
from codec.graph.links import link_matrix
from codec.label import Kind, id_bits_in
from codec.support.arrays import Ints
from codec.support.errors import InputError
from node_runtime import ARRIVED, NO_ROUTE, LabelError, Router

NextHops = Callable[[int], Ints]
"""For a target, each node's next hop: the node itself if the packet has arrived, -1 if there is no route."""


def router_of(bundle: Bundle, node: int) -> Router:
    """Return the node's router, once its label has proved to be what the bundle says it is."""
    try:
        router = Router(bundle.labels[node])
    except LabelError as error:
        raise InputError(f"the bundle's label for node {bundle.names[node]!r} is damaged: {error}") from None
    first = bundle.labels[0]
    same_build = router.address[:3] == first[:3] and id_bits_in(router.address) == id_bits_in(first)
    if router.id != bundle.ids[node] or router.address != bundle.address(node) or not same_build:
        raise InputError(f"the bundle's label for node {bundle.names[node]!r} belongs to another node or build")
    return router


def answering(bundle: Bundle) -> csr_array:
    """Return who answers whose broadcast.

    Labels that list their neighbours must keep the promise even if other nodes answer too.
    """
    if not bundle.survey or bundle.kind != Kind.LISTED:
        return bundle.costs
    heard = bundle.survey.links()
    return link_matrix(len(bundle), heard, np.ones(len(heard)))


class RouterHops:
    """Asks the real `Router` of every node, each with its own shuffled ports."""

    def __init__(self, bundle: Bundle) -> None:
        self.routers = [router_of(bundle, node) for node in range(len(bundle))]
        self._broadcasts, self._behind = [], []
        rng = np.random.default_rng(0)
        heard, ids = answering(bundle), bundle.ids.tolist()
        for node in range(len(bundle)):
            neighbours = rng.permutation(heard.indices[heard.indptr[node] : heard.indptr[node + 1]]).tolist()
            behind = dict(enumerate(neighbours, 1))
            self._broadcasts.append({ids[neighbour]: port for port, neighbour in behind.items()}.get)
            self._behind.append({**behind, ARRIVED: node, NO_ROUTE: -1})

    def __call__(self, target: int) -> Ints:
        address = self.routers[target].address
        nodes = zip(self.routers, self._broadcasts, self._behind, strict=True)
        return np.array([behind[router.next_port(address, broadcast)] for router, broadcast, behind in nodes])
