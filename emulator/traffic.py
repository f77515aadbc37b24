"""SimPy processes that send packets and kill nodes."""

from collections import Counter
from collections.abc import Generator, Sequence
from random import Random

import simpy

from codec.bundle import Bundle
from emulator.engines.hosting import EVERY_NODE
from emulator.mesh import Mesh
from emulator.scenario import Flow, Outage, Scenario, microseconds

Process = Generator[simpy.Event, None, None]


class Traffic:
    def __init__(self, mesh: Mesh, bundle: Bundle, seed: int) -> None:
        self._mesh, self._bundle = mesh, bundle
        self._pairs_rng, self._rng = Random(f"traffic {seed}"), Random(f"flows {seed}")
        self._outages: Counter[int] = Counter()  # outages may overlap

    def start(self, doomed: Sequence[int], scenario: Scenario) -> None:
        mesh = self._mesh
        for node in doomed:
            self.kill(node)
        for outage in scenario.outages:
            mesh.env.process(self.outage(outage))
        for flow in scenario.flows:
            for source in self.sources(flow):
                mesh.env.process(self.flow(flow, source))

    def random_pairs(self, packets: int, rate: float, payload: int, gateway: int | None) -> Process:
        """A Poisson stream between random living nodes, or from all of them in turn to the gateway."""
        mesh, rng = self._mesh, self._pairs_rng
        sources = [node for node, alive in enumerate(mesh.alive) if alive and node != gateway]
        rng.shuffle(sources)
        if len(sources) < (2 if gateway is None else 1):
            return
        for packet in range(packets):
            yield mesh.env.timeout(microseconds(rng.expovariate(rate)))
            source, target = rng.sample(sources, 2) if gateway is None else (sources[packet % len(sources)], gateway)
            mesh.send(source, target, rng.randbytes(payload), reply=False)

    def sources(self, flow: Flow) -> Sequence[int]:
        bundle = self._bundle
        if flow.source != EVERY_NODE:
            return [bundle.id_of(flow.source)]
        return [node for node in range(len(bundle)) if node != bundle.id_of(flow.target)]

    def flow(self, flow: Flow, source: int) -> Process:
        mesh = self._mesh
        # Real nodes do not share a clock, so a whole network's packets are spread over the interval.
        phase = self._rng.random() * flow.interval if flow.source == EVERY_NODE else 0
        for packet in range(flow.count):
            yield mesh.env.timeout(microseconds(flow.interval if packet else flow.start + phase))
            mesh.send(source, self._bundle.id_of(flow.target), self._rng.randbytes(flow.payload), flow.reply)

    def outage(self, outage: Outage) -> Process:
        mesh, node = self._mesh, self._bundle.id_of(outage.node)
        yield mesh.env.timeout(microseconds(outage.start))
        self.kill(node)
        if outage.end is not None:
            yield mesh.env.timeout(microseconds(outage.end - outage.start))
            self._outages[node] -= 1
            if not self._outages[node]:
                mesh.boot(node)
                mesh.start(node)

    def kill(self, node: int) -> None:
        self._outages[node] += 1
        self._mesh.kill(node)

    @property
    def ever_dead(self) -> list[int]:
        return sorted(self._outages)
