"""The frames that carry a `Protocol`'s packets and control messages.

A frame has a byte of flags, a byte for its kind, the sender's id and the addressee's. With a packet, there follow the
packet's id, its target, a count of its hops and the length of its payload. The payload and the body come last.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from emulator.air.medium import EVERYONE
from node_runtime.net.frames import SEQUENCE_BYTES

MAX_HOPS = 255

# The firmware's link reads bits 3 and 4 of the first byte, so those stay clear.
_HAS_PACKET, _IS_ACK = 1, 2
_NUMBER_SHIFT, _NUMBERS = 5, 8  # a sender numbers its frames, so that a retry can be told from a new frame
_LENGTH_BYTES = 2


class Presence:
    """A packet is in a node for as long as this object lives. Copies of the `Packet` that are made there share it."""

    def __deepcopy__(self, memo: object) -> "Presence":
        return self


@dataclass(frozen=True, eq=False)
class Packet:
    """A node's copy of what an application has sent. Nodes are given by id."""

    id: bytes  # the same in all copies, and in no other packet
    source: int
    target: int
    payload: bytes
    hops: int = 0  # that this copy has made
    presence: Presence = field(default_factory=Presence, repr=False)


class Frame(NamedTuple):
    """What a neighbour gave to `unicast` or `broadcast`."""

    sender: int
    kind: str
    body: bytes
    packet: Packet | None
    is_broadcast: bool


class Framer:
    def __init__(self, nodes: int, kinds: Sequence[str]) -> None:
        self.kinds = list(kinds)
        self.id_bytes = width = 2 if nodes < 0xFFFF else 3
        self._everyone = (1 << 8 * width) - 1
        self._packet_at = 2 + 2 * width
        self._target_at = self._packet_at + width + SEQUENCE_BYTES
        self._hops_at = self._target_at + width

    def packet_id(self, source: int, sequence: bytes) -> bytes:
        return source.to_bytes(self.id_bytes) + sequence

    def encode(self, sender: int, addressee: int, number: int, kind: str, packet: Packet | None, body: bytes) -> bytes:
        flags = number % _NUMBERS << _NUMBER_SHIFT
        if not packet:
            return self._header(flags, kind, sender, addressee) + body
        fields = (
            packet.target.to_bytes(self.id_bytes),
            bytes([packet.hops]),
            len(packet.payload).to_bytes(_LENGTH_BYTES),
        )
        header = self._header(flags | _HAS_PACKET, kind, sender, addressee)
        return b"".join((header, packet.id, *fields, packet.payload, body))

    def ack(self, sender: int, addressee: int) -> bytes:
        return self._header(_IS_ACK, "ack", sender, addressee)

    def _header(self, flags: int, kind: str, sender: int, addressee: int) -> bytes:
        ends = sender.to_bytes(self.id_bytes) + (addressee & self._everyone).to_bytes(self.id_bytes)
        return bytes((flags, self.kinds.index(kind))) + ends

    def is_ack(self, data: bytes) -> bool:
        return bool(data[0] & _IS_ACK)

    def kind_of(self, data: bytes) -> str:
        return self.kinds[data[1]]

    def packet_id_in(self, data: bytes) -> bytes:
        return data[self._packet_at : self._target_at] if data[0] & _HAS_PACKET else b""

    def ends(self, data: bytes) -> tuple[int, int]:
        """Return a frame's sender and its addressee."""
        sender, addressee = divmod(int.from_bytes(data[2 : self._packet_at]), self._everyone + 1)
        return sender, EVERYONE if addressee == self._everyone else addressee

    def decode(self, data: bytes) -> Frame:
        """Return a frame as its receiver gets it, so with one hop more."""
        sender, addressee = self.ends(data)
        packet, body_at = None, self._packet_at
        if packet_id := self.packet_id_in(data):
            payload_at = self._hops_at + 1 + _LENGTH_BYTES
            body_at = payload_at + int.from_bytes(data[self._hops_at + 1 : payload_at])
            source = int.from_bytes(packet_id[: self.id_bytes])
            target = int.from_bytes(data[self._target_at : self._hops_at])
            packet = Packet(packet_id, source, target, data[payload_at:body_at], data[self._hops_at] + 1)
        return Frame(sender, self.kind_of(data), data[body_at:], packet, addressee == EVERYONE)
