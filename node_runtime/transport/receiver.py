"""The receiving side of messages: each is reassembled, accepted once, and confirmed."""

from node_runtime.net.caches import CacheEntry, ExpiringCache
from node_runtime.net.frames import HELLO
from node_runtime.net.polling import poll_interval_ms
from node_runtime.portable import const
from node_runtime.timers import Timer
from node_runtime.transport.pdu import DONE, GROUP, MAX_CERTAIN_MS, MIN_ROOM, MORE, PLAIN, STALE
from node_runtime.transport.replay import NEW, SEEN, ReplayWindow

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any, Protocol

    from node_runtime.transport.pdu import Pdu, Transport

    class Consumer(Protocol):
        def has_room(self, message_bytes: int) -> bool: ...
        def hand_over(self, source: int, payload: bytes, reply: bytes | None, is_flood: bool) -> None: ...


WAVE_SLOTS = const(32)  # a flood has moved on after so long

_MAX_REASSEMBLIES = const(8)
_MAX_REASSEMBLY_BYTES = const(8192)
_REASSEMBLY_SLOTS = const(4096)  # after its latest fragment
_LEAF_POLLS = const(3)
_POLL_SLOTS = const(32)
_MAX_POLLS = const(5)
_MAX_UNFINISHED = const(16)


class _Reassembly(CacheEntry):
    """A message of which only the first fragments have come."""

    def __init__(self, pdu: "Pdu") -> None:
        super().__init__(pdu.source, pdu.sequence)
        self.data = bytearray(pdu.total)
        self.have = 0


class Receiver:
    def __init__(self, transport: "Transport", store: "Any", consumer: "Consumer", started: int, role: "Any") -> None:
        link, is_leaf = transport.link, bool(role.get("is_leaf"))
        records = "seen-" + role.get("bundle", "")[:8]  # in another bundle, an id is another board's
        floor = bytes.fromhex(role.get("floor", ""))  # if the board has had this build before
        self._transport, self._consumer, self._is_leaf = transport, consumer, is_leaf
        # Apart, or a stream of plain packets would push a message's number under the floor.
        self._messages = ReplayWindow(store, records + "-message-", link.timers, started, floor)
        self._packets = ReplayWindow(store, records + "-packet-", link.timers, started, floor)
        self._unfinished: list[tuple[int, bytes]] = []  # accepted, but handing them over raised an error
        slots = _REASSEMBLY_SLOTS
        if is_leaf:
            slots += _LEAF_POLLS * poll_interval_ms(link.slot_ms) // link.slot_ms
        self.reassemblies = ExpiringCache(link, _MAX_REASSEMBLIES, slots)
        self._confirm_timer = Timer(link.timers, lambda: None)
        self._poll_timer = Timer(link.timers, self._poll)
        self._polls = 0

    def receive(self, pdu: "Pdu") -> None:
        window = self._packets if pdu.kind == PLAIN else self._messages
        state = window.check(pdu.source, pdu.sequence)
        if state == NEW:
            payload = pdu.body if pdu.kind == PLAIN else self._reassemble(pdu)
            if payload is not None:
                self._take(window, pdu, payload)
            return
        if pdu.kind == PLAIN:
            self._transport.link.drop("replayed")
        if state == SEEN and (pdu.source, pdu.sequence) not in self._unfinished:
            self._confirm(pdu)
        else:
            epoch, certain_ms = window.refusal(pdu.source)
            certain_ms = 0 if state == SEEN else min(certain_ms, MAX_CERTAIN_MS)
            self._answer(pdu, STALE, epoch + certain_ms.to_bytes(3, "big"))

    def receive_reports(self, pdu: "Pdu", uplink: "Any") -> None:
        """Pass reports to the host, which knows a repeat by itself. Refuse them at once if another gateway may do."""
        if not (uplink and uplink.takes_reports(pdu.total)):
            self._answer(pdu, STALE, bytes(MIN_ROOM))
        elif (reports := self._reassemble(pdu)) is not None:
            uplink.pass_up(pdu.source, reports, True)
            self._confirm(pdu)

    def _take(self, window: ReplayWindow, pdu: "Pdu", payload: bytes) -> None:
        """Hand a payload over. If that raises, the message stays unfinished, and is neither confirmed nor repeated."""
        message_id = pdu.source, pdu.sequence
        self._unfinished = [each for each in self._unfinished[1 - _MAX_UNFINISHED :] if each != message_id] + [
            message_id
        ]
        window.add(pdu.source, pdu.sequence)
        self._consumer.hand_over(pdu.source, payload, pdu.reply, pdu.kind == GROUP)
        if message_id in self._unfinished:
            self._unfinished.remove(message_id)
        self._confirm(pdu)

    def _reassemble(self, pdu: "Pdu") -> "bytes | None":
        """Return the message if it is now whole. Otherwise tell its sender how much has come."""
        has_room = self._consumer.has_room(pdu.total)
        if has_room and len(pdu.body) == pdu.total:
            return pdu.body
        reassembly: _Reassembly | None = self.reassemblies.find(pdu.source, pdu.sequence)
        if has_room and not (reassembly or pdu.offset) and self._can_reassemble(pdu.total):
            reassembly = _Reassembly(pdu)
        if has_room and reassembly and len(reassembly.data) == pdu.total and pdu.offset <= reassembly.have:
            end = pdu.offset + len(pdu.body)
            reassembly.data[pdu.offset : end] = pdu.body
            if end == pdu.total:
                self.reassemblies.remove(pdu.source, pdu.sequence)
                return bytes(reassembly.data)
            reassembly.have = max(reassembly.have, end)
            self.reassemblies.add(reassembly)
            if self._is_leaf:
                self._polls = 0
                self._poll_timer.start(_POLL_SLOTS * self._transport.link.slot_ms)
        self._answer(pdu, MORE, (reassembly.have if reassembly else 0).to_bytes(2, "big"))
        return None

    def _poll(self) -> None:
        """Wake a leaf early for the next fragment, which may take longer to come than the leaf listens."""
        forwarder = self._transport.forwarder
        if self.reassemblies.all and self._polls < _MAX_POLLS:
            self._polls += 1
            self._poll_timer.start((_POLL_SLOTS << self._polls) * forwarder.link.slot_ms)
            forwarder.link.send(forwarder.framer.emit(HELLO, forwarder.id))

    def _can_reassemble(self, size: int) -> bool:
        return (
            not self.reassemblies.is_full()
            and size + sum(len(reassembly.data) for reassembly in self.reassemblies.all) <= _MAX_REASSEMBLY_BYTES
        )

    def _confirm(self, pdu: "Pdu") -> None:
        if pdu.kind == GROUP:  # in its turn, which the sender has spread by the size of the group
            link = self._transport.link
            self._confirm_timer.action = lambda: self._transport.answer(pdu, DONE)
            self._confirm_timer.start(link.backoff_ms(WAVE_SLOTS, 1 + pdu.spread_slots))
        elif pdu.kind != PLAIN:
            self._transport.answer(pdu, DONE)

    def _answer(self, pdu: "Pdu", kind: int, body: bytes) -> None:
        if pdu.kind != GROUP:  # those who do not confirm a flood are asked one by one
            self._transport.answer(pdu, kind, body)
