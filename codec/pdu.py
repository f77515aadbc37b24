"""Transport PDUs: what one node's firmware sends to another's, as the payload of a flagged packet."""

import hashlib
import hmac
from enum import IntEnum
from typing import Any

from construct import Array, If, Struct, Switch
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESCCM

from codec import bits
from codec.bits import Bits, BitStream, Context, Rest, Valid
from codec.frame import COMPACT, SEQUENCE_BITS
from codec.label import ADDRESS
from codec.support.errors import FormatError

MAX_MESSAGE_BYTES = 4096
HEAD_BYTES = 6
MIN_BODY_BYTES = 6  # that a frame must have room for, since an answer can need them
EPOCH_BYTES = 3
CIPHER_TAG_BYTES = 4
EVERY_GROUP = bytes(4)
HAS_REPORTS = 2  # in a PDU's reserved bits
_SEALED = 1 << 23
DROPS = (
    "no_route",
    "no_ack",
    "queue_full",
    "duty_cycle",
    "duplicate",
    "other_build",
    "malformed",
    "bad_tag",
    "replayed",
    "host_away",
)


class PduKind(IntEnum):
    PLAIN = 0
    MESSAGE = 1
    GROUP = 2
    PING = 3
    DONE = 4
    MORE = 5
    STALE = 6
    VIA = 7


def _suits_flags(kind: int, pdu: Context) -> bool:
    if pdu.reserved:
        return kind == PduKind.MESSAGE
    if kind in (PduKind.MESSAGE, PduKind.GROUP):
        return True
    return kind != PduKind.VIA and not pdu.is_piece and (kind == PduKind.PLAIN or not pdu.wants_reply)


def _lies_in_message(data: bytes, body: Context) -> bool:
    return not body.piece or 0 < len(data) <= body.piece.total - body.piece.offset


# Test vectors and error messages show these fields' names, so they keep "piece" for a fragment and "letter" for a PDU.
_FRAGMENT = Struct(
    "offset" / Bits(16),
    "total" / Valid(Bits(16), lambda total, _: total <= MAX_MESSAGE_BYTES, "is longer than any message"),
)
_CONTENT = (
    "piece" / If(lambda this: this._.is_piece, _FRAGMENT),
    "data" / Valid(Rest(), _lies_in_message, "is no piece of its message"),
)
_BODIES = {
    PduKind.PLAIN: Struct("data" / Rest()),
    PduKind.MESSAGE: Struct(*_CONTENT),
    PduKind.GROUP: Struct("group" / Bits(32), "spread_slots" / Bits(16), *_CONTENT),
    PduKind.PING: Struct(),
    PduKind.DONE: Struct("data" / Rest()),
    PduKind.MORE: Struct("have" / Bits(16)),
    PduKind.STALE: Struct("highest_epoch" / Bits(24), "certain_ms" / Bits(24)),
}

PDU = Struct(
    "reserved" / Valid(Bits(3), lambda value, _: value in (0, HAS_REPORTS), "is not 0 or 2; the PDU may be encrypted"),
    "is_piece" / Bits(1),
    "wants_reply" / Bits(1),
    "kind" / Valid(Bits(3), _suits_flags, "is no kind of PDU with these flags"),
    "epoch" / Bits(24),
    "count" / Bits(16),
    "body" / Switch(lambda this: this.kind, _BODIES),
)


VIA = Struct(
    "kind" / Bits(8),
    "ahead" / Bits(8),
    "count" / Valid(Bits(8), lambda count, this: this.ahead <= count > 0, "is too few waypoints"),
    "addresses" / Array(lambda this: this.count, ADDRESS),
    "letter" / Rest(),
)


def encode_pdu(pdu: Any) -> bytes:
    return bits.build(VIA if pdu["kind"] == PduKind.VIA else PDU, pdu)


def decode_pdu(data: bytes) -> Any:
    """Return a PDU's fields, or raise `FormatError`."""
    return bits.parse(VIA if data[:1] == bytes([PduKind.VIA]) else PDU, BitStream(data))


def author_of(packet: Any, version: int) -> int | None:
    """Return the node that sent a decoded packet, or None if the packet is not flagged as a PDU."""
    if not packet.has_reply:
        return None
    if version == COMPACT:
        return int(packet.source) if packet.sequence >> (SEQUENCE_BITS - 1) else None
    return int(packet.reply.node) if packet.reply.node == packet.source ^ 1 else None


def group_tag(group: str) -> bytes:
    return hashlib.sha256(group.encode()).digest()[: len(EVERY_GROUP)]


def seal(key: bytes, bundle_digest: str, header: bytes, packet_id_bytes: int, epoch: int, pdu: bytes) -> bytes:
    """Encrypt a PDU, and return the payload for a packet with this header."""
    clear = (epoch | _SEALED).to_bytes(EPOCH_BYTES)
    return clear + _cipher(key, bundle_digest).encrypt(_nonce(clear, header[:packet_id_bytes]), pdu, header)


def unseal(key: bytes, bundle_digest: str, header: bytes, packet_id_bytes: int, payload: bytes) -> bytes:
    """Decrypt a packet's payload, or raise `FormatError`."""
    clear, sealed = payload[:EPOCH_BYTES], payload[EPOCH_BYTES:]
    try:
        return _cipher(key, bundle_digest).decrypt(_nonce(clear, header[:packet_id_bytes]), sealed, header)
    except InvalidTag:
        raise FormatError("tag", 8 * len(payload), "the PDU was not sealed with this key and bundle") from None


def _cipher(key: bytes, bundle_digest: str) -> AESCCM:
    return AESCCM(hmac.digest(key, b"hoplabel cipher" + bytes.fromhex(bundle_digest), "sha256")[:16], CIPHER_TAG_BYTES)


def _nonce(epoch: bytes, packet_id: bytes) -> bytes:
    return (epoch + packet_id).ljust(13, b"\0")
