"""Fetching a new application from a neighbour that has it, in fragments, so that it crosses each link once.

Fragments need no tag. The owner's command names the whole by its SHA-256, and the last chunk is stored only if that
fits.
"""

from hashlib import sha256

from node_runtime.mgmt.banks import CHUNK_BYTES, app_bytes, chunk_name
from node_runtime.net.link import EVERYONE
from node_runtime.portable import const
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.mgmt.banks import BankStore
    from node_runtime.net.link import Link

# Kinds of frame
_FETCH = const(5)
_FRAGMENT = const(6)

_POSITION_BYTES = const(6)  # which application, and where in it
_HEAD_BYTES = const(15)
_TRIES = const(12)  # for one fragment. Then the host may name another neighbour
_WAIT_SLOTS = const(8)
_MAX_DOUBLINGS = const(7)


def app_id(app: str) -> bytes:
    return bytes.fromhex(app[:8]) or bytes(4)


class Transfer:
    def __init__(self, link: "Link", banks: "BankStore") -> None:
        self._link, self._banks = link, banks
        self._source, self._port, self._tries = b"", EVERYONE, 0
        self._timer = Timer(link.timers, self._ask)
        self.check_stored()

    def stored_bytes(self, app: str) -> int:
        """Count the bytes of an application that are stored, from its start. One that is whole but damaged has none."""
        digest, size = sha256(), 0
        while size < app_bytes(app):
            chunk = self._banks.chunk(app, size // CHUNK_BYTES)
            if len(chunk) != min(CHUNK_BYTES, app_bytes(app) - size):
                return size
            digest.update(chunk)
            size += len(chunk)
        return size if digest.digest().hex() == app[:64] else 0

    def check_stored(self) -> None:
        """Find out how much of the spare application, which is the one to fetch, is stored already."""
        self._timer.stop()
        self._stored, self._chunk = self.stored_bytes(self._banks.apps[1]), b""

    @property
    def have(self) -> int:
        return self._stored + len(self._chunk)

    def fetch_from(self, source: bytes) -> None:
        self._source, self._port, self._tries = source, EVERYONE, 0
        self._ask()

    def _position(self) -> bytes:
        return app_id(self._banks.apps[1]) + self.have.to_bytes(2, "big")

    def _ask(self) -> None:
        link = self._link
        if not self._source or self._tries == _TRIES or self.have == app_bytes(self._banks.apps[1]):
            self._timer.stop()
            return
        slots = _WAIT_SLOTS << min(self._tries, _MAX_DOUBLINGS)
        self._timer.start(link.backoff_ms(slots, slots))
        self._tries += 1
        self._send(_FETCH, self._source, self._port, self._position())

    def _send(self, kind: int, addressee: bytes, port: "Any", body: bytes) -> None:
        link = self._link
        if not link.management_wait_ms(len(body)):
            frame = bytes((kind,)) + self._banks.address + addressee + body
            link.send(frame, port, (lambda acknowledged: None) if port else None)

    def hear(self, kind: int, sender: bytes, body: bytes, port: "Any") -> None:
        if kind == _FETCH and len(body) == _POSITION_BYTES:
            index, at = divmod(int.from_bytes(body[4:], "big"), CHUNK_BYTES)
            for app in self._banks.apps:
                fragment = self._banks.chunk(app, index)[at:] if app and app_id(app) == body[:4] else b""
                if fragment:
                    self._send(
                        _FRAGMENT, sender, port, body + fragment[: min(self._link.frame_bytes, 255) - _HEAD_BYTES]
                    )
                    return
        elif kind == _FRAGMENT and sender == self._source and self.take(body):
            self._port, self._tries = port, 0
            self._ask()

    def take(self, body: bytes) -> bool:
        """Take a fragment, and return True, if it is the one that is next."""
        app = self._banks.apps[1]
        size = min(CHUNK_BYTES, app_bytes(app) - self._stored)
        if body[:_POSITION_BYTES] != self._position() or not 0 < len(body) - _POSITION_BYTES <= size - len(self._chunk):
            return False
        chunk = self._chunk + body[_POSITION_BYTES:]
        if len(chunk) == size:
            if self._stored + size == app_bytes(app) and not self._completes(app, chunk):
                self._source, self._stored, self._chunk = b"", 0, b""
                return False
            self._banks.store[chunk_name(app, self._stored // CHUNK_BYTES)] = chunk
            self._stored, chunk = self._stored + size, b""
        self._chunk = chunk
        return True

    def _completes(self, app: str, last: bytes) -> bool:
        digest = sha256()
        for index in range(self._stored // CHUNK_BYTES):
            digest.update(self._banks.chunk(app, index))
        digest.update(last)
        return bool(digest.digest().hex() == app[:64])
