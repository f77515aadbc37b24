"""Each packet's fate. A packet is forgotten once no node or radio holds a copy, so memory stays flat."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from codec.bundle import Bundle
from codec.graph.links import shortest_paths
from emulator.record.records import Records
from emulator.record.rows import PacketRecord
from emulator.record.story import Story
from emulator.record.timeline import Timeline

PACKET_COLUMNS = [key for key in PacketRecord.__annotations__ if key != "seed"]
_EXAMPLES = 250  # for the report: of delivered packets, of lost ones, and of those that could not have arrived
_DIJKSTRA_BATCH = 64


@dataclass(slots=True)
class Flight:
    number: int
    source: int
    target: int
    sent_us: float
    reachable: bool
    # The sender and then the receiver of each hop, by any copy. As pairs they would keep the garbage collector busy.
    hop_ends: list[int] = field(default_factory=list)
    outcome: str = ""  # "delivered", or the reason why the last copy was dropped
    last_node: int = -1
    ends_by_outcome: int = 0  # the length of `hop_ends` at the time of the outcome
    latency_us: float = 0
    counts: bool = True  # the packets of a folder's controller do not
    sequence: int | None = None
    # Only with an event log:
    attempts: Counter[tuple[int, int]] | None = None  # by sender and addressee
    detours: frozenset[tuple[int, int]] = frozenset()  # each one's origin and first step
    story: Story | None = None

    def path(self) -> list[int]:
        """Trace back the copy that met the outcome. At each node, that is the last one to have come there by then."""
        nodes, ends = [self.last_node], self.hop_ends[: self.ends_by_outcome]
        while ends:
            receiver, sender = ends.pop(), ends.pop()
            if receiver == nodes[-1]:
                nodes.append(sender)
        return nodes[::-1]


class Tracker:
    def __init__(self, bundle: Bundle, seed: int, write_row: Callable[[Iterable[object]], object] | None) -> None:
        self._bundle, self._seed, self._write_row = bundle, seed, write_row
        self.ids: list[int] = bundle.ids.tolist()  # each node's id in frames
        self.records = Records(PacketRecord)
        self.start_us = 0  # when the hellos were over, and the scenario began
        self.open: dict[bytes, Flight] = {}
        self.sent = self.refused = self.reachable = self.delivered = self.delivered_twice = 0
        self.lost: Counter[str] = Counter()
        self.lost_at: Counter[int] = Counter()
        self.sent_by, self.delivered_for = [0] * len(bundle), [0] * len(bundle)  # by source
        self.examples: dict[str, list[Flight]] = {"lost": [], "delivered": [], "unreachable": []}
        self.stretch_sum, self.stretch_max = 0.0, 1.0
        self.timeline = Timeline()
        self._latencies: Counter[float] = Counter()  # rounded to three digits, so there are few

    def seconds(self, now_us: float) -> float:
        """Return a time on the scenario's clock, which all output shares."""
        return (now_us - self.start_us) / 1e6

    def launch(
        self, packet_id: bytes, source: int, target: int, now_us: float, reachable: bool, sequence: int | None
    ) -> None:
        if packet_id in self.open:  # a restarted source drew the same number
            self._close([self.open.pop(packet_id)])
        self.open[packet_id] = Flight(self.sent, source, target, now_us, reachable, last_node=source, sequence=sequence)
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
        flight = self.open.get(packet_id)
        if flight and flight.counts and node == flight.source and not flight.hop_ends:
            del self.open[packet_id]
            self.sent -= 1
            if flight.reachable:
                self.reachable -= 1
            self.refused += 1

    def note(self, packet_id: bytes, node: int, event: str, now_us: float) -> None:
        """Note that a copy was delivered or dropped. Any copy that arrives counts, and a duplicate explains no loss."""
        flight = self.open.get(packet_id)
        if not flight:
            return
        if flight.outcome == "delivered":
            if event == "delivered" and flight.counts:
                self.delivered_twice += 1
        elif event != "duplicate" or not flight.outcome:
            flight.outcome = event
            flight.last_node = node
            flight.latency_us = now_us - flight.sent_us
            flight.ends_by_outcome = len(flight.hop_ends)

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
            measures: tuple[object, ...] = None, None, None
            arrived = flight.outcome == "delivered"
            if arrived:
                stretch = stretches[flight.number]
                self.delivered += 1
                self.delivered_for[flight.source] += 1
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
            self.sent_by[flight.source] += 1
            examples = self.examples[flight.outcome if flight.outcome in ("delivered", "unreachable") else "lost"]
            if len(examples) < _EXAMPLES:
                examples.append(flight)
            self._write(flight, measures)

    def _write(self, flight: Flight, measures: tuple[object, ...]) -> None:
        names, ids = self._bundle.names, self.ids
        start = flight.number, names[flight.source], names[flight.target], self.seconds(flight.sent_us)
        end = (
            flight.outcome,
            names[flight.last_node],
            *measures,
            ids[flight.source],
            ids[flight.target],
            flight.sequence,
        )
        self.records.add((*start, flight.reachable, *end, self._seed))
        if self._write_row:
            self._write_row((*start, int(flight.reachable), *end))

    def _stretches(self, flights: list[Flight]) -> dict[int, float]:
        """Return each packet's stretch, against the shortest path over the labels' links with every node alive.

        A route over a link that the labels lack, as during an update, may be shorter still. Then it is the shortest.
        """
        bundle = self._bundle
        stretches = {}
        flights = sorted(flights, key=lambda flight: flight.target)
        for first in range(0, len(flights), _DIJKSTRA_BATCH):
            batch = flights[first : first + _DIJKSTRA_BATCH]
            targets, row = np.unique([flight.target for flight in batch], return_inverse=True)
            shortest = shortest_paths(bundle.costs, bundle.is_leaf, targets)[row, [flight.source for flight in batch]]
            for flight, least in zip(batch, shortest.tolist(), strict=True):
                links = np.array(list(pairwise(flight.path())), int).reshape(-1, 2)
                stretch = float(bundle.link_costs(links).sum() / least) if 0 < least < np.inf else 1.0
                stretches[flight.number] = max(stretch, 1.0)
        return stretches
