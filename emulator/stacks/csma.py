"""The link layer under every `Protocol`, after Contiki-NG's CSMA: one queue, and retries that it counts itself."""

from collections import deque
from collections.abc import Callable
from random import Random
from typing import NamedTuple

from emulator.air.medium import EVERYONE
from emulator.stacks.mac_frames import Packet
from node_runtime.net.link import Link
from node_runtime.timers import Timer

_QUEUE_FRAMES = 64
_MAX_DOUBLINGS = 3
_ACK_SLOTS = 2


class Outgoing(NamedTuple):
    frame: bytes
    neighbour: int  # or EVERYONE
    port: int
    packet: Packet | None
    done: Callable[[bool, int], object] | None
    airtime_ms: int


class Csma:
    def __init__(self, link: Link, tries: int, backoff_ms: int, rng: Random) -> None:
        """Each try waits for a random time below `backoff_ms`. If that is 0, only retries wait, and for a few slots."""
        self._link, self._max_tries, self._backoff_ms, self._rng = link, tries, backoff_ms, rng
        self.queue: deque[Outgoing] = deque()
        self._tries = 0
        self._pause = Timer(link.timers, self._transmit)
        self._ack_due = Timer(link.timers, self._on_transmit_status)
        self._on_air = Timer(link.timers, self._begin)  # a broadcast, which gets no transmit status

    def send(self, outgoing: Outgoing) -> bool:
        if len(self.queue) == _QUEUE_FRAMES:
            return False
        self.queue.append(outgoing)
        if len(self.queue) == 1 and not self._on_air.running:
            self._begin()
        return True

    def on_ack(self, neighbour: int) -> None:
        """Handle an ack frame, on a radio that does not acknowledge by itself."""
        if self._ack_due.running and self.queue[0].neighbour == neighbour:
            self._ack_due.stop()
            self._on_transmit_status(True)

    def first_waits_for(self) -> str:
        """Return why the first frame of the queue is not with the radio, or "" if it is."""
        if self._pause.running:
            return "duty_cycle" if self._link.wait_ms(len(self.queue[0].frame)) else "backoff"
        return "queue" if self._on_air.running else ""

    def _begin(self) -> None:
        """Prepare a try of the first frame, if there is one."""
        if not self.queue:
            return
        if self._backoff_ms:
            self._pause.start(self._rng.randrange(self._backoff_ms))
        elif self._tries:
            self._pause.start(self._link.backoff_ms(0, 1 << min(self._tries - 1, _MAX_DOUBLINGS)))
        else:
            self._transmit()

    def _transmit(self) -> None:
        link, outgoing = self._link, self.queue[0]
        if duty_wait_ms := link.wait_ms(len(outgoing.frame)):
            self._pause.start(duty_wait_ms)
        elif outgoing.neighbour == EVERYONE:
            link.send(self.queue.popleft().frame)
            self._on_air.start(outgoing.airtime_ms)
        else:
            self._tries += 1
            link.send(outgoing.frame, outgoing.port, self._on_transmit_status)
            if not link.acknowledges:
                self._ack_due.start(_ACK_SLOTS * link.slot_ms)

    def _on_transmit_status(self, acknowledged: bool = False) -> None:
        if not acknowledged and self._tries < self._max_tries:
            self._begin()
            return
        outgoing, tries = self.queue.popleft(), self._tries
        self._tries = 0
        self._begin()
        if outgoing.done:
            outgoing.done(acknowledged, tries)
        elif outgoing.packet and not acknowledged:
            self._link.drop("no_ack", outgoing.packet.id)
