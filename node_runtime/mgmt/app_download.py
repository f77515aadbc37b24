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

    def active_id(self) -> bytes:
        """Return the active application's id, or zeros if it is not stored whole."""
        app = self._banks.apps[0]
        return app_id(app if self.stored_bytes(app) == app_bytes(app) else "")

    def check_stored(self) -> None:
        """Find out how much of the spare application, which is the one to fetch, is stored already."""
        self._stored = self.have = self.stored_bytes(self._banks.apps[1])
        self._fragments: list[bytes] = []  # of the next chunk. To join them as they come would need two large gaps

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
        end, have = min(self._stored + CHUNK_BYTES, app_bytes(app)), self.have + len(data)
        if have > end:
            return False
        fragments = self._fragments + [data]
        if have == end:
            if end == app_bytes(app) and not self._completes(app, fragments):
                self._stored, self.have, self._fragments = 0, 0, []
                return False
            self._banks.store[chunk_name(app, self._stored // CHUNK_BYTES)] = b"".join(fragments)
            self._stored, fragments = end, []
        self.have, self._fragments = have, fragments
        return True

    def _completes(self, app: str, fragments: "list[bytes]") -> bool:
        digest = sha256()
        for index in range(self._stored // CHUNK_BYTES):
            digest.update(self._banks.chunk(app, index))
        for fragment in fragments:
            digest.update(fragment)
        return bool(digest.digest().hex() == app[:64])
