"""The file system that an emulated application sees: a folder of its node's own. This runs on MicroPython and CPython.

A full path into a folder that only this computer has cannot be meant for a board, so it leads to the computer's file.
"""

import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any


def _exists(path: str) -> bool:
    try:
        os.stat(path)
    except OSError:
        return False
    return True


class AppFiles:
    def __init__(self, root: str) -> None:
        self._root = root  # it is made when it is first needed
        self._working: list[str] = []  # the names that lead to the working directory

    def _names(self, path: str) -> "list[str]":
        names = [] if path.startswith("/") else self._working[:]
        for name in path.split("/"):
            if name == "..":
                del names[-1:]
            elif name not in ("", "."):
                names.append(name)
        return names

    def _place(self, path: "Any") -> str:
        text = (path.decode() if isinstance(path, bytes) else str(path)).replace(os.sep, "/")
        names = self._names(text)
        is_full = len(names) > 1 and (text.startswith("/") or text[1:3] == ":/")
        if is_full and not _exists(self._root + "/" + names[0]) and _exists(text.rpartition("/")[0]):
            return text
        if not _exists(self._root):
            os.mkdir(self._root)
        return self._root + "/" + "/".join(names)

    def confined(self, function: "Callable[..., Any]", paths: int = 1) -> "Callable[..., Any]":
        """Return a function that takes its first arguments as paths in this file system."""

        def call(*arguments: "Any", **options: "Any") -> "Any":
            for name in ("file", "path"):
                if name in options:
                    arguments = (options.pop(name),)
            places = [self._place(path) for path in arguments[:paths] or ("",)]
            return function(*(places + list(arguments[paths:])), **options)

        return call

    def getcwd(self) -> str:
        return "/" + "/".join(self._working)

    def chdir(self, path: str) -> None:
        os.listdir(self._place(path))  # which raises unless it is a directory
        self._working = self._names(path)
