"""What provisioning does at one board. Each answer says what the board has, and what it lacks goes on record."""

import json
from collections.abc import Callable
from typing import Any

from codec import mgmt, mgmt_auth
from codec.mgmt import CONFIG_STATUS, STATUS_HEAD, Flag, Opcode
from codec.node_config import Provision
from codec.serial import parse
from hoplabel.controller.records import Part, Records
from hoplabel.controller.source_route import RefusedError, SourceRoute, SourceRoutes, UnreachableError
from hoplabel.controller.update_steps import MAX_TEST_BOOT_WAITS, TRIES, Plan, ask_genuine, slots_for_test_boot

NEEDS_CABLE = "it is of release 0.2, so it needs a cable for new firmware, settings, a key or a gateway's role"

_NO_ENVELOPES = mgmt.list_hash(())
_NO_FIRMWARE = bytes(3)


class ConfigSteps:
    def __init__(self, plan: Plan, provision: Provision, routes: SourceRoutes, records: Records) -> None:
        self._plan, self._provision, self._routes, self._records = plan, provision, routes, records
        self._counters: dict[str, bytes] = {}  # of the boards that have answered, and are later than release 0.2
        self.statuses: dict[str, Any] = {}

    async def ask(self, route: SourceRoute, name: str, request: bytes, layout: Any, *, is_secret: bool = False) -> Any:
        answer = await ask_genuine(route, name, self._plan.key, request, is_secret=is_secret)
        if not parse(STATUS_HEAD, answer).flags & Flag.AFTER_0_2:
            self._note_old_board(name)
            raise RefusedError(NEEDS_CABLE)
        status = parse(layout, answer)
        self._counters[name] = status.counter
        self._note(name, status, layout)
        return status

    async def settled(self, route: SourceRoute, name: str, request: bytes, layout: Any) -> Any:
        """Return a board's status once no restart is pending."""
        for _ in range(MAX_TEST_BOOT_WAITS):
            status = await self.ask(route, name, request + self._plan.nonces(4), layout)
            if not status.flags & Flag.UNSETTLED:
                return status
            await self._routes.session.sleep(slots_for_test_boot(self._routes.timing) / 2)
        raise UnreachableError

    async def command(self, route: SourceRoute, name: str, opcode: Opcode, body: bytes, layout: Any) -> Any:
        """Send a command to a board that has answered before. A board that has moved on since ignores it."""
        request = mgmt_auth.command(self._plan.key.of(name), self._counters[name], opcode, body)
        return await self.ask(route, name, request, layout, is_secret=layout is CONFIG_STATUS)

    async def check(self, route: SourceRoute, name: str) -> Any:
        return await self.settled(route, name, bytes([Opcode.CONFIG_STATUS]), CONFIG_STATUS)

    async def change(
        self, route: SourceRoute, name: str, opcode: Opcode, body: bytes, is_done: Callable[[Any], bool]
    ) -> None:
        """Send a command until the board's status shows that it is done."""
        status = self.statuses.get(name)
        for _ in range(TRIES):
            if not status or (status.flags & Flag.UNSETTLED and not is_done(status)):
                status = await self.check(route, name)
            if is_done(status):
                return
            status = await self.command(route, name, opcode, body, CONFIG_STATUS)
        if not is_done(status):
            raise RefusedError("it does not take the change")

    async def configure(self, route: SourceRoute, name: str, changes: object, is_done: Callable[[Any], bool]) -> None:
        body = json.dumps(changes, separators=(",", ":"), ensure_ascii=False).encode()
        await self.change(route, name, Opcode.CONFIGURE, body, is_done)

    def _note(self, name: str, status: Any, layout: Any) -> None:
        wanted, board = self._provision, self._records.boards[name]
        has = {Part.FIRMWARE: not wanted.firmware or status.firmware.hex() == wanted.firmware.id}
        facts: dict[str, Any] = {}
        if layout is CONFIG_STATUS:
            self.statuses[name] = status
            has[Part.SETTINGS] = status.settings == mgmt_auth.settings_hash(
                self._plan.key.of(name), wanted.settings.get(name, {})
            )
            has[Part.GATEWAYS] = (status.gateways, status.is_gateway) == (
                mgmt.list_hash(wanted.gateways),
                name in wanted.gateways,
            )
            if wanted.key:
                has[Part.KEY] = list(status.key_checks) == [mgmt_auth.key_check(wanted.key)]
            facts["envelopes"] = b"" if status.envelopes == _NO_ENVELOPES else status.envelopes
            if wanted.firmware and board.lacks & Part.FIRMWARE:
                del has[Part.FIRMWARE]  # this status does not show a test boot
        elif status.state >= mgmt.Installation.TESTING:
            has[Part.FIRMWARE] = False
        release = (board.firmware or "").partition("+")[0]
        release = "0.3" if release in ("", "0.2") else release
        facts["firmware"] = release if status.firmware == _NO_FIRMWARE else f"{release}+{status.firmware.hex()}"
        facts["lacks"] = int(board.lacks & ~sum(has) | sum(part for part, is_there in has.items() if not is_there))
        if changed := {fact: value for fact, value in facts.items() if getattr(board, fact) != value}:
            self._records.note(name, **changed)

    def _note_old_board(self, name: str) -> None:
        """Note a board of release 0.2. It lacks no settings if it should have none, and needs no list of gateways."""
        wanted, lacks = self._provision, self._records.boards[name].lacks & ~(Part.SETTINGS | Part.FIRMWARE)
        is_connected = any(each.name == name for each in self._routes.session.all)
        if (name in wanted.gateways) == is_connected:
            lacks &= ~Part.GATEWAYS
        lacks |= (Part.SETTINGS if wanted.settings.get(name) else 0) | (Part.FIRMWARE if wanted.firmware else 0)
        self._records.note(name, firmware="0.2", lacks=int(lacks))
