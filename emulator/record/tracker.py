"""Each packet's fate. A packet is forgotten once no node or radio holds a copy, so memory stays flat."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from codec.bundle import Bundle
from codec.graph.links import shortest_paths
from emulator.record.timeline import Timeline

PACKET_COLUMNS = (
    "packet",
    "source",
    "target",
    "sent_s",
    "reachable",
    "outcome",
    "last_node",
    "latency_ms",
    "hops",
    "stretch",
)
_EXAMPLES = 250  # of delivered packets, and as many of lost ones, for the report
_DIJKSTRA_BATCH = 64

Trail: TypeAlias = "tuple[int, Trail] | None"  # the node before, and its own trail. A detour may pass a node again


@dataclass(slots=True)
class Flight:
    number: int
    source: int
    target: int
    sent_us: float
    reachable: bool
    trails: dict[int, Trail] = field(default_factory=dict)  # of the copy that last came to each node
    last_trail: Trail = None
    outcome: str = ""  # "delivered", or the reason why the last copy was dropped
    last_node: int = -1
    latency_us: float = 0
    counts: bool = True  # the packets of a folder's controller do not

    def path(self) -> list[int]:
        nodes, trail = [self.last_node], self.last_trail
        while trail:
            node, trail = trail
            nodes.append(node)
        return nodes[::-1]


class Tracker:
    def __init__(self, bundle: Bundle, write_row: Callable[[Iterable[object]], object] | None) -> None:
        self._bundle, self._write_row = bundle, write_row
        self.start_us = 0  # when the hellos were over, and the scenario began
        self.open: dict[bytes, Flight] = {}
        self.sent = self.refused = self.reachable = self.delivered = self.delivered_twice = 0
        self.lost: Counter[str] = Counter()
        self.lost_at: Counter[int] = Counter()
        self.examples: dict[bool, list[Flight]] = {True: [], False: []}
        self.stretch_sum, self.stretch_max = 0.0, 1.0
        self.timeline = Timeline()
        self._latencies: Counter[float] = Counter()  # rounded to three digits, so there are few

    def launch(self, packet_id: bytes, source: int, target: int, now_us: float, reachable: bool) -> None:
        if packet_id in self.open:  # a restarted source drew the same number
            self._close([self.open.pop(packet_id)])
        self.open[packet_id] = Flight(self.sent, source, target, now_us, reachable, last_node=source)
        self.sent += 1
        if reachable:
            self.reachable += 1

    def overlook(self, packet_id: bytes, source: int) -> None:
        """Follow a packet that does not count."""
        if packet_id in self.open:
            self._close([self.open.pop(packet_id)])
        self.open[packet_id] = Flight(-1, source, source, 0, reachable=False, counts=False)

    def withdraw_if_refused(self, packet_id: bytes, node: int) -> None:
        """Forget a packet that its own source refused. It was never sent, and the application was told so."""
        flight = self.open[packet_id]
        if flight.counts and node == flight.source and not flight.trails:
            del self.open[packet_id]
            self.sent -= 1
            if flight.reachable:
                self.reachable -= 1
            self.refused += 1

    def note(self, packet_id: bytes, node: int, event: str, now_us: float) -> None:
        """Note that a copy was delivered or dropped. Any copy that arrives counts, and a duplicate explains no loss."""
        flight = self.open[packet_id]
        if flight.outcome == "delivered":
            if event == "delivered" and flight.counts:
                self.delivered_twice += 1
        elif event != "duplicate" or not flight.outcome:
            flight.outcome = event
            flight.last_node = node
            flight.latency_us = now_us - flight.sent_us
            flight.last_trail = flight.trails.get(node)

    def sweep(self, still_held: set[bytes]) -> None:
        self._close([self.open.pop(packet_id) for packet_id in list(self.open) if packet_id not in still_held])

    def latency_ms(self, percentile: float) -> float | None:
        rank = percentile / 100 * self.delivered
        for latency, count in sorted(self._latencies.items()):
            rank -= count
            if rank <= 0:
                return latency
        return None

    def _close(self, flights: list[Flight]) -> None:
        flights = [flight for flight in flights if flight.counts]
        stretches = self._stretches([flight for flight in flights if flight.outcome == "delivered"])
        for flight in flights:
            measures: tuple[object, ...] = ("", "", "")
            arrived = flight.outcome == "delivered"
            if arrived:
                stretch = stretches[flight.number]
                self.delivered += 1
                if not flight.reachable:  # a route opened while it waited
                    flight.reachable = True
                    self.reachable += 1
                self.stretch_sum += stretch
                self.stretch_max = max(self.stretch_max, stretch)
                self._latencies[float(f"{flight.latency_us / 1000:.3g}")] += 1
                measures = flight.latency_us / 1000, len(flight.path()) - 1, round(stretch, 6)
            else:
                flight.outcome = (flight.outcome or "died_out") if flight.reachable else "unreachable"
                self.lost[flight.outcome] += 1
                self.lost_at[flight.last_node] += 1
            if flight.reachable:
                self.timeline.add(flight.sent_us - self.start_us, flight.latency_us / 1000 if arrived else None)
            if len(self.examples[arrived]) < _EXAMPLES:
                self.examples[arrived].append(flight)
            if self._write_row:
                source, target, last = (self._bundle.names[n] for n in (flight.source, flight.target, flight.last_node))
                fate = int(flight.reachable), flight.outcome, last
                self._write_row(
                    (flight.number, source, target, (flight.sent_us - self.start_us) / 1e6, *fate, *measures)
                )

    def _stretches(self, flights: list[Flight]) -> dict[int, float]:
        """Return each packet's stretch, against the shortest path over the labels' links with every node alive."""
        bundle = self._bundle
        stretches = {}
        flights = sorted(flights, key=lambda flight: flight.target)
        for first in range(0, len(flights), _DIJKSTRA_BATCH):
            batch = flights[first : first + _DIJKSTRA_BATCH]
            targets, row = np.unique([flight.target for flight in batch], return_inverse=True)
            shortest = shortest_paths(bundle.costs, bundle.is_leaf, targets)[row, [flight.source for flight in batch]]
            for flight, least in zip(batch, shortest.tolist(), strict=True):
                links = np.array(list(pairwise(flight.path())), int).reshape(-1, 2)
                stretches[flight.number] = float(bundle.link_costs(links).sum() / least) if 0 < least < np.inf else 1.0
        return stretches
