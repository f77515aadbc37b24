"""The packets that a node has seen."""


class Window:
    """The names of the latest packets, in a ring. It grows as they come, up to its size or until the heap is full."""

    def __init__(self, packets: int) -> None:
        self._ring = bytearray()
        self._packets = packets
        self._at = 0

    def holds(self, name: bytes) -> bool:
        found = self._ring.find(name)
        while found > 0 and found % len(name):  # a match across two names is none
            found = self._ring.find(name, found + 1)
        return found >= 0

    def add(self, name: bytes) -> None:
        at, size = self._at, len(name)
        self._at = 0  # where the next name goes if the ring cannot grow
        self._ring[at : at + size] = name
        self._at = (at + size) % (self._packets * size)
