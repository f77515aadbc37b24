"""Proving that a staged build reaches the boards, before any of them depends on it.

A board is pinged over the new build. But a leaf, or any board on the nRF24, cannot serve that build before it switches.
Such a board is visited by a source route instead, which takes only the new build's links.
"""

import math
from collections.abc import Mapping

from codec.bundle import Bundle
from codec.support.progress import Progress
from hoplabel.controller.forecast import PING_SLOTS
from hoplabel.controller.jobs import Job, JobRunner
from hoplabel.controller.messenger import Messenger
from hoplabel.controller.operation import Operation
from hoplabel.controller.topology import Topology, Waypoints

_HELLO_SLOTS = 1024


class Proof:
    def __init__(self, new: Bundle, holders: Mapping[str, bool], runner: JobRunner, progress: Progress) -> None:
        """`holders` are the boards that have the new build, each with whether it forwards for that already."""
        self._new, self._runner, self._progress = new, runner, progress
        gateways = [name for name in runner.topology.gateways if name in holders]
        self._relays = {name for name, serves in holders.items() if serves} - runner.topology.leaves
        self._links = Topology(*gateways)
        self._links.add_bundle(new)
        for name in new.names:
            if name not in holders:
                self._links.remove(name)
        tables = Waypoints(new, new.id_of(gateways[0]))
        nearest = {leaf: self._links.whole_path(new.names[leaf])[0] for leaf in new.leaves.tolist()}
        for leaf, gateway in nearest.items():  # its packets wait at the relay that the tables lead to, and at no other
            route = [new.names[node] for node in tables.route(new.id_of(gateway), leaf)]
            is_whole = len(route) > 1 and all(name in holders for name in route)
            self._links.make_dead_end(new.names[leaf], route[-2] if is_whole else None)

    def has_path(self, name: str) -> bool:
        return self._links.path(name) is not None

    async def run(self, messenger: Messenger, check: Job[None], names: list[str]) -> list[str]:
        """Return those of these boards that the new build does not reach."""
        pinged = [name for name in names if self._relays.issuperset(self._links.whole_path(name))]
        visited = sorted(set(names).difference(pinged), key=self._new.id_of)
        return await self._ping(messenger, pinged) + await self._visit(check, visited)

    async def _ping(self, messenger: Messenger, names: list[str]) -> list[str]:
        if names:
            await messenger.session.sleep(_HELLO_SLOTS)
        before = math.inf
        while 0 < len(names) < before:
            operation = Operation(messenger, self._new, messenger.session.lead, names, self._show_progress)
            await operation.prove(self._relays.difference(names), PING_SLOTS)
            before, names = len(names), [name for name, result in operation.results.items() if not result.confirmed]
        return names

    def _show_progress(self, stage: str, done: int, total: int) -> None:
        self._progress("Proving", done, total)

    async def _visit(self, check: Job[None], names: list[str]) -> list[str]:
        if not names:
            return []
        with self._runner.keeping_to(self._links):
            outcomes = await self._runner.visit("Proving", names, check)
        return [name for name in names if name not in outcomes.done]
