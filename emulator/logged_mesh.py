"""A mesh that logs what happens to each packet. It is a class apart, so that other runs pay nothing for the log."""

from collections import Counter
from typing import Any

from emulator.air.medium import EVERYONE
from emulator.mesh import Mesh
from emulator.record.events import Event, EventLog
from emulator.record.tracker import Flight
from emulator.stacks.stack import Waiting


class LoggedMesh(Mesh):
    def __init__(self, *arguments: Any, log: EventLog) -> None:
        super().__init__(*arguments)
        self._log = log
        self._frames = 0
        self._latest_frames: dict[int, int] = {}  # the number of each node's
        self._has_died: set[int] = set()
        self._waiting: dict[int, dict[bytes, Waiting]] = {}  # in each node that may hold packets
        self._unannounced: tuple[bytes, Flight] | None = None

    def _add(self, packet_id: bytes, event: Event) -> None:
        """Log an event of a packet that counts."""
        self._announce()
        flight = self.recorder.tracker.open.get(packet_id)
        if flight and flight.counts:
            self._log.add(self.now_us, event, flight)

    def _announce(self) -> None:
        """Log that the latest packet was sent. That waits, since its source may yet refuse it and reuse its number."""
        if self._unannounced:
            (packet_id, flight), self._unannounced = self._unannounced, None
            if self.recorder.tracker.open.get(packet_id) is flight:
                self._log.add(int(flight.sent_us), Event("sent", flight.source, flight.target), flight)

    # Life and death

    def boot(self, node: int) -> None:
        if node in self._has_died:
            self._announce()
            self._log.add(self.now_us, Event("restarted", node))
        super().boot(node)

    def kill(self, node: int) -> None:
        if self.alive[node] or node not in self._has_died:  # with an application, the doomed never start
            self._announce()
            self._log.add(self.now_us, Event("died", node))
        self._has_died.add(node)
        super().kill(node)

    def stop(self, node: int, reason: str, now_us: int) -> None:
        for packet_id in self.stack.held(node):
            self._add(packet_id, Event("drop", node, reason=reason))
        self._waiting.pop(node, None)
        super().stop(node, reason, now_us)

    # Packets

    def cannot_send(self, source: int, target: int) -> bytes:
        packet_id = super().cannot_send(source, target)
        self._add(packet_id, Event("sent", source, target))
        self._add(packet_id, Event("drop", source, reason="no_address" if self.alive[source] else "node_died"))
        return packet_id

    def observe(self, node: int, event: str, packet_id: bytes, other: int) -> None:
        if event in ("sent", "sent_for_host"):
            self._announce()
        super().observe(node, event, packet_id, other)
        if event == "sent":
            self._unannounced = packet_id, self.recorder.tracker.open[packet_id]
            self._waiting.setdefault(node, {})
        elif event == "relayed":
            self._on_hop(packet_id, other, node)
        elif event == "delivered":
            self._add(packet_id, Event("delivered", node))
        elif event != "sent_for_host":
            self._add(packet_id, Event("drop", node, reason=event))

    def note(self, node: int, packet_id: bytes, text: str) -> None:
        self._add(packet_id, Event("note", node, reason=text))

    def _on_hop(self, packet_id: bytes, sender: int, receiver: int) -> None:
        self._add(packet_id, Event("hop", receiver, sender, frame=self._latest_frames[sender]))
        self._waiting.setdefault(receiver, {})

    # Frames

    def on_air(self, sender: int, frame: bytes, addressee: int, is_retry: bool) -> None:
        super().on_air(sender, frame, addressee, is_retry)
        self.recorder.tries[sender, addressee] += 1
        self._frames += 1
        self._latest_frames[sender] = self._frames
        packet_id = self.stack.packet_id_in(frame) if self.stack.kind_of(frame) == "data" else b""
        if flight := self.recorder.tracker.open.get(packet_id):
            waiting = self._waiting.get(sender, {}).get(packet_id)
            is_detour = waiting and waiting.has_detour and waiting.next_hop == addressee
            if is_detour and (sender, addressee) not in flight.detours:
                flight.detours |= {(sender, addressee)}
                self._add(packet_id, Event("detour", sender, addressee))
            flight.attempts = flight.attempts or Counter()
            flight.attempts[sender, addressee] += 1
            attempt, peer = flight.attempts[sender, addressee], None if addressee == EVERYONE else addressee
            event = "transmit" if attempt == 1 else "retry"
            self._add(packet_id, Event(event, sender, peer, attempt=attempt, frame=self._frames))
        elif sender in self._waiting and (search := self.stack.search_in(frame, sender)):
            target, radius = search
            for packet_id, waiting in self._waiting[sender].items():
                if waiting.target == target:
                    self._add(packet_id, Event("search", sender, target, radius=radius, frame=self._frames))

    def missed(self, sender: int, frame: bytes, addressee: int, reason: str) -> None:
        if reason == "weak_signal" and self.medium.channel.loss(sender, addressee) == 1:
            reason = "no_link"
        if self.stack.kind_of(frame) == "data":
            self._add(self.stack.packet_id_in(frame), Event("miss", sender, addressee, reason))

    def hear(self, receiver: int, sender: int, frame: bytes, addressee: int) -> None:
        if receiver == addressee and (packet_id := self.stack.packet_id_in(frame)):
            self._on_hop(packet_id, sender, receiver)
        super().hear(receiver, sender, frame, addressee)
        self._look_at(receiver)

    def sent(self, sender: int, acknowledged: bool) -> None:
        super().sent(sender, acknowledged)
        self._look_at(sender)

    # Waits

    def serve(self, node: int) -> None:
        self._look_at(node)  # before its frames go on the air, which on the ideal radio is at once
        super().serve(node)
        self._look_at(node)

    def _look_at(self, node: int) -> None:
        """Log what has changed for the packets in a node."""
        if node not in self._waiting:
            return
        self._announce()
        before = self._waiting.pop(node)
        if now := self.stack.waiting(node):
            self._waiting[node] = now
        for packet_id, waiting in now.items():
            last = before.get(packet_id, Waiting(waiting.target))
            if waiting.reason and (waiting.reason, waiting.next_hop) != (last.reason, last.next_hop):
                self._add(packet_id, Event("wait", node, waiting.next_hop, waiting.reason))
