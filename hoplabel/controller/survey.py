"""A survey: every board counts the beacons that it hears, and the host collects the counts."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from codec.bundle import Bundle
from codec.mgmt import LINK_REPORT, MAX_HEARD, Opcode, address_of
from codec.serial import parse
from hoplabel.controller.jobs import LEAD_IN_ROUNDS, JobRunner
from hoplabel.controller.source_route import RefusedError, SourceRoute

_MIN_ROUND_SLOTS = 128
_SLOTS_PER_NEIGHBOUR = 8  # so that about one beacon in fifty meets another
_COLLECTING_SLOTS = 64  # for each board: generous, since it only bounds how long leaves may be kept awake
_MAX_WAITS = 8


class Link(NamedTuple):
    src: str
    dst: str
    pdr: float
    rssi: int | None  # the mean, in dBm


@dataclass
class Findings:
    gateway: str
    links: list[Link]
    missing: dict[str, str]  # with the reason
    twins: list[str]  # names that more than one board has
    strangers: list[str]  # the addresses of boards that the bundle does not name
    crowded: list[str]  # boards that heard more others than they can count


class Survey:
    def __init__(self, bundle: Bundle, runner: JobRunner, beacons: int) -> None:
        self._bundle, self._runner, self._beacons = bundle, runner, beacons
        self._owners: dict[bytes, list[int]] = defaultdict(list)
        for node, name in enumerate(bundle.names):
            self._owners[address_of(name)].append(node)
        crowd = int(np.bincount(bundle.links.ravel(), minlength=1).max())
        self._slots = min(max(_MIN_ROUND_SLOTS, _SLOTS_PER_NEIGHBOUR * crowd, runner.routes.timing.duty_factor), 0xFFFF)
        # Allow two poll intervals, since a leaf may miss the first announcement.
        self._first = LEAD_IN_ROUNDS + math.ceil(2 * runner.poll_slots / self._slots)
        self._numbers: set[bytes] = set()
        self._reports: dict[str, Any] = {}
        self._counts: dict[str, dict[str, int]] = {}  # by receiver, then by sender

    async def run(self, on_forecast: Callable[[float], object]) -> Findings:
        """Run the survey. `on_forecast` is told the seconds that the beacons will take."""
        runner = self._runner
        names = self._bundle.names
        end = self._first + self._beacons
        on_forecast((end + 1) * self._slots * runner.routes.timing.slot_ms / 1000)
        collecting_slots = len(names) * (_COLLECTING_SLOTS + runner.routes.timing.duty_factor) + runner.poll_slots
        rounds = end + 1 + collecting_slots / self._slots
        self._numbers = await runner.start_survey(self._slots, rounds, self._first, self._beacons)
        await runner.rest((end + 1) * self._slots, "Counting beacons")
        refusals = (await runner.visit("Collecting", names, self._collect, wake=False)).refusals
        await runner.release_leaves()
        in_order = [names[node] for node in self._bundle.site_order]
        return Findings(
            gateway=runner.topology.gateway,
            links=[link for name in in_order if name in self._reports for link in self._links_to(name)],
            missing={name: refusals.get(name, "no answer") for name in in_order if name not in self._reports},
            twins=self._twins(),
            strangers=sorted({each.address.hex() for each in self._heard() if each.address not in self._owners}),
            crowded=[name for name, report in self._reports.items() if len(report.heard) == MAX_HEARD],
        )

    async def _collect(self, route: SourceRoute, name: str) -> None:
        for _ in range(_MAX_WAITS):  # the announcement took time to spread, so a far board ends later
            report = parse(LINK_REPORT, await route.ask(name, bytes([Opcode.LINK_REPORT])))
            rounds_left = self._first + self._beacons - report.round
            if report.survey not in self._numbers or report.address != address_of(name) or rounds_left <= 0:
                break
            await self._runner.routes.session.sleep(rounds_left * self._slots)
        if report.survey not in self._numbers or 2 * self._share(report) < 1:
            raise RefusedError("it restarted, or missed the call")
        self._reports[name] = report
        counts = self._counts[name] = {sender: each.count for sender, each in self._senders(name)}
        back = {other: self._counts.get(other, {name: count}).get(name, 0) for other, count in counts.items()}
        self._runner.topology.measure(name, {other: counts[other] * back[other] / self._beacons**2 for other in counts})

    def _share(self, report: Any) -> float:
        """Return the share of the counted rounds that the board took part in."""
        return float(min(max((self._first + self._beacons - report.joined) / self._beacons, 0), 1))

    def _senders(self, name: str) -> list[tuple[str, Any]]:
        """List whom a board heard. Of twins, take the one heard best; of two names with one address, the nearer."""
        bundle = self._bundle
        node = bundle.id_of(name)
        senders = {}

        def distance(other: int) -> tuple[float, int]:
            return math.dist(bundle.points[node], bundle.points[other]), abs(node - other)

        for each in sorted(self._reports[name].heard, key=lambda each: each.count):
            if each.address in self._owners:
                senders[min(self._owners[each.address], key=distance)] = each
        return [
            (bundle.names[other], senders[other])
            for other in sorted(senders, key=bundle.rows.__getitem__)
            if other != node
        ]

    def _links_to(self, name: str) -> list[Link]:
        links = []
        share = self._share(self._reports[name])
        for sender, each in self._senders(name):
            sent = self._reports[sender].sent if sender in self._reports else self._beacons
            chances = max(min(sent, share * self._beacons), each.count)
            rssi = -round(each.signals / each.count) if each.signals else None
            links.append(Link(sender, name, round(each.count / chances, 3), rssi))
        return links

    def _heard(self) -> list[Any]:
        return [each for report in self._reports.values() for each in report.heard if each.count]

    def _twins(self) -> list[str]:
        serials = defaultdict(set)
        for each in [*self._heard(), *self._reports.values()]:
            serials[each.address].add(each.serial)
        crowded = [nodes for address, nodes in self._owners.items() if len(serials[address]) > len(nodes)]
        return [self._bundle.names[node] for nodes in crowded for node in nodes]


@dataclass
class Differences:
    """How the air differs from a bundle, among the boards that reported. A link is usable if it is good both ways."""

    usable: int
    lost: list[tuple[str, str]]  # the bundle's links that are not usable
    gained: list[tuple[str, str]]  # usable links that it lacks
    lonely: list[str]  # boards with no usable link

    @classmethod
    def of(cls, bundle: Bundle, findings: Findings) -> "Differences":
        good = {(link.src, link.dst) for link in findings.links if link.pdr >= bundle.min_pdr}
        usable = {(a, b) for a, b in good if a < b and (b, a) in good}
        pairs = (sorted((bundle.names[a], bundle.names[b])) for a, b in bundle.links.tolist())
        drawn = {(a, b) for a, b in pairs if a not in findings.missing and b not in findings.missing}
        lonely = set(bundle.names) - findings.missing.keys() - {name for pair in usable for name in pair}
        return cls(len(usable), sorted(drawn - usable), sorted(usable - drawn), sorted(lonely))
