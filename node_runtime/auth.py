"""The network key: HMAC-SHA256 (RFC 2104), of which a frame carries the first 8 bytes."""

from hashlib import sha256


class Key:
    def __init__(self, key: bytes) -> None:
        if len(key) > 64:
            key = sha256(key).digest()
        key += bytes(64 - len(key))
        self._inner = bytes([byte ^ 0x36 for byte in key])
        self._outer = bytes([byte ^ 0x5C for byte in key])

    def tag(self, frame: bytes, length: int = 8) -> bytes:
        digest: bytes = sha256(self._outer + sha256(self._inner + frame).digest()).digest()
        return digest[:length]

    def strip(self, tagged: bytes) -> bytes:
        """The frame without its tag; empty if the tag is wrong."""
        frame = tagged[:-8]
        if not frame:
            return b""
        expected = self.tag(frame)
        # Look at every byte, so that the time taken does not tell how many were right.
        difference = 0
        for index in range(8):
            difference |= expected[index] ^ tagged[index - 8]
        return b"" if difference else frame
