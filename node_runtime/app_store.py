"""`node.store`: an application's values, in one file that outlasts restarts and updates."""

from node_runtime.portable import const

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Iterator
    from typing import Any

    from node_runtime.timers import Timers

_FILE = "store"
_MAX_BYTES = const(4000)  # so that the file fits in one block of flash
_LENGTH_BYTES = const(2)  # before each name and each value
# A write erases a block, which bears 100,000 erasures. littlefs spreads them over 50 free blocks or more.
_WRITE_MS = const(60_000)
_SAVED_WRITES = const(60)


class AppStore:
    """A dict from text to bytes."""

    def __init__(self, files: "Any", timers: "Timers") -> None:
        self._files, self._timers = files, timers
        self._recovered_at = 0  # when the writes so far will have been earned
        self._values: dict[str, bytes] = {}
        data, at, parts = files.get(_FILE) or b"", 0, []
        while at < len(data):
            end = at + _LENGTH_BYTES + int.from_bytes(data[at : at + _LENGTH_BYTES], "big")
            parts.append(data[at + _LENGTH_BYTES : end])
            at = end
        for at in range(0, len(parts) - 1, 2):
            self._values[parts[at].decode()] = parts[at + 1]

    def __getitem__(self, name: str) -> bytes:
        return self._values[name]

    def get(self, name: str, default: "Any" = None) -> "Any":
        return self._values.get(name, default)

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> "Iterator[str]":
        return iter(self.keys())

    def keys(self) -> "list[str]":
        return sorted(self._values)  # MicroPython's dicts keep no order

    def values(self) -> "list[bytes]":
        return [self._values[name] for name in self]

    def items(self) -> "list[tuple[str, bytes]]":
        return [(name, self._values[name]) for name in self]

    def __setitem__(self, name: str, value: bytes) -> None:
        if not (isinstance(name, str) and isinstance(value, (bytes, bytearray))):
            raise TypeError("node.store has text as names and bytes as values")
        if self._values.get(name) != value:
            values = self._values.copy()
            values[name] = bytes(value)
            self._write(values)

    def __delitem__(self, name: str) -> None:
        values = self._values.copy()
        del values[name]
        self._write(values)

    def pop(self, name: str, *default: "Any") -> "Any":
        if default and name not in self:
            return default[0]
        value = self[name]
        del self[name]
        return value

    def _write(self, values: "dict[str, bytes]") -> None:
        parts = [part for name in sorted(values) for part in (name.encode(), values[name])]
        excess = sum(_LENGTH_BYTES + len(part) for part in parts) - _MAX_BYTES
        if excess > 0:
            raise ValueError(f"node.store is too full by {excess} B")
        now = self._timers.total_ms()
        recovered_at = max(self._recovered_at, now) + _WRITE_MS
        if recovered_at - now > _SAVED_WRITES * _WRITE_MS:
            raise OSError("more than a write a minute to node.store wears the flash out")
        self._files[_FILE] = b"".join(len(part).to_bytes(_LENGTH_BYTES, "big") + part for part in parts)
        self._values, self._recovered_at = values, recovered_at
