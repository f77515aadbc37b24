"""Fetching files from a neighbour that has them, in fragments, so that each crosses each link once.

Fragments need no tag, since the owner's command names what is fetched by its SHA-256. Under a network key they are
encrypted, unless one of the two boards is of release 0.2.
"""

from node_runtime.mgmt.sealing import crypt
from node_runtime.net.auth import Key
from node_runtime.net.link import EVERYONE
from node_runtime.portable import const
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any, Protocol

    from node_runtime.net.link import Link

    class Download(Protocol):
        def position(self) -> bytes:
            """Return the id of the file to fetch and how much of it is there, or no bytes if nothing is wanted now."""

        def take(self, data: bytes) -> bool:
            """Take the bytes at that position, and say whether they fit."""


# Kinds of frame
_FETCH = const(5)
_FRAGMENT = const(6)
_ENCRYPTED = const(0x20)  # a flag

POSITION_BYTES = const(6)  # which file, and where in it

_ADDRESS_BYTES = const(4)
_HEAD_BYTES = const(15)
_TRIES = const(12)  # for one fragment. Then the host may name another neighbour
_WAIT_SLOTS = const(8)
_MAX_DOUBLINGS = const(7)


def is_next(download: "Download", fragment: bytes) -> bool:
    return len(fragment) > POSITION_BYTES and fragment[:POSITION_BYTES] == download.position()


class Transfer:
    def __init__(self, link: "Link", own: bytes, read: "Callable[[bytes, int, int], bytes]") -> None:
        """`read` takes a file's id, an offset and a size, and returns up to so many of its bytes."""
        self._link, self._own, self._read = link, own, read
        self._download: Download | None = None
        self._source, self._port, self._tries, self._flag = b"", EVERYONE, 0, 0
        self.timer = Timer(link.timers, self.ask)  # it runs while fetching goes on

    def fetch(self, download: "Download", source: bytes) -> None:
        """`source` is a neighbour's address, or empty. One more byte after it says that the neighbour can encrypt."""
        self._download, self._source, self._port, self._tries = download, source[:_ADDRESS_BYTES], EVERYONE, 0
        self._flag = _ENCRYPTED if source[_ADDRESS_BYTES:] and self._link.key else 0
        self.ask()

    def ask(self) -> None:
        link, position = self._link, self._download.position() if self._download else b""
        if not (len(self._source) == _ADDRESS_BYTES and position) or self._tries == _TRIES:
            self.timer.stop()
            return
        slots = _WAIT_SLOTS << min(self._tries, _MAX_DOUBLINGS)
        self.timer.start(link.backoff_ms(slots, slots))
        self._tries += 1
        self._send(_FETCH | self._flag, self._source, self._port, position)

    def _send(self, kind: int, addressee: bytes, port: "Any", body: bytes) -> None:
        link = self._link
        if not link.management_wait_ms(len(body)):
            link.send(
                bytes((kind,)) + self._own + addressee + body, port, (lambda acknowledged: None) if port else None
            )

    def hear(self, kind: int, sender: bytes, body: bytes, port: "Any") -> None:
        flag, position, download = kind & _ENCRYPTED, body[:POSITION_BYTES], self._download
        if kind == _FETCH | flag and len(body) == POSITION_BYTES:
            size = min(self._link.frame_bytes, 255) - _HEAD_BYTES
            if data := self._read(body[:4], int.from_bytes(body[4:], "big"), size):
                self._send(_FRAGMENT | flag, sender, port, position + self._crypt(flag, position, data))
        elif kind == _FRAGMENT | self._flag and sender == self._source and download and is_next(download, body):
            self._port, self._tries = port, 0
            if not download.take(self._crypt(flag, position, body[POSITION_BYTES:])):
                self._source = b""
            self.ask()

    def _crypt(self, flag: int, position: bytes, data: bytes) -> bytes:
        if flag and self._link.key:
            data = crypt(Key(self._link.key.tag(b"hoplabel transfer", 32)), position, data)
        return data
