"""The conversation with a gateway board. One task polls it, and all other tasks pass their requests through here.

Waits are in the gateway's own time, so an emulator may run at any speed.

A gateway of release 0.2 speaks for one build in a session, and forgets a build's requests when a new session opens. So
its two builds take turns, and a turn ends only when nothing is under way.
"""

import asyncio
import heapq
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, NoReturn, Protocol

from codec.mgmt import TIME, UP
from codec.serial import ARRIVAL, BUILDS, NOTICE, Command, Event, Record, parse
from codec.support.errors import CheckError, FormatError
from hoplabel.controller.requests import Answer, Request, Requests
from hoplabel.controller.serial import Port, SerialClient, UnknownSessionError
from hoplabel.controller.timing import Timing
from node_runtime.timers import CLOCK_MASK

SILENT_SECONDS = 20  # a LoRa board is deaf to its port for a whole frame, which can take 16 s

_MIN_PAUSE_SECONDS = 0.001
_MIN_PAUSE_SLOTS = 0.5  # once an exchange has brought nothing
_TURN_SLOTS = 128
_OLD_RELEASE = "0.2"


class Served(NamedTuple):
    """A build that the gateway serves."""

    node: int
    build_id: str
    digest: str

    @classmethod
    def of(cls, identity: Any) -> "Served":
        return cls(identity.node, identity.build.hex(), identity.bundle.hex())


class Received(NamedTuple):
    """A payload for the host, as the gateway passes it on."""

    digest: str  # the start of it
    source: int
    payload: bytes
    age_ms: int = 0  # a gateway of release 0.2 gives neither an age nor an id
    id: bytes = b""


class Owner(Protocol):
    def wants_arrivals(self) -> bool: ...
    def known_digests(self) -> Iterable[str]: ...
    def on_identified(self) -> None: ...
    def on_received(self, received: list[Received]) -> None: ...
    def on_noticed(self, source: int, notice: Any) -> None: ...
    def on_online(self) -> None: ...
    def on_restart(self) -> None: ...


class Session:
    def __init__(self, port: Port, owner: Owner) -> None:
        self._port, self._owner = port, owner
        self._client = SerialClient(port, self._on_silence)
        self.served: list[Served] = []  # the current build first
        self.release = ""
        self.is_emulated = False
        self.is_online: bool | None = None
        self.is_updating = False  # then arrivals are to be expected in both builds
        self.timing = Timing(1, 0, 0)  # until the gateway has told its own
        self.clock_ms: int | None = None  # the gateway's, which wraps
        self.now_ms = 0
        self._requests = Requests()
        self._management: list[Record] = []  # to go in the next batch
        self._answers: dict[int, Any] = {}  # of the management requests that are under way
        self._selected = ""
        self._is_identified = self._is_closing = self._is_ending_turn = self._has_restarted = False
        self._busy_builds: set[str] = set()  # those that had arrivals in their last turn
        self._pause_seconds = 0.0
        self._deadlines_ms: list[float] = []  # a heap
        self._exchanged, self._has_work, self._is_lost = asyncio.Event(), asyncio.Event(), asyncio.Event()

    # For other tasks

    async def until(self, condition: Callable[[], object]) -> None:
        """Wait for a condition, which is checked after each exchange with the gateway."""
        while not condition():
            await self._exchanged.wait()

    def after(self, slots: float) -> Callable[[], bool]:
        """Return a condition that holds once so many slots have passed."""
        end_ms = self.now_ms + slots * self.timing.slot_ms
        heapq.heappush(self._deadlines_ms, end_ms)
        if end_ms - self.now_ms < 1000 * self._pause_seconds:  # or it would be overslept
            self._has_work.set()
        return lambda: self.now_ms >= end_ms

    async def sleep(self, slots: float) -> None:
        await self.until(self.after(slots))

    async def identified(self) -> None:
        """Wait until the gateway's builds are known."""
        await self.until(lambda: self._is_identified)

    async def fail_when_lost(self) -> NoReturn:
        await self._is_lost.wait()
        raise CheckError(self._port.explain_silence())

    async def request(self, request: Request) -> Answer:
        self._requests.add(request)
        self._has_work.set()
        try:
            return await request.answer
        finally:
            self._requests.withdraw(request)

    async def manage(self, request_id: int, body: bytes, slots: float) -> Any:
        """Send a management frame, and return the `UP` that comes back within so many slots, or None."""
        await self.until(lambda: not self._is_ending_turn)
        self._management.append(Record(Command.MANAGE, 0, body))
        self._answers[request_id] = None
        self._has_work.set()
        is_late = self.after(slots)
        try:
            await self.until(lambda: self._answers[request_id] or is_late())
            return self._answers[request_id]
        finally:
            del self._answers[request_id]

    async def refresh(self) -> None:
        """Find out anew which builds a gateway of release 0.2 serves. A later one tells of each change."""
        if self.release == _OLD_RELEASE:
            self._is_identified = False
        await self.identified()

    async def fetch_from_both_builds(self) -> None:
        """Give each build of a gateway of release 0.2 a turn, since it loses the arrivals of a build that it drops."""
        if self._takes_turns:
            for _ in range(3):
                await self.until(partial(self._has_had_turn, self._selected))

    def _has_had_turn(self, digest: str) -> bool:
        return self._selected != digest or not self._takes_turns

    def close(self) -> None:
        """Have `run` return after its next exchange."""
        self._is_closing = True
        self._has_work.set()

    # Polling

    async def run(self) -> None:
        while not self._is_closing:
            try:
                if not self._is_identified:
                    await self._identify()
                await self._take_turn()
            except UnknownSessionError:
                self._is_identified, self._has_restarted = False, True
                self._requests.on_restart()
                self._owner.on_restart()

    async def _identify(self) -> None:
        current = Served.of(await self._client.open(listen=False))
        self.release, self.is_emulated, self.served = _OLD_RELEASE, False, [current]
        await self._client.exchange([self._select(current.digest), Record(Command.CLOCK, 0, b"")], self._take)
        if self.clock_ms is None:
            raise FormatError("batch", 0, "the board does not tell its time")
        if self.release == _OLD_RELEASE:
            for digest in self._owner.known_digests():
                other = Served.of(await self._client.open(listen=False, digest=digest))
                if other != current:
                    self.served = [current, other]
                    break
        self._requests.drop_other_builds(self._digests)
        self._owner.on_identified()
        self._is_identified = True

    @property
    def _digests(self) -> list[str]:
        return [each.digest for each in self.served]

    @property
    def _is_idle(self) -> bool:
        return not (self._requests.under_way or self._answers)

    @property
    def _takes_turns(self) -> bool:
        return self.release == _OLD_RELEASE and len(self.served) > 1

    async def _take_turn(self) -> None:
        """Open a session, and poll until another one is needed."""
        digest = self._digests[-1] if self._selected == self._digests[0] and self._takes_turns else self._digests[0]
        is_listening = self._owner.wants_arrivals()
        if Served.of(await self._client.open(listen=is_listening, digest=digest)).digest != digest:
            self._is_identified = False
            return
        self._selected, self._is_ending_turn = digest, False
        self._busy_builds.discard(digest)
        batch = [] if self.release == _OLD_RELEASE else [self._select(digest)]
        is_over = self.after(_TURN_SLOTS)
        while True:
            await self._client.exchange([*batch, *self._next_batch()], self._take)
            batch = []
            self._set_online(True)
            self._exchanged.set()
            self._exchanged.clear()
            others = [each for each in self._digests if each != digest] if self._takes_turns else []
            is_others_turn = bool(others) and is_over()
            self._is_ending_turn = (
                not self._is_identified
                or is_listening != self._owner.wants_arrivals()
                or (is_others_turn and self._needs_turn(others[0]))
            )
            if self._is_closing or (self._is_idle and (self._is_ending_turn or is_others_turn)):
                break
            await self._pause()
        await self._client.end()

    def _needs_turn(self, digest: str) -> bool:
        """Say whether a build must get its turn even if the gateway is never idle."""
        is_current = digest == self._digests[0]
        return is_current or self.is_updating or digest in self._busy_builds or self._requests.waits_for(digest)

    async def _pause(self) -> None:
        """Wait before the next exchange. The longer nothing has happened, the longer the pause."""
        deadlines = self._deadlines_ms
        while deadlines and deadlines[0] <= self.now_ms:
            heapq.heappop(deadlines)
        grown = self._pause_seconds * (4 if self._is_idle else 1.25)
        until_deadline = (deadlines[0] - self.now_ms) / 1000 if deadlines else math.inf
        least = _MIN_PAUSE_SLOTS * self.timing.slot_ms / 1000 if self._pause_seconds else 0
        self._pause_seconds = min(
            max(min(grown, until_deadline), least, _MIN_PAUSE_SECONDS), self._port.max_pause_seconds
        )
        with suppress(TimeoutError):
            async with asyncio.timeout(self._pause_seconds):
                await self._has_work.wait()
        self._has_work.clear()

    def _select(self, digest: str) -> Record:
        self._selected = digest
        return Record(Command.SELECT, 0, bytes.fromhex(digest))

    def _next_batch(self) -> list[Record]:
        """Return the next records for the gateway. Management goes first, so that no number of messages holds it up."""
        batch, self._management = self._management, []
        is_old = self.release == _OLD_RELEASE
        digests = [self._selected] if is_old else self._digests
        self._requests.drop_other_builds(self._digests)
        if not is_old:
            batch += self._requests.cancellations(digests)
        if not self._is_ending_turn:
            for record, digest in self._requests.take(digests, self.now_ms / self.timing.slot_ms):
                batch += [record] if digest == self._selected else [self._select(digest), record]
        if batch:
            self._pause_seconds = 0
        return [*batch, Record(Command.CLOCK, 0, b"")]

    def _take(self, records: list[Record]) -> None:
        received = []
        for record in records:
            if record.kind == Event.TIME:
                self._set_clock(parse(TIME, record.body))
                continue
            self._pause_seconds = 0
            if record.kind == Event.UP:
                received.append(Received(self._selected[:8], record.request_id, record.body))
                self._busy_builds.add(self._selected)
            elif record.kind == Event.ARRIVAL:
                each = parse(ARRIVAL, record.body)
                received.append(Received(each.bundle.hex(), record.request_id, each.payload, each.age_ms, each.id))
            elif record.kind == Event.NOTICE:
                self._owner.on_noticed(record.request_id, parse(NOTICE, record.body))
            elif record.kind == Event.BUILDS:
                builds = parse(BUILDS, record.body)
                self.release, self.is_emulated = f"0.{builds.release}", builds.is_emulated
                self.served = [Served.of(each) for each in (builds.current, builds.spare) if each]
            elif record.kind == Event.MANAGED:
                answer = parse(UP, record.body)
                if answer.request_id in self._answers:
                    self._answers[answer.request_id] = answer
            else:
                self._requests.on_record(record, self._digests)
        if received:
            self._owner.on_received(received)

    def _set_clock(self, time: Any) -> None:
        if not time.slot_ms:
            raise FormatError("time", 0, "the board's slot has no length")
        passed_ms = 0 if self.clock_ms is None else (time.now_ms - self.clock_ms) & CLOCK_MASK
        if not self._has_restarted and passed_ms < CLOCK_MASK // 2:
            self.now_ms += passed_ms
        self.clock_ms, self._has_restarted = time.now_ms, False
        self.timing = Timing(time.slot_ms, time.room, time.duty_factor)

    def _on_silence(self, seconds: float) -> None:
        if seconds > SILENT_SECONDS:
            self._is_lost.set()
        if seconds > SILENT_SECONDS or self._port.trouble:
            self._set_online(False)

    def _set_online(self, is_online: bool) -> None:
        if is_online:
            self._is_lost.clear()
        if is_online != self.is_online:
            self.is_online = is_online
            self._owner.on_online()
