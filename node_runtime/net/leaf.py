"""A leaf's sleep.

A leaf wakes to send, and otherwise once in each poll interval. When it has sent all that it had, it says hello, and
listens for the packets that its relays have kept for it.

Trying a dead relay and searching for a detour keep the radio on. So once that has failed for a target, the leaf gives
later packets for it only one try and one brief search.
"""

from node_runtime.net.caches import CacheEntry, ExpiringCache
from node_runtime.net.frames import HELLO, HOLD_SLOTS, SEARCH
from node_runtime.net.polling import LISTEN_SLOTS, poll_interval_ms
from node_runtime.portable import const
from node_runtime.timers import CLOCK_MASK, Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.net.forwarder import Forwarder
    from node_runtime.net.frames import Framer, Packet

_SEARCH_SLOTS = const(80)  # the widest ring's answer takes no longer
_TYPE_MASK = const(7)
_IN_VAIN_SLOTS = const(3072)  # by when every ring of a packet's search has failed
_MAX_UNREACHABLE = const(16)
_UNREACHABLE_MS = const(21_600_000)  # after six hours, a packet gets a full search again


class Service:
    def __init__(self, forwarder: "Forwarder") -> None:
        self._link = link = forwarder.link
        self._forwarder = forwarder
        self._unreachable = ExpiringCache(link, _MAX_UNREACHABLE, _UNREACHABLE_MS // link.slot_ms)
        self._hello = forwarder.framer.emit(HELLO, forwarder.id)
        self._timer = Timer(link.timers, self._on_timer)
        self._owes_hello = self._is_idle = False
        self.poll_frame = b""  # it follows a hello now and then, and asks whether to stay awake for the host
        self._poll_pause = Timer(link.timers, lambda: None)
        self._stay_awake = Timer(link.timers, self._set_radio)
        link.on_send = self._on_send
        self._listen(LISTEN_SLOTS)

    def stay_awake(self, milliseconds: int) -> None:
        """Keep the radio on for so long. The leaf goes on saying hello meanwhile."""
        self._stay_awake.start(milliseconds)
        self._set_radio()

    def _set_radio(self) -> None:
        self._link.asleep = self._is_idle and not self._stay_awake.running

    def _on_send(self, frame: bytes) -> None:
        self._owes_hello = frame != self._hello and frame != self.poll_frame
        self._listen(_SEARCH_SLOTS if frame[0] & _TYPE_MASK == SEARCH else LISTEN_SLOTS)

    def _listen(self, slots: int) -> None:
        link, timer = self._link, self._timer
        is_listening = timer.running and not self._is_idle
        left_ms = (timer.due - link.timers.now) & CLOCK_MASK if is_listening else 0
        link.asleep = self._is_idle = False
        if not slots * link.slot_ms < left_ms <= _SEARCH_SLOTS * link.slot_ms:  # a search's wait is not cut short
            timer.start(slots * link.slot_ms)

    def _on_timer(self) -> None:
        link = self._link
        if self._is_idle or self._owes_hello:
            self._owes_hello = False
            self._listen(LISTEN_SLOTS)
            link.send(self._hello)
            if self.poll_frame and not self._poll_pause.running:
                self._poll_pause.start(poll_interval_ms(link.slot_ms) // 4)
                link.send(self.poll_frame)
        else:
            self._is_idle = True
            self._set_radio()
            # The random part keeps leaves from waking in step.
            self._timer.start(poll_interval_ms(link.slot_ms) - link.backoff_ms(0, _SEARCH_SLOTS))

    def on_frame(self, frame: "Framer", port: "Any") -> None:
        pass

    def on_new_table(self) -> None:
        self._unreachable.all.clear()

    def on_waiting(self, packet: "Packet") -> None:
        """Note the targets that cannot be reached, and cut short the wait of their packets."""
        link, target = self._link, packet.target
        waited_slots = link.timers.since(packet.accepted_at) // link.slot_ms
        if not (packet.stuck and self._forwarder.neighbours.is_gone(packet)):
            self._unreachable.remove(target, None)
            packet.hold_slots = HOLD_SLOTS
        elif not self._unreachable.find(target, None):
            if waited_slots > _IN_VAIN_SLOTS:
                self._unreachable.add(CacheEntry(target, None))
        elif packet.hold_slots == HOLD_SLOTS:
            packet.hold_slots = waited_slots + LISTEN_SLOTS
            if not self._is_idle and all(each.hold_slots < HOLD_SLOTS for each in self._forwarder.queue):
                self._timer.start(LISTEN_SLOTS * link.slot_ms)  # no packet is left to wait for a search's answer
