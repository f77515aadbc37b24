"""What a node remembers, in bounded space: its neighbours, and the packets that it has seen."""

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any


class Neighbours:
    """The cache behind the broadcast function. Until it overflows, it holds every neighbour that was heard."""

    def __init__(self, size: int) -> None:
        self.ports: dict[int, Any] = {}
        self.absent: list[int] = []  # asked for, in vain
        self.overflowed = False
        self._size = size
        self._by_age: list[int] = []

    def learn(self, node: int, port: "Any", asked: bool) -> None:
        """A full cache takes only the answers to this node's own questions, so chatter cannot flush it."""
        if node in self.absent:
            self.absent.remove(node)
        if len(self._by_age) == self._size:
            self.overflowed = True
            if not asked:
                return
            self.forget(self._by_age[0])
        self._by_age.append(node)
        self.ports[node] = port

    def forget(self, node: int) -> None:
        if node in self.ports:
            del self.ports[node]
            self._by_age.remove(node)


class Window:
    """The keys of the last 256 packets, in a ring."""

    def __init__(self, key_bytes: int) -> None:
        self._ring = bytearray(256 * key_bytes)
        self._at = self._filled = 0

    def holds(self, key: bytes) -> bool:
        found = self._ring.find(key, 0, self._filled)
        while found > 0 and found % len(key):  # a match across two keys is none
            found = self._ring.find(key, found + 1, self._filled)
        return found >= 0

    def add(self, key: bytes) -> None:
        end = self._at + len(key)
        self._ring[self._at : end] = key
        self._at = end % len(self._ring)
        if end > self._filled:
            self._filled = end
