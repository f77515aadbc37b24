"""Installing new firmware. It fills a folder of its own, file by file, and stays only when the host says so.

A firmware's *manifest* lists its files, each with its hash and size. A file that the running firmware has too is
copied, and the others are fetched. The loader in main.py gives the folder one start, its test boot.
"""

from hashlib import sha256

from node_runtime.portable import const
from node_runtime.routing.bits import require
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.mgmt.transfer import Transfer
    from node_runtime.timers import Timers

# What the status says of the new firmware
_WAITING = const(0)  # for the host, since no neighbour gives it what it lacks
_AT_WORK = const(1)
_READY = const(2)
_TESTING = const(3)
_TESTED = const(4)  # for long enough to be kept

# An entry of a manifest is a file's hash, its size, the length of its name, and its name.
_HASH_BYTES = const(16)
_LENGTH_AT = const(18)
_NAME_AT = const(19)
# A command to fetch is the manifest's hash and size, the version of the bytecode, the room needed, and a source.
_ROOM_AT = const(19)
_SOURCE_AT = const(22)

_ID_BYTES = const(3)
_BLOCK_BYTES = const(1024)  # that are read or written at a time
_COPY_MS = const(20)  # between two files, so that the board goes on forwarding
_MIN_TEST_MS = const(10_000)
_MANIFEST = "manifest"
_UPDATES = "firmware/"


def _entries(manifest: bytes) -> "Any":
    at = 0
    while at < len(manifest):
        end = at + _NAME_AT + manifest[at + _LENGTH_AT]
        yield manifest[at:end]
        at = end


def _size(entry: bytes) -> int:
    return int.from_bytes(entry[_HASH_BYTES:_LENGTH_AT], "big")


def _name(entry: bytes) -> str:
    return "node_runtime/" + entry[_NAME_AT:].decode() if entry[_NAME_AT:] else _MANIFEST


class Installer:
    def __init__(self, disk: "Any", timers: "Timers", started_at: int, transfer: "Transfer") -> None:
        """`disk` is a `board.disk.Disk`."""
        self._disk, self._timers, self._started_at, self._transfer = disk, timers, started_at, transfer
        self._running = _UPDATES + disk.running + "/" if disk.running else ""
        self._new = ""  # the id of the firmware that is being installed
        self._left = b""  # the entries of the files that are still to come. At first that is the manifest's own
        self._have, self._block = -1, b""  # of the first of those, if it must be fetched: what is stored, and the rest
        self._timer = Timer(timers, self._next_file)

    @property
    def _folder(self) -> str:
        return _UPDATES + self._new + "/"

    # The host's commands

    def fetch(self, body: bytes) -> None:
        disk, new = self._disk, body[:_ID_BYTES].hex()
        require(len(body) >= _SOURCE_AT and new != disk.running and not disk.in_test_boot, "firmware")
        if body[_LENGTH_AT] != disk.bytecode:
            raise ValueError(f"its MicroPython takes bytecode of version {disk.bytecode}, and not {body[_LENGTH_AT]}")
        self._remove_others(new)
        lacking = int.from_bytes(body[_ROOM_AT:_SOURCE_AT], "big") - disk.free_bytes()
        if lacking > 0 and not disk.read(_UPDATES + new + "/" + _MANIFEST, 0, 1):
            raise ValueError(f"its file system lacks {lacking} bytes for the new firmware")
        if new != self._new or self._have < 0:
            self._new, self._left = new, body[:_LENGTH_AT] + b"\0"
            self._next_file()
        self._transfer.fetch(self, body[_SOURCE_AT:])

    def test(self, body: bytes) -> None:
        """Have the next start be a test boot, which ends after so many seconds unless the host keeps the firmware."""
        require(self._state() == _READY and body[:_ID_BYTES].hex() == self._new, "firmware")
        self._disk.write(_UPDATES + "test", f"{self._new} {int.from_bytes(body[_ID_BYTES:], 'big')}".encode())

    def keep(self, body: bytes) -> None:
        disk = self._disk
        if self._state() == _TESTED and body.hex() == disk.running:
            disk.write(_UPDATES + "running", disk.running.encode())
            disk.end_test_boot()
            self._remove_others("")

    def status(self, firmware: bytes) -> bytes:
        """Say how far this firmware is: the state, the bytes to fetch, the position, and why its test boot failed."""
        if firmware.hex() != self._new and not self._disk.in_test_boot:
            state = bytes(1 + 3 + 6)
        else:
            running = self._disk.read(self._running + _MANIFEST)
            lacking = sum(_size(entry) for entry in _entries(self._left) if entry not in running)
            lacking = max(0, lacking - max(0, self._have) - len(self._block))
            state = bytes((self._state(),)) + lacking.to_bytes(3, "big") + (self.position() or bytes(6))
        error: bytes = self._disk.read(_UPDATES + firmware.hex() + "/error", 0, 80)
        return state + error

    def _state(self) -> int:
        if self._disk.in_test_boot:
            return _TESTED if self._timers.since(self._started_at) >= _MIN_TEST_MS else _TESTING
        if self._timer.running or (self._left and self._transfer.timer.running):
            return _AT_WORK
        return _READY if self._new and not self._left else _WAITING

    def _remove_others(self, new: str) -> None:
        disk = self._disk
        if disk.running:
            disk.remove("node_runtime")
        for name in disk.names(_UPDATES):
            if name not in (disk.running, new, "running"):
                disk.remove(_UPDATES + name)

    # The files

    def _entry(self) -> bytes:
        return self._left[: _NAME_AT + self._left[_LENGTH_AT]]

    def _is_whole(self, folder: str) -> bool:
        digest, entry, at = sha256(), self._entry(), 0
        while block := self._disk.read(folder + _name(entry), at, _BLOCK_BYTES):
            digest.update(block)
            at += len(block)
        return bool(at == _size(entry) and digest.digest()[:_HASH_BYTES] == entry[:_HASH_BYTES])

    def _next_file(self) -> None:
        """Copy the next file if this board has it, or else begin to fetch it."""
        disk, name = self._disk, _name(self._entry())
        self._timer.stop()
        self._have, self._block = -1, b""
        if not (_size(self._entry()) and self._is_whole(self._folder)):
            disk.write(self._folder + name, b"")
            for at in range(0, _size(self._entry()) if self._is_whole(self._running) else 0, _BLOCK_BYTES):
                disk.write(self._folder + name, disk.read(self._running + name, at, _BLOCK_BYTES), "ab")
        if not self._end_file():
            self._have = 0
            disk.write(self._folder + name, b"")
            self._transfer.ask()

    def _end_file(self) -> bool:
        if not self._is_whole(self._folder):
            return False
        entry = self._entry()
        self._left = self._left[len(entry) :] if entry[_NAME_AT:] else self._disk.read(self._folder + _MANIFEST)
        self._have = -1
        if self._left:
            self._timer.start(_COPY_MS)
        return True

    def position(self) -> bytes:
        return self._left[:4] + (self._have + len(self._block)).to_bytes(2, "big") if self._have >= 0 else b""

    def take(self, data: bytes) -> bool:
        entry, block = self._entry(), self._block + data
        is_last = self._have + len(block) >= _size(entry)
        if is_last or len(block) >= _BLOCK_BYTES:
            self._disk.write(self._folder + _name(entry), block, "ab")
            self._have, block = self._have + len(block), b""
        self._block = block
        if is_last and not self._end_file():
            self._have = 0
            self._disk.write(self._folder + _name(entry), b"")
            return False
        return True

    def read(self, wanted: bytes, offset: int, size: int) -> bytes:
        """Return a part of a file for a neighbour, if the new firmware or the running one has that file whole."""
        has_manifest = self._new and not (self._left and _name(self._entry()) == _MANIFEST)
        for folder in (self._folder, self._running) if has_manifest else (self._running,):
            manifest = self._disk.read(folder + _MANIFEST)
            if sha256(manifest).digest()[:4] == wanted:
                return bytes(manifest[offset : offset + size])
            for entry in _entries(manifest) if wanted in manifest else ():
                if entry[:4] == wanted and (folder == self._running or entry not in self._left):
                    return bytes(self._disk.read(folder + _name(entry), offset, size))
        return b""
