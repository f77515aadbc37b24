"""Encryption for what management carries, with HMAC-SHA256 alone, since not every board has AES.

The key stream is the HMAC of a nonce and a count. A sealed text begins with its own HMAC, which serves as the nonce.
"""

from node_runtime.net.auth import same
from node_runtime.portable import const

if False:  # for the type checker alone; this compiles to nothing
    from node_runtime.net.auth import Key

TAG_BYTES = const(10)

_BLOCK_BYTES = const(32)


def crypt(key: "Key", nonce: bytes, data: bytes) -> bytes:
    """Encrypt or decrypt."""
    blocks = []
    for at in range(0, len(data), _BLOCK_BYTES):
        block = data[at : at + _BLOCK_BYTES]
        stream = key.tag(b"stream" + nonce + at.to_bytes(2, "big"), len(block))
        blocks.append((int.from_bytes(block, "big") ^ int.from_bytes(stream, "big")).to_bytes(len(block), "big"))
    return b"".join(blocks)


def unseal(key: "Key", header: bytes, sealed: bytes) -> bytes:
    """Return the text, or no bytes if its tag is wrong. The tag also covers the header."""
    tag = sealed[:TAG_BYTES]
    text = crypt(key, tag, sealed[TAG_BYTES:])
    return text if text and same(key.tag(b"sealed" + header + text, TAG_BYTES), tag) else b""
