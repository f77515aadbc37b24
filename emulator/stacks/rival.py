"""A `Protocol` as a stack: a user's own, or the model of a rival."""

import gc
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, cast

from codec.bundle import Bundle
from codec.radio.profiles import Radio
from emulator.air.medium import EVERYONE, Medium
from emulator.engines.engine import Engine, Running
from emulator.engines.watchdog import forget_calls
from emulator.stacks.mac_frames import Framer
from emulator.stacks.protocol import Protocol
from emulator.stacks.rival_node import ApplicationNode, BareNode
from emulator.stacks.stack import Observer, Waiting
from emulator.stacks.station import Network, Station
from node_runtime.net.frames import SEQUENCE_BYTES

_USUAL_SLOT_MS = 8  # of 802.15.4
_PATIENCE_MS = 3_600_000


class RivalStack:
    falls_silent = False

    def __init__(
        self,
        protocol: type[Protocol],
        settings: Mapping[str, Any],
        bundle: Bundle,
        radio: Radio,
        key: bytes | None,
        engine: Engine | None,
        *,
        gateway: Callable[[], int],
        medium: Callable[[], Medium],
        note: Callable[[int, bytes, str], object],
        port: Callable[[int, int], int],
    ) -> None:
        """With an `engine`, which must make `ApplicationNode`s, the nodes run its application."""
        self._protocol, self._key, self._engine = protocol, key, engine
        self.frame_kinds: Sequence[str] = list(dict.fromkeys(("data", "ack", *protocol.frame_kinds)))
        self._framer = Framer(len(bundle), self.frame_kinds)
        pace = max(radio.slot_ms / _USUAL_SLOT_MS, 1)
        self.settling_slots = round(1000 * protocol.warm_up_seconds * pace / radio.slot_ms)
        self.patience_slots = _PATIENCE_MS * pace / radio.slot_ms
        usual_kind = next(iter(protocol.frame_kinds), "control")
        self._network = Network(
            bundle, radio, self._framer, usual_kind, settings, pace, cache(gateway), medium, note, port
        )
        self._stores: dict[int, dict[str, bytes]] = defaultdict(dict)
        self._stations: dict[int, Station] = {}
        self._collected_us = -1.0

    def boot(self, node: int, seed: int, now_us: int, observer: Observer) -> Running:
        def observe(event: str, packet_id: bytes) -> None:
            if event != "runs":  # with which the firmware announces its build
                observer(event, packet_id, -1)

        running: BareNode | ApplicationNode
        if self._engine:
            running = cast(ApplicationNode, self._engine.boot(node, seed, now_us // 1000, observe))
        else:
            running = BareNode(self._network.radio, self._key, self._stores[node], seed, now_us // 1000, observe)
        station = self._stations[node] = Station(self._network, node, running.link, seed, observer)
        running.plug_in(station)
        protocol = self._protocol(station)
        station.run(protocol.start, protocol.route, protocol.receive)
        return running

    def start(self, node: int) -> None:
        if self._engine:
            self._engine.start(node)

    def address(self, source: int, target: int) -> bytes:
        return self._network.bundle.address(target)

    def kind_of(self, frame: bytes) -> str:
        return self._framer.kind_of(frame)

    def packet_id_in(self, frame: bytes) -> bytes:
        return self._framer.packet_id_in(frame)

    def is_refusing(self, node: int) -> bool:
        return self._stations[node].is_refusing

    def sequence_in(self, packet_id: bytes) -> int:
        return int.from_bytes(packet_id[-SEQUENCE_BYTES:])

    def search_in(self, frame: bytes, sender: int) -> None:
        """Return None, since only the protocol knows what its own frames mean."""

    def waiting(self, node: int) -> dict[bytes, Waiting]:
        return {
            each.packet.id: Waiting(each.packet.target, None if each.neighbour == EVERYONE else each.neighbour, reason)
            for each, reason in self._stations[node].mac.waiting()
            if each.packet
        }

    def held(self, node: int) -> list[bytes]:
        forget_calls()
        station = self._stations[node]
        queued = [outgoing.packet.id for outgoing, _ in station.mac.waiting() if outgoing.packet]
        now_us = self._network.medium().env.now
        if now_us != self._collected_us and set(station.packets.values()) - set(queued):
            gc.collect()  # or a packet in a cycle of garbage would stay for a time that the seed does not decide
            self._collected_us = now_us
        return list(dict.fromkeys([*queued, *station.packets.values()]))
