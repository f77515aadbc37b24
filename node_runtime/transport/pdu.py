"""Transport PDUs: what one node's firmware sends to another's. docs/format.md describes their bytes.

Relays, those of release 0.1 too, see an ordinary packet with a reply address. A flag in its header tells the target
that the payload is a PDU.

A *route* is a list of addresses that ends with the target's. The others are waypoints: each sends the PDU on in a
packet of its own, and answers come back the same way.
"""

from node_runtime.net.packets import PDU_FLAG, addresses, is_pdu, new_header, open_packet
from node_runtime.portable import const
from node_runtime.routing.bits import LabelError, require
from node_runtime.transport.replay import SEQUENCE_BYTES

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable

    from node_runtime.net.forwarder import Forwarder
    from node_runtime.net.frames import Packet
    from node_runtime.transport.cipher import Cipher

# Kinds
PLAIN = const(0)  # what `send` makes where packets are encrypted
MESSAGE = const(1)
GROUP = const(2)
PING = const(3)
DONE = const(4)
MORE = const(5)
STALE = const(6)
VIA = const(7)  # a wrapper round any other
KIND_MASK = const(7)
# Flags
REPLY = const(8)
_FRAGMENT = const(16)
REPORTS = const(64)  # the message holds reports for the host

MAX_MESSAGE_BYTES = const(4096)
MAX_CERTAIN_MS = const(0xFFFFFF)
HEAD_BYTES = const(6)
GROUP_BYTES = const(4)
MIN_ROOM = const(6)  # for the body of any answer

_FRAGMENT_BYTES = const(4)
_VIA_BYTES = const(3)
# For each kind, the flags that it may have, and the size of its body if that is fixed.
_RULES = (
    (REPLY, -1),
    (REPLY | _FRAGMENT | REPORTS, -1),
    (REPLY | _FRAGMENT, -1),
    (0, 0),
    (0, -1),
    (0, 2),
    (0, MIN_ROOM),
)


def to_int(data: bytes) -> int:
    return int.from_bytes(data, "big")


class Pdu:
    """A PDU that has arrived. Making one raises `LabelError` if the data is malformed."""

    def __init__(self, source: int, return_route: "list[bytes]", data: bytes) -> None:
        self.source, self.return_route = source, return_route
        require(len(data) >= HEAD_BYTES and data[0] & KIND_MASK < len(_RULES), "PDU")
        self.kind, self.sequence, body = data[0] & KIND_MASK, data[1 : 1 + SEQUENCE_BYTES], data[HEAD_BYTES:]
        flags, size = _RULES[self.kind]
        require(not data[0] & ~(KIND_MASK | flags) and size in (-1, len(body)), "PDU")
        self.reply = return_route[-1] if data[0] & REPLY else None
        self.has_reports = bool(data[0] & REPORTS)
        if self.kind == GROUP:
            require(len(body) >= GROUP_BYTES + 2, "PDU")
            self.group, self.spread_slots = body[:GROUP_BYTES], to_int(body[GROUP_BYTES : GROUP_BYTES + 2])
            body = body[GROUP_BYTES + 2 :]
        self.offset, self.total = 0, len(body)
        if data[0] & _FRAGMENT:
            self.offset, self.total, body = to_int(body[:2]), to_int(body[2:_FRAGMENT_BYTES]), body[_FRAGMENT_BYTES:]
            require(0 < len(body) <= self.total - self.offset and self.total <= MAX_MESSAGE_BYTES, "PDU")
        self.body = body


def fragment(message: bytes, offset: int, room: int) -> "tuple[int, bytes, int]":
    """Cut a message from `offset` on to fit `room`. Return the PDU's flag, its body, and the next offset."""
    if len(message) <= room:
        return 0, message, len(message)
    end = min(offset + room - _FRAGMENT_BYTES, len(message))
    return _FRAGMENT, offset.to_bytes(2, "big") + len(message).to_bytes(2, "big") + message[offset:end], end


class Transport:
    """Puts PDUs into one build's packets and takes them out, with encryption and waypoints."""

    def __init__(self, forwarder: "Forwarder", cipher: "Cipher | None") -> None:
        self.forwarder, self.cipher = forwarder, cipher
        self.link = forwarder.link
        self._framer = framer = forwarder.framer
        self._sealing_bytes = cipher.overhead_bytes if cipher else 0
        self._pdu_flag = (framer.id_bytes - 1, 0x01) if framer.version else (framer.id_bytes, PDU_FLAG)  # see is_pdu

    def room(self, route: "list[bytes]") -> int:
        """Return the bytes that are left for the body of a PDU on this route, in either direction."""
        framer = self._framer
        header_bytes = framer.packet_id_bytes + len(addresses(framer, route[0], True))
        via_bytes = _VIA_BYTES + sum(map(len, route[1:])) if route[1:] else 0
        return framer.body_bytes - header_bytes - self._sealing_bytes - via_bytes - HEAD_BYTES

    def packet(self, route: "list[bytes]", lead: int, sequence: bytes, body: bytes) -> bytes:
        """Build the packet for a PDU. `lead` is its first byte: its kind and flags."""
        return self._packet(route[0], route[1:], len(route) - 1, bytes((lead,)) + sequence + body)

    def answer(self, pdu: Pdu, kind: int, body: bytes = b"") -> None:
        """Send an answer back along a PDU's route, if it fits."""
        if len(body) <= self.room(pdu.return_route):
            self.forwarder.send(self.packet(pdu.return_route, kind, pdu.sequence, body))

    def _packet(self, address: bytes, others: "list[bytes]", ahead: int, pdu: bytes) -> bytes:
        """The first `ahead` of the `others` are still to be visited. The rest lead from the PDU's source to here."""
        if others:
            pdu = bytes((VIA, ahead, len(others))) + b"".join(others) + pdu
        flagged = bytearray(new_header(self._framer, address, True, len(pdu) + self._sealing_bytes))
        flagged[self._pdu_flag[0]] ^= self._pdu_flag[1]
        header = bytes(flagged)
        return header + (self.cipher.seal(header, pdu) if self.cipher else pdu)

    def open(self, packet: "Packet", on_plain: "Callable[[int, bytes, bytes | None], object]") -> "Pdu | None":
        """Return the PDU in a packet, if it is for this node.

        A plain packet goes to `on_plain`, unless it should have been encrypted.
        """
        source, payload, address = open_packet(self._framer, packet)
        if not (address and is_pdu(self._framer, packet, source, address)):
            if self.cipher:
                self.link.drop("bad_tag")
            else:
                on_plain(source, payload, address)
            return None
        header_bytes = len(packet.data) - len(payload)
        text = self.cipher.open(packet.data[:header_bytes], payload) if self.cipher else payload
        if text is None:
            self.link.drop("bad_tag")
            return None
        try:
            return self._read(address, text)
        except LabelError:
            self.link.drop("malformed")
            return None

    def _read(self, sender: bytes, text: bytes) -> "Pdu | None":
        """Parse a PDU. If this node is only its waypoint, send it on and return None."""
        route = [sender]
        if text and text[0] == VIA:
            route, inner = self.read_route(text[2:])
            ahead, text = text[1], inner
            require(ahead <= len(route), "route")
            route.append(sender)
            if ahead:
                self.forwarder.send(self._packet(route[0], route[1:], ahead - 1, text))
                return None
        return Pdu(self._framer.router.plan(route[0]).target, route[::-1], text)

    def read_route(self, data: bytes) -> "tuple[list[bytes], bytes]":
        """Read a count and so many addresses. Return them, and the data that follows."""
        require(len(data) > 0 and data[0] > 0, "route")
        route, rest = [], data[1:]
        for _ in range(data[0]):
            length = self._framer.router.plan(rest).length
            route.append(rest[:length])
            rest = rest[length:]
        return route, rest
