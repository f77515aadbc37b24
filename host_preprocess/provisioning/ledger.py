"""The ledger: which board is which node, and what it was last given."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from codec.bundle import Bundle
from codec.support.errors import InputError
from codec.support.files import read_file, write_file

VERSION = 1
_MAX_BYTES = 1 << 30


@dataclass
class Entry:
    board: str  # its unique id; empty if it has none
    port: str
    build: str = ""  # a digest of all names and labels; empty while the node is reserved and not yet flashed
    air: str = ""  # a digest of the radio, its settings and the key


class Ledger:
    def __init__(self, path: Path, bundle: Bundle) -> None:
        self._path, self._bundle = path, bundle
        self.build = bundle.digest
        self.entries = self._read() if path.exists() else {}

    def _read(self) -> dict[str, Entry]:
        data = read_file(self._path, _MAX_BYTES)
        try:
            content = json.loads(data)
            if (version := content["version"]) == VERSION:
                return {name: Entry(**entry) for name, entry in content["nodes"].items()}
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(f"{self._path} is damaged or not a ledger: restore it, or name another --ledger") from None
        raise InputError(f"{self._path} has ledger version {version!r}, which needs a newer hoplabel")

    def record(self, name: str, entry: Entry) -> None:
        """Entries stay in the order of recording. Once a board is flashed, any other node that it was is free."""
        was = [other for other, old in self.entries.items() if entry.build and old.board and old.board == entry.board]
        self.entries = {other: old for other, old in self.entries.items() if other not in (name, *was)}
        self.entries[name] = entry
        content = {"version": VERSION, "nodes": {name: asdict(entry) for name, entry in self.entries.items()}}
        write_file(self._path, json.dumps(content, indent=1).encode() + b"\n")

    def status(self) -> dict[str, list[str]]:
        """Names in the site file's order. `retired` nodes were flashed, and are not in this bundle.

        A board is on an old build if it could not talk to the one that was flashed last with these labels.
        """
        airs = [entry.air for entry in self.entries.values() if entry.build == self.build]
        groups: dict[str, list[str]] = {"flashed": [], "old_build": [], "missing": []}
        for node in self._bundle.rows.argsort():
            entry = self.entries.get(name := self._bundle.names[node], Entry("", ""))
            current = entry.build == self.build and entry.air == airs[-1]
            groups["flashed" if current else "old_build" if entry.build else "missing"].append(name)
        return groups | {"retired": sorted(self.entries.keys() - set(self._bundle.names))}


@contextmanager
def locked_ledger(path: Path, bundle: Bundle) -> Iterator[Ledger]:
    """Two runs at once could hand one node to two boards."""
    lock = FileLock(f"{path}.lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another hoplabel flash is using {path}: give one run all the ports") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        yield Ledger(path, bundle)
    finally:
        lock.release()
