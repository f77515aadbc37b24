"""Moving one build's packets a hop further.

Packets leave in order. The forwarder is idle, or waits on behalf of the first in its queue:

    for DATA      it has gone to a neighbour, and the acknowledgement is due
    for WHO_HAS   its next hop or its target is unknown, and was asked for on the air
    for a service it is stuck, and the service asks on the air for another way

A wait ends with the answer or with a timeout. Then `_advance` looks afresh at what the packet needs.
"""

from node_runtime.bits import LabelError
from node_runtime.duplicates import Window
from node_runtime.frames import ACK, DATA, HELLO, WHO_HAS, Framer
from node_runtime.greeter import Greeter
from node_runtime.link import EVERYONE
from node_runtime.neighbours import Neighbours
from node_runtime.portable import const
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any, Protocol

    from node_runtime.frames import Packet
    from node_runtime.link import Link
    from node_runtime.router import Router

    class Service(Protocol):
        """What each service_*.py offers, built from the forwarder."""

        def on_frame(self, frame: Framer, port: Any) -> None:
            """A frame of a kind that the forwarder does not know."""

        def on_stuck(self, packet: Packet) -> bool:
            """The table knows no way on. True if the service has asked for one."""


_IDLE = const(-1)
_QUEUE_PACKETS = const(16)
_TRIES = const(4)  # for one send or question
_PATIENCE = const(24)  # for all of them together, per packet
_ANSWER_SLOTS = const(4)


class Forwarder:
    def __init__(
        self, link: "Link", router: "Router", seed: int, cache: int, deliver: "Callable[[Packet], object]"
    ) -> None:
        self.link = link
        self.router = router
        # A random first number keeps a restarted node's packets from passing for duplicates.
        self.framer = Framer(router, link.frame_bytes, sequence=seed)
        self.services: list[Service] = []
        self.queue: list[Packet] = []
        self.waiting_for = self.subject = _IDLE
        self.way_round: tuple[int, Any] | None = None  # a neighbour and its port, found by a service
        self._tries = self._steps = 0
        self._deliver = deliver
        self._timeout = Timer(link.timers, self._time_out)
        self._greeter = Greeter(link, self.framer, router.id)
        self.neighbours = Neighbours(link, cache)
        self._seen = Window(self.framer.name_bytes)
        link.attach(self.framer.build, self._hear)

    # Packets come in

    def send(self, address: bytes, payload: bytes, reply: bool) -> bool:
        packet = self.framer.new_packet(address, payload, reply)
        self.link.report("sent", packet.data)
        return self._accept(packet, self.router.id)

    def _hear(self, data: bytes, port: "Any") -> None:
        frame = self.framer
        if not frame.parse(data):
            self.link.drop("malformed")
            return
        if frame.sender not in self.neighbours.ports:
            self._meet(frame.sender, port)
        kind, for_me = frame.kind, frame.subject == self.router.id
        if kind == DATA:
            if for_me:
                self._hear_packet(frame)
        elif kind == ACK:
            if for_me and self.waiting_for == DATA and frame.body == self.queue[0].name:
                self._on_verdict(True)
        elif kind == WHO_HAS:
            self._greeter.on_who_has(frame.sender, frame.subject)
        elif kind != HELLO:
            try:
                for service in self.services:
                    service.on_frame(frame, port)
            except LabelError:
                self.link.drop("malformed")

    def _hear_packet(self, frame: Framer) -> None:
        try:
            packet = frame.read_packet(frame.body)
        except LabelError:
            self.link.drop("malformed", frame.body)
        else:
            self._accept(packet, frame.sender)

    def _meet(self, neighbour: int, port: "Any") -> None:
        asked = self.waiting_for == WHO_HAS and neighbour == self.subject
        self.neighbours.learn(neighbour, port, asked)
        if asked:
            self._stop_waiting()
            self._advance()

    def _accept(self, packet: "Packet", sender: int) -> bool:
        duplicate = self._seen.holds(packet.name)
        arrived = packet.target == self.router.id
        if len(self.queue) == _QUEUE_PACKETS and not (duplicate or arrived):
            self.link.drop("queue_full", packet.data)
            return False
        if sender != self.router.id and not self.link.acknowledges:
            self.link.send(self.framer.emit(ACK, sender, packet.name))
        if duplicate:
            self.link.drop("duplicate", packet.data)
            return False
        self._seen.add(packet.name)
        if arrived:
            self.link.report("delivered", packet.data)
            self._deliver(packet)
        else:
            self.queue.append(packet)
            self._advance()
        return True

    # Packets go out

    def resume(self) -> None:
        """An error, such as a full heap, can strike between a send and its timer. Then nothing would end the wait."""
        if self.queue and not (self._timeout.running or self.link.on_verdict):
            self._stop_waiting()
            self._advance()

    def _advance(self) -> None:
        while self.queue and self.waiting_for == _IDLE:
            self._steps += 1
            if self._steps > _PATIENCE:
                self._finish("no_ack")
            elif not self._take_step(self.queue[0]):
                self._finish("no_route")

    def _take_step(self, packet: "Packet") -> bool:
        """Send the packet, or ask for a way. False if nothing is left to try."""
        ports, absent = self.neighbours.ports, self.neighbours.absent
        target, hop = packet.target, packet.hop
        if self.way_round:
            self._forward(packet, *self.way_round)
        elif target in ports:
            self._forward(packet, target, ports[target])
        elif hop >= 0 and hop not in ports and hop not in absent:
            self.ask(WHO_HAS, hop)
        elif (self.neighbours.overflowed or hop not in ports) and target not in absent:
            self.ask(WHO_HAS, target)
            if hop in ports:  # there is a way on, so one question is enough
                self._tries = _TRIES - 1
        elif hop in ports:
            self._forward(packet, hop, ports[hop])
        else:
            return any(service.on_stuck(packet) for service in self.services)
        return True

    def _forward(self, packet: "Packet", neighbour: int, port: "Any") -> None:
        frame = self.framer.emit(DATA, neighbour, packet.data)
        self.waiting_for, self.subject = DATA, neighbour
        if self.link.acknowledges:
            self.link.send(frame, port, self._on_verdict)
        else:
            self.link.send(frame, port)
            self._await_answer(0)

    def ask(self, kind: int, subject: int, body: bytes = b"", extra_slots: int = 0) -> None:
        """Broadcast a question, and wait for its answer."""
        self.waiting_for, self.subject = kind, subject
        self.link.send(self.framer.emit(kind, subject, body), EVERYONE)
        self._await_answer(extra_slots)

    def _await_answer(self, extra_slots: int) -> None:
        link = self.link
        self._timeout.start((_ANSWER_SLOTS + extra_slots) * link.slot_ms + link.jitter(1 << self._tries))

    # A wait ends

    def _on_verdict(self, acknowledged: bool) -> None:
        if self.waiting_for != DATA:
            return
        if acknowledged:
            self._finish()
            self._advance()
        else:
            self._timeout.start(self.link.jitter(_ANSWER_SLOTS << self._tries))

    def _time_out(self) -> None:
        kind, self.waiting_for = self.waiting_for, _IDLE
        self._tries += 1
        if self.way_round and kind != DATA:  # the service got an answer
            self._tries = 0
        elif self._tries >= _TRIES:
            self._stop_waiting()
            if kind == DATA:
                self.neighbours.forget(self.subject)
            elif kind == WHO_HAS:
                self.neighbours.mark_absent(self.subject)
            else:
                self._finish("no_route")
        self._advance()

    def _stop_waiting(self) -> None:
        self.waiting_for = _IDLE
        self.way_round = None
        self._tries = 0
        self._timeout.stop()

    def _finish(self, drop_reason: str = "") -> None:
        self._stop_waiting()
        self._steps = 0
        packet = self.queue.pop(0)
        if drop_reason:
            self.link.drop(drop_reason, packet.data)
