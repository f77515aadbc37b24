"""One message or ping for one node, in a build that the node holds, through a gateway that reaches it."""

import asyncio
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from codec.bundle import Bundle
from codec.pdu import DROPS, MAX_MESSAGE_BYTES
from codec.serial import APP_ID, FIRMWARE, FIRMWARE_COUNT, FIRMWARE_ID, RESTARTS, STATUS, SYSTEM_HEAP, Command, parse
from codec.support.errors import FormatError, InputError
from hoplabel.controller.builds import Builds
from hoplabel.controller.gateways import Gateways
from hoplabel.controller.records import Records
from hoplabel.controller.requests import BUILD_GONE, Priority, Request
from hoplabel.controller.session import Session
from node_runtime import Router

_AMPLE_ROOM = 64  # in a frame. With so much, only a board of release 0.2 leaves its release out of its answer


@dataclass(frozen=True)
class Status:
    """What a node answers to a ping."""

    round_trip_ms: int
    build: str  # the id of the one that it runs
    same_bundle: bool  # names and groups too
    uptime_seconds: int
    drops: dict[str, int]
    restarts: int  # since it was flashed
    last_error: str | None
    via: list[str]  # waypoints, if it answered only by a route round dead nodes
    firmware: str | None  # its release, and after a + its id, if the answer had room for that
    builds: list[str] = field(default_factory=list)  # the ids of all that it forwards for, if it says
    application: str | None = None  # the start of its SHA-256
    system_free_bytes: int | None = None  # on an ESP32: what MicroPython's heap has left for the Wi-Fi

    @classmethod
    def of(cls, data: bytes, round_trip_ms: int, bundle: Bundle, via: list[str], room: int) -> "Status":
        status = parse(STATUS, data)
        counts = {counter.place: counter.count for counter in status.counters}
        firmware, builds = "0.2" if room >= _AMPLE_ROOM else None, []
        if FIRMWARE in counts:
            said = FIRMWARE_COUNT.parse(counts[FIRMWARE].to_bytes(3))
            firmware, builds = f"0.{said.release}", list(dict.fromkeys([bundle.build_id, f"{said.other_build:04x}"]))
            if said.is_spare:
                builds.reverse()
            if FIRMWARE_ID in counts:
                firmware += f"+{counts[FIRMWARE_ID]:06x}"
        return cls(
            round_trip_ms=round_trip_ms,
            build=builds[0] if builds else bundle.build_id,
            same_bundle=bundle.digest.startswith(status.bundle.hex()),
            uptime_seconds=status.uptime_seconds,
            drops={reason: counts[place] for place, reason in enumerate(DROPS) if place in counts},
            restarts=counts.get(RESTARTS, 0),
            last_error=status.error.decode(errors="replace") if status.error else None,
            via=via,
            firmware=firmware,
            builds=builds,
            application=f"{counts[APP_ID]:06x}" if APP_ID in counts else None,
            system_free_bytes=counts.get(SYSTEM_HEAP),
        )


@dataclass(frozen=True)
class Result:
    """How a message or a ping has ended. docs/manual/gateway.md lists the outcomes."""

    outcome: str
    milliseconds: int = 0
    reason: str = ""  # if it was refused
    status: Status | None = None  # if a ping was answered

    @property
    def confirmed(self) -> bool:
        return self.outcome == "confirmed"


def check_payload(payload: bytes) -> None:
    if len(payload) > MAX_MESSAGE_BYTES:
        raise InputError(f"a message has at most {MAX_MESSAGE_BYTES:,} bytes, and this one has {len(payload):,}")


_NO_BUILD = Result("refused", reason="the node is in no build that it runs")


class Messenger:
    def __init__(self, session: Gateways, builds: Builds, records: Records, now: Callable[[], float]) -> None:
        self.session, self.builds, self._records, self.now = session, builds, records, now
        self._reached_in: dict[str, str] = {}  # where a digest overrides the records. An empty one means doubt
        self._reached_through: dict[str, Session] = {}
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def served(self) -> list[Bundle]:
        """List the gateways' builds that the host knows, the lead's current one first."""
        served = {each.digest: each.build_id for session in self.session.working for each in session.served}
        found = (self.builds.find(digest, build_id) for digest, build_id in served.items())
        return [bundle for bundle in found if bundle]

    def current(self, session: Session | None = None) -> Bundle | None:
        """Return the bundle that a gateway runs, or else the lead, if the host knows it."""
        running = (session or self.session).served[0]
        bundle = self.builds.find(running.digest, running.build_id)
        return bundle if bundle and bundle.name_with(running.node) else None

    def builds_of(self, name: str) -> list[Bundle]:
        """List the builds in which a node can be addressed, the likeliest first."""
        believed = self._believed(name)
        return sorted((each for each in self.served() if name in each), key=lambda each: each.digest != believed)

    def gateways_for(self, name: str, bundle: Bundle) -> list[Session]:
        """List the gateways that serve a build: first the one that last reached this node, and then the nearest."""
        serving = [each for each in self.session.working if any(one.digest == bundle.digest for one in each.served)]
        if len(serving) < 2:
            return serving or [self.session.lead]

        def distance(session: Session) -> float:
            if session.name not in bundle:
                return math.inf
            height = (
                Router(bundle.labels[bundle.id_of(session.name)]).plan(bundle.address(bundle.id_of(name))).potential
            )
            return 0 if session.name == name else height if height >= 0 else math.inf

        last = self._reached_through.get(name)
        return sorted(
            serving, key=lambda each: (not each.is_online, each.name != name, each is not last, distance(each))
        )

    def _is_sure_of_the_way(self, name: str, bundle: Bundle) -> bool:
        first, *others = self.gateways_for(name, bundle)
        return self.surely_holds(name, bundle) and (not others or first is self._reached_through.get(name))

    def _believed(self, name: str) -> str:
        return self._reached_in.get(name, self._records.boards[name].build)

    def surely_holds(self, name: str, bundle: Bundle) -> bool:
        """Say whether no other build is worth a try for this node."""
        return len(self.builds_of(name)) < 2 or bundle.digest == self._believed(name)

    def _doubt(self, name: str) -> None:
        self._reached_in[name] = ""

    def trust_records(self, name: str) -> None:
        self._reached_in.pop(name, None)

    async def send(self, name: str, payload: bytes, on_start: Callable[[], object] = lambda: None) -> Result:
        """Send a message once, after the earlier ones for this node.

        A second try by another way would be a second message. So if there is doubt, a ping finds the way first.
        """
        async with self._turns.setdefault(name, asyncio.Lock()):
            await self.session.identified()
            result, since = Result(BUILD_GONE), self.now()
            while result.outcome == BUILD_GONE:
                if not all(self._is_sure_of_the_way(name, each) for each in self.builds_of(name)[:1]):
                    await self.ping(name, self._priority(name))
                if not (builds := self.builds_of(name)):
                    return _NO_BUILD
                result = await self.ask(Command.SEND, builds[0], name, payload, self._priority(name), on_start)
            if result.outcome == "no_answer":
                self.on_silence(name, since)
            return result

    async def ping(self, name: str, priority: Priority = Priority.BULK) -> Result:
        """Ping a node in each build that it may hold, and through each gateway, until it answers."""
        tried: set[tuple[str, Session]] = set()
        result = _NO_BUILD
        while not result.confirmed:
            ways = ((each, gateway) for each in self.builds_of(name) for gateway in self.gateways_for(name, each))
            if not (way := next((way for way in ways if (way[0].digest, way[1]) not in tried), None)):
                break
            tried.add((way[0].digest, way[1]))
            result = await self.ask(Command.PING, way[0], name, priority=priority, through=way[1])
        return _NO_BUILD if result.outcome == BUILD_GONE else result

    def _priority(self, name: str) -> Priority:
        return {True: Priority.HEARD, None: Priority.UNKNOWN, False: Priority.SILENT}[self._records.boards[name].online]

    async def ask(
        self,
        kind: Command,
        bundle: Bundle,
        name: str,
        data: bytes = b"",
        priority: Priority = Priority.BULK,
        on_start: Callable[[], object] = lambda: None,
        waypoints: Sequence[int] = (),
        through: Session | None = None,
    ) -> Result:
        """Make one request in this build, and note what its end says of the node."""
        node = bundle.id_of(name)
        body = bytes([len(waypoints) + 1]) + b"".join(map(bundle.address, [*waypoints, node])) + data
        priority = Priority.LEAF if bundle.is_leaf[node] else priority
        through = through or self.gateways_for(name, bundle)[0]
        outcome, milliseconds, answer = await through.request(Request(kind, bundle.digest, body, priority, on_start))
        status = None
        if outcome == "confirmed" and kind == Command.PING:
            via = [bundle.names[each] for each in waypoints]
            with suppress(FormatError):
                status = Status.of(answer, milliseconds, bundle, via, self.session.timing.room)
        if outcome in ("confirmed", "unsure"):
            self._reached_through[name] = through
            self.on_heard(name, bundle, status)
        return Result(outcome, milliseconds, answer.decode(errors="replace") if outcome == "refused" else "", status)

    # What the host learns

    def on_heard(self, name: str, bundle: Bundle, status: Status | None = None) -> None:
        """Note that a node has answered in this build."""
        self._reached_in[name] = bundle.digest
        with self._records.together():
            self._records.note(name, online=True, last_seen=round(self.now(), 3))
            board = self._records.boards[name]
            if status and status.firmware and not (board.firmware or "").startswith(f"{status.firmware}+"):
                self._records.note(name, firmware=status.firmware)
            if status and status.application and not board.app.startswith(status.application):
                self._records.note(name, app=status.application)
            if status and (status.builds or not self._records.boards[name].build):
                self._note_build(name, next((each for each in self.served() if each.build_id == status.build), None))

    def on_arrival(self, name: str, bundle: Bundle, arrived: float, through: Session) -> None:
        """Note that a node has sent something. Just after an update, it may still do so in its former build."""
        board, self._reached_through[name] = self._records.boards[name], through
        self._records.note(name, online=True, last_seen=max(arrived, board.last_seen or 0))
        if not board.build and not self.session.is_updating:
            self._note_build(name, bundle)
        elif board.build != bundle.digest and not self.session.is_updating:
            self._records.note(name, is_straggler=True)
            if self._believed(name) != bundle.digest:
                self._doubt(name)

    def _note_build(self, name: str, bundle: Bundle | None) -> None:
        self._records.note(name, build=bundle.digest if bundle else "")
        if not (bundle and bundle.digest == self.session.served[0].digest) and not self.session.is_updating:
            self._records.note(name, is_straggler=True)

    def on_silence(self, name: str, since: float) -> None:
        """Note that a node did not answer. It counts as offline unless it was heard meanwhile."""
        self._doubt(name)
        self._reached_through.pop(name, None)
        if (self._records.boards[name].last_seen or since) <= since:
            self._records.note(name, online=False)
