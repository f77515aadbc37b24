"""Replay protection: a node never uses a sequence number twice, and another accepts each only once.

A sequence number is an epoch of 3 bytes and a count of 2, and compares as bytes. Both sides outlast a power cut with
few writes. The sender stores each epoch before it begins it, and the receiver stores a ceiling over all that it has
accepted.
"""

from node_runtime.portable import const
from node_runtime.timers import CLOCK_MASK

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.timers import Timers

SEQUENCE_BYTES = const(5)
EPOCH_BYTES = const(3)
HIGHEST_FLOOR = const(0x7F0000)  # a higher one would leave too few epochs to go on with

# What a window says of a sequence number
NEW = const(0)
SEEN = const(1)
TOO_OLD = const(2)  # it is under the floor, so it may or may not have been seen

_LAST_EPOCH = const(0x7FFFFF)
_FIRST_EPOCHS = const(0x3FFFFF)  # a blank board starts at a random one, far from those of a board that it replaces
_JUMP_EPOCHS = const(4096)  # or up to twice as many, past what such a board may have gone on to use
_LAST_COUNT = const(0xFFFE)
_KEPT = const(8)  # for each source, so that its packets may overtake each other
_MAX_SOURCES = const(1024)
_WRITE_MS = const(300_000)  # a receiver earns an exact write in this time
_SAVED_WRITES = const(8)


class SequenceCounter:
    def __init__(self, store: "Any", name: str, seed: int) -> None:
        self._store, self._name = store, name
        stored = store.get(name)
        self._epoch = int.from_bytes(stored, "big") if stored else seed & _FIRST_EPOCHS
        self._count = _LAST_COUNT
        self._jump_epochs = _JUMP_EPOCHS + seed % _JUMP_EPOCHS
        self._jump = (0, 0)  # the latest, from and to

    def next(self) -> bytes:
        if self._count == _LAST_COUNT:
            self.skip_past(self._epoch)
        self._count += 1
        return self._epoch.to_bytes(EPOCH_BYTES, "big") + self._count.to_bytes(2, "big")

    def skip_past(self, epoch: int) -> None:
        """Begin a new epoch above this one, unless the current one is above it already."""
        if epoch < self._epoch:
            return
        is_foreign = epoch > self._epoch
        epoch += self._jump_epochs if is_foreign else 1
        stored = self._store.get(self._name) or b""  # by now, a board's other build may have begun a later one
        epoch = max(epoch, int.from_bytes(stored, "big") + 1)
        if epoch > _LAST_EPOCH:
            raise OverflowError("no epoch is left")
        self._store[self._name] = epoch.to_bytes(EPOCH_BYTES, "big")
        if is_foreign:
            self._jump = self._epoch, epoch
        self._epoch, self._count = epoch, 0

    def never_used(self, epoch: int) -> bool:
        """Say whether this board never used the epoch. Then it was that of another board, which had this id before."""
        return epoch > self._epoch or self._jump[0] < epoch < self._jump[1]


class ReplayWindow:
    """For each source, the latest sequence numbers that were accepted, and a floor. All up to the floor are refused."""

    def __init__(self, store: "Any", prefix: str, timers: "Timers", started: int, floor: bytes = b"") -> None:
        """`floor` holds for the sources that have no stored ceiling."""
        self._store, self._prefix, self._timers, self._floor = store, prefix, timers, floor
        self._records: dict[int, bytes] = {}
        self._since = started
        self._earning_since = (timers.now - _SAVED_WRITES * _WRITE_MS) & CLOCK_MASK

    def check(self, source: int, sequence: bytes) -> int:
        """Return NEW, SEEN or TOO_OLD."""
        _, floor, latest = self._record(source)
        if sequence <= floor:
            return TOO_OLD
        return SEEN if sequence in latest else NEW

    def refusal(self, source: int) -> "tuple[bytes, int]":
        """Return the source's highest epoch, and for how many milliseconds nothing under the floor was accepted."""
        ceiling, _, latest = self._record(source)
        return ceiling[:EPOCH_BYTES], self._timers.since(self._since) if len(latest) < _KEPT else 0

    def add(self, source: int, sequence: bytes) -> None:
        """Accept a sequence number, once a ceiling over it is stored."""
        stored, floor, latest = self._record(source)
        sequences = sorted([floor, sequence] + latest)[-_KEPT - 1 :]
        if self._spend_write():
            ceiling = sequences[-1]
        else:  # the rest of the epoch is written off; after a restart the source must begin another
            ceiling = stored if sequence <= stored else sequence[:EPOCH_BYTES] + b"\xff\xff"
        if ceiling != stored:
            self._store[self._prefix + str(source)] = ceiling
        if source not in self._records and len(self._records) == _MAX_SOURCES:
            self._records.clear()
            self._since = self._timers.now
        self._records[source] = ceiling + b"".join(sequences)

    def _record(self, source: int) -> "tuple[bytes, bytes, list[bytes]]":
        """Return the stored ceiling, the floor, and the numbers above it. After a start, the ceiling is the floor."""
        record = self._records.get(source)
        if not record:
            ceiling = self._store.get(self._prefix + str(source)) or self._floor or bytes(SEQUENCE_BYTES)
            record = ceiling + ceiling
        sequences = [record[at : at + SEQUENCE_BYTES] for at in range(0, len(record), SEQUENCE_BYTES)]
        return sequences[0], sequences[1], sequences[2:]

    def _spend_write(self) -> bool:
        """Say whether the flash can spare a write now. Writes are earned with time, so that it does not wear out."""
        earned_ms = min(self._timers.since(self._earning_since), _SAVED_WRITES * _WRITE_MS)
        if earned_ms >= _WRITE_MS:
            self._earning_since = (self._timers.now - earned_ms + _WRITE_MS) & CLOCK_MASK
        return earned_ms >= _WRITE_MS
