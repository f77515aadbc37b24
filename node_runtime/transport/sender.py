"""The sending side of messages: each is sent in fragments, and repeated until it is confirmed or its time is up.

Messages for one target go one at a time, in order. Waiting and ending allocate nothing, so a full heap cannot strand a
message.
"""

from node_runtime.net.polling import poll_interval_ms
from node_runtime.portable import const
from node_runtime.timers import Timer
from node_runtime.transport.pdu import (
    DONE,
    KIND_MASK,
    MAX_CERTAIN_MS,
    MAX_MESSAGE_BYTES,
    MESSAGE,
    MIN_ROOM,
    MORE,
    PLAIN,
    REPLY,
    REPORTS,
    fragment,
    to_int,
)
from node_runtime.transport.replay import EPOCH_BYTES, HIGHEST_FLOOR, SequenceCounter

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any

    from node_runtime.transport.pdu import Pdu, Transport

# Outcomes
UNDER_WAY = const(-1)
CONFIRMED = const(0)
SILENT = const(1)
UNSURE = const(2)  # the target cannot tell whether it has had the message, so it refuses it

_MAX_MESSAGES = const(64)
_MAX_BYTES = const(8192)
_FIRST_WAIT_SLOTS = const(256)  # and up to as much again, at random
_MAX_DOUBLINGS = const(4)
_TRIES = const(10)  # for an application: enough for a whole town to report in the same instant
_SPARE_TRIES = const(16)  # for a target that answers, but has no room
_LEAF_POLLS = const(2)
_BUSY_QUEUE = const(4)  # packets that are on the move here
_PACE_SLOTS = const(6)  # any faster, and PDUs and their answers choke the relays next door
_PLAIN_KEPT = const(8)


class Message:
    def __init__(self, route: "list[bytes]", lead: int, data: bytes, max_tries: int) -> None:
        self.route, self.lead, self.data, self.max_tries = route, lead, data, max_tries
        self.done: Callable[[bool], object] | None = None
        self.target = -1
        self.sequence = b""
        self.numbered_at = 0
        self.is_too_old = False  # for its target to be sure that it never accepted it
        self.offset = self.furthest = 0
        self.tries = self.spare_tries_used = 0
        self.due = False  # whether a PDU should go as soon as it can
        self.packet_id = b""  # of its latest packet
        self.timer: Any = None  # it runs from the message's first turn on
        self.outcome, self.elapsed_ms, self.answer = UNDER_WAY, 0, b""


class Sender:
    def __init__(self, transport: "Transport", store: "Any", seed: int, has_leaves: bool) -> None:
        self._transport = transport
        self._link = link = transport.link
        self.counter = SequenceCounter(store, "message-epoch", seed)
        self.messages: list[Message] = []
        self._plain: list[Message] = []
        self._doublings = 0  # of the wait, which an application's next message starts with
        self._last_wait_ms = _LEAF_POLLS * poll_interval_ms(link.slot_ms) if has_leaves else 0
        self._plain_expiry = Timer(link.timers, self._plain.clear)  # before the clock wraps, and they look new
        self._pace = Timer(link.timers, self._send_next)

    def send(self, message: Message) -> bool:
        """Queue a message. Return False if too many are waiting."""
        if len(message.data) > MAX_MESSAGE_BYTES:
            raise ValueError(f"message too long by {len(message.data) - MAX_MESSAGE_BYTES} B")
        if self._transport.room(message.route) < MIN_ROOM:
            raise ValueError("these addresses leave a frame no room for a confirmed message")
        # Follow-ups, which come with a sequence number, all share their flood's data.
        held = sum(len(each.data) for each in self.messages if each.data is not message.data or not message.sequence)
        if len(self.messages) == _MAX_MESSAGES or held + len(message.data) > _MAX_BYTES:
            return False
        message.target = self._transport.forwarder.framer.router.plan(message.route[-1]).target
        message.timer = Timer(self._link.timers, lambda: self._on_silence(message))
        self.messages.append(message)
        self._begin_next(message.target)
        return True

    def send_confirmed(self, address: bytes, payload: bytes, reply: bool, done: "Callable[[bool], object]") -> bool:
        message = Message([address], (MESSAGE | REPLY) if reply else MESSAGE, payload, _TRIES)
        message.done = done
        return self.send(message)

    def send_plain(self, address: bytes, payload: bytes, reply: bool) -> bool:
        """Send an encrypted packet at once, unconfirmed.

        It is kept for a while, in case its target has restarted and refuses its sequence number.
        """
        message = Message([address], (PLAIN | REPLY) if reply else PLAIN, payload, 1)
        message.target = self._transport.forwarder.framer.router.plan(address).target
        self._number(message)
        packet = self._transport.packet(message.route, message.lead, message.sequence, payload)
        self._plain_expiry.start(MAX_CERTAIN_MS)
        self._plain[:] = self._plain[1 - _PLAIN_KEPT :] + [message]
        return self._transport.forwarder.send(packet)

    def cancel(self, message: Message) -> None:
        message.timer.stop()
        self.messages.remove(message)
        self._begin_next(message.target)

    # PDUs go out

    def _begin_next(self, target: int) -> None:
        for message in self.messages:
            if message.target == target:
                if not message.timer.running:
                    self._try(message)
                return

    def _try(self, message: Message) -> None:
        slots = _FIRST_WAIT_SLOTS << min(message.tries + (self._doublings if message.done else 0), _MAX_DOUBLINGS)
        waits_for_leaf = message.tries + 1 == message.max_tries and not message.lead & REPORTS  # no gateway is one
        message.timer.start(self._link.backoff_ms(slots, slots) + (self._last_wait_ms if waits_for_leaf else 0))
        message.due = True
        if message.sequence and self._link.timers.since(message.numbered_at) > MAX_CERTAIN_MS:
            message.is_too_old = True
        if not self._pace.running:
            self._pace.start(0)

    def _send_next(self) -> None:
        due = [message for message in self.messages if message.due]
        if not due:
            return
        self._pace.start(_PACE_SLOTS * self._link.slot_ms)
        transport, queue, framer = self._transport, self._transport.forwarder.queue, self._transport.forwarder.framer
        message = min(due, key=lambda each: each.tries)  # so that repeats for the dead hold up no first try
        if sum(not packet.stuck and packet.mailbox_since < 0 for packet in queue) >= _BUSY_QUEUE:
            return
        message.due = False
        if any(framer.id_of(packet) == message.packet_id for packet in queue):  # the last try has not even left
            return
        if not message.sequence:
            self._number(message)
        flag, body, _ = fragment(message.data, message.offset, transport.room(message.route))
        packet = transport.packet(message.route, message.lead | flag, message.sequence, body)
        message.packet_id = packet[: framer.packet_id_bytes]
        transport.forwarder.send(packet)

    def _number(self, message: Message) -> None:
        message.sequence, message.numbered_at, message.is_too_old = self.counter.next(), self._link.timers.now, False

    def _on_silence(self, message: Message) -> None:
        message.tries += 1
        if message.tries < message.max_tries:
            self._try(message)
        else:
            self.finish(message, SILENT)

    def finish(self, message: Message, outcome: int, answer: bytes = b"") -> None:
        self.cancel(message)
        message.outcome, message.answer = outcome, answer
        message.elapsed_ms = self._link.timers.since(message.numbered_at) if message.sequence else 0
        if message.done:
            message.done(outcome == CONFIRMED)

    # Answers come in

    def receive(self, pdu: "Pdu") -> None:
        for message in self.messages + self._plain:
            if message.sequence == pdu.sequence and message.target == pdu.source:
                if message.lead & KIND_MASK == PLAIN:
                    self._plain.remove(message)
                    if pdu.kind not in (DONE, MORE) and self._may_renumber(message, pdu):
                        self.send_plain(message.route[0], message.data, message.lead != PLAIN)
                elif message.timer.running:
                    self._on_answer(message, pdu)
                return

    def _on_answer(self, message: Message, pdu: "Pdu") -> None:
        if pdu.kind == DONE:
            # Karn's algorithm. Without it, repeats keep a queue full for good once it is slower than the first wait.
            self._doublings = min(max(self._doublings + (message.tries or -1), 0), _MAX_DOUBLINGS)
            self.finish(message, CONFIRMED, pdu.body)
        elif pdu.kind == MORE:
            self._on_more(message, min(to_int(pdu.body), max(len(message.data) - 1, 0)))
        elif self._may_renumber(message, pdu):
            message.sequence, message.packet_id, message.offset = b"", b"", 0
            self._try(message)
        else:
            self.finish(message, UNSURE)

    def _on_more(self, message: Message, have: int) -> None:
        """Go on from the offset that the target has reached.

        Progress renews the tries. An answer without progress means that the target has no room, and earns a spare try.
        """
        offset, message.offset = message.offset, have
        if have > message.furthest:
            message.furthest, message.tries = have, 0
        if have > offset:
            message.packet_id = b""
            self._try(message)
        elif message.tries and message.spare_tries_used < _SPARE_TRIES:
            message.spare_tries_used += 1
            message.tries = min(message.tries, message.max_tries - 2)

    def _may_renumber(self, message: Message, refusal: "Pdu") -> bool:
        """Say whether a refused message may go again under a new sequence number.

        It may only if the target surely never accepted it. The counter then moves past the target's floor.
        """
        epoch, certain_ms = to_int(refusal.body[:EPOCH_BYTES]), to_int(refusal.body[EPOCH_BYTES:])
        is_young = not message.is_too_old and self._link.timers.since(message.numbered_at) < certain_ms
        if (is_young or self.counter.never_used(epoch)) and epoch < HIGHEST_FLOOR:
            self.counter.skip_past(epoch)
            return True
        return False
