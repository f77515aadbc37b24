"""Making and opening packets, which only their source and their target do. A frame of version 0 is compact."""

from node_runtime.net.frames import HAS_REPLY, SEQUENCE_BYTES
from node_runtime.portable import const
from node_runtime.routing.bits import LabelError
from node_runtime.routing.router import TARGET_AT

if False:  # for the type checker alone; this compiles to nothing
    from node_runtime.net.frames import Framer, Packet
    from node_runtime.routing.router import Router

PDU_FLAG = const(0x40)  # in a compact frame, beside the reply flag
_SEQUENCE_MASKS = (0x3FFFFF, 0x7FFFFF)  # by the frame's version


def as_payload(address: object, payload: "bytes | str") -> bytes:
    """Check what an application wants to send, and return its bytes."""
    if isinstance(address, str):
        raise LabelError("a name is no address: use node.contacts[name]")
    return payload.encode() if isinstance(payload, str) else b"" + payload  # bytes(5) would not refuse a number


def addresses(framer: "Framer", target: bytes, reply: bool) -> bytes:
    """Return the target's address, and perhaps the reply address, as a packet holds them."""
    step = framer.router.plan(target)
    if not framer.version:
        return framer.pack_id(step.target)
    return target[: step.length] + (framer.router.address if reply else b"")


def new_header(framer: "Framer", target: bytes, reply: bool, payload_bytes: int) -> bytes:
    """Return all of a new packet but its payload. Raise ValueError if the payload would not fit."""
    ends = addresses(framer, target, reply)
    excess = framer.packet_id_bytes + len(ends) + payload_bytes - framer.body_bytes
    if excess > 0:
        raise ValueError(f"packet too long by {excess} B")
    framer.sequence = (framer.sequence + 1) & _SEQUENCE_MASKS[framer.version]
    number = framer.sequence | (HAS_REPLY << 16 if reply else 0)
    return framer.pack_id(framer.router.id) + number.to_bytes(SEQUENCE_BYTES, "big") + ends


def open_packet(framer: "Framer", packet: "Packet") -> "tuple[int, bytes, bytes | None]":
    """Return a packet's source, its payload and its reply address."""
    source = int.from_bytes(packet.data[: framer.id_bytes], "big")
    rest = packet.data[framer.packet_id_bytes + framer.step_for(packet.data).length :]
    if not packet.data[framer.id_bytes] & HAS_REPLY:
        return source, rest, None
    if not framer.version:
        return source, rest, address_of(source, framer.router)
    length = framer.router.plan(rest).length
    return source, rest[length:], rest[:length]


def is_pdu(framer: "Framer", packet: "Packet", source: int, reply: "bytes | None") -> bool:
    """Say whether an opened packet holds a transport PDU.

    The full frame has no bit to spare, so there the last bit of the source's id differs from the reply address.
    """
    if reply and framer.version:
        return framer.router.plan(reply).target == source ^ 1
    return bool(reply and packet.data[framer.id_bytes] & PDU_FLAG)


def address_of(node: int, router: "Router") -> bytes:
    address = bytearray(router.address)  # which differs from that node's in the id alone
    for place in range(router.id_bits):
        if (node ^ router.id) >> place & 1:
            at = TARGET_AT + router.id_bits - 1 - place
            address[at >> 3] ^= 0x80 >> (at & 7)
    return bytes(address)
