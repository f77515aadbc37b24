"""The chunks of a board's applications. The last chunk of a new one is stored only if the whole has the right hash."""

from hashlib import sha256

from node_runtime.mgmt.banks import CHUNK_BYTES, app_bytes, chunk_name

if False:  # for the type checker alone; this compiles to nothing
    from node_runtime.mgmt.banks import BankStore


def app_id(app: str) -> bytes:
    return bytes.fromhex(app[:8]) or bytes(4)


class AppDownload:
    def __init__(self, banks: "BankStore") -> None:
        self._banks = banks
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
        self._stored, self._chunk = self.stored_bytes(self._banks.apps[1]), b""

    @property
    def have(self) -> int:
        return self._stored + len(self._chunk)

    def read(self, wanted: bytes, offset: int, size: int) -> bytes:
        index, at = divmod(offset, CHUNK_BYTES)
        for app in self._banks.apps:
            if app and app_id(app) == wanted:
                return self._banks.chunk(app, index)[at : at + size]
        return b""

    def position(self) -> bytes:
        app = self._banks.apps[1]
        return app_id(app) + self.have.to_bytes(2, "big") if self.have < app_bytes(app) else b""

    def take(self, data: bytes) -> bool:
        app = self._banks.apps[1]
        size = min(CHUNK_BYTES, app_bytes(app) - self._stored)
        chunk = self._chunk + data
        if len(chunk) > size:
            return False
        if len(chunk) == size:
            if self._stored + size == app_bytes(app) and not self._completes(app, chunk):
                self._stored, self._chunk = 0, b""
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
