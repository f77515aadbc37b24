"""The two kinds of node that run a `Protocol`: a bare one, and the firmware's own `Node` for an application."""

from typing import Any, cast

from codec.label import ZONE_KINDS
from codec.radio.profiles import Radio
from emulator.engines.engine import Observer
from emulator.stacks.hoplabel import id_in
from emulator.stacks.mac_frames import Packet
from emulator.stacks.station import Station
from node_runtime.net import compact, duty_cycle
from node_runtime.net.forwarder import Forwarder
from node_runtime.net.frames import SEQUENCE_BYTES, Framer
from node_runtime.net.link import Link
from node_runtime.node import Node
from node_runtime.relay import Build
from node_runtime.routing.router import Router
from node_runtime.timers import CLOCK_MASK, Timers


def _node_with(station: Station, node_id: int) -> int:
    """Return a protocol's number for the node with this id, which is its index. An unused id gets an unused number."""
    bundle = station.network.bundle
    node = bundle.node_with(node_id)
    return len(bundle) if node is None else node


class BareNode:
    """A node whose packets all come from the emulator's own traffic."""

    station: Station

    def __init__(
        self, radio: Radio, key: bytes | None, store: dict[str, bytes], seed: int, now_ms: int, observer: Observer
    ) -> None:
        self.timers = Timers(now_ms & CLOCK_MASK)
        link = radio.profile, self.timers, seed, key, observer
        self.link = duty_cycle.Link(radio.duty, store, *link) if radio.duty else Link(*link)
        self.receive, self.sent, self.outbox = self.link.receive, self.link.sent, self.link.outbox
        self._sequence = seed

    def plug_in(self, station: Station) -> None:
        self.station = station

    def send(self, address: bytes, payload: bytes, reply: bool) -> bool:
        self._sequence = (self._sequence + 1) % (1 << 8 * SEQUENCE_BYTES)
        target = _node_with(self.station, id_in(address))
        return self.station.originate(self._sequence.to_bytes(SEQUENCE_BYTES), target, payload)

    def tick(self, now: int) -> int | None:
        self.timers.now = now
        return self.timers.tick()


class ApplicationNode(Node):
    """The firmware with another protocol in place of its forwarder. Timers, messages and addresses stay the same."""

    def add_build(self, label: bytes, services: Any, role: Any) -> Forwarder:
        router = Router(label)
        framer = (compact.Framer if router.kind in ZONE_KINDS else Framer)(router, self.link.frame_bytes, self.seed)
        self._adapter = _Adapter(self.link, framer)
        forwarder = cast(Forwarder, self._adapter)
        self.builds.append(Build(self, forwarder, role))
        return forwarder

    def plug_in(self, station: Station) -> None:
        self._adapter.station = station
        station.hand_over = self._adapter.hand_over

    def start_clock(self) -> None:
        """Do nothing, since another protocol carries no time of day."""

    def distance_bound(self, address: bytes) -> None:
        """Return None, since the labels say nothing about another protocol's routes."""


class _Adapter:
    """Stands in for the forwarder. A station's frame has the packet's ends and number, so only the rest is payload."""

    station: Station
    deliver: Any

    def __init__(self, link: Link, framer: Framer) -> None:
        self.link, self.framer, self.id = link, framer, framer.router.id
        self.services: list[object] = []
        self.queue: list[object] = []
        # The full frame marks a transport PDU in the last byte of the source's id, so that byte must travel too.
        self._marker_bytes = 1 if framer.version else 0

    def send(self, data: bytes) -> bool:
        step, id_bytes, address_at = self.framer.step_for(data), self.framer.id_bytes, self.framer.packet_id_bytes
        marker = data[id_bytes - self._marker_bytes : id_bytes]
        target = _node_with(self.station, step.target)
        return self.station.originate(data[id_bytes:address_at], target, marker + data[address_at + step.length :])

    def hand_over(self, packet: Packet) -> None:
        framer = self.framer
        marker, rest = packet.payload[: self._marker_bytes], packet.payload[self._marker_bytes :]
        source_id = int(self.station.network.bundle.ids[packet.source])
        source = framer.pack_id(source_id)[: framer.id_bytes - len(marker)] + marker
        target = framer.router.address if framer.version else framer.pack_id(self.id)
        self.deliver(framer.read_packet(source + packet.id[-SEQUENCE_BYTES:] + target + rest))
