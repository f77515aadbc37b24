"""A gateway board carries out its host's commands to send and to ping.

Each such command ends in one result, with the same request id. docs/format.md describes the records.
"""

from node_runtime.gateway.records import REFUSED, record, result
from node_runtime.portable import const
from node_runtime.timers import Timer
from node_runtime.transport.pdu import (
    DONE,
    GROUP,
    GROUP_BYTES,
    MAX_MESSAGE_BYTES,
    MESSAGE,
    MIN_ROOM,
    PING,
    REPLY,
    fragment,
    to_int,
)
from node_runtime.transport.receiver import WAVE_SLOTS
from node_runtime.transport.sender import CONFIRMED, SILENT, UNDER_WAY, UNSURE, Message

if False:  # for the type checker alone; this compiles to nothing
    from node_runtime.gateway.arrivals import Arrivals
    from node_runtime.transport.endpoint import Endpoint
    from node_runtime.transport.pdu import Pdu

# Commands
_SEND = const(0)
_PING = const(1)
_FLOOD = const(2)
_FOLLOW_UP = const(3)
# Events; 0 to 2 are the sender's outcomes
_BUSY = const(4)
_HEARD = const(5)
_NOTICE = const(11)

MAX_EVENTS = const(256)
_MAX_NOTICES = const(32)  # they are only hints, and their senders repeat them
_TRIES = const(5)  # fewer than an application's, since someone is waiting
_QUICK_TRIES = const(3)  # for what the host can safely ask again, by another route
_SLOTS_PER_MEMBER = const(3)  # with 2, the relays nearest the gateway are swamped
_MAX_SPREAD_MS = const(1 << 20)
_TRANSIT_SLOTS = const(256)


class _Request(Message):
    request_id = 0
    first_sequence = b""  # of a follow-up

    def result(self) -> bytes:
        # It may have arrived under a new sequence number, and then the flood's no longer guards against a repeat.
        is_unsure = self.outcome == SILENT and self.first_sequence not in (b"", self.sequence)
        return result(UNSURE if is_unsure else self.outcome, self.request_id, self.elapsed_ms, self.answer)


class _Flood:
    """The latest flood. Follow-ups repeat its message under the same sequence number, so no node acts on it twice."""

    def __init__(self, request_id: int, body: bytes, sequence: bytes, now: int) -> None:
        self.request_id, self.sequence, self.numbered_at = request_id, sequence, now
        self.group, self.awaited = body[:GROUP_BYTES], to_int(body[GROUP_BYTES : GROUP_BYTES + 3])
        self.spread_slots = min(_SLOTS_PER_MEMBER * self.awaited, 0xFFFF)
        self.data = body[GROUP_BYTES + 3 :]
        self.offset = 0
        self.is_sent = self.is_reported = False


class Gateway:
    """The gateway of one build. It makes a result only when the host fetches it, so an error cannot lose one."""

    def __init__(self, endpoint: "Endpoint", arrivals: "Arrivals", events: "list[bytes]") -> None:
        self._endpoint, self._link = endpoint, endpoint.transport.link
        self._router = endpoint.transport.forwarder.framer.router
        self._arrivals, self.events = arrivals, events
        self._requests: list[_Request] = []
        self._flood: _Flood | None = None
        self._flood_timer = Timer(self._link.timers, self._send_flood_fragment)  # it runs until the flood is over

    # From the mesh

    def has_room(self, payload_bytes: int) -> bool:
        return self._arrivals.has_room(self._endpoint.bundle, payload_bytes)

    def takes_reports(self, message_bytes: int) -> bool:
        return self._arrivals.host_is_there.running and self.has_room(message_bytes)

    def pass_up(self, source: int, payload: bytes, has_reports: bool = False) -> None:
        if self.has_room(len(payload)):
            self._arrivals.add(self._endpoint.bundle, source, payload, has_reports)
        else:
            self._link.drop("host_away")

    def on_answer(self, pdu: "Pdu") -> None:
        flood = self._flood
        if pdu.kind == DONE and not any(pdu.sequence):  # a notice, which answers nothing
            if len(self.events) < _MAX_NOTICES:
                self.events.append(record(_NOTICE, pdu.source, self._endpoint.bundle[:4] + pdu.body))
        elif flood and self._flood_timer.running and pdu.kind == DONE and pdu.sequence == flood.sequence:
            if len(self.events) < MAX_EVENTS:  # or else the host will ask that node again
                self.events.append(record(_HEARD, flood.request_id, pdu.source.to_bytes(3, "big")))
            flood.awaited -= 1
            if not flood.awaited:
                self._flood_timer.stop()

    # From the host

    def abandon(self) -> None:
        """End all requests, with no result."""
        while self._requests:
            request = self._requests.pop()
            if request.outcome == UNDER_WAY:
                self._endpoint.sender().cancel(request)
        self._flood_timer.stop()
        self._flood = None

    def cancel(self, request_id: int, min_tries: int) -> None:
        """Give a request up, if so many of its tries have gone unanswered."""
        for request in self._requests:
            if request.request_id == request_id and request.outcome == UNDER_WAY and request.tries >= min_tries:
                self._endpoint.sender().finish(request, SILENT)
        if self._flood and self._flood.request_id == request_id:
            self._flood_timer.stop()

    def collect_results(self) -> bool:
        """Add the results of the requests that have ended to `events`. Return True if more are to come."""
        for request in [request for request in self._requests if request.outcome != UNDER_WAY]:
            self._requests.remove(request)
            self.events.append(request.result())
        flood = self._flood
        if flood and not (flood.is_reported or self._flood_timer.running):
            flood.is_reported = True
            self.events.append(result(CONFIRMED, flood.request_id, self._link.timers.since(flood.numbered_at)))
        return bool(self._requests) or self._flood_timer.running

    def handle(self, kind: int, request_id: int, body: bytes) -> None:
        try:
            if not (self._start_flood(request_id, body) if kind == _FLOOD else self._send(kind, request_id, body)):
                self.events.append(result(_BUSY, request_id))
        except ValueError as error:
            self.events.append(result(REFUSED, request_id, 0, str(error).encode()))

    def _send(self, kind: int, request_id: int, body: bytes) -> bool:
        route, data = self._endpoint.transport.read_route(body)
        if kind > _FOLLOW_UP or (data and kind != _SEND):
            raise ValueError("no such request")
        tries = _TRIES if kind == _SEND else _QUICK_TRIES
        request = _Request(route, PING if kind == _PING else MESSAGE | REPLY, data, tries)
        request.request_id = request_id
        if kind == _FOLLOW_UP:
            if not self._flood:
                raise ValueError("it has restarted, and forgotten the message")
            request.data, request.numbered_at = self._flood.data, self._flood.numbered_at
            request.sequence = request.first_sequence = self._flood.sequence
        if not self._endpoint.sender().send(request):
            return False
        self._requests.append(request)
        return True

    # Floods

    def _start_flood(self, request_id: int, body: bytes) -> bool:
        if not 0 <= len(body) - GROUP_BYTES - 3 <= MAX_MESSAGE_BYTES:
            raise ValueError("no such request")
        if self._flood and not self._flood.is_reported:
            return False
        self._flood = _Flood(request_id, body, self._endpoint.sender().counter.next(), self._link.timers.now)
        self._flood_timer.start(0)
        return True

    def _send_flood_fragment(self) -> None:
        """Send a flood's next fragment. Should this raise, the flood ends, and the follow-ups do the rest."""
        flood, transport, own, slot_ms = (
            self._flood,
            self._endpoint.transport,
            [self._router.address],
            self._link.slot_ms,
        )
        if not flood or flood.is_sent:
            return
        lead = flood.group + flood.spread_slots.to_bytes(2, "big")
        room = transport.room(own) - len(lead) - 1
        if room < min(len(flood.data), MIN_ROOM):
            return
        wait_ms = self._link.wait_ms(transport.forwarder.framer.body_bytes if flood.offset else len(flood.data))
        if not wait_ms:
            flag, body, flood.offset = fragment(flood.data, flood.offset, room)
            self._endpoint.floods.start(transport.packet(own, GROUP | REPLY | flag, flood.sequence, lead + body))
            flood.is_sent = flood.offset == len(flood.data)
            confirming_ms = min(flood.spread_slots * slot_ms, _MAX_SPREAD_MS) + _TRANSIT_SLOTS * slot_ms
            wait_ms = confirming_ms if flood.is_sent else WAVE_SLOTS * slot_ms
        self._flood_timer.start(wait_ms)
