"""A board's files."""

import os

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Iterator


class DamageError(Exception):
    """A board's files are damaged, and only flashing mends that."""


def read(path: str) -> bytes:
    with open(path, "rb") as file:
        data: bytes = file.read()
    return data


class Store:
    """What a board keeps through restarts and new builds: files in a folder, used like a dict of bytes."""

    def __init__(self, home: str) -> None:
        """The folder lies beside `home`, which holds the firmware."""
        self._parent = home.rpartition("/")[0] or "."
        self._folder = self._parent + "/state"

    def __iter__(self) -> "Iterator[str]":
        return iter(os.listdir(self._folder) if "state" in os.listdir(self._parent) else [])

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def get(self, name: str) -> "bytes | None":
        try:
            return read(self._folder + "/" + name)
        except OSError as error:
            if error.errno != 2:  # ENOENT
                raise
            return None

    def __setitem__(self, name: str, data: bytes) -> None:
        if "state" not in os.listdir(self._parent):
            os.mkdir(self._folder)
        with open(self._folder + "/" + name, "wb") as file:  # littlefs shows the new content only once it is whole
            file.write(data)

    def __delitem__(self, name: str) -> None:
        os.remove(self._folder + "/" + name)
