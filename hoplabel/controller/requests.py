"""Requests that wait for the gateway or are under way on it, and the order in which it gets them.

The gateway has room for 64, and a dead node holds its place for a minute or two. So that it delays no other node, the
host hands over only a few at a time, likely ones first and the newest of those first. If the gateway is full, an old
request that has gone unanswered makes way.
"""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import count
from typing import NamedTuple

from codec.serial import RESULT, Command, Event, Record, parse

BUILD_GONE = "build_gone"  # the gateway has dropped the request's build, and sent nothing

_OUTCOMES = {Event.CONFIRMED: "confirmed", Event.SILENT: "no_answer", Event.UNSURE: "unsure", Event.REFUSED: "refused"}
_BATCH_BYTES = 512
_MAX_FRESH = 8  # requests that were handed over just now, and are not answered yet
_FRESH_SLOTS = 64
_STALE_SLOTS = 512  # by when the first try of a request has failed
_BUSY_SLOTS = 32
_MAX_REPEATS = 3


class Priority(IntEnum):
    HEARD = 0  # a message for a node that is known to be alive
    UNKNOWN = 1
    BULK = 2  # pings and follow-ups
    SILENT = 3  # a message for a node that did not answer the last one
    LEAF = 4


_ROOM = {Priority.HEARD: 64, Priority.UNKNOWN: 56, Priority.BULK: 56, Priority.SILENT: 48, Priority.LEAF: 48}


class Answer(NamedTuple):
    outcome: str
    milliseconds: int = 0
    data: bytes = b""  # the node's; or why the board refused


@dataclass(eq=False)
class Request:
    kind: Command
    digest: str  # of its build
    body: bytes
    priority: Priority
    on_start: Callable[[], object] = lambda: None  # it is called just before the board may get the request
    on_heard: Callable[[int], object] = lambda node: None
    answer: "asyncio.Future[Answer]" = field(default_factory=asyncio.Future)
    repeats: int = 0
    started_slot: float = 0
    asked_to_end_slot: float = -_STALE_SLOTS

    def end(self, answer: Answer) -> None:
        if not self.answer.done():
            self.answer.set_result(answer)


class Requests:
    def __init__(self) -> None:
        self.under_way: dict[int, Request] = {}
        self._waiting: dict[tuple[Priority, str], dict[Request, None]] = {}  # by priority and build, the newest last
        self._ids = count()
        self._slot = self._busy_until = 0.0

    def add(self, request: Request) -> None:
        self._waiting.setdefault((request.priority, request.digest), {})[request] = None

    def withdraw(self, request: Request) -> None:
        """Forget a request that waits, so that it takes no memory while the gateway is away."""
        self._waiting.get((request.priority, request.digest), {}).pop(request, None)

    def _next(self, digests: list[str]) -> Request | None:
        for key in sorted(self._waiting):
            stack = self._waiting[key]
            while stack and next(reversed(stack)).answer.done():
                stack.popitem()
            if not stack:
                del self._waiting[key]
            elif key[1] in digests:
                return next(reversed(stack))
        return None

    def waits_for(self, digest: str) -> bool:
        return self._next([digest]) is not None

    def take(self, digests: list[str], now_slot: float) -> Iterator[tuple[Record, str]]:
        """Yield the requests in these builds that the gateway should get now, each with its build."""
        self._slot = now_slot
        fresh = sum(now_slot - each.started_slot < _FRESH_SLOTS for each in self.under_way.values())
        size = 0
        while fresh < _MAX_FRESH and size < _BATCH_BYTES and now_slot >= self._busy_until:
            request = self._next(digests)
            if not request or len(self.under_way) >= _ROOM[request.priority]:
                return
            request.on_start()
            request_id = next(self._ids) % 0xFFFFFF + 1
            self.under_way[request_id] = self._waiting[request.priority, request.digest].popitem()[0]
            request.started_slot = now_slot
            fresh, size = fresh + 1, size + len(request.body)
            yield Record(request.kind, request_id, request.body), request.digest

    def cancellations(self, digests: list[str]) -> Iterator[Record]:
        """Yield the commands to give up what nobody waits for any more, and to make room for a message."""
        first = self._next(digests)
        is_full = first and (len(self.under_way) >= _ROOM[first.priority] or self._slot < self._busy_until)
        needs_room = first and is_full and first.priority <= Priority.UNKNOWN
        for request_id, request in self.under_way.items():
            if self._slot - request.asked_to_end_slot < _STALE_SLOTS:
                continue
            is_stale = self._slot - request.started_slot > _STALE_SLOTS
            may_make_way = is_stale and request.priority != Priority.LEAF and request.kind != Command.FLOOD
            if request.answer.done() or (needs_room and may_make_way):
                request.asked_to_end_slot, needs_room = self._slot, False
                min_tries = 0 if request.answer.done() else 1
                yield Record(Command.CANCEL, request_id, bytes([min_tries]))

    def on_record(self, record: Record, served: list[str]) -> None:
        request = self.under_way.get(record.request_id)
        if not request:
            return
        if record.kind == Event.HEARD:
            request.on_heard(int.from_bytes(record.body))
        elif record.kind == Event.BUSY:
            self.add(self.under_way.pop(record.request_id))
            self._busy_until = self._slot + _BUSY_SLOTS
        elif record.kind in _OUTCOMES:
            result = parse(RESULT, record.body)
            is_gone = record.kind == Event.REFUSED and request.digest not in served
            outcome = BUILD_GONE if is_gone else _OUTCOMES[Event(record.kind)]
            self.under_way.pop(record.request_id).end(Answer(outcome, result.milliseconds, result.answer))

    def drop_other_builds(self, served: list[str]) -> None:
        for key in [key for key in self._waiting if key[1] not in served]:
            for request in self._waiting.pop(key):
                request.end(Answer(BUILD_GONE))

    def on_restart(self) -> None:
        """Begin again after the board's restart. What was under way may have arrived, so only pings are repeated."""
        for request in self.under_way.values():
            if request.kind == Command.PING and request.repeats < _MAX_REPEATS:
                request.repeats += 1
                self.add(request)
            else:
                request.end(Answer("gateway_restarted"))
        self.under_way.clear()
