"""An emulated board's firmware files, and what its loader does with them. This runs on MicroPython and CPython.

The emulator stores and checks a new firmware as a board does, but goes on running the installed one's code.
"""

_PREFIX = "home/"  # of these files' names in the node's store
_FREE_BYTES = 1_000_000  # about what an ESP32 has
_BYTECODE = 6


class Disk:
    """It has the interface of `node_runtime.board.disk.Disk`. Making one is a start of the board."""

    bytecode = _BYTECODE

    def __init__(self, store: "dict[str, bytes]", flashed: "dict[str, str]") -> None:
        """`flashed` has the files that the board came with, in hex."""
        self._store, self._flashed = store, flashed
        self.running, self.in_test_boot, self.test_seconds = self.read("firmware/running").decode(), False, 0
        if test := self.read("firmware/test").decode().split():
            self.remove("firmware/test")
            self.running, self.in_test_boot, self.test_seconds = test[0], True, int(test[1])
            self.note_failure(b"it hung, or lost power")

    def note_failure(self, cause: bytes) -> None:
        self.write("firmware/" + self.running + "/error", cause)

    def end_test_boot(self) -> None:
        self.in_test_boot = False

    def free_bytes(self) -> int:
        return _FREE_BYTES

    def _paths(self, start: str) -> "list[str]":
        return sorted(name[len(_PREFIX) :] for name in self._store if name.startswith(_PREFIX + start))

    def names(self, folder: str) -> "list[str]":
        return sorted({path[len(folder) :].split("/")[0] for path in self._paths(folder)})

    def read(self, path: str, offset: int = 0, size: int = -1) -> bytes:
        data = self._store.get(_PREFIX + path) or bytes.fromhex(self._flashed.get(path, ""))
        return data[offset:] if size < 0 else data[offset : offset + size]

    def write(self, path: str, data: bytes, mode: str = "wb") -> None:
        self._store[_PREFIX + path] = self.read(path) + data if mode == "ab" else data

    def remove(self, path: str) -> None:
        for each in self._paths(path):
            del self._store[_PREFIX + each]
