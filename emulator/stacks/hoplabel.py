"""hoplabel's own firmware as a stack. In the emulator, only this module and `managed` read its frames."""

import math
from collections.abc import Sequence

from codec.bundle import Bundle
from codec.frame import (
    SEQUENCE_BITS,
    TAG_BYTES,
    FrameType,
    Topic,
    decode_frame,
    id_bytes,
    link_header_bytes,
    packet_id_bytes,
)
from codec.label import NODE_ID_OFFSET, ZONE_KINDS, id_bits_in, kind_in
from codec.mgmt import is_management
from emulator.engines.engine import Engine, Running
from emulator.stacks.stack import Observer, Waiting
from node_runtime.net.frames import SEQUENCE_BYTES
from node_runtime.routing.bits import Reader

_KINDS = ["data" if kind == FrameType.DETOUR else kind.name.lower() for kind in FrameType]
_BUILD_BYTES = 2
_SEQUENCE_MASK = (1 << SEQUENCE_BITS) - 1  # all but the flag for a reply, as the Wireshark dissector shows it


def header_bytes(frame: bytes) -> int:
    return 3 + 2 * (frame[0] >> 3 & 3)


def id_in(address: bytes) -> int:
    reader = Reader(address)
    reader.at = NODE_ID_OFFSET
    return reader.take(id_bits_in(address))


def target_id(packet: bytes, any_address: bytes) -> int:
    """Return the id of a packet's target. Any address of the packet's build tells how the packet is laid out."""
    width = (id_bits_in(any_address) + 7) // 8
    target = packet[width + 3 :]
    return int.from_bytes(target[:width]) if kind_in(any_address) in ZONE_KINDS else id_in(target)


class HoplabelStack:
    frame_kinds: Sequence[str] = (*dict.fromkeys(_KINDS), "flood", "upkeep")
    settling_slots = 1040  # the hellos are over within 768
    patience_slots = math.inf  # the firmware drops whatever waits too long

    def __init__(self, bundle: Bundle, engine: Engine, *, keyed: bool) -> None:
        self._bundle, self._engine = bundle, engine
        self._nodes_by_id = {node_id: node for node, node_id in enumerate(bundle.ids.tolist())}
        self._tag_bytes = TAG_BYTES if keyed else 0
        self._id_bytes = id_bytes(bundle.id_space)
        self.falls_silent = not len(bundle.leaves)
        self._packet_id_bytes = packet_id_bytes(bundle.id_space)
        start = link_header_bytes(bundle.id_space)
        self._packet_id_in_frame = slice(start, start + self._packet_id_bytes)

    def boot(self, node: int, seed: int, now_us: int, observer: Observer) -> Running:
        def observe(event: str, data: bytes) -> None:
            if event == "sent":
                build, packet = data[:_BUILD_BYTES], data[_BUILD_BYTES:]
                event = "sent_for_host" if self._is_for_host(build, packet) else event
                observer(event, packet[: self._packet_id_bytes], self._target(build, packet))
            elif event in ("runs", "serves"):
                self._on_build(node, data, is_current=event == "runs")
            else:
                observer(event, data[: self._packet_id_bytes], -1)

        return self._engine.boot(node, seed, now_us // 1000, observe)

    def _on_build(self, node: int, address: bytes, *, is_current: bool) -> None:
        """Note that a node has taken up a build. Without a host that is always the bundle's, so do nothing."""

    def _is_for_host(self, build: bytes, packet: bytes) -> bool:
        return False

    def _target(self, build: bytes, packet: bytes) -> int:
        """Return the node that a packet is for, or the number of nodes if none has that id."""
        return self._nodes_by_id.get(target_id(packet, self._bundle.labels[0]), len(self._nodes_by_id))

    def start(self, node: int) -> None:
        self._engine.start(node)

    def address(self, source: int, target: int) -> bytes:
        return self._bundle.address(target)

    def kind_of(self, frame: bytes) -> str:
        kind = "upkeep" if is_management(frame) else _KINDS[frame[0] & 7]
        return "flood" if kind == "search" and frame[header_bytes(frame)] >> 3 == Topic.FLOOD else kind

    def packet_id_in(self, frame: bytes) -> bytes:
        return frame[self._packet_id_in_frame]

    def is_refusing(self, node: int) -> bool:
        return True

    def sequence_in(self, packet_id: bytes) -> int:
        return int.from_bytes(packet_id[self._id_bytes : self._id_bytes + SEQUENCE_BYTES]) & _SEQUENCE_MASK

    def search_in(self, frame: bytes, sender: int) -> tuple[int, int] | None:
        if self.kind_of(frame) != "search":
            return None
        body, build = decode_frame(frame[: len(frame) - self._tag_bytes]).body, frame[1:3]
        if body.topic not in (Topic.QUESTION, Topic.OPEN_QUESTION) or self._node(build, body.origin) != sender:
            return None
        target = self._node(build, body.target if isinstance(body.target, int) else body.target.node)
        return None if target is None else (target, body.hops + 1)

    def waiting(self, node: int) -> dict[bytes, Waiting]:
        return {
            packet[: self._packet_id_bytes]: Waiting(self._node(build, target), self._node(build, hop), *state)
            for build, packet, target, hop, *state in self._engine.call(node, "waits")
        }

    def _node(self, build: bytes, node_id: int) -> int | None:
        """Return the node that has an id in a build, if there is one."""
        return self._nodes_by_id.get(node_id)

    def held(self, node: int) -> list[bytes]:
        return [packet[: self._packet_id_bytes] for packet in self._engine.call(node, "held")]
