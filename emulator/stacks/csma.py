"""The link layer under every `Protocol`, after Contiki-NG's CSMA: it retries by itself, and counts the tries.

Each neighbour has its own queue and its own back-off, so a dead neighbour holds up no frame for another.
"""

from collections import deque
from collections.abc import Callable, Iterator
from random import Random
from typing import NamedTuple

from emulator.air.medium import EVERYONE
from emulator.stacks.mac_frames import Packet
from node_runtime.net.link import Link
from node_runtime.timers import Timer

_MAX_FRAMES = 64  # in all queues together
_MAX_DOUBLINGS = 3
_ACK_SLOTS = 2


class Outgoing(NamedTuple):
    frame: bytes
    neighbour: int  # or EVERYONE
    port: int
    packet: Packet | None
    done: Callable[[bool, int], object] | None
    airtime_ms: int


class _Queue:
    def __init__(self, backoff: Timer) -> None:
        self.frames: deque[Outgoing] = deque()
        self.tries = 0  # of the first
        self.backoff = backoff


class Csma:
    def __init__(self, link: Link, tries: int, backoff_ms: int, rng: Random) -> None:
        """Each try waits for a random time below `backoff_ms`. If that is 0, only retries wait, and for a few slots."""
        self._link, self._max_tries, self._backoff_ms, self._rng = link, tries, backoff_ms, rng
        self._queues: dict[int, _Queue] = {}  # by neighbour, in the order of their turns
        self._in_flight: _Queue | None = None
        self._ack_due = Timer(link.timers, self._on_transmit_status)
        self._pause = Timer(link.timers, self._transmit)  # for the duty cycle, or while a broadcast is on the air

    def send(self, outgoing: Outgoing) -> bool:
        if sum(len(queue.frames) for queue in self._queues.values()) == _MAX_FRAMES:
            return False
        if outgoing.neighbour not in self._queues:
            self._take_turn(outgoing.neighbour, _Queue(Timer(self._link.timers, self._transmit)))
        self._queues[outgoing.neighbour].frames.append(outgoing)
        self._transmit()
        return True

    def on_ack(self, neighbour: int) -> None:
        """Handle an ack frame, on a radio that does not acknowledge by itself."""
        if self._ack_due.running and self._in_flight is self._queues.get(neighbour):
            self._ack_due.stop()
            self._on_transmit_status(True)

    def waiting(self) -> Iterator[tuple[Outgoing, str]]:
        """Yield each frame with the reason why it waits, or with "" if the radio has it."""
        for queue in self._queues.values():
            first, *others = queue.frames
            if queue is self._in_flight:
                yield first, ""
            elif queue.backoff.running:
                yield first, "backoff"
            else:
                yield first, "duty_cycle" if self._link.wait_ms(len(first.frame)) else "queue"
            yield from ((outgoing, "queue") for outgoing in others)

    def _take_turn(self, neighbour: int, queue: _Queue) -> None:
        """Line a queue up behind the others, for a try of its first frame."""
        self._queues[neighbour] = queue
        if self._backoff_ms:
            queue.backoff.start(self._rng.randrange(self._backoff_ms))
        elif queue.tries:
            queue.backoff.start(self._link.backoff_ms(0, 1 << min(queue.tries - 1, _MAX_DOUBLINGS)))

    def _end_turn(self, queue: _Queue, *, is_done: bool) -> None:
        neighbour = queue.frames[0].neighbour
        del self._queues[neighbour]
        if is_done:
            queue.frames.popleft()
            queue.tries = 0
        if queue.frames:
            self._take_turn(neighbour, queue)

    def _transmit(self) -> None:
        """Give the radio the first frame that may go, if the radio is free."""
        queue = next((queue for queue in self._queues.values() if not queue.backoff.running), None)
        if self._in_flight or self._pause.running or not queue:
            return
        link, outgoing = self._link, queue.frames[0]
        if duty_wait_ms := link.wait_ms(len(outgoing.frame)):
            self._pause.start(duty_wait_ms)
        elif outgoing.neighbour == EVERYONE:
            link.send(outgoing.frame)
            self._pause.start(outgoing.airtime_ms)
            self._end_turn(queue, is_done=True)
        else:
            self._in_flight = queue
            queue.tries += 1
            link.send(outgoing.frame, outgoing.port, self._on_transmit_status)
            if not link.acknowledges:
                self._ack_due.start(_ACK_SLOTS * link.slot_ms)

    def _on_transmit_status(self, acknowledged: bool = False) -> None:
        queue, self._in_flight = self._in_flight, None
        assert queue
        outgoing, tries = queue.frames[0], queue.tries
        is_done = acknowledged or tries == self._max_tries
        self._end_turn(queue, is_done=is_done)
        self._transmit()
        if is_done and outgoing.done:
            outgoing.done(acknowledged, tries)
        elif is_done and outgoing.packet and not acknowledged:
            self._link.drop("no_ack", outgoing.packet.id)
