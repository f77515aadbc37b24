"""Whether a node that has started may take part in searches.

The labels may have been mended while it was away. Its heights would then be obsolete, and a detour that ended at it
could lead back to where it began. That needs a neighbour whose label was rewritten. So a node that starts asks its
neighbours, and is fit if none of them objects. Otherwise it waits for the host's word, and objects to the nodes that
have started with it, since a whole district may return at once.
"""

from node_runtime.net.frames import HELLO
from node_runtime.net.link import Rebroadcast
from node_runtime.portable import const
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.net.forwarder import Forwarder

_GAP_SLOTS = const(32)
_TIMES = const(3)
_ASKING_SLOTS = const(320)
_WAITING_PERIODS = const(8)  # for the host. Without one, detours must work again in the end
_NOTICE_PERIODS = (1, 4)


class Fitness:
    def __init__(self, forwarder: "Forwarder", role: "Any") -> None:
        self._forwarder, self._role, link = forwarder, role, forwarder.link
        # The two highest ids belong to no node. As the subject of a hello, they are the question and the objection.
        self._objection = (1 << forwarder.framer.router.id_bits) - 1
        self._question = self._objection - 1
        self._is_fit = True
        self._waited = -1  # the periods since a neighbour has objected, or -1
        self._hello = Rebroadcast(link, _GAP_SLOTS)
        self._asking = Timer(link.timers, lambda: self.set(True))
        if not role.get("gateway"):
            self.set(False)
            self._asking.start(_ASKING_SLOTS * link.slot_ms)
            self._say(self._question, _TIMES)

    def set(self, is_fit: bool) -> None:
        self._asking.stop()
        self._is_fit, self._waited = is_fit, -1
        for service in self._forwarder.services:
            if searches := getattr(service, "searches", None):
                searches.is_fit = is_fit

    def on_hello(self, subject: int) -> None:
        if subject == self._objection and self._asking.running:
            self._asking.stop()
            self._waited = 0
            self._say(self._objection, _TIMES)
        elif subject == self._question and self._objects() and not self._hello.running:
            self._say(self._objection, 1)

    def _objects(self) -> bool:
        return bool(self._role.get("is_revised")) or not (self._is_fit or self._asking.running)

    def on_period(self) -> bool:
        """Count a period of waiting. Return True if the host should be told of the wait now."""
        if self._waited >= 0:
            self._waited += 1
            if self._waited == _WAITING_PERIODS:
                self.set(True)
        return self._waited in _NOTICE_PERIODS

    def _say(self, subject: int, times: int) -> None:
        self._hello.frame, self._hello.times = self._forwarder.framer.emit(HELLO, subject), times
        self._hello.start(self._forwarder.link.backoff_ms(0, _GAP_SLOTS))
