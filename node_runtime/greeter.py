"""How neighbours meet. A node that starts asks everyone to say hello; there are no beacons after that."""

from node_runtime.frames import HELLO, WHO_HAS
from node_runtime.portable import const
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from node_runtime.frames import Framer
    from node_runtime.link import Link

_HELLOS = const(3)  # a neighbour that misses them all may send this node's packets the long way
_HELLO_SLOTS = const(256)


class Greeter:
    def __init__(self, link: "Link", framer: "Framer", node: int) -> None:
        self._link = link
        self._framer = framer
        self._id = node
        self._kind = WHO_HAS
        self._left = _HELLOS
        self._timer = Timer(link.timers, self._greet)
        self._timer.start(link.jitter(_HELLO_SLOTS))

    def on_who_has(self, sender: int, wanted: int) -> None:
        if wanted == self._id:
            self._link.send(self._framer.emit(HELLO, self._id))
        elif wanted == sender and not self._timer.running:  # it has just started, and asks everyone
            self._left = _HELLOS
            self._timer.start(self._link.jitter(_HELLO_SLOTS))

    def _greet(self) -> None:
        self._left -= 1
        if self._left:
            self._timer.start(self._link.jitter(_HELLO_SLOTS))
        self._link.send(self._framer.emit(self._kind, self._id))
        self._kind = HELLO
