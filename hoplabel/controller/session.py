"""The conversation with a gateway board. One task polls it, and all other tasks pass their requests through here.

A gateway of release 0.2 speaks for one build in a session, and forgets a build's requests when a new session opens. So
its two builds take turns, and a turn ends only when nothing is under way.
"""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Protocol

from codec.mgmt import TIME, UP
from codec.serial import ARRIVAL, BUILDS, NOTICE, Command, Event, Record, parse
from codec.support.errors import FormatError
from hoplabel.controller.clock import Clock
from hoplabel.controller.requests import Answer, Request, Requests
from hoplabel.controller.serial import Port, SerialClient, UnknownSessionError
from hoplabel.controller.timing import Timing
from node_runtime.timers import CLOCK_MASK

SILENT_SECONDS = 20  # a LoRa board is deaf to its port for a whole frame, which can take 16 s

_MIN_PAUSE_SECONDS = 0.001
_MIN_PAUSE_SLOTS = 0.5  # once an exchange has brought nothing
_TURN_SLOTS = 128
_OLD_RELEASE = "0.2"
_SET_TIME_MS = 60_000
_PROMPT_SECONDS = 0.5  # a slower exchange does not show when the gateway read its clock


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
    has_reports: bool = False


class Owner(Protocol):
    def wants_arrivals(self) -> bool: ...
    def known_digests(self) -> Iterable[str]: ...
    def now(self) -> float: ...
    def time_of_day(self, seconds: float) -> bytes: ...
    def on_identified(self, session: "Session") -> None: ...
    def on_received(self, session: "Session", received: list[Received]) -> None: ...
    def on_noticed(self, source: int, notice: Any) -> None: ...
    def on_online(self, session: "Session") -> None: ...
    def on_lost(self, session: "Session") -> None: ...
    def on_restart(self, session: "Session") -> None: ...
    def is_updating(self) -> bool:
        """Say whether arrivals are to be expected in both builds."""


class Session:
    def __init__(self, port: Port, owner: Owner, clock: Clock) -> None:
        self.port, self._owner, self._clock = port, owner, clock
        self.name = ""  # of its gateway, once the controller has found that out
        self._client = SerialClient(port, self._on_silence)
        self.served: list[Served] = []  # the current build first
        self.release = ""
        self.is_emulated = False
        self.is_online: bool | None = None
        self.is_identified = False  # whether its builds are known
        self.has_missed = self.is_lost = False  # whether a try has ever gone unanswered; and all have for long
        self.clock_ms: int | None = None  # the gateway's, which wraps
        self._own_ms = 0  # the time that has passed on it
        self._set_time: list[Record] = []  # for the next batch
        self._set_time_ms = 0  # when that is next due
        self._requests = Requests()
        self._management: list[Record] = []  # to go in the next batch
        self._answers: dict[int, Any] = {}  # of the management requests that are under way
        self._selected = ""
        self._is_closing = self._is_ending_turn = self._has_restarted = False
        self._busy_builds: set[str] = set()  # those that had arrivals in their last turn
        self._pause_seconds = 0.0
        self._has_work = asyncio.Event()
        clock.on_deadline.append(self._on_deadline)

    # For other tasks

    def _on_deadline(self, seconds: float) -> None:
        if seconds < self._pause_seconds:  # or it would be overslept
            self._has_work.set()

    def give_up(self) -> None:
        """End all requests, so that another gateway can take those that have not left."""
        self._requests.on_restart()
        self._requests.drop_other_builds([])
        self._management.clear()

    async def request(self, request: Request) -> Answer:
        self._requests.add(request)
        self._has_work.set()
        try:
            return await request.answer
        finally:
            self._requests.withdraw(request)

    async def manage(self, request_id: int, body: bytes, slots: float) -> Any:
        """Send a management frame, and return the `UP` that comes back within so many slots, or None."""
        await self._clock.until(lambda: not self._is_ending_turn)
        self._management.append(Record(Command.MANAGE, 0, body))
        self._answers[request_id] = None
        self._has_work.set()
        is_late = self._clock.after(slots)
        try:
            await self._clock.until(lambda: self._answers[request_id] or is_late())
            return self._answers[request_id]
        finally:
            del self._answers[request_id]

    async def refresh(self) -> None:
        """Find out anew which builds a gateway of release 0.2 serves. A later one tells of each change."""
        if self.release == _OLD_RELEASE:
            self.is_identified = False
        await self._clock.until(lambda: self.is_identified or self.is_lost)

    async def fetch_from_both_builds(self) -> None:
        """Give each build of a gateway of release 0.2 a turn, since it loses the arrivals of a build that it drops."""
        if self._takes_turns:
            for _ in range(3):
                await self._clock.until(partial(self._has_had_turn, self._selected))

    def _has_had_turn(self, digest: str) -> bool:
        return self._selected != digest or not self._takes_turns or self.is_lost

    def close(self) -> None:
        """Have `run` return after its next exchange."""
        self._is_closing = True
        self._has_work.set()

    # Polling

    async def run(self) -> None:
        while not self._is_closing:
            try:
                if not self.is_identified:
                    await self._identify()
                await self._take_turn()
            except UnknownSessionError:
                self.is_identified, self._has_restarted = False, True
                self._requests.on_restart()
                self._owner.on_restart(self)

    async def _identify(self) -> None:
        current = Served.of(await self._client.open(listen=False))
        self._set_time, self._set_time_ms = [], 0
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
        self._owner.on_identified(self)
        self.is_identified = True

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
            self.is_identified = False
            return
        self._selected, self._is_ending_turn = digest, False
        self._busy_builds.discard(digest)
        batch = [] if self.release == _OLD_RELEASE else [self._select(digest)]
        is_over = self._clock.after(_TURN_SLOTS)
        while True:
            await self._exchange([*batch, *self._next_batch()])
            batch = []
            self._set_online(True)
            self._clock.check_conditions()
            others = [each for each in self._digests if each != digest] if self._takes_turns else []
            is_others_turn = bool(others) and is_over()
            self._is_ending_turn = (
                not self.is_identified
                or is_listening != self._owner.wants_arrivals()
                or (is_others_turn and self._needs_turn(others[0]))
            )
            if self._is_closing or (self._is_idle and (self._is_ending_turn or is_others_turn)):
                break
            await self._pause()
        await self._client.end()

    async def _exchange(self, batch: list[Record]) -> None:
        """Exchange records. Now and then, note the time of day at which the gateway read its clock, to tell it."""
        asked = self._owner.now()
        await self._client.exchange(batch, self._take)
        seconds = self._owner.now() - asked
        if self.release != _OLD_RELEASE and self._own_ms >= self._set_time_ms and 0 <= seconds < _PROMPT_SECONDS:
            body = (self.clock_ms or 0).to_bytes(4) + self._owner.time_of_day(asked + seconds / 2)
            self._set_time, self._set_time_ms = [Record(Command.SET_TIME, 0, body)], self._own_ms + _SET_TIME_MS

    def _needs_turn(self, digest: str) -> bool:
        """Say whether a build must get its turn even if the gateway is never idle."""
        is_current = digest == self._digests[0]
        return (
            is_current or self._owner.is_updating() or digest in self._busy_builds or self._requests.waits_for(digest)
        )

    async def _pause(self) -> None:
        """Wait before the next exchange. The longer nothing has happened, the longer the pause."""
        grown = self._pause_seconds * (4 if self._is_idle else 1.25)
        until_deadline = self._clock.seconds_to_deadline()
        least = _MIN_PAUSE_SLOTS * self._clock.timing.slot_ms / 1000 if self._pause_seconds else 0
        self._pause_seconds = min(
            max(min(grown, until_deadline), least, _MIN_PAUSE_SECONDS), self.port.max_pause_seconds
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
            for record, digest in self._requests.take(digests, self._clock.now_ms / self._clock.timing.slot_ms):
                batch += [record] if digest == self._selected else [self._select(digest), record]
        if batch:
            self._pause_seconds = 0
        set_time, self._set_time = self._set_time, []
        return [*batch, *set_time, Record(Command.CLOCK, 0, b"")]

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
            elif record.kind in (Event.ARRIVAL, Event.REPORTS):
                each = parse(ARRIVAL, record.body)
                facts = each.payload, each.age_ms, each.id, record.kind == Event.REPORTS
                received.append(Received(each.bundle.hex(), record.request_id, *facts))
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
            self._owner.on_received(self, received)

    def _set_clock(self, time: Any) -> None:
        if not time.slot_ms:
            raise FormatError("time", 0, "the board's slot has no length")
        passed_ms = CLOCK_MASK if self.clock_ms is None else (time.now_ms - self.clock_ms) & CLOCK_MASK
        if not self._has_restarted and passed_ms < CLOCK_MASK // 2:
            self._own_ms = self._clock.advance(self._own_ms + passed_ms)
        else:
            self._own_ms = self._clock.now_ms
        self.clock_ms, self._has_restarted = time.now_ms, False
        self._clock.timing = Timing(time.slot_ms, time.room, time.duty_factor)

    def _on_silence(self, seconds: float) -> None:
        self.has_missed = True
        if seconds > SILENT_SECONDS or self.port.trouble:
            self._set_online(False)
        if seconds > SILENT_SECONDS:
            self.is_lost = True
            self._owner.on_lost(self)

    def _set_online(self, is_online: bool) -> None:
        if is_online:
            self.is_lost = False
        if is_online != self.is_online:
            self.is_online = is_online
            self._owner.on_online(self)
