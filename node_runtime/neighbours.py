"""Who is heard, and who was asked for in vain."""

from node_runtime.portable import const
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.link import Link

_MOST_ABSENT = const(32)
_ABSENT_SLOTS = const(4096)


class Neighbours:
    """The cache behind the broadcast function. Until it overflows, it holds every neighbour that was heard."""

    def __init__(self, link: "Link", size: int) -> None:
        self.ports: dict[int, Any] = {}
        self.absent: list[int] = []
        self.overflowed = False
        self._size = size
        self._by_age: list[int] = []
        self._absent_ms = _ABSENT_SLOTS * link.slot_ms
        self._expiry = Timer(link.timers, self.absent.clear)

    def learn(self, node: int, port: "Any", asked: bool) -> None:
        """A full cache takes only the answers to this node's own questions, so chatter cannot flush it."""
        if node in self.absent:
            self.absent.remove(node)
        if len(self._by_age) == self._size:
            self.overflowed = True
            if not asked:
                return
            self.ports.pop(self._by_age.pop(0), None)
        self._by_age.append(node)
        self.ports[node] = port

    def forget(self, node: int) -> None:
        if node in self.ports:
            del self.ports[node]
            self._by_age.remove(node)

    def mark_absent(self, node: int) -> None:
        if not self._expiry.running:
            self._expiry.start(self._absent_ms)
        if len(self.absent) == _MOST_ABSENT:
            self.absent.pop(0)
        self.absent.append(node)
