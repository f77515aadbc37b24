"""What the controller stores: its records of the boards, what waits to be published, and the commands for nodes."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, fields
from typing import Any, NamedTuple

import msgspec

from hoplabel.controller.records import Arrival, Board, Healing, Records
from hoplabel.folder.database import Database

_BOARD_FIELDS = [field.name for field in fields(Board)]


class Publication(NamedTuple):
    id: int
    scope: str  # node, group or all
    name: str
    payload: bytes | None  # of an arrival; a command's result has none
    json: str


class Command(NamedTuple):
    id: int
    scope: str
    name: str
    payload: bytes
    received: float
    expires: float | None
    has_started: bool = False  # then the node may have it, so it must never be sent again


class Store(Records):
    def __init__(self, database: Database, max_bytes: int) -> None:
        """Once the database has `max_bytes`, arrivals wait on the gateway, which then stops confirming them."""
        super().__init__()
        self.database, self._run, self.max_bytes = database, database.run, max_bytes
        self.is_listening = False
        self.on_publication: Callable[[], object] = lambda: None
        self.on_availability: Callable[[str, bool | None], object] = lambda name, online: None
        self.is_full = database.used_bytes >= max_bytes
        self.read_boards()

    # Boards

    def read_boards(self) -> None:
        """Read the boards anew, since `flash` may have changed them."""
        self.boards.clear()
        for name, *values in self._run(f"SELECT name, {', '.join(_BOARD_FIELDS)} FROM boards"):
            board = self.boards[name] = Board(*values)
            board.is_straggler, board.is_absent = bool(board.is_straggler), bool(board.is_absent)
            board.online = None if board.online is None else bool(board.online)
        stored = self._run("SELECT value FROM facts WHERE name = 'healing'").fetchone()
        self.healing = msgspec.json.decode(stored[0], type=Healing) if stored else Healing()

    def together(self) -> AbstractContextManager[object]:
        return self.database.transaction()

    def note(self, name: str, **facts: Any) -> None:
        was_online = self.boards[name].online
        super().note(name, **facts)  # this refuses any word that is not a field
        self._run(
            f"INSERT INTO boards (name, {', '.join(facts)}) VALUES (?{', ?' * len(facts)}) "
            f"ON CONFLICT DO UPDATE SET {', '.join(f'{field} = excluded.{field}' for field in facts)}",
            [name, *facts.values()],
        )
        if self.boards[name].online != was_online:
            self.on_availability(name, self.boards[name].online)

    def note_healing(self, **facts: Any) -> None:
        super().note_healing(**facts)
        self._run("REPLACE INTO facts VALUES ('healing', ?)", (msgspec.json.encode(self.healing),))

    def forget(self, name: str) -> None:
        self._run("DELETE FROM boards WHERE name = ?", (name,))
        if self.boards.pop(name).online is not None:
            self.on_availability(name, None)

    def forget_boards(self) -> None:
        for name in list(self.boards):
            self.forget(name)
        self.note_healing(**asdict(Healing()))
        self.forget_reports()

    def forget_reports(self) -> None:
        self._run("DELETE FROM reports")

    def forget_what_waits(self) -> None:
        self._run("DELETE FROM outbox")
        self._run("DELETE FROM commands")

    # The outbox

    def wants_arrivals(self) -> bool:
        return self.is_listening and not self.is_full

    def keep(self, arrivals: Sequence[Arrival]) -> None:
        with self.together():
            for each in arrivals:
                self._add("node", each.node, each.payload, each.json(), each.id)

    def is_new_report(self, name: str, number: int) -> bool:
        query = "SELECT first, last FROM reports WHERE name = ? AND first <= ? ORDER BY first DESC LIMIT 1"
        first, last = self._run(query, (name, number)).fetchone() or (number, number - 1)
        if number > last:
            self._run("REPLACE INTO reports VALUES (?, ?, ?)", (name, first if number == last + 1 else number, number))
        return bool(number > last)

    def add_result(self, scope: str, name: str, json: str) -> None:
        self._add(scope, name, None, json, None)

    def _add(self, *row: object) -> None:
        self._run("INSERT OR IGNORE INTO outbox (scope, name, payload, json, arrival) VALUES (?, ?, ?, ?, ?)", row)
        self.is_full = self.database.used_bytes >= self.max_bytes
        self.on_publication()

    def unpublished(self, limit: int, after: int = 0) -> list[Publication]:
        query = "SELECT id, scope, name, payload, json FROM outbox WHERE id > ? ORDER BY id LIMIT ?"
        return [Publication(*row) for row in self._run(query, (after, limit))]

    def last_publication(self) -> int:
        return self.database.value("SELECT coalesce(max(id), 0) FROM outbox")

    def count_unpublished(self) -> int:
        return self.database.value("SELECT count(*) FROM outbox")

    def mark_published(self, publications: Iterable[Publication]) -> None:
        with self.together():
            for each in publications:
                self._run("DELETE FROM outbox WHERE id = ?", (each.id,))
        self.is_full = self.database.used_bytes >= self.max_bytes

    # Commands

    def add_command(self, scope: str, name: str, payload: bytes, received: float, expires: float | None) -> Command:
        row = scope, name, payload, received, expires
        cursor = self._run("INSERT INTO commands (scope, name, payload, received, expires) VALUES (?, ?, ?, ?, ?)", row)
        return Command(cursor.lastrowid or 0, *row)

    def commands(self) -> list[Command]:
        query = f"SELECT {', '.join(Command._fields)} FROM commands ORDER BY id"
        return [Command(*row) for row in self._run(query)]

    def start_command(self, command: Command) -> None:
        self._run("UPDATE commands SET has_started = 1 WHERE id = ?", (command.id,))

    def end_command(self, command: Command, json: str) -> None:
        with self.together():
            self._run("DELETE FROM commands WHERE id = ?", (command.id,))
            self.add_result(command.scope, command.name, json)
