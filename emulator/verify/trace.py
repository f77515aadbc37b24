"""One packet's route through the real routers, with the portal and the potential of each hop."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

from codec.bundle import Bundle
from emulator.verify.next_hops import router_of
from node_runtime import Router
from node_runtime.routing import trees


class Step(NamedTuple):
    node: int
    portal: int | None  # of the tree that the node steps in; None if it uses none
    potential: float | None  # in ranges or hops


def trace(bundle: Bundle, source: int, target: int) -> list[Step]:
    """Return the nodes that a packet visits. The list ends at the target, or where there is no route."""
    router_at = cache(partial(router_of, bundle))  # decoding is slow, and most hops climb through the same nodes
    address, ids = bundle.address(target), bundle.ids
    steps: list[Step] = []
    node = source
    while len(steps) <= len(bundle):
        router = router_at(node)
        ports = {int(ids[other]): other + 1 for other in bundle.neighbours(node)}
        bound = router.distance_bound(address, ports.get)
        port = router.next_port(address, ports.get)
        slot = router.plan(address).slot
        is_in_tree = slot >= 0 and port > 0 and ids[target] not in ports
        portal = _portal(router_at, len(bundle), node, slot) if is_in_tree else None
        steps.append(Step(node, portal, None if bound is None else bound / router.units_per_range))
        if port <= 0:
            break
        node = port - 1
    return steps


def _portal(router_at: Callable[[int], Router], nodes: int, node: int, slot: int) -> int | None:
    """Find the portal of a slot's tree by climbing to its root, since labels do not name portals."""
    for _ in range(nodes):
        table = router_at(node).table
        assert isinstance(table, trees.Table)
        parent = table.records[table.starts[table.bases.rank(slot) - 1] + trees.PARENT] - 1
        if not 0 <= parent < nodes:
            return node
        node = parent
    return None
