"""The commands that come from MQTT. Each is stored before it is sent, is sent at most once, and ends in one result."""

import asyncio
import json
from collections.abc import Callable
from typing import NoReturn

from codec.pdu import MAX_MESSAGE_BYTES
from codec.support.errors import CheckError, InputError
from hoplabel.controller.concurrency import first_of, for_ever, task_group
from hoplabel.controller.controller import Controller
from hoplabel.controller.messenger import Result
from hoplabel.controller.records import payload_fields
from hoplabel.folder.store import Command
from hoplabel.service.network import Network

MAX_WAITING = 10_000


class Commands:
    def __init__(self, network: Network, controller: Controller, expiry_seconds: float | None) -> None:
        self._network, self._store, self._controller = network, network.store, controller
        self._expiry_seconds = expiry_seconds
        self._new: asyncio.Queue[Command] = asyncio.Queue()
        self._waiting = 0
        for command in self._store.commands():
            if command.has_started:
                self._end(command, Result("gateway_stopped"))
            else:
                self._accept(command)

    def submit(self, scope: str, name: str, payload: bytes) -> None:
        """Take a command for a node, a group or all."""
        now = self._controller.now()
        if refusal := self._refusal(scope, name, payload):
            if not self._store.is_full:
                command = Command(0, scope, name, payload[:MAX_MESSAGE_BYTES], now, None)
                self._store.add_result(scope, name, self._json(command, Result(refusal)))
        else:
            expires = None if self._expiry_seconds is None else now + self._expiry_seconds
            self._accept(self._store.add_command(scope, name, payload, now, expires))

    def _refusal(self, scope: str, name: str, payload: bytes) -> str | None:
        bundle = self._network.bundle
        if scope == "node" and name not in bundle:
            return "unknown_node"
        if scope == "group" and not (name and name in bundle.groups):
            return "unknown_group"
        if len(payload) > MAX_MESSAGE_BYTES:
            return "too_long"
        return "too_many" if self._waiting >= MAX_WAITING or self._store.is_full else None

    def _accept(self, command: Command) -> None:
        self._waiting += 1
        self._new.put_nowait(command)

    async def run(self) -> None:
        try:
            async with task_group() as tasks:
                while True:
                    tasks.create_task(self._carry_out(await self._new.get()))
        finally:
            for command in self._store.commands():  # a folder keeps those that have not left for its next service
                if command.has_started or not self._network.keeps_commands:
                    self._end(command, Result("gateway_stopped"))

    async def _carry_out(self, command: Command) -> None:
        seconds = None if command.expires is None else command.expires - self._controller.now()
        expiry = asyncio.timeout(seconds)
        has_started = False

        def on_start() -> None:
            nonlocal has_started
            has_started = True
            self._store.start_command(command)
            if not expiry.expired():
                expiry.reschedule(None)

        details: dict[str, object] = {}
        try:
            if seconds is not None and seconds <= 0:
                raise TimeoutError
            async with expiry:
                if command.scope == "node":
                    result = await first_of(
                        self._controller.messenger.send(command.name, command.payload, on_start), self._give_up(seconds)
                    )
                else:
                    result, details = await self._flood(command, on_start)
        except TimeoutError:
            result = Result("timed_out" if has_started else "expired")
        except (CheckError, InputError) as error:
            result = Result("timed_out" if has_started else "refused", reason=str(error))
        self._waiting -= 1
        self._end(command, result, details)

    async def _give_up(self, seconds: float | None) -> NoReturn:
        """Fail once a command has expired and the gateway is lost, since the result of a try may then never come."""
        await (for_ever() if seconds is None else asyncio.sleep(seconds))
        await self._controller.session.fail_when_lost()

    async def _flood(self, command: Command, on_start: Callable[[], object]) -> tuple[Result, dict[str, object]]:
        session = self._controller.session
        await session.until(lambda: session.is_online)
        group = command.name if command.scope == "group" else None
        results = await self._controller.flood(group, command.payload, on_start=on_start)
        outcomes = {name: result.outcome for name, result in results.items() if not result.confirmed}
        details = {"reached": len(results) - len(outcomes), "missing": list(outcomes), "outcomes": outcomes}
        return Result("incomplete" if outcomes else "confirmed"), details

    def _end(self, command: Command, result: Result, details: dict[str, object] | None = None) -> None:
        self._store.end_command(command, self._json(command, result, details))

    def _json(self, command: Command, result: Result, details: dict[str, object] | None = None) -> str:
        fields = {
            "confirmed": result.confirmed,
            "outcome": result.outcome,
            "milliseconds": result.milliseconds,
            "age_seconds": round(self._controller.now() - command.received, 3),
            **({"reason": result.reason} if result.reason else {}),
        }
        return json.dumps(fields | (details or {}) | payload_fields(command.payload))
