"""What has arrived for the host, in any build, until the host has fetched it.

A message is confirmed once it is here. So arrivals outlast the build that they came in, and a restart that the board
itself chooses. Only a power cut or a hang loses them.
"""

from node_runtime.gateway.records import record
from node_runtime.portable import const
from node_runtime.timers import Timer
from node_runtime.transport.pdu import to_int

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.timers import Timers

_UP = const(6)
_ARRIVAL = const(9)
_REPORTS = const(12)

_FILE = "arrivals"
_MAX_BYTES = const(12288)  # for each build, since a host of release 0.2 fetches only one build's
_OVERHEAD_BYTES = const(56)  # about, for each arrival

_HOST_AWAY_MS = const(60_000)

# An arrival is kept as the kind of its record, its source's id, the time, its bundle, its own id, and its payload.
_TIME_AT = const(4)
_BUNDLE_AT = const(9)
_ID_AT = const(13)
_PAYLOAD_AT = const(19)


class Arrivals:
    def __init__(self, timers: "Timers", store: "Any", seed: int) -> None:
        self._timers, self._store, self._seed = timers, store, seed.to_bytes(3, "big")
        self._count = 0
        self.host_is_there = Timer(timers, lambda: None)  # it runs while a host fetches reports
        self._kept: list[bytes] = []
        self._in_batch: list[bytes] = []
        self._bytes: dict[bytes, int] = {}  # by bundle
        try:
            self._restore()
        except OSError:
            pass

    def has_room(self, bundle: bytes, payload_bytes: int) -> bool:
        return self._bytes.get(bundle[:4], 0) + payload_bytes < _MAX_BYTES

    def add(self, bundle: bytes, source: int, payload: bytes, has_reports: bool) -> None:
        self._count = (self._count + 1) & 0xFFFFFF
        identity = self._seed + self._count.to_bytes(3, "big")
        kind = bytes((_REPORTS if has_reports else _ARRIVAL,))
        self._keep(kind + source.to_bytes(3, "big") + self._now_less(b"") + bundle[:4] + identity + payload)

    def _keep(self, arrival: bytes) -> None:
        self._kept.append(arrival)
        self._account(arrival, 1)

    def _account(self, arrival: bytes, sign: int) -> None:
        bundle = arrival[_BUNDLE_AT:_ID_AT]
        total = self._bytes.pop(bundle, 0) + sign * (len(arrival) - _PAYLOAD_AT + _OVERHEAD_BYTES)
        if total > 0:
            self._bytes[bundle] = total

    def _now_less(self, milliseconds: bytes) -> bytes:
        """Turn a time into an age, or an age into a time. This clock takes 34 years to wrap."""
        return ((self._timers.total_ms() - to_int(milliseconds)) % (1 << 40)).to_bytes(5, "big")

    def _turned(self, arrival: bytes) -> bytes:
        return arrival[:_TIME_AT] + self._now_less(arrival[_TIME_AT:_BUNDLE_AT]) + arrival[_BUNDLE_AT:]

    # For the host

    def next_batch(self, room: int, only: bytes = b"") -> bytes:
        """Return the oldest arrivals as records, until `room` is used up. A host of 0.2 gets `only` one bundle's."""
        self._in_batch.clear()
        if not only:
            self.host_is_there.start(_HOST_AWAY_MS)
        batch = b""
        for arrival in self._kept:
            if len(batch) >= room:
                break
            source = to_int(arrival[1:_TIME_AT])
            if not only:
                batch += record(arrival[0], source, self._turned(arrival)[_TIME_AT:])
            elif arrival[_BUNDLE_AT:_ID_AT] == only[:4] and arrival[0] == _ARRIVAL:
                batch += record(_UP, source, arrival[_PAYLOAD_AT:])
            else:
                continue
            self._in_batch.append(arrival)
        return batch

    def release(self) -> None:
        """Forget the arrivals of the last batch, since the host has them."""
        while self._in_batch:
            arrival = self._in_batch.pop(0)
            self._kept.remove(arrival)
            self._account(arrival, -1)

    def take_back(self) -> None:
        """Keep the arrivals of the last batch, since the host has not said that it has them."""
        self._in_batch.clear()

    # Through a restart

    def save(self) -> None:
        try:
            if self._kept:
                self._store[_FILE] = b"".join(len(each).to_bytes(2, "big") + self._turned(each) for each in self._kept)
        except (OSError, MemoryError):  # the restart must come all the same
            pass

    def _restore(self) -> None:
        saved, at = self._store.get(_FILE), 0
        if saved is not None:
            del self._store[_FILE]
            while at < len(saved):
                end = at + 2 + to_int(saved[at : at + 2])
                self._keep(self._turned(saved[at + 2 : end]))
                at = end
