"""hoplabel's own firmware as a stack. This is the only part of the emulator that reads its frames."""

from collections.abc import Sequence

from codec.bundle import Bundle
from codec.frame import FrameType, Topic, id_bytes, link_header_bytes, packet_key_bytes
from codec.label import NODE_ID_OFFSET, id_bits
from emulator.engines.engine import Engine, Running
from emulator.stacks.stack import Observer
from node_runtime.bits import Reader

_KINDS = ["data" if kind == FrameType.DETOUR else kind.name.lower() for kind in FrameType]


class HoplabelStack:
    frame_kinds: Sequence[str] = (*dict.fromkeys(_KINDS), "flood")
    settling_slots = 1040  # the hellos are over within 768

    def __init__(self, bundle: Bundle, engine: Engine) -> None:
        self._bundle, self._engine = bundle, engine
        self.falls_silent = not len(bundle.leaves)
        self._name_bytes, header_bytes = packet_key_bytes(len(bundle)), link_header_bytes(len(bundle))
        self._name_in_frame = slice(header_bytes, header_bytes + self._name_bytes)

    def boot(self, node: int, seed: int, now_us: int, observer: Observer) -> Running:
        def observe(event: str, packet: bytes) -> None:
            observer(event, packet[: self._name_bytes], self._target(packet) if event == "sent" else -1)

        return self._engine.boot(node, seed, now_us // 1000, observe)

    def _target(self, packet: bytes) -> int:
        if self._bundle.compact:
            return int.from_bytes(packet[self._name_bytes :][: id_bytes(len(self._bundle))])
        address = Reader(packet[self._name_bytes :])
        address.at = NODE_ID_OFFSET
        return address.take(id_bits(len(self._bundle)))

    def start(self, node: int) -> None:
        self._engine.start(node)

    def address(self, node: int) -> bytes:
        return self._bundle.address(node)

    def kind_of(self, frame: bytes) -> str:
        kind = _KINDS[frame[0] & 7]
        return "flood" if kind == "search" and frame[self._name_in_frame.start] >> 3 == Topic.FLOOD else kind

    def name_in(self, frame: bytes) -> bytes:
        return frame[self._name_in_frame]

    def serial(self, node: int, data: bytes) -> bytes:
        return self._engine.serial(node, data)

    def held(self, node: int) -> list[bytes]:
        return [packet[: self._name_bytes] for packet in self._engine.held(node)]
