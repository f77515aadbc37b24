"""Tables of results that may be too long for memory. They lie in temporary files, and read like lists of dicts."""

import os
import pickle
import tempfile
import weakref
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from operator import eq
from typing import Any, Generic, TypeVar, cast, overload

T = TypeVar("T")

_CHUNK_ROWS = 1024


class Records(Sequence[T], Generic[T]):
    """A sequence of dicts with the keys of `row_type`, as `pandas.DataFrame` takes it."""

    def __init__(self, row_type: type[T], rows: Iterable[Sequence[object]] = ()) -> None:
        self._row_type, self._keys = row_type, list(row_type.__annotations__)
        self._path = ""  # until there is a chunk to write
        self._ends = [0]  # of the chunks in the file
        self._tail: list[Sequence[object]] = []
        self._length = 0
        self._latest: tuple[int, list[Sequence[object]]] = -1, []  # the chunk that was last read by index
        for row in rows:
            self.add(row)
        self.finish()

    def add(self, row: Sequence[object]) -> None:
        """Append a row's values, in the order of the keys."""
        self._tail.append(row)
        self._length += 1
        if len(self._tail) == _CHUNK_ROWS:
            self.finish()

    def finish(self) -> None:
        """Move the last rows to the file, or many short runs would fill the memory. No row may follow."""
        if self._tail:
            self._write(zlib.compress(pickle.dumps(self._tail), 1))
            self._tail = []

    def _write(self, chunk: bytes) -> None:
        if not self._path:
            descriptor, self._path = tempfile.mkstemp(prefix="hoplabel-", suffix=".records")
            os.close(descriptor)  # a thousand seeds would run out of descriptors
            weakref.finalize(self, _remove, self._path, os.getpid())
        with open(self._path, "ab") as file:
            self._ends.append(self._ends[-1] + file.write(chunk))

    def _read(self, number: int) -> bytes:
        with open(self._path, "rb") as file:
            file.seek(self._ends[number])
            return file.read(self._ends[number + 1] - self._ends[number])

    def _rows(self, number: int) -> list[Sequence[object]]:
        rows: list[Sequence[object]] = pickle.loads(zlib.decompress(self._read(number)))
        return rows

    def _record(self, row: Sequence[object]) -> T:
        return cast(T, dict(zip(self._keys, row, strict=True)))

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[T]:
        return (self._record(row) for number in range(len(self._ends) - 1) for row in self._rows(number))

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> list[T]: ...
    def __getitem__(self, index: int | slice) -> T | list[T]:
        if isinstance(index, slice):
            return [self[place] for place in range(self._length)[index]]
        number, place = divmod(range(self._length)[index], _CHUNK_ROWS)
        if self._latest[0] != number:
            self._latest = number, self._rows(number)
        return self._record(self._latest[1][place])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and all(map(eq, self, other))

    def __repr__(self) -> str:
        return f"<{self._length:,} records of {', '.join(self._keys)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the file's contents, so that the records can come from another process or machine."""
        chunks = [self._read(number) for number in range(len(self._ends) - 1)]
        return Records, (self._row_type,), (chunks, self._length)

    def __setstate__(self, state: tuple[list[bytes], int]) -> None:
        chunks, self._length = state
        for chunk in chunks:
            self._write(chunk)


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        with suppress(OSError):
            os.remove(path)
