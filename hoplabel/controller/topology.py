"""What the host believes of the links between boards, and the paths from the gateways that follow from it."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cache
from itertools import islice
from typing import TypeVar

import numpy as np

from codec.bundle import Bundle
from codec.graph.links import link_costs
from codec.support.arrays import Floats, Ints
from node_runtime import Router

T = TypeVar("T")

_MAX_FAILURES = 4  # failed links, before a board is taken to be away
_FAILURE_COST = 8
_LEAF_COST = 100  # to pass through one, which is awake only during a survey or an update
_UNHEARD_COST = 50
_MEASUREMENTS_PER_TREE = 16  # the paths are made anew after so many, and a few more in a large network
_MAX_WAYPOINTS = 32


def _shortest_path_tree(size: int, links: Ints, costs: Floats, roots: list[int]) -> dict[int, int]:
    """Return the parent of each node that the one-way `links` lead to, nearest first. A root is its own parent."""
    from scipy.sparse import csr_array  # scipy takes a while to import, and most commands never need a path
    from scipy.sparse.csgraph import dijkstra

    graph = csr_array((costs, links.T), shape=(size, size))
    distances, parents, _ = dijkstra(graph, indices=roots, return_predecessors=True, min_only=True)
    parents[roots] = roots
    reached = np.argsort(distances, kind="stable")[: np.isfinite(distances).sum()]
    return dict(zip(reached.tolist(), parents[reached].tolist(), strict=True))


def _path_to(node: T, parents: Mapping[T, T]) -> list[T] | None:
    if node not in parents:
        return None
    path = []
    while parents[node] != node:
        path.append(node)
        node = parents[node]
    return path[::-1]


class Topology:
    """The links between boards, by name, at costs that change as the host finds out which of them work."""

    def __init__(self, gateway: str, *others: str) -> None:
        """Paths start at the nearest of these gateways. The first is the lead."""
        self.gateway, self.gateways = gateway, [gateway, *others]
        self._roots = self.gateways
        self.max_failures = _MAX_FAILURES
        self.leaves: set[str] = set()
        self._costs: dict[str, dict[str, float]] = defaultdict(dict)
        self._failed: set[tuple[str, str]] = set()
        self._failures: Counter[str] = Counter()
        self._dead_ends: dict[str, str | None] = {}
        self._parents: dict[str, str] = {}
        self._measurements = 0
        self._avoided: set[str] = set()

    def add_bundle(self, bundle: Bundle, surcharge: float = 0) -> None:
        """Add a bundle's links; those that are known keep their cost. A longer drawn link is less likely to work."""
        if bundle.survey:
            costs = bundle.survey.etx(bundle.links) ** 2
        else:
            ranges = link_costs(bundle.points, bundle.links, bundle.settings.radio_range, "distance")
            costs = 1 + np.minimum(ranges, 1) ** 4 if bundle.has_positions else np.ones(len(ranges))
        for (a, b), cost in zip(bundle.links.tolist(), costs.tolist(), strict=True):
            if bundle.names[b] not in self._costs[bundle.names[a]]:
                self._set(bundle.names[a], bundle.names[b], cost + surcharge)
        self.leaves.update(bundle.names[node] for node in bundle.leaves)
        self._parents = {}

    def measure(self, name: str, both_ways: dict[str, float]) -> None:
        """Take a board's link report: for each board that it heard, the chance of a round trip."""
        for other in {*self._costs[name], *both_ways}:
            self._set(name, other, min(1 / max(both_ways.get(other, 0), 1e-3) ** 2, _UNHEARD_COST))
        self._measurements += 1
        if self._measurements > _MEASUREMENTS_PER_TREE + len(self._costs) // 64:
            self._parents = {}

    def _set(self, a: str, b: str, cost: float) -> None:
        self._costs[a][b] = self._costs[b][a] = cost

    def remove(self, name: str) -> None:
        for other in self._costs.pop(name, {}):
            del self._costs[other][name]
        self._parents = {}

    def make_dead_end(self, name: str, only_from: str | None) -> None:
        """Let no path lead through a board, and perhaps only one lead to it."""
        self._dead_ends[name] = only_from
        self._parents = {}

    def avoid(self, names: Collection[str]) -> None:
        """Let paths lead through these boards only where there is hardly a way round. This replaces the last set."""
        if set(names) != self._avoided:
            self._avoided, self._parents = set(names), {}

    def start_only_at(self, working: Collection[str]) -> None:
        """Let paths start at the lead, and at those of the other gateways that are named."""
        if (roots := [name for name in self.gateways if name == self.gateway or name in working]) != self._roots:
            self._roots, self._parents = roots, {}

    def from_only(self, gateway: str) -> "Topology":
        """Return the same links, with paths from one gateway alone."""
        copy = Topology(gateway)
        copy.add_links(self._costs)
        return copy

    def add_links(self, costs: Mapping[str, Mapping[str, float]]) -> None:
        for name, neighbours in costs.items():
            self._costs[name] |= neighbours

    def one_root_an_island(self) -> list[str]:
        """List gateways, such that each board is joined to at most one of them."""
        roots, joined = [], set[str]()
        for name in self._roots:
            if name not in joined:
                roots.append(name)
                joined.update(self.from_only(name).in_reach() if self._roots[1:] else ())
        return roots

    def in_reach(self) -> list[str]:
        return list(self._tree())

    def reopen(self, name: str) -> None:
        """Let paths lead through a board again."""
        self._dead_ends.pop(name, None)
        self._parents = {}

    def failing(self) -> list[str]:
        """List the boards that a neighbour has found silent, and that have not answered since."""
        return list(self._failures)

    def fail(self, a: str, b: str) -> None:
        """Close the link from `a` to `b` until the failures of `b` are cleared."""
        if (a, b) not in self._failed:
            self._failed.add((a, b))
            self._failures[b] += 1
            self.penalise(a, b)

    def penalise(self, a: str, b: str) -> None:
        if b in self._costs[a]:
            self._set(a, b, self._costs[a][b] + _FAILURE_COST)
        self._parents = {}

    def succeed(self, name: str) -> None:
        if self._failures.pop(name, 0) >= self.max_failures:
            self._parents = {}

    def clear_failures(self, away: Collection[str]) -> None:
        """Give all boards and links another chance, except the boards that are known to be away."""
        self._failed = {(a, b) for a, b in self._failed if b in away}
        self._failures = Counter({name: count for name, count in self._failures.items() if name in away})
        self._parents = {}

    def neighbours(self, name: str) -> list[str]:
        """List a board's neighbours, the likeliest to work first."""
        return sorted(self._costs[name], key=lambda other: (self._costs[name][other], other))

    def path(self, name: str) -> list[str] | None:
        """Return the boards from the gateway's next hop up to this one, or None if no path is open."""
        return _path_to(name, self._tree())

    def whole_path(self, name: str) -> list[str]:
        """Return the path with its gateway in front. If none is open, that is the lead alone."""
        path = self.path(name)
        return [self.gateway] if path is None else [self._tree()[[*path, name][0]], *path]

    def in_order(self, names: Iterable[str]) -> list[str]:
        """Sort boards depth first, so that each path is mostly the last one's. Those without a path come last."""
        children: dict[str, list[str]] = defaultdict(list)
        places: dict[str, int] = {}
        stack = self._roots[::-1]
        for name, parent in self._tree().items():
            if name != parent:
                children[parent].append(name)
        while stack:
            name = stack.pop()
            places[name] = len(places)
            stack += children[name]
        return sorted(names, key=lambda name: places.get(name, len(places)))

    def _tree(self) -> dict[str, str]:
        if not self._parents:
            names = list(dict.fromkeys([*self._roots, *self._costs]))
            places = {name: place for place, name in enumerate(names)}
            links, costs = [], []
            for name, neighbours in self._costs.items():
                surcharge = _LEAF_COST if name in self.leaves or name in self._avoided else 0
                for other, cost in neighbours.items():
                    if self._is_open(name, other):
                        links.append((places[name], places[other]))
                        costs.append(cost + surcharge)
            tree = _shortest_path_tree(
                len(names), np.array(links, int).reshape(-1, 2), np.array(costs, float), list(range(len(self._roots)))
            )
            self._parents = {names[node]: names[parent] for node, parent in tree.items()}
            self._measurements = 0
        return self._parents

    def _is_open(self, a: str, b: str) -> bool:
        if a in self._dead_ends or self._dead_ends.get(b) not in (None, a):
            return False
        return (a, b) not in self._failed and self._failures.get(b, 0) < self.max_failures


class Waypoints:
    """Routes round dead nodes that the tables and their short detours no longer get past.

    They follow the bundle's links, through relays that are known to be alive.
    """

    def __init__(self, bundle: Bundle, gateway: int) -> None:
        self._bundle, self._gateway = bundle, gateway
        self._router = cache(lambda node: Router(bundle.labels[node]))
        self._ports = cache(lambda node: {int(bundle.ids[other]): other + 1 for other in bundle.neighbours(node)})
        self._is_alive = np.arange(len(bundle)) == gateway
        self._parents: dict[int, int] = {}

    def add_living(self, node: int) -> None:
        if not self._bundle.is_leaf[node]:
            self._is_alive[node] = True
            self._parents = {}

    def towards(self, target: int) -> list[int] | None:
        """Return waypoints such that the tables lead from each to the next, and back. Return None if there are none."""
        if not self._parents:
            links = np.concatenate([self._bundle.links, self._bundle.links[:, ::-1]])
            links = links[self._is_alive[links[:, 0]]]
            self._parents = _shortest_path_tree(len(self._bundle), links, np.ones(len(links)), [self._gateway])
        path = _path_to(target, self._parents)
        if path is None:
            return None
        waypoints = []
        here = self._gateway
        while path:
            farthest = next((node for node in reversed(path) if self._is_clear_both_ways(here, node)), path[0])
            waypoints.append(farthest)
            here = farthest
            path = path[path.index(farthest) + 1 :]
        return waypoints[:-1] if len(waypoints) - 1 <= _MAX_WAYPOINTS else None

    def _is_clear_both_ways(self, a: int, b: int) -> bool:
        return self._is_clear(a, b) and self._is_clear(b, a)

    def _is_clear(self, node: int, target: int) -> bool:
        """Say whether the tables' route passes only through living nodes."""
        hops = islice(self.route(node, target), 1, None)
        return next((each for each in hops if each == target or not self._is_alive[each]), -1) == target

    def route(self, node: int, target: int) -> Iterator[int]:
        """Yield the nodes that the tables lead through, from this one on and as far as they lead."""
        address = self._bundle.address(target)
        while node >= 0:
            yield node
            node = self._router(node).next_port(address, self._ports(node).get) - 1
