"""Opening the SQLite file, and migrating it. A release may add a script to `migrations`, and changes none."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from codec.support.errors import InputError

MIGRATIONS = Path(__file__).with_name("migrations")

_BUSY_SECONDS = 10
_MAX_JOURNAL_BYTES = 8 << 20


class Database:
    def __init__(self, path: Path | None) -> None:
        """Open the file, or without a path a database in memory."""
        self._depth = 0
        try:
            self._connection = sqlite3.connect(
                path or ":memory:", _BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )
            self.run = self._connection.execute
            self._migrate(path)
            self.run("PRAGMA journal_mode = WAL")
            self.run("PRAGMA synchronous = FULL")  # so that a power cut loses nothing that was committed
            self.run(f"PRAGMA journal_size_limit = {_MAX_JOURNAL_BYTES}")
        except sqlite3.Error as error:
            is_damaged = not isinstance(error, sqlite3.OperationalError)  # which is for a full disk, or a lock
            advice = ". It is damaged: restore the folder's backup" if is_damaged else ""
            raise InputError(f"cannot use {path}: {error}{advice}") from None

    def _migrate(self, path: Path | None) -> None:
        scripts = sorted(MIGRATIONS.glob("*.sql"))
        version = self.value("PRAGMA user_version")
        if version > len(scripts):
            raise InputError(f"{path} has version {version}, which needs a newer hoplabel")
        for number, script in enumerate(scripts[version:], version + 1):
            with self._connection:  # which rolls back a script that fails
                self._connection.executescript(
                    f"BEGIN IMMEDIATE; {script.read_text()}; PRAGMA user_version = {number}; COMMIT"
                )

    def value(self, query: str, *arguments: object) -> int:
        return int(self.run(query, arguments).fetchone()[0])

    @property
    def used_bytes(self) -> int:
        pages = self.value("PRAGMA page_count") - self.value("PRAGMA freelist_count")
        return pages * self.value("PRAGMA page_size")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Make all changes within, or none. An inner transaction is part of the outer one."""
        self._depth += 1
        try:
            if self._depth > 1:
                yield
                return
            self.run("BEGIN IMMEDIATE")
            with self._connection:
                yield
        finally:
            self._depth -= 1

    def close(self) -> None:
        self._connection.close()
