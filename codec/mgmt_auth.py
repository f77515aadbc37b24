"""The keys, tags and encryption of management. docs/manual/security.md says what each protects."""

import hashlib
import hmac
import re
from binascii import unhexlify
from collections.abc import Mapping
from dataclasses import dataclass, field

from codec.mgmt import STATUS_HEAD, STATUS_TAG_BYTES, Flag, FrameKind, Opcode

_COMMAND_TAG_BYTES = 12
_SEAL_TAG_BYTES = 10


@dataclass(frozen=True)
class UpdateKey:
    """The owner's key, from which each board's own is derived. A node that was revoked gets another one."""

    secret: bytes = field(repr=False)
    revoked: Mapping[str, int] = field(default_factory=dict)  # the generation of the network key that shut each out

    def of(self, name: str) -> bytes:
        if name in self.revoked:
            return hmac.digest(self.secret, f"hoplabel revoked {self.revoked[name]} {name}".encode(), "sha256")
        return hmac.digest(self.secret, b"hoplabel update " + name.encode(), "sha256")


def key_check(key: bytes) -> bytes:
    return hashlib.sha256(key).digest()[:4]


def settings_hash(key: bytes, settings: Mapping[str, str]) -> bytes:
    """Hash a board's settings under its own key, so that no listener can test a guess at them."""
    parts = [part for item in sorted(settings.items()) for part in item]
    return hmac.digest(key, b"settings" + "\0".join(parts).encode(), "sha256")[:4]


def crypt(key: bytes, nonce: bytes, data: bytes) -> bytes:
    """Encrypt or decrypt, with HMAC-SHA256 in counter mode."""
    blocks = (hmac.digest(key, b"stream" + nonce + at.to_bytes(2), "sha256") for at in range(0, len(data), 32))
    return bytes(a ^ b for a, b in zip(data, b"".join(blocks), strict=False))


def seal(key: bytes, header: bytes, text: bytes) -> bytes:
    """Return the header, a tag over it and the text, and the text encrypted."""
    tag = hmac.digest(key, b"sealed" + header + text, "sha256")[:_SEAL_TAG_BYTES]
    return header + tag + crypt(key, tag, text)


def envelope(own_key: bytes, generation: int, network_key: bytes) -> bytes:
    """Encode the frame that gives a network key to the board with this key of its own."""
    if re.fullmatch(rb"([0-9a-f]{2})+", network_key):  # which halves it, so that an nRF24's frame has room
        return seal(own_key, bytes([FrameKind.HEX_ENVELOPE]) + generation.to_bytes(4), unhexlify(network_key))
    return seal(own_key, bytes([FrameKind.ENVELOPE]) + generation.to_bytes(4), network_key)


def command(key: bytes, counter: bytes, opcode: Opcode, body: bytes) -> bytes:
    """Encode a command, with a tag that holds only for this board and this value of its counter."""
    text = bytes([opcode]) + body
    return text + hmac.digest(key, b"order" + counter + text, "sha256")[:_COMMAND_TAG_BYTES]


def is_genuine(key: bytes, request: bytes, status: bytes) -> bool:
    """Say whether the board with this key gave the status, in answer to this very request.

    Release 0.2 does not tag the status's length, so the start of a longer request can pass for the end of its status.
    """
    text, tag = status[:-STATUS_TAG_BYTES], status[-STATUS_TAG_BYTES:]
    is_after_0_2 = len(text) >= STATUS_HEAD.sizeof() and STATUS_HEAD.parse(text).flags & Flag.AFTER_0_2
    prefix = b"answer" + len(text).to_bytes(4) if is_after_0_2 else b"status"
    return hmac.compare_digest(hmac.digest(key, prefix + text + request, "sha256")[:STATUS_TAG_BYTES], tag)
