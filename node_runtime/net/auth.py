"""The network key: HMAC-SHA256 (RFC 2104), of which a frame carries the first 8 bytes."""

from hashlib import sha256

from node_runtime.portable import const

_TAG_BYTES = const(8)
_BLOCK_BYTES = const(64)


class Key:
    overhead_bytes = _TAG_BYTES

    def __init__(self, key: bytes) -> None:
        if not key:
            raise ValueError("empty key")
        if len(key) > _BLOCK_BYTES:
            key = sha256(key).digest()
        key += bytes(_BLOCK_BYTES - len(key))
        self._inner = bytes([byte ^ 0x36 for byte in key])
        self._outer = bytes([byte ^ 0x5C for byte in key])

    def tag(self, frame: bytes, length: int = _TAG_BYTES) -> bytes:
        inner, outer = sha256(self._inner), sha256(self._outer)
        inner.update(frame)
        outer.update(inner.digest())
        digest: bytes = outer.digest()
        return digest[:length]

    def seal(self, frame: bytes) -> bytes:
        return frame + self.tag(frame)

    def open(self, sealed: bytes) -> bytes:
        """Return the frame without its tag, or empty bytes if the tag is wrong."""
        frame = sealed[:-_TAG_BYTES]
        return frame if frame and same(self.tag(frame), sealed) else b""


def same(expected: bytes, claimed: bytes) -> bool:
    """Say whether `claimed` ends with this tag. Every byte is read, so the time does not tell how many were right."""
    difference, at = 0, -len(expected)
    for byte in expected:
        difference |= byte ^ claimed[at]
        at += 1
    return not difference
