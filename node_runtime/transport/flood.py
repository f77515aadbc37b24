"""Floods: a relay passes one on after a random wait, unless it has heard enough others do so by then.

A relay that hears nobody else pass it on may be the only way into a street, so it sends again.
"""

from node_runtime.net.caches import DuplicateFilter
from node_runtime.net.frames import FLOOD, SEARCH
from node_runtime.net.link import Rebroadcast
from node_runtime.portable import const

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable

    from node_runtime.net.forwarder import Forwarder
    from node_runtime.net.frames import Packet

_WAIT_SLOTS = const(16)
_ENOUGH_COPIES = const(3)  # besides the first
_MAX_TIMES = const(3)
_MAX_ACTIVE = const(2)
_SEEN_IDS = const(64)


class _Flood(Rebroadcast):
    """This node's part in one flood."""

    packet_id = b""
    _copies = 0
    _has_sent = False

    def send(self) -> None:
        self._has_sent = True
        super().send()

    def on_copy(self) -> None:
        """Note that another node has passed the flood on."""
        self._copies += 1
        self.times = 1
        if self._has_sent or self._copies == _ENOUGH_COPIES:
            self.stop()


class Floods:
    def __init__(self, forwarder: "Forwarder", relays: bool, deliver: "Callable[[Packet], object]") -> None:
        self._forwarder, self._relays, self._deliver = forwarder, relays, deliver
        self._seen = DuplicateFilter(_SEEN_IDS)
        self.active: list[_Flood] = []

    def start(self, packet: bytes) -> None:
        self._join(packet).send()

    def hear(self, data: bytes) -> None:
        packet = self._forwarder.unpack(data)
        if packet and self._seen.holds(self._forwarder.framer.id_of(packet)):
            for flood in self.active:
                if data.startswith(flood.packet_id):
                    flood.on_copy()
        elif packet:
            flood = self._join(packet.data)
            if self._relays:
                flood.start(self._forwarder.link.backoff_ms(0, _WAIT_SLOTS))
            self._deliver(packet)

    def _join(self, packet: bytes) -> _Flood:
        forwarder = self._forwarder
        flood = _Flood(forwarder.link, _WAIT_SLOTS)
        flood.frame, flood.times = forwarder.framer.emit(SEARCH, forwarder.id, bytes((FLOOD,)) + packet), _MAX_TIMES
        flood.packet_id = packet[: forwarder.framer.packet_id_bytes]
        self._seen.add(flood.packet_id)
        if len(self.active) == _MAX_ACTIVE:
            self.active.pop(0).stop()
        self.active.append(flood)
        return flood
