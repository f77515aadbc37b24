"""What must hold for any input. Each check returns a word for what happened, or raises `Violation`."""

from collections import deque
from pathlib import Path
from random import Random
from typing import Any

from codec.bits import BitStream
from codec.bundle import Bundle, decode_bundle
from codec.bundle_file import encode_bundle
from codec.frame import COMPACT, VERSION, FrameType, decode_frame, encode_frame, id_bytes, link_header_bytes, tag
from codec.label import ADDRESS, ZONE_KINDS, Kind, decode_label, encode_address, encode_label
from codec.pdu import author_of
from codec.support.errors import FormatError, InputError
from emulator.engines.worker import Worker, WorkerError, find_micropython
from hoplabel.fuzzing import generators, samples
from hoplabel.fuzzing.generators import decoded
from hoplabel.fuzzing.samples import KEY, LISTENER
from hoplabel.fuzzing.targets import mgmt, pdu, probe, provision, reference, serial, watch
from hoplabel.fuzzing.targets.reached import Reached
from hoplabel.fuzzing.targets.violation import Violation, refusal, require
from node_runtime.node import Node

TARGETS = ("label", "address", "packet", "node", "bundle", "letter", "line", "upkeep", "watch", "provision")

_ROOMY_RADIO = (1 << 16, 4, False)
_MAX_HELD = [82, 3, 64, 12, 16, 16, 32]  # packets, neighbours, silent ones, and each expiring cache
_PACKET_TYPES = (FrameType.DATA, FrameType.DETOUR)
_ROUTES_PER_LABEL = 3


def _worker() -> Worker:
    return Worker(Path(probe.__file__), heap_mb=32)


def _service(label: bytes) -> str:
    return "detour" if decoded(label).address.kind in ZONE_KINDS else "rescue"


def _is_ours(frame: Any, label: bytes) -> bool:
    own = decoded(label).address
    header = COMPACT if own.kind in ZONE_KINDS else VERSION, own.build, id_bytes(1 << own.id_bits)
    if (frame.version, frame.build, frame.id_bytes) != header:
        return False
    body = frame.body.get("packet") or frame.body
    if frame.version == COMPACT:  # a reply needs an id that fits an address
        return not (body.get("has_reply") and "payload" in body and body.source >> own.id_bits)
    addresses = [body.get(name) for name in ("target", "reply")]
    return all(samples.shares_build(address, label) for address in addresses if isinstance(address, dict))


def _delivery(packet: Any, own: Any) -> list[Any]:
    """Return what the application of the node with the address `own` gets of a packet."""
    target, reply = packet.target, packet.reply
    if own.kind not in ZONE_KINDS:
        target = target.node
    elif packet.has_reply:
        reply = {**own, "node": packet.source}
    if target != own.node:
        return []
    return [[packet.source, packet.payload.hex(), encode_address(reply).hex() if reply else None]]


class Checks:
    def __init__(self, micropython: Worker | None) -> None:
        self.micropython = micropython
        self.reached = Reached()

    @classmethod
    def with_any_micropython(cls) -> "Checks":
        try:
            find_micropython()
        except InputError:
            return cls(None)
        return cls(_worker())

    def close(self) -> None:
        if self.micropython:
            self.micropython.close()

    def _ask_node(self, function: str, *arguments: object) -> Any:
        answer = getattr(probe, function)(*arguments)
        try:
            theirs = self.micropython.call(function, *arguments) if self.micropython else answer
        except WorkerError as error:
            self.close()
            self.micropython = _worker()
            raise Violation(f"on MicroPython: {error}") from None
        require(theirs == answer, "MicroPython and CPython disagree")
        return answer

    def label(self, data: bytes) -> str:
        tables = self._ask_node("read_label", data.hex())
        try:
            label = decode_label(data)
        except FormatError as error:
            require(tables is None, f"the node accepts a label that the codec refuses ({refusal(error)})")
            return refusal(error)
        require(tables is not None, "the node refuses a label that the codec accepts")
        require(encode_label(label) == data, "an accepted label encodes to other bytes")
        require(tables == reference.expected_tables(label), "the decoders read different fields from a label")
        self.reached.add_label(label, len(data))
        targets = generators.targets(label, Random(data), _ROUTES_PER_LABEL)
        addresses = list(map(encode_address, targets))
        steps = self._ask_node("read_addresses", data.hex(), [address.hex() for address in addresses])
        for target, address, step in zip(targets, addresses, steps, strict=True):
            expected = [target.node, *reference.expected_step(label, target), len(address)]
            require(step == expected, "the decoders find different steps in a label")
        return f"kind {label.address.kind}, {len(data).bit_length()}"

    def address(self, data: bytes) -> str:
        label = samples.reader_of(data)
        stream = BitStream(data)
        step = self._ask_node("read_address", label.hex(), data.hex())
        try:
            address = ADDRESS.parse_stream(stream)
        except FormatError as error:
            require(step is None, f"the node accepts an address that the codec refuses ({refusal(error)})")
            return refusal(error)
        data = data[: stream.offset // 8]  # a router ignores what follows
        require(encode_address(address) == data, "an accepted address encodes to other bytes")
        require(
            (step is not None) == samples.shares_build(address, label),
            "the node misjudges whose build an address is of",
        )
        if step is None:
            return "another build"
        expected = reference.expected_step(decoded(label), address)
        require(step == [address.node, *expected, len(data)], "the decoders read different steps from an address")
        self.reached.add_address(address, len(data))
        bundle, start = samples.network_with(data[1:3]), decoded(label).address.node
        if bundle is None or not _circles(bundle, start, address.node, data):
            return f"kind {address.kind}, {len(data).bit_length()}"
        require(address.kind == Kind.LIGHT, "a forged address makes a packet circle")
        require(_firmware_stops(bundle, start, data), "the firmware lets a packet circle")
        return "stopped by the firmware"

    def packet(self, data: bytes) -> str:
        label = samples.hearer_of(data)
        own = decoded(label).address
        sent, got, drops, _ = self._ask_node(
            "run_node", label.hex(), _service(label), _ROOMY_RADIO, None, [(0, data.hex())]
        )
        refused = bool({"malformed", "other_build"} & set(drops)) or not data
        try:
            frame = decode_frame(data)
        except FormatError as error:
            overheard = data[:1] and data[0] & 7 in _PACKET_TYPES and not (sent or got)
            require(refused or overheard, f"the node accepts a frame that the codec refuses ({refusal(error)})")
            return refusal(error)
        require(encode_frame(frame) == data, "an accepted frame encodes to other bytes")
        if frame.type in _PACKET_TYPES and frame.subject != own.node:  # a node does not read other nodes' packets
            require(not (sent or got), "the node takes a packet that was for another")
            return "overheard"
        self.reached.add_frame(frame, len(data))
        ours = _is_ours(frame, label)
        packet = frame.body if frame.type in _PACKET_TYPES else frame.body.get("packet")
        if ours and packet and author_of(packet, frame.version) is not None:
            return f"type {frame.type}, a PDU"  # the `letter` target checks these
        require(refused != ours, "the decoders disagree on accepting a frame")
        expected = _delivery(frame.body, own) if ours and frame.type == FrameType.DATA else []
        require(got == expected, "the decoders read different fields from a packet")
        return f"type {frame.type}, {ours}, {len(sent)} sent"

    def node(self, data: bytes) -> str:
        steps = list(samples.split_steps(data))
        bundle = samples.network_with(data[3:5]) or samples.networks()[0]
        label = bundle.labels[LISTENER]
        key = KEY if len(data) % 4 == 0 else None
        # With a key, frames after an odd delay go untagged, and must have no effect.
        genuine = [frame for delay, frame in steps if not (key and delay & 1)]
        aired = [
            (delay, frame + tag(key, frame) if key and frame and not delay & 1 else frame) for delay, frame in steps
        ]
        radio = (100, 4, len(data) % 3 == 0)
        script = [(delay, frame.hex()) for delay, frame in aired]
        sent, got, drops, most = self._ask_node(
            "run_node", label.hex(), _service(label), radio, key.hex() if key else None, script
        )
        require(all(held <= limit for held, limit in zip(most, _MAX_HELD, strict=True)), "the node outgrows its bounds")
        require(len(got) <= len(set(genuine)), "the application gets a packet twice, or a forged one")
        packets = {frame[link_header_bytes(len(bundle)) :] for frame in genuine}
        kinds = set()
        for frame in map(bytes.fromhex, set(sent)):
            require(len(frame) <= radio[0], "the node sends a frame that is too long for its radio")
            fields = decode_frame(frame, key)
            kinds.add(fields.type)
            if fields.type not in _PACKET_TYPES or author_of(fields.body, fields.version) == LISTENER:
                continue
            packet = frame[link_header_bytes(len(bundle)) : len(frame) - len(tag(key, b"") if key else b"")]
            require(packet in packets, "a packet changes in flight")
        return f"{sorted(kinds)} {drops}"

    def letter(self, data: bytes) -> str:
        return pdu.check(self._ask_node, data)

    def line(self, data: bytes) -> str:
        return serial.check(self._ask_node, data)

    def upkeep(self, data: bytes) -> str:
        return mgmt.check(self._ask_node, data)

    def watch(self, data: bytes) -> str:
        return watch.check(self._ask_node, data)

    def provision(self, data: bytes) -> str:
        return provision.check(self._ask_node, data)

    def bundle(self, data: bytes) -> str:
        try:
            bundle = decode_bundle(data)
        except FormatError as error:
            return refusal(error)
        require(encode_bundle(bundle) == data, "an accepted bundle encodes to other bytes")
        if not bundle.lineage:
            return "accepted"
        ids = bundle.ids.tolist()
        require(list(map(bundle.node_with, ids)) == list(range(len(bundle))), "an id does not lead to its node")
        require(
            max(*ids, *bundle.lineage.retired, 0) < bundle.id_space, "an accepted bundle has an id that is too wide"
        )
        return "accepted with a lineage"


def _circles(bundle: Bundle, node: int, target: int, address: bytes) -> bool:
    for _ in range(len(bundle)):
        neighbours = bundle.neighbours(node)
        hop = probe.read_address(bundle.labels[node].hex(), address.hex())[1]
        if target == node or target in neighbours or hop not in neighbours:
            return False
        node = hop
    return True


def _firmware_stops(bundle: Bundle, start: int, address: bytes) -> bool:
    nodes = [Node(label, _ROOMY_RADIO, 1, 0) for label in bundle.labels]
    for node in nodes:
        node.outbox.clear()
    nodes[start].send(address, b"")
    speaking = deque([start])
    for _ in range(100 * len(bundle)):
        if not speaking:
            return True
        sender = speaking.popleft()
        while nodes[sender].outbox:
            frame = nodes[sender].outbox.pop(0)[0]
            for neighbour in bundle.neighbours(sender):
                nodes[neighbour].receive(frame, sender + 1, 0)
                if nodes[neighbour].outbox:
                    speaking.append(neighbour)
    return False
