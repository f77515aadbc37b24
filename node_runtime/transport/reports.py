"""Reports: messages for the host, which wait here until some gateway has confirmed them.

A report may reach the host twice, by one gateway or by two. So each has a number, by which the host knows a repeat.
"""

from node_runtime.net.gateways import nearest_gateways
from node_runtime.portable import const
from node_runtime.timers import Timer
from node_runtime.transport.pdu import MAX_MESSAGE_BYTES, MESSAGE, REPORTS, to_int
from node_runtime.transport.replay import SEQUENCE_BYTES, SequenceCounter
from node_runtime.transport.sender import Message

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any

    Done = Callable[[bool], object] | None

_FILE = "reports"  # which holds the backlog during a restart that the board has chosen
_MAX_BYTES = const(8192)
_OVERHEAD_BYTES = const(48)  # about, for each report

# A report is its number, when it was made, its length and its payload.
_TIME_AT = const(5)
_LENGTH_AT = const(10)
_PAYLOAD_AT = const(12)
_TIME_MS = const(10)
_IS_AGE = const(0x80)  # in the first byte of the time, if the node has no clock

# A town's nodes all fail at once when a gateway dies. They must then send no more than before, or they choke the mesh.
_TRIES = const(2)  # of one message
_CHANCES = const(2)  # messages, for a gateway that has worked. Any other gets one
_FIRST_WAIT_SLOTS = const(1024)
_MAX_DOUBLINGS = const(4)
_MAX_WAIT_MS = const(3_600_000)
_NEAREST_SLOTS = const(65536)  # after which the nearest gateway is tried again
_PACE_SLOTS = const(256)


class Reports:
    def __init__(self, relay: "Any") -> None:
        self._relay, self._link = relay, relay.link
        self._counter = SequenceCounter(relay.files, "report-epoch", relay.seed)
        self._backlog: list[tuple[bytes, int, bytes, Done]] = []  # number, when by the core's clock, payload
        self._bytes = 0
        self._is_sending = False
        self._doublings = 0  # of every wait. A failure adds one, and a success takes one off
        self._chances = 1
        self._choice = 0  # the place of the gateway in use, counted from the nearest
        self._timer, self._nearest_timer = Timer(relay.timers, self._send), Timer(relay.timers, self._choose_nearest)
        self._restore()

    def add(self, payload: bytes, done: "Done") -> bool:
        excess = _PAYLOAD_AT + len(payload) - MAX_MESSAGE_BYTES
        if excess > 0:
            raise ValueError(f"report too long by {excess} B")
        if self._bytes + len(payload) + _OVERHEAD_BYTES > _MAX_BYTES:
            return False
        self._keep(self._counter.next(), 0, payload, done)
        return True

    def _keep(self, number: bytes, age_ms: int, payload: bytes, done: "Done") -> None:
        self._backlog.append((number, self._link.timers.total_ms() - age_ms, payload, done))
        self._bytes += len(payload) + _OVERHEAD_BYTES
        if not (self._is_sending or self._timer.running):
            self._timer.start(0)

    def _encoded(self, index: int, now_ms: "int | None") -> bytes:
        number, made_ms, payload, _ = self._backlog[index]
        age_ms = self._link.timers.total_ms() - made_ms
        time = age_ms // _TIME_MS | _IS_AGE << 32 if now_ms is None else max(0, now_ms - age_ms) // _TIME_MS
        return number + time.to_bytes(_LENGTH_AT - _TIME_AT, "big") + len(payload).to_bytes(2, "big") + payload

    def _send(self) -> None:
        """Send the oldest reports, as many as fit in a frame."""
        if not self._backlog:
            return
        self._wait(_FIRST_WAIT_SLOTS)  # for the case that nothing goes out
        relay = self._relay
        gateways = nearest_gateways(relay)
        if not gateways:
            return
        endpoint, route = relay.builds[0].endpoint(), [gateways[self._choice % len(gateways)]]
        now_ms = relay.clock and relay.clock.milliseconds()
        data, count, room = self._encoded(0, now_ms), 1, endpoint.transport.room(route)
        while count < len(self._backlog) and len(data) + _PAYLOAD_AT + len(self._backlog[count][2]) <= room:
            data += self._encoded(count, now_ms)
            count += 1
        message = Message(route, MESSAGE | REPORTS, data, _TRIES)
        message.done = lambda is_confirmed: self._on_confirmed(count) if is_confirmed else self._on_failed()
        if endpoint.sender().send(message):
            self._is_sending = True
            self._timer.stop()

    def _wait(self, slots: int) -> None:
        self._timer.start(self._link.with_jitter(min(slots * self._link.slot_ms << self._doublings, _MAX_WAIT_MS)))

    def _on_failed(self) -> None:
        self._is_sending = False
        self._wait(_FIRST_WAIT_SLOTS)
        self._doublings = min(self._doublings + 1, _MAX_DOUBLINGS)
        self._chances -= 1
        if not self._chances:
            self._choice, self._chances = self._choice + 1, 1
            self._nearest_timer.start(min(_NEAREST_SLOTS * self._link.slot_ms, 24 * _MAX_WAIT_MS))

    def _choose_nearest(self) -> None:
        self._choice, self._chances = 0, 1

    def _on_confirmed(self, count: int) -> None:
        self._is_sending, self._chances = False, _CHANCES
        if len(self._backlog) > count or self._doublings:
            self._wait(_PACE_SLOTS)
        self._doublings = max(self._doublings - 1, 0)
        confirmed = self._backlog[:count]
        del self._backlog[:count]
        self._bytes -= sum(len(report[2]) + _OVERHEAD_BYTES for report in confirmed)
        for report in confirmed:
            if report[3]:
                report[3](True)

    # Through a restart

    def save(self) -> None:
        try:
            if self._backlog:
                self._relay.files[_FILE] = b"".join(self._encoded(index, None) for index in range(len(self._backlog)))
        except (OSError, MemoryError):  # the restart must come all the same
            pass

    def _restore(self) -> None:
        saved = self._relay.files.get(_FILE)
        if saved is not None:
            del self._relay.files[_FILE]
        while saved:
            end = _PAYLOAD_AT + to_int(saved[_LENGTH_AT:_PAYLOAD_AT])
            age_ms = (to_int(saved[_TIME_AT:_LENGTH_AT]) ^ _IS_AGE << 32) * _TIME_MS
            self._keep(saved[:SEQUENCE_BYTES], age_ms, saved[_PAYLOAD_AT:end], None)
            saved = saved[end:]
