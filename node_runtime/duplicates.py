"""The packets that a node has seen."""


class Window:
    """The names of the latest packets, in a ring. Beyond what is reserved, it grows while the heap has room."""

    def __init__(self, packets: int, reserved_bytes: int = 0) -> None:
        self._ring = bytearray(reserved_bytes)
        self._packets = packets
        self._at = self._filled = 0

    def holds(self, name: bytes) -> bool:
        found = self._ring.find(name, 0, self._filled)
        while found > 0 and found % len(name):  # a match across two names is none
            found = self._ring.find(name, found + 1, self._filled)
        return found >= 0

    def add(self, name: bytes) -> None:
        at, end = self._at, self._at + len(name)
        self._at = 0  # where the next name goes if the ring cannot grow
        self._ring[at:end] = name
        self._at = end % (self._packets * len(name))
        if end > self._filled:
            self._filled = end
