"""What lies between a `Protocol` and the radio. It borrows the firmware's link, and so its key and its duty cycle."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from random import Random
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from codec.bundle import Bundle
from codec.radio.profiles import Radio
from emulator.air.medium import EVERYONE, Medium
from emulator.stacks.csma import Csma, Outgoing
from emulator.stacks.mac_frames import MAX_HOPS, Frame, Framer, Packet, Presence
from emulator.stacks.stack import OBSERVED, Observer
from node_runtime.net.caches import DuplicateFilter
from node_runtime.net.link import MANAGEMENT, Link
from node_runtime.schedule import Schedule

_REMEMBERED = 1024  # packets that were broadcast
_VERDICTS = ("unreachable", "unfinished", "died_out", "node_died")  # which only the emulator can give


class Network(NamedTuple):
    """What all nodes of a run have in common."""

    bundle: Bundle
    radio: Radio
    framer: Framer
    usual_kind: str  # of a frame without a packet
    settings: Mapping[str, Any]
    pace: float
    gateway: Callable[[], int]
    medium: Callable[[], Medium]  # for what a real radio tells: whether the air is busy, and how strong a signal is
    note: Callable[[int, bytes, str], object]  # for the event log: a node, a packet id and a text
    port: Callable[[int, int], int]  # what a node's radio calls another node


class Station:
    def __init__(self, network: Network, node: int, link: Link, seed: int, observer: Observer) -> None:
        self.network, self.id, self.link, self.seed = network, node, link, seed
        self.schedule = Schedule(link.timers)
        self.hand_over: Callable[[Packet], object] = lambda packet: None  # to the application
        self.packets: WeakKeyDictionary[Presence, bytes] = WeakKeyDictionary()  # their ids, wherever they are kept
        self.is_refusing = False  # whether the application is about to be told that the queue is full
        self._new: Packet | None = None  # while the protocol is given it
        backoff_ms = round(network.settings["backoff_ms"] * network.pace)
        self.mac = Csma(link, network.settings["tries"], backoff_ms, Random(f"backoff {seed}"))
        self._observer = observer
        self._frames_sent: Counter[int] = Counter()  # to each neighbour
        self._last_frames: dict[int, bytes] = {}  # from each neighbour, to tell a retry
        self._seen = DuplicateFilter(_REMEMBERED)
        link.attach(MANAGEMENT, self._hear)  # the link takes these frames for management, since they name no build

    def run(
        self, start: Callable[[], object], route: Callable[[Packet], object], receive: Callable[[Frame], object]
    ) -> None:
        """Start the protocol that has these methods."""
        self._route, self._receive = route, receive
        start()

    def originate(self, sequence: bytes, target: int, payload: bytes) -> bool:
        """Send a packet of this node's own. Return False if the queue is full."""
        packet = Packet(self.network.framer.packet_id(self.id, sequence), self.id, target, payload)
        self.packets[packet.presence] = packet.id
        self._seen.add(packet.id)
        self._observer("sent", packet.id, target)
        if target == self.id:
            self.deliver(packet)
            return True
        self._new = packet
        self._route(packet)
        is_refused, self.is_refusing, self._new = self.is_refusing, False, None
        return not is_refused

    def send(
        self,
        neighbour: int,
        packet: Packet | None,
        body: bytes,
        kind: str | None,
        done: Callable[[bool, int], object] | None,
    ) -> bool:
        network = self.network
        if not isinstance(packet, Packet | None):
            raise TypeError(f"expected a packet, not {type(packet).__name__}: pass your own bytes as body=")
        if not isinstance(body, bytes | bytearray):
            raise TypeError(f"a body is bytes, not {type(body).__name__}: make it with struct.pack")
        kind = kind or ("data" if packet else network.usual_kind)
        if kind not in network.framer.kinds:
            raise ValueError(f"add {kind!r} to the protocol's frame_kinds")
        if packet and packet.hops > MAX_HOPS:
            self.drop(packet, "hop_limit")
            return False
        self._frames_sent[neighbour] += 1
        frame = network.framer.encode(self.id, neighbour, self.seed + self._frames_sent[neighbour], kind, packet, body)
        port = 0 if neighbour == EVERYONE else network.port(self.id, neighbour)
        airtime_ms = math.ceil(network.radio.airtime_us(len(frame)) / 1000)
        is_queued = self.mac.send(Outgoing(frame, neighbour, port, packet, done, airtime_ms))
        if packet and not is_queued:
            self.drop(packet, "queue_full")
        return is_queued

    def deliver(self, packet: Packet) -> None:
        self.packets.pop(packet.presence, None)
        self.link.report("delivered", packet.id)
        self.hand_over(packet)

    def drop(self, packet: Packet, reason: str) -> None:
        if not (reason and isinstance(reason, str)) or reason in (*OBSERVED, *_VERDICTS):
            raise ValueError(f"{reason!r} cannot be the reason for a drop: choose other words")
        self.packets.pop(packet.presence, None)
        if packet is self._new and reason == "queue_full":
            self.is_refusing = all(each.packet is not packet for each, _ in self.mac.waiting())
        self.link.drop(reason, packet.id)

    def _hear(self, data: bytes, port: Any) -> None:
        framer = self.network.framer
        sender, addressee = framer.ends(data)
        if addressee == self.id:
            if framer.is_ack(data):
                self.mac.on_ack(sender)
                return
            if not self.link.acknowledges:
                self.link.send(framer.ack(self.id, sender))
            if self._last_frames.get(sender) == data:
                return
            self._last_frames[sender] = data
        elif addressee != EVERYONE:
            return
        frame = framer.decode(data)
        if packet := frame.packet:
            self.packets[packet.presence] = packet.id
            if frame.is_broadcast and not self._seen.holds(packet.id):  # the mesh follows unicast frames by itself
                self._seen.add(packet.id)
                self._observer("relayed", packet.id, sender)
        self._receive(frame)
