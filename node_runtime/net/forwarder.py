"""The forwarder moves one build's packets a hop further.

One packet at a time is in flight, until its acknowledgement comes or is overdue. Whenever anything changes, `advance`
sends the oldest packet whose next hop can take it. So a packet that waits holds up only those for the same neighbour.
"""

from node_runtime.net.caches import DuplicateFilter
from node_runtime.net.frames import ACK, DATA, DETOUR, WHO_HAS
from node_runtime.net.neighbours import ABSENT, ANSWER_SLOTS, NeighbourDiscovery, Neighbours
from node_runtime.portable import const
from node_runtime.routing.bits import LabelError
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any, Protocol

    from node_runtime.net.frames import Framer, Packet
    from node_runtime.net.link import Link

    class Service(Protocol):
        """An optional part of forwarding, such as detours. It is built from the forwarder."""

        def on_frame(self, frame: Framer, port: Any) -> None:
            """Take a hello, or a frame of a kind that the forwarder does not know."""

        def on_waiting(self, packet: Packet) -> None:
            """Look at a packet whose next hop cannot take it now. The service may `forward` it another way."""


_QUEUE_PACKETS = const(16)
_OVERFLOW_BYTES = const(16384)
_BYTES_PER_PACKET = const(200)  # about, besides its data
_REVIEW_SLOTS = const(256)
_RELAYED_IDS = const(256)
_DELIVERED_IDS = const(1024)  # more, since a copy may have been held for long


class Forwarder:
    deliver: "Callable[[Packet], object] | None" = None

    def __init__(self, link: "Link", framer: "Framer", cache: int) -> None:
        self.link = link
        self.framer = framer
        self.id = framer.router.id
        self.services: list[Service] = []
        self.queue: list[Packet] = []
        self.neighbours = Neighbours(link, framer, cache, self.advance)
        self.relayed = DuplicateFilter(_RELAYED_IDS, framer.packet_id_bytes)
        self._delivered = DuplicateFilter(_DELIVERED_IDS)
        self._in_flight: Packet | None = None
        self._addressee = self._sent_as = -1  # of the frame in flight
        self._take_status = self._on_transmit_status  # bound once, since binding allocates
        # It waits for the acknowledgement, or else for the time to review the queue.
        self._timer = Timer(link.timers, self._take_status)
        self.discovery = NeighbourDiscovery(link, framer, self.id)
        link.attach(framer.build, self.hear)

    # Packets come in

    def send(self, data: bytes) -> bool:
        """Queue a packet of this node's own. Return False if the queue is full."""
        packet = self.framer.read_packet(data)
        self.link.report("sent", self.framer.build + data)
        return self.accept(packet, -1, self.relayed)

    def hear(self, data: bytes, port: "Any") -> None:
        frame = self.framer  # which holds the fields of the frame that it parsed last
        if not frame.parse(data):
            self.link.drop("malformed")
            return
        kind, sender, subject = frame.kind, frame.sender, frame.subject
        if kind == WHO_HAS and subject == sender:
            self._on_start(sender, port)
        elif kind != DETOUR and self.neighbours.ports.get(sender) != port:  # its board may have been replaced
            self.neighbours.learn(sender, port)
        if kind == DATA:
            packet = self.unpack(frame.body) if subject == self.id else None
            if packet is not None:
                self.accept(packet, sender, self.relayed)
        elif kind == ACK:
            packet = self._in_flight
            is_awaited = sender == self._addressee and subject == self._sent_as
            if is_awaited and packet is not None and packet.data.startswith(frame.body):
                self._on_transmit_status(True)
        elif kind == WHO_HAS:
            if subject == self.id:
                self.discovery.answer()
        else:
            try:
                for service in self.services:
                    service.on_frame(frame, port)
            except LabelError:
                self.link.drop("malformed")

    def unpack(self, data: bytes) -> "Packet | None":
        """Parse a packet. Count a malformed one, and return None for it."""
        try:
            return self.framer.read_packet(data)
        except LabelError:
            self.link.drop("malformed", data)
            return None

    def accept(self, packet: "Packet", sender: int, seen: DuplicateFilter, suffix: bytes = b"") -> bool:
        """Deliver or queue a packet, unless the queue is full or `seen` holds its id with this suffix.

        `sender` is -1 for this node.
        """
        link, arrived, packet_id = self.link, packet.target == self.id, self.framer.id_of(packet)
        seen, key = (self._delivered, packet_id) if arrived else (seen, packet_id + suffix)
        if len(self.queue) >= _QUEUE_PACKETS and not (arrived or seen.holds(key) or self._make_room(packet, sender)):
            link.drop("queue_full", packet.data)
            return False
        if sender >= 0:
            self.acknowledge(packet, sender)
        if seen.add(key):  # a duplicate is added too, since its sender may go on trying
            for held in self.queue:
                if held.data.startswith(packet_id):  # its sender missed the acknowledgement, and may try another way
                    held.has_copy = True
            link.drop("duplicate", packet.data)
            return False
        if arrived:
            link.report("delivered", packet.data)
            if self.deliver:
                self.deliver(packet)
        else:
            packet.accepted_at = link.timers.now
            self.queue.append(packet)
            self.advance()
        return True

    def acknowledge(self, packet: "Packet", sender: int) -> None:
        if not self.link.acknowledges:
            self.link.send(self.framer.emit(ACK, sender, self.framer.id_of(packet)))

    def _make_room(self, newcomer: "Packet", sender: int) -> bool:
        """Say whether a full queue can take one more packet, and drop a stuck one for it if need be."""
        if sum(packet.mailbox_since < 0 for packet in self.queue) < _QUEUE_PACKETS:
            return True
        taken = sender >= 0 and self.link.acknowledges  # by the radio, so the sender has let go of it
        if taken and len(self.queue) * (len(newcomer.data) + _BYTES_PER_PACKET) < _OVERFLOW_BYTES:
            return True
        for packet in self.queue:  # those for the dead must hold up no others, here or at the sender
            if packet.stuck and (packet.target != newcomer.target or (sender >= 0 and self.neighbours.is_gone(packet))):
                self._drop(packet)
                return True
        return False

    def _on_start(self, neighbour: int, port: "Any") -> None:
        """Note that a neighbour has restarted, and so forgotten which packets it has had.

        It would take a second copy for a new packet. So the packets for it that may have a copy are dropped.
        """
        if neighbour in self.neighbours.ports:
            for packet in self.queue:
                if packet.target == neighbour and (packet.has_copy or packet is self._in_flight):
                    packet.has_copy = packet.is_void = True
        self.neighbours.learn(neighbour, port)
        self.discovery.on_neighbour_start()

    # Packets go out

    def advance(self) -> None:
        """Send the oldest packet that can go, and drop those that have waited too long."""
        queue, link, place = self.queue, self.link, 0
        while self._in_flight is None and place < len(queue):
            packet = queue[place]
            if packet.is_void or link.timers.since(packet.accepted_at) > packet.hold_slots * link.slot_ms:
                self._drop(packet)
                continue
            wait_ms = link.wait_ms(len(packet.data))
            if wait_ms:
                self._timer.start(link.with_jitter(wait_ms))
                return
            next_hop = ABSENT if packet.origin >= 0 else self.neighbours.choose(packet)
            if next_hop >= 0:
                self.forward(packet, next_hop)
                return
            packet.stuck = next_hop == ABSENT
            for service in self.services:
                service.on_waiting(packet)
            place += 1
        if queue and self._in_flight is None and not self._timer.running:
            self._timer.start(_REVIEW_SLOTS * link.slot_ms)

    def forward(self, packet: "Packet", neighbour: int, origin: int = -1) -> None:
        """Send a packet to a neighbour. With an `origin`, this is a step along that node's detour."""
        frame = self.framer.emit(DATA if origin < 0 else DETOUR, neighbour, packet.data, origin)
        if packet.stuck:
            packet.stuck = False
        self.transmit(packet, neighbour, frame, self.id if origin < 0 else origin)

    def transmit(self, packet: "Packet", neighbour: int, frame: bytes, sender: int) -> None:
        """Send the frame of a queued packet, and wait for the neighbour's acknowledgement."""
        self._in_flight, self._addressee, self._sent_as = packet, neighbour, sender
        if not self.link.acknowledges:
            self._timer.start(ANSWER_SLOTS * self.link.slot_ms)
        elif self._timer.running:
            self._timer.stop()
        self.link.send(frame, self.neighbours.ports[neighbour], self._take_status)

    def resume(self) -> None:
        """Restart forwarding if an error, such as a full heap, has left packets with no timer or status to wait for."""
        if not self._timer.running:
            self._on_transmit_status()

    def _on_transmit_status(self, acknowledged: bool = False) -> None:
        packet, neighbours = self._in_flight, self.neighbours
        if packet is not None and not acknowledged:
            packet.has_copy = True  # perhaps only the acknowledgement was lost
        self._in_flight = None
        if self._timer.running:
            self._timer.stop()
        if packet is not None and acknowledged:
            self.queue.remove(packet)
            if self._addressee in neighbours.silent:
                neighbours.clear_failures(self._addressee)
        elif packet is not None:
            neighbours.on_missed(self._addressee)
        if self.queue:
            self.advance()

    def _drop(self, packet: "Packet") -> None:
        self.queue.remove(packet)
        self.link.drop("no_route" if packet.stuck and not packet.is_void else "no_ack", packet.data)
