"""Whether a node that has started may take part in searches.

The labels may have been mended while it was away. Its heights would then be obsolete, and a detour that ended at it
could lead back to where it began. That needs a neighbour whose label was rewritten. So a node that starts asks its
neighbours, and is fit if none of them objects. Otherwise it waits for the host's verdict, and objects to the nodes that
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
        self._waited = -1  # the periods for which it has been unfit, or -1
        self._young_periods = 0  # for which it still heeds its next hops, since those may start later than it did
        self._hello = Rebroadcast(link, _GAP_SLOTS)
        self._asking = Timer(link.timers, lambda: self._set_waited(-1))
        if not role.get("gateway"):
            self._young_periods = _WAITING_PERIODS
            self._let_search(False)
            self._asking.start(_ASKING_SLOTS * link.slot_ms)
            self._say(self._question, _TIMES)

    def on_verdict(self, is_fit: bool) -> None:
        """Take the host's verdict."""
        self._young_periods = 0
        self._set_waited(-1 if is_fit else _NOTICE_PERIODS[0])

    def on_hello(self, sender: int, subject: int) -> None:
        if subject == self._objection and self._waited < 0:
            table: Any = self._forwarder.framer.router.table
            if self._asking.running or (self._young_periods and any(hop == sender for hop in table.hops)):
                self._young_periods = 0
                self._set_waited(0)
                self._say(self._objection, _TIMES)
        elif subject == self._question and self._objects() and not self._hello.running:
            self._say(self._objection, 1)

    def on_period(self) -> bool:
        """Count a period. Return True if the host should be told now that this node is waiting."""
        self._young_periods = max(0, self._young_periods - 1)
        if self._waited >= 0:
            self._set_waited(self._waited + 1 if self._waited + 1 < _WAITING_PERIODS else -1)
        return self._waited in _NOTICE_PERIODS

    def _objects(self) -> bool:
        return self._waited >= 0 or bool(self._role.get("is_revised"))

    def _set_waited(self, periods: int) -> None:
        self._asking.stop()
        self._waited = periods
        self._let_search(periods < 0)

    def _let_search(self, is_fit: bool) -> None:
        for service in self._forwarder.services:
            if searches := getattr(service, "searches", None):
                searches.is_fit = is_fit

    def _say(self, subject: int, times: int) -> None:
        self._hello.frame, self._hello.times = self._forwarder.framer.emit(HELLO, subject), times
        self._hello.start(self._forwarder.link.backoff_ms(0, _GAP_SLOTS))
