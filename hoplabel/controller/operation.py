"""One message or ping for many nodes. Each node gets one result, and "timed_out" until it has one."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from functools import partial
from typing import Any

from codec.bundle import Bundle
from codec.pdu import EVERY_GROUP, group_tag
from codec.serial import FLOOD, Command
from codec.support.errors import InputError
from codec.support.progress import Progress
from hoplabel.controller.concurrency import task_group
from hoplabel.controller.messenger import Messenger, Result, Status
from hoplabel.controller.requests import BUILD_GONE, Priority, Request
from hoplabel.controller.session import Session
from hoplabel.controller.topology import Waypoints

Results = dict[str, Result]

_ROUNDS = 2
_UNREACHED = ("no_answer", "timed_out")


def members(bundle: Bundle, group: str | None) -> list[str]:
    """List a group's nodes in the site file's order. No group means everyone."""
    if group is not None and (not group or group not in bundle.groups):
        known = ", ".join(map(repr, sorted(set(bundle.groups) - {""})[:20]))
        advice = f"there are {known}" if known else "this bundle's site file had no `group` column"
        raise InputError(f"no node is in group {group!r}; {advice}")
    return [bundle.names[node] for node in bundle.site_order if group is None or bundle.groups[node] == group]


class Operation:
    def __init__(
        self, messenger: Messenger, bundle: Bundle, gateway: Session, names: Sequence[str], progress: Progress
    ) -> None:
        """`bundle` is the build in which floods and waypoints are used, and `gateway` is where they start."""
        self._gateway = gateway
        self._messenger, self._session, self._bundle, self._progress = messenger, messenger.session, bundle, progress
        self._names = list(dict.fromkeys(names))
        self._results: Results = {}
        self._started, self._started_ms = messenger.now(), messenger.session.now_ms
        self._waypoints = Waypoints(bundle, bundle.id_of(gateway.name))

    @property
    def results(self) -> Results:
        return {name: self._results.get(name, Result("timed_out")) for name in self._names}

    async def send(self, payload: bytes) -> None:
        await self._for_each(self._names, lambda name: self._messenger.send(name, payload))

    async def ping(self) -> None:
        await self._for_each(self._names, self._messenger.ping)
        await self._ask_by_waypoints(Command.PING, self._names)
        self._note_silent()

    async def prove(self, living: Iterable[str], pause_slots: float) -> None:
        """Ping each node in this operation's build alone. `living` nodes are not asked, but may serve as waypoints."""
        for name in living:
            self._waypoints.add_living(self._bundle.id_of(name))
        async with task_group() as tasks:
            for name in self._names:
                tasks.create_task(self._note(name, self._messenger.ask(Command.PING, self._bundle, name)))
                await self._session.sleep(pause_slots)
        await self._ask_by_waypoints(Command.PING, self._names)

    async def flood(self, group: str | None, payload: bytes, on_start: Callable[[], object]) -> bool:
        """Flood a message to a group, or to all. Return True if the flood went out, and can be followed up."""
        bundle, wanted = self._bundle, set(self._names)
        if not wanted:
            return False

        def on_heard(node_id: int) -> None:
            if (name := bundle.name_with(node_id)) and name in wanted:
                self._messenger.on_heard(name, bundle)
                self._set(name, Result("confirmed"))

        awake = max(1, sum(not bundle.is_leaf[bundle.id_of(name)] for name in self._names))
        tag = EVERY_GROUP if group is None else group_tag(group)
        body = FLOOD.build({"group": tag, "members": awake, "payload": payload})
        answer = await self._gateway.request(
            Request(Command.FLOOD, bundle.digest, body, Priority.HEARD, on_start, on_heard)
        )
        if answer.outcome != "confirmed":
            outcome = "refused" if answer.outcome == BUILD_GONE else answer.outcome
            failure = Result(outcome, reason=answer.data.decode(errors="replace"))
            self._results = dict.fromkeys(self._names, failure) | self._results
        return answer.outcome == "confirmed"

    async def follow_up(self, payload: bytes) -> None:
        """Ask the members that have not confirmed the flood one by one."""
        unreached = self._unreached(self._names)
        doubtful = [name for name in unreached if not self._messenger.surely_holds(name, self._bundle)]
        async with task_group() as tasks:
            tasks.create_task(self._repeat_flood(sorted(set(unreached) - set(doubtful))))
            lacking = await self._send_to_stragglers(doubtful, payload)
            await self._repeat_flood([name for name in doubtful if name not in lacking])
        self._note_silent()

    async def _repeat_flood(self, names: list[str]) -> None:
        await self._ask_by_waypoints(Command.FOLLOW_UP, names)
        # The air may have links that the bundle lacks.
        await self._for_each(
            self._unreached(names), partial(self._messenger.ask, Command.FOLLOW_UP, self._bundle, through=self._gateway)
        )

    async def _send_to_stragglers(self, names: list[str], payload: bytes) -> set[str]:
        """Send the message in the other build to the nodes that cannot have had the flood, and return those.

        They must get no follow-up, which might wait on its way until an update lets them take it.
        """
        lacking = set()

        async def send(name: str, other: Bundle) -> None:
            status = (await self._messenger.ask(Command.PING, other, name)).status
            if status and self._has_lacked_the_build(status):
                lacking.add(name)
                self._set(name, await self._messenger.ask(Command.SEND, other, name, payload))

        async with task_group() as tasks:
            for name in names:
                for other in self._messenger.builds_of(name):
                    if other.digest != self._bundle.digest:
                        tasks.create_task(send(name, other))
        return lacking

    def _has_lacked_the_build(self, status: Status) -> bool:
        """Say whether a node has been without this operation's build since the operation began.

        While the gateway runs a build, a board gives it up only with a restart.
        """
        seconds = max(self._messenger.now() - self._started, (self._session.now_ms - self._started_ms) / 1000)
        is_steady = status.uptime_seconds > seconds and self._session.served[0].digest == self._bundle.digest
        return is_steady and bool(status.builds) and self._bundle.build_id not in status.builds

    def _note_silent(self) -> None:
        for name, result in self.results.items():
            if result.outcome in _UNREACHED:
                self._messenger.on_silence(name, self._started)

    def _unreached(self, names: list[str]) -> list[str]:
        silent = [name for name in names if self._results.get(name, Result("timed_out")).outcome in _UNREACHED]
        return [name for name in silent if name in self._bundle]

    async def _for_each(self, names: Sequence[str], ask: Callable[[str], Coroutine[Any, Any, Result]]) -> None:
        async def ask_and_note(name: str) -> None:
            await self._note(name, ask(name))

        async with task_group() as tasks:
            for name in reversed(names):  # the newest request goes first
                tasks.create_task(ask_and_note(name))

    async def _ask_by_waypoints(self, kind: Command, names: list[str]) -> None:
        """Ask the silent through those that have answered. Each answer may open a route to more, or a better one."""
        tried: dict[str, list[int]] = {}
        for _ in range(_ROUNDS):
            waiting = self._unreached(names)
            asking: list[asyncio.Task[None]] = []
            async with task_group() as tasks:
                while True:
                    for name in list(waiting):
                        waypoints = self._waypoints.towards(self._bundle.id_of(name))
                        if waypoints is not None:
                            waiting.remove(name)
                            if tried.get(name) != waypoints:
                                tried[name] = waypoints
                                asking.append(tasks.create_task(self._ask_via(kind, name, waypoints)))
                    if not (asking := [task for task in asking if not task.done()]):
                        break
                    await asyncio.wait(asking, return_when=asyncio.FIRST_COMPLETED)

    async def _ask_via(self, kind: Command, name: str, waypoints: list[int]) -> None:
        for skipped in range(len(waypoints) + 1):  # if a frame has no room for them all, detours must help
            result = await self._messenger.ask(
                kind, self._bundle, name, waypoints=waypoints[skipped:], through=self._gateway
            )
            if result.outcome != "refused":
                break
        self._set(name, result)

    async def _note(self, name: str, result: Awaitable[Result]) -> None:
        self._set(name, await result)

    def _set(self, name: str, result: Result) -> None:
        self._results[name] = Result("no_answer") if result.outcome == BUILD_GONE else result
        likeliest = [each.digest for each in self._messenger.builds_of(name)[:1]]
        if result.confirmed and name in self._bundle and likeliest == [self._bundle.digest]:
            self._waypoints.add_living(self._bundle.id_of(name))
        self._progress("Waiting for nodes", len(self._results), len(self._names))
