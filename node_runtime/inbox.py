"""Messages as they arrive: each is joined, accepted once, and confirmed."""

from node_runtime.letters import DONE, GROUP, MORE, PLAIN, STALE
from node_runtime.notes import Note, Notes
from node_runtime.portable import const
from node_runtime.stamps import NEW, SEEN, Accepted
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any, Protocol

    from node_runtime.letters import Letter
    from node_runtime.post import Post

    class Reader(Protocol):
        def has_room(self, message_bytes: int) -> bool: ...
        def hand_over(self, source: int, payload: bytes, reply: bytes | None) -> None: ...


WAVE_SLOTS = const(32)  # by then a flood has moved on

_MOST_PARTS = const(8)
_MOST_PART_BYTES = const(8192)
_PART_SLOTS = const(4096)  # after its latest piece
_MOST_MS = const(0xFFFFFF)


class _Part(Note):
    """The start of a message."""

    def __init__(self, letter: "Letter") -> None:
        super().__init__(letter.source, letter.stamp)
        self.data = bytearray(letter.total)
        self.have = 0


class Inbox:
    def __init__(self, post: "Post", store: "Any", reader: "Reader", started: int) -> None:
        link = post.link
        self._post, self._reader = post, reader
        # Apart, or a stream of plain packets would push a message's stamp under the floor.
        self._messages = Accepted(store, "message-", link.timers, started)
        self._packets = Accepted(store, "packet-", link.timers, started)
        self.parts = Notes(link, _MOST_PARTS, _PART_SLOTS)
        self._group_turn = Timer(link.timers, lambda: None)

    def receive(self, letter: "Letter") -> None:
        accepted = self._packets if letter.kind == PLAIN else self._messages
        verdict = accepted.judge(letter.source, letter.stamp)
        if verdict == NEW:
            payload = letter.body if letter.kind == PLAIN else self._join(letter)
            if payload is not None:
                accepted.add(letter.source, letter.stamp)
                self._confirm(letter)
                self._reader.hand_over(letter.source, payload, letter.reply)
            return
        if letter.kind == PLAIN:
            self._post.link.drop("replayed")
        if verdict == SEEN:
            self._confirm(letter)
        else:
            epoch, certain_ms = accepted.excuse(letter.source)
            self._answer(letter, STALE, epoch + min(certain_ms, _MOST_MS).to_bytes(3, "big"))

    def _join(self, letter: "Letter") -> "bytes | None":
        """The message, if it is now whole. Otherwise its sender hears how much has come."""
        has_room = self._reader.has_room(letter.total)
        if has_room and len(letter.body) == letter.total:
            return letter.body
        part: _Part | None = self.parts.find(letter.source, letter.stamp)
        if has_room and not (part or letter.offset) and self._has_room_for_part(letter.total):
            part = _Part(letter)
        if has_room and part and len(part.data) == letter.total and letter.offset <= part.have:
            end = letter.offset + len(letter.body)
            part.data[letter.offset : end] = letter.body
            if end == letter.total:
                self.parts.remove(letter.source, letter.stamp)
                return bytes(part.data)
            part.have = max(part.have, end)
            self.parts.add(part)
        self._answer(letter, MORE, (part.have if part else 0).to_bytes(2, "big"))
        return None

    def _has_room_for_part(self, size: int) -> bool:
        return not self.parts.is_full() and size + sum(len(part.data) for part in self.parts.all) <= _MOST_PART_BYTES

    def _confirm(self, letter: "Letter") -> None:
        if letter.kind == GROUP:  # in its turn, which the sender has spread by the size of the group
            link = self._post.link
            self._group_turn.action = lambda: self._post.answer(letter, DONE)
            self._group_turn.start(WAVE_SLOTS * link.slot_ms + link.jitter(1 + letter.spread_slots))
        elif letter.kind != PLAIN:
            self._post.answer(letter, DONE)

    def _answer(self, letter: "Letter", kind: int, body: bytes) -> None:
        if letter.kind != GROUP:  # those who do not confirm a flood are asked one by one
            self._post.answer(letter, kind, body)
