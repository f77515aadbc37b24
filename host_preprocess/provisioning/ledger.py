"""The ledger: which board is which node, and what it was last given."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from codec.bundle import Bundle
from codec.errors import InputError
from codec.files import read_file, write_file

VERSION = 1
_MAX_BYTES = 1 << 30


@dataclass
class Entry:
    board: str  # its unique id; empty if it has none
    port: str
    build: str  # a digest of all labels; empty while the node is reserved and not yet flashed


class Ledger:
    def __init__(self, path: Path, bundle: Bundle) -> None:
        self._path, self._bundle = path, bundle
        self.build = hashlib.sha256(b"".join(bundle.labels)).hexdigest()[:16]  # build ids are too short to tell apart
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
        """One board is one node, so this also frees any other node that the board was."""
        self.entries = {other: old for other, old in self.entries.items() if not old.board or old.board != entry.board}
        self.entries[name] = entry
        content = {"version": VERSION, "nodes": {name: asdict(entry) for name, entry in self.entries.items()}}
        write_file(self._path, json.dumps(content, indent=1).encode() + b"\n")

    def status(self) -> dict[str, list[str]]:
        """Names in the site file's order. `retired` nodes were flashed, and are not in this bundle."""
        groups: dict[str, list[str]] = {"flashed": [], "old_build": [], "missing": []}
        for node in self._bundle.rows.argsort():
            name = self._bundle.names[node]
            build = self.entries[name].build if name in self.entries else ""
            groups["flashed" if build == self.build else "old_build" if build else "missing"].append(name)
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
