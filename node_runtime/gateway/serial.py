"""The board's end of the serial protocol. docs/format.md describes its bytes.

The board speaks only when asked. The host repeats a segment until it is answered, and a new number says that the last
answer arrived. So the board needs no timer, never blocks on a host that is away, and leaves mpremote in peace.
"""

from binascii import a2b_base64, b2a_base64
from hashlib import sha256

from node_runtime.portable import const

if False:  # for the type checker alone; this compiles to nothing
    from typing import Protocol

    class Dispatcher(Protocol):
        def open(self, request: bytes) -> bytes: ...

        def handle(self, batch: bytes) -> None: ...

        def release(self) -> None: ...

        def next_batch(self) -> bytes: ...


# Kinds of segment
_OPEN = const(0)
_PART = const(1)  # of a batch
_LAST = const(2)
_UNKNOWN = const(3)  # the board does not know the session
_ANSWER = const(0x80)

_LEAD = b"#hl"
_HEAD_BYTES = const(6)
_CHECK_BYTES = const(4)
DATA_BYTES = const(160)  # so that a whole line fits an ESP32's input buffer
_MAX_LINE_BYTES = const(232)
_MAX_BATCH_BYTES = const(8192)


def read_segment(line: bytes) -> bytes:
    """Return the segment in a line, without its checksum, or empty bytes if the line holds none."""
    text = line[line.rfind(_LEAD) + len(_LEAD) :].rstrip(b"\r") if _LEAD in line else b""
    try:
        data = a2b_base64(text)
    except ValueError:
        return b""
    segment = data[:-_CHECK_BYTES]
    is_valid = _HEAD_BYTES <= len(segment) <= _HEAD_BYTES + DATA_BYTES and segment[0] & ~_ANSWER <= _UNKNOWN
    return segment if is_valid and _encode(segment) == text + b"\n" else b""


def _encode(segment: bytes) -> bytes:
    return b2a_base64(segment + sha256(segment).digest()[:_CHECK_BYTES])


class SerialProtocol:
    def __init__(self, dispatcher: "Dispatcher") -> None:
        self._dispatcher = dispatcher
        self._unfinished_line = b""
        self._session = b""
        self._number = 0
        self._answer = _LAST, b""
        self._incoming = self._outgoing = b""

    def feed(self, data: bytes) -> bytes:
        """Take whatever the host has written, and return what to write back."""
        lines, self._unfinished_line = (self._unfinished_line + data).split(b"\n"), b""
        self._unfinished_line = lines.pop()[-_MAX_LINE_BYTES:]
        written = b""
        for segment in map(read_segment, lines):
            if segment and segment[0] < _UNKNOWN:
                kind, answer = self._on_segment(segment[0], segment[1:5], segment[5], segment[_HEAD_BYTES:])
                # The first line end separates it from whatever the application was printing.
                written += b"\n" + _LEAD + _encode(bytes((kind | _ANSWER,)) + segment[1:_HEAD_BYTES] + answer)
        return written

    def _on_segment(self, kind: int, session: bytes, number: int, data: bytes) -> "tuple[int, bytes]":
        if kind != _OPEN and (session != self._session or len(self._incoming) > _MAX_BATCH_BYTES):
            return _UNKNOWN, b""
        if kind == _OPEN or number != self._number:
            self._session = b""  # until this step is whole: after an error the host must begin again
            self._answer = self._open(data) if kind == _OPEN else self._exchange(kind, data)
            self._session, self._number = session, number
        return self._answer

    def _open(self, request: bytes) -> "tuple[int, bytes]":
        self._incoming = self._outgoing = b""
        return _OPEN, self._dispatcher.open(request)

    def _exchange(self, kind: int, data: bytes) -> "tuple[int, bytes]":
        if not self._outgoing:
            self._dispatcher.release()
        self._incoming += data
        if kind == _LAST:
            batch, self._incoming = self._incoming, b""
            self._dispatcher.handle(batch)
        rest = self._outgoing or self._dispatcher.next_batch()
        self._outgoing = rest[DATA_BYTES:]
        return _PART if self._outgoing else _LAST, rest[:DATA_BYTES]
