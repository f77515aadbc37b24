"""The files of a board's firmware. A path leads from the board's home folder, which `flash` wrote."""

import os
import sys

from node_runtime.drivers.chip import watchdog
from node_runtime.portable import const

_ENOENT = const(2)
_IS_FOLDER = const(0x4000)


class Disk:
    def __init__(self, home: str, running: str) -> None:
        """`running` is the id of the firmware that runs, or empty if that is the one that was flashed."""
        self._home, self.running = home + "/", running
        self.bytecode: int = getattr(sys.implementation, "_mpy", 0) & 0xFF

    @property
    def in_test_boot(self) -> bool:
        return bool(watchdog.check_deadline)

    def end_test_boot(self) -> None:
        watchdog.check_deadline = None

    def free_bytes(self) -> int:
        sizes = os.statvfs(self._home)
        return int(sizes[1] * sizes[4])

    def _mode(self, path: str) -> int:
        """Return a file's mode, or 0 if there is none."""
        try:
            return int(os.stat(self._home + path)[0])
        except OSError as error:
            if error.errno != _ENOENT:
                raise
            return 0

    def names(self, folder: str) -> "list[str]":
        return os.listdir(self._home + folder) if self._mode(folder) else []

    def read(self, path: str, offset: int = 0, size: int = -1) -> bytes:
        """Return some of a file's bytes. One that is missing has none."""
        if not self._mode(path):
            return b""
        with open(self._home + path, "rb") as file:
            file.seek(offset)
            data: bytes = file.read(size)
        return data

    def write(self, path: str, data: bytes, mode: str = "wb") -> None:
        """Write a file, or with the mode "ab" add to it. littlefs shows the new content only once it is whole."""
        self._make_folder(path.rpartition("/")[0])
        with open(self._home + path, mode) as file:
            file.write(data)

    def _make_folder(self, path: str) -> None:
        if path and not self._mode(path):
            self._make_folder(path.rpartition("/")[0])
            os.mkdir(self._home + path)

    def remove(self, path: str) -> None:
        watchdog.feed()
        if self._mode(path) & _IS_FOLDER:
            for name in self.names(path):
                self.remove(path + "/" + name)
            os.rmdir(self._home + path)
        elif self._mode(path):
            os.remove(self._home + path)
