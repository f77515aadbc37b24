"""The packets that a node has seen."""

from node_runtime.portable import const

_PACKETS = const(256)


class Window:
    """The names of the latest packets, in a ring."""

    def __init__(self, name_bytes: int) -> None:
        self._ring = bytearray(_PACKETS * name_bytes)
        self._at = self._filled = 0

    def holds(self, name: bytes) -> bool:
        found = self._ring.find(name, 0, self._filled)
        while found > 0 and found % len(name):  # a match across two names is none
            found = self._ring.find(name, found + 1, self._filled)
        return found >= 0

    def add(self, name: bytes) -> None:
        end = self._at + len(name)
        self._ring[self._at : end] = name
        self._at = end % len(self._ring)
        if end > self._filled:
            self._filled = end
