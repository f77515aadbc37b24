"""The firmware core. It does no I/O and reads no clock.

Its shell, on a board or in the emulator, keeps these rules:

- Pass every frame heard to `receive`, and call `tick` when the wait that it last returned is over.
  `retimed` says that this wait is out of date.
- After each call, transmit and clear `outbox`. Port 0 means everyone; only data frames go to one port.
- On a radio with its own acknowledgements, report each data frame's outcome to `sent`.
- Time is in milliseconds, modulo 2^29.

Packets leave in order. The first in the queue goes to its next hop, or waits while the node asks on the air for
a neighbour that it does not know, or for any neighbour with a lower potential (a rescue).
"""

from node_runtime.bits import LabelError, require
from node_runtime.memory import Neighbours, Window
from node_runtime.portable import const
from node_runtime.router import Router

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any

_DATA = const(0)
_ACK = const(1)
_HELLO = const(2)
_WHO_HAS = const(3)
_RESCUE = const(4)
_OFFER = const(5)
_IDLE = const(-1)

_WAIT_TIMER = const(0)
_HELLO_TIMER = const(1)
_OFFER_TIMER = const(2)
_EXPIRY_TIMER = const(3)
_APP_TIMER = const(4)
_CLOCK_MASK = const(0x1FFFFFFF)

_QUEUE = const(16)  # packets
_ABSENT = const(32)  # ids remembered as not answering
_TRIES = const(4)  # for one send, question or rescue
_PATIENCE = const(24)  # for all of them together, per packet

# Waits, in slots. A slot is about the time that the radio needs for one frame.
_ANSWER_SLOTS = const(4)
_OFFER_SLOTS = const(16)
_HELLO_SLOTS = const(256)
_EXPIRY_SLOTS = const(4096)


class Node:
    """Applications use `id`, `address`, `contacts`, `send`, `on_packet`, `after`, `distance_bound` and `drops`."""

    def __init__(
        self,
        label: bytes,
        radio: "tuple[int, int, bool]",
        seed: int,
        now: int,
        key: "bytes | None" = None,
        rescue: bool = True,
        cache: int = 64,
    ) -> None:
        """`radio` is (frame bytes, slot in ms, whether it acknowledges). `seed` must differ at each start."""
        self._router = router = Router(label)
        self.id = router.id
        self.address = router.address
        self.contacts: dict[str, bytes] = {}
        self.on_packet: Callable[[int, bytes, bytes | None], object] | None = None
        self.observer: Callable[[str, bytes], object] | None = None
        self.drops: dict[str, int] = {}
        self.outbox: list[tuple[bytes, Any]] = []

        self._width = width = (label[3] >> 3) + 7 >> 3
        self._lead = 0x20 | width << 3
        self._from = label[1:3] + self.id.to_bytes(width, "big")
        self._room, self._slot, self._radio_acks = radio
        self._room -= 6 + 3 * width
        self._key = None
        if key:
            from node_runtime.auth import Key

            self._key = Key(key)
            self._room -= 8
        self._rescue = rescue
        # A random first number keeps a restarted node's packets from passing for duplicates.
        self._sequence = seed
        self._noise = seed % 1048572 + 1
        self._seen = Window(width + 3)
        self._neighbours = Neighbours(cache)

        self._queue: list[tuple[bytes, tuple[int, int, int, int]]] = []
        self._waiting = self._subject = _IDLE
        self._tries = self._patience = 0
        self._offer: tuple[int, int, Any] | None = None

        self._now = now
        self._timers: list[tuple[int, Callable[..., object], tuple[Any, ...]] | None] = [None] * 5
        self._set(_HELLO_TIMER, self._jitter(_HELLO_SLOTS), self._greet, _WHO_HAS, 2)

    # For applications

    def send(self, address: bytes, payload: "bytes | str", reply: bool = False) -> bool:
        """Send to an address or label; `reply` encloses this node's address. False if the queue is full."""
        if isinstance(payload, str):
            payload = payload.encode()
        body = address[: self._plan(address)[3]] + (self.address if reply else b"") + payload
        if len(body) > self._room:
            raise ValueError(f"packet too long by {len(body) - self._room} B")
        self._sequence = self._sequence + 1 & 0x7FFFFF
        packet = self._from[2:] + (reply << 23 | self._sequence).to_bytes(3, "big") + body
        if self.observer:
            self.observer("sent", packet)
        return self._accept(packet)

    def after(self, delay_ms: int, action: "Callable[[], object]") -> None:
        """Call `action` later, in place of any that is pending. The delay must be below 2^28 (three days)."""
        self._set(_APP_TIMER, max(1, int(delay_ms)), action)

    def distance_bound(self, address: bytes) -> "int | None":
        return self._router.distance_bound(address, self._neighbours.ports.get)

    # For the shell

    def receive(self, frame: bytes, port: "Any", now: int) -> None:
        """`port` is whatever the radio calls the sender."""
        self._now = now
        if self._key:
            frame = self._key.strip(frame)
            if not frame:
                return self._drop("bad_tag")
        width = self._width
        start = 3 + 2 * width
        if frame[1:3] != self._from[:2]:
            return self._drop("other_build")
        kind = frame[0] ^ self._lead
        extra = len(frame) - start
        if kind == _DATA:
            well_formed = 0 < extra - width - 3 <= self._room
        elif kind == _RESCUE:
            well_formed = extra > 4
        else:
            well_formed = kind <= _OFFER and extra == (width + 3 if kind == _ACK else 4 * (kind == _OFFER))
        if not well_formed:
            return self._drop("malformed")
        sender = int.from_bytes(frame[3 : 3 + width], "big")
        subject = int.from_bytes(frame[3 + width : start], "big")
        body = frame[start:]
        if sender not in self._neighbours.ports:
            asked = self._waiting == _WHO_HAS and sender == self._subject
            self._neighbours.learn(sender, port, asked)
            if asked:
                self._stop_waiting()
                self._advance()

        if kind == _DATA:
            if subject == self.id:
                self._accept(body, sender)
        elif kind == _ACK:
            if subject == self.id and self._waiting == _DATA and self._queue[0][0].startswith(body):
                self.sent(True, now)
        elif kind == _WHO_HAS:
            if subject == self.id:
                self._emit(_HELLO, self.id)
            elif subject == sender and not self._timers[_HELLO_TIMER]:  # it has just started, and asks everyone
                self._set(_HELLO_TIMER, self._jitter(_HELLO_SLOTS), self._greet, _HELLO, 2)
        elif kind != _HELLO:
            self._hear_rescue(kind, subject, body, sender, port)
        return None

    def sent(self, acknowledged: bool, now: int) -> None:
        self._now = now
        if self._waiting == _DATA:
            if acknowledged:
                self._finish()
                if self._queue:
                    self._advance()
            else:
                self._set(_WAIT_TIMER, self._jitter(_ANSWER_SLOTS << self._tries), self._time_out)

    def tick(self, now: int) -> "int | None":
        """Do what is due. Returns the milliseconds until the next timer, or None."""
        self._now = now
        timers = self._timers
        for index in range(5):
            timer = timers[index]
            if timer and not (now - timer[0] & _CLOCK_MASK) >> 28:
                timers[index] = None
                timer[1](*timer[2])
        self.retimed = False
        waits = [timer[0] - now & _CLOCK_MASK for timer in timers if timer]
        return min(waits) if waits else None

    # Timers, frames and counters

    def _plan(self, address: bytes) -> "tuple[int, int, int, int]":
        step = self._router.plan(address)
        return step.target, step.hop, step.potential, step.length

    def _set(self, index: int, delay_ms: int, action: "Callable[..., object]", *arguments: "Any") -> None:
        self._timers[index] = (self._now + delay_ms & _CLOCK_MASK, action, arguments)
        self.retimed = True

    def _jitter(self, slots: int) -> int:
        self._noise = self._noise * 1021 % 1048573
        return self._noise % (slots * self._slot)

    def _emit(self, kind: int, subject: int, body: bytes = b"", port: "Any" = 0) -> None:
        frame = bytes((self._lead | kind,)) + self._from + subject.to_bytes(self._width, "big") + body
        self.outbox.append((frame + self._key.tag(frame) if self._key else frame, port))

    def _greet(self, kind: int, repeats: int) -> None:
        """Say hello several times: a neighbour that misses them all may send this node's packets the long way."""
        self._emit(kind, self.id)
        if repeats:
            self._set(_HELLO_TIMER, self._jitter(_HELLO_SLOTS), self._greet, _HELLO, repeats - 1)

    def _drop(self, reason: str, packet: bytes = b"") -> None:
        self.drops[reason] = self.drops.get(reason, 0) + 1
        if self.observer:
            self.observer(reason, packet)

    # Packets

    def _hear_rescue(self, kind: int, target: int, body: bytes, sender: int, port: "Any") -> None:
        try:
            require(body[0] < 64, "potential")
            potential = int.from_bytes(body[:4], "big")
            if kind == _RESCUE:
                target, _, mine, length = self._plan(body[4:])
                require(length == len(body) - 4, "length")
                if target == self.id:
                    mine = 0
                if 0 <= mine < potential:
                    offer = mine.to_bytes(4, "big")
                    self._set(_OFFER_TIMER, self._jitter(_OFFER_SLOTS), self._emit, _OFFER, target, offer)
            elif (
                self._waiting == _RESCUE
                and target == self._subject
                and potential < (self._offer[0] if self._offer else self._queue[0][1][2])
            ):
                self._offer = (potential, sender, port)
        except LabelError:
            self._drop("malformed")

    def _accept(self, packet: bytes, sender: int = -1) -> bool:
        size = self._width + 3
        key = packet[:size]
        reply = None
        try:
            plan = self._plan(packet[size:])
            start = size + plan[3]
            if key[-3] > 127:
                reply = packet[start : start + self._plan(packet[start:])[3]]
                start += len(reply)
        except LabelError:
            self._drop("malformed", packet)
            return False
        duplicate = self._seen.holds(key)
        arrived = plan[0] == self.id
        if len(self._queue) == _QUEUE and not (duplicate or arrived):
            self._drop("queue_full", packet)
            return False
        if sender >= 0 and not self._radio_acks:
            self._emit(_ACK, sender, key)
        if duplicate:
            self._drop("duplicate", packet)
            return False
        self._seen.add(key)
        if arrived:
            if self.observer:
                self.observer("delivered", packet)
            if self.on_packet:
                self.on_packet(int.from_bytes(key[:-3], "big"), packet[start:], reply)
        else:
            self._queue.append((packet, plan))
            self._advance()
        return True

    def _advance(self) -> None:
        """Take the next step for the first packet, unless one is under way."""
        neighbours = self._neighbours
        ports = neighbours.ports
        while self._queue and self._waiting == _IDLE:
            packet, (target, hop, potential, length) = self._queue[0]
            self._patience += 1
            if self._patience > _PATIENCE:
                self._finish("no_ack")
            elif self._offer:
                self._request(_DATA, self._offer[1], packet, self._offer[2])
            elif target in ports:
                self._request(_DATA, target, packet, ports[target])
            elif hop >= 0 and hop not in ports and hop not in neighbours.absent:
                self._request(_WHO_HAS, hop)
            elif (neighbours.overflowed or hop not in ports) and target not in neighbours.absent:
                self._request(_WHO_HAS, target)
                if hop in ports:  # there is a way on, so one question is enough
                    self._tries = _TRIES - 1
            elif hop in ports:
                self._request(_DATA, hop, packet, ports[hop])
            elif self._rescue and potential > 0 and length + 1 - self._width <= self._room:
                address = packet[self._width + 3 :][:length]
                self._request(_RESCUE, target, potential.to_bytes(4, "big") + address)
            else:
                self._finish("no_route")

    def _request(self, kind: int, subject: int, body: bytes = b"", port: "Any" = 0) -> None:
        """Emit a frame and wait for its answer."""
        self._waiting = kind
        self._subject = subject
        self._emit(kind, subject, body, port)
        if kind or not self._radio_acks:
            slots = _ANSWER_SLOTS + _OFFER_SLOTS * (kind == _RESCUE)
            self._set(_WAIT_TIMER, slots * self._slot + self._jitter(1 << self._tries), self._time_out)

    def _time_out(self) -> None:
        kind = self._waiting
        subject = self._subject
        self._waiting = _IDLE
        self._tries += 1
        if kind == _RESCUE and self._offer:
            self._tries = 0
        elif self._tries == _TRIES:
            self._tries = 0
            self._offer = None
            if kind == _RESCUE:
                self._finish("no_route")
            elif kind == _WHO_HAS:
                absent = self._neighbours.absent
                absent.append(subject)
                del absent[:-_ABSENT]
                if not self._timers[_EXPIRY_TIMER]:
                    self._set(_EXPIRY_TIMER, _EXPIRY_SLOTS * self._slot, absent.clear)
            else:
                self._neighbours.forget(subject)
        self._advance()

    def _stop_waiting(self) -> None:
        self._waiting = _IDLE
        self._tries = 0
        self._offer = self._timers[_WAIT_TIMER] = None

    def _finish(self, reason: str = "") -> None:
        packet = self._queue.pop(0)[0]
        self._patience = 0
        self._stop_waiting()
        if reason:
            self._drop(reason, packet)
