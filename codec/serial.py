"""The serial protocol to a gateway board: lines hold segments, and segments join into batches of records."""

import base64
import hashlib
from enum import IntEnum
from typing import Any, NamedTuple

from construct import (
    BitsInteger,
    BitStruct,
    Bytes,
    BytesInteger,
    Const,
    ConstructError,
    Flag,
    FocusedSeq,
    GreedyBytes,
    GreedyRange,
    Int8ub,
    Int16ub,
    Int24ub,
    Int32ub,
    NoneOf,
    OneOf,
    Optional,
    Prefixed,
    Struct,
    Terminated,
)

from codec.support.errors import FormatError

VERSION = 1
BAUD = 115_200
LEAD = b"#hl"  # a comment, should the board be at its REPL
SEGMENT_DATA_BYTES = 160
ANSWER = 0x80  # in the kind of each segment from the board
_CHECK_BYTES = 4


class SegmentKind(IntEnum):
    OPEN = 0
    PART = 1
    LAST = 2
    UNKNOWN = 3


class Command(IntEnum):
    """The kinds of record from the host. Those before MANAGE begin a request."""

    SEND = 0
    PING = 1
    FLOOD = 2
    FOLLOW_UP = 3
    MANAGE = 4
    CLOCK = 5
    SELECT = 6  # a gateway of release 0.2 refuses this and the rest
    CANCEL = 7
    SET_TIME = 8


class Event(IntEnum):
    """The kinds of record from the board. Those before HEARD end a request."""

    CONFIRMED = 0
    SILENT = 1
    UNSURE = 2
    REFUSED = 3
    BUSY = 4
    HEARD = 5
    UP = 6
    MANAGED = 7
    TIME = 8
    ARRIVAL = 9
    BUILDS = 10
    NOTICE = 11
    REPORTS = 12


class News(IntEnum):
    """What a notice says of a node."""

    SILENT = 0
    HEARD = 1
    STARTED = 2  # the notice's sender, which waits to be told that it is fit


class Segment(NamedTuple):
    kind: int
    session: bytes
    number: int
    data: bytes


class Record(NamedTuple):
    kind: int
    request_id: int  # in an UP, ARRIVAL, NOTICE or REPORTS record, the source's id
    body: bytes


SEGMENT = Struct(
    "kind" / OneOf(Int8ub, [kind | side for kind in SegmentKind for side in (0, ANSWER)]),
    "session" / Bytes(4),
    "number" / Int8ub,
    "data" / GreedyBytes,
)
RECORD = Struct("kind" / Int8ub, "request_id" / Int24ub, "body" / Prefixed(Int16ub, GreedyBytes))
BATCH = Struct("records" / GreedyRange(RECORD), Terminated)

_BUILD = "node" / Int24ub, "build" / Bytes(2), "bundle" / Bytes(8)
IDENTITY = Struct("version" / Const(VERSION, Int8ub), *_BUILD)
BUILDS = Struct(
    "release" / Int8ub,
    "is_emulated" / Flag,
    "current" / Struct(*_BUILD),
    "spare" / Optional(Struct(*_BUILD)),
)
ARRIVAL = Struct("age_ms" / BytesInteger(5), "bundle" / Bytes(4), "id" / Bytes(6), "payload" / GreedyBytes)
REPORTS = GreedyRange(
    Struct(
        "number" / BytesInteger(5),
        "made" / BitStruct("is_age" / Flag, "centiseconds" / BitsInteger(39)),  # since 1970, or else before now
        "payload" / Prefixed(Int16ub, GreedyBytes),
    )
)
NOTICE = Struct("bundle" / Bytes(4), "items" / GreedyRange(Struct("news" / Int8ub, "node" / Int24ub)))
FLOOD = Struct("group" / Bytes(4), "members" / Int24ub, "payload" / GreedyBytes)
RESULT = Struct("milliseconds" / Int32ub, "answer" / GreedyBytes)
# Places in a status, beyond those of the drops
SYSTEM_HEAP, APP_ID, FIRMWARE_ID, FIRMWARE, RESTARTS, _ERROR = range(250, 256)
FIRMWARE_COUNT = BitStruct("release" / BitsInteger(7), "is_spare" / Flag, "other_build" / BitsInteger(16))
STATUS = Struct(
    "uptime_seconds" / Int32ub,
    "bundle" / Bytes(2),
    "counters" / GreedyRange(Struct("place" / NoneOf(Int8ub, [_ERROR]), "count" / Int24ub)),
    "error" / Optional(FocusedSeq("text", Const(_ERROR, Int8ub), "text" / GreedyBytes)),
)


def parse(layout: Any, data: bytes) -> Any:
    try:
        return layout.parse(data)
    except ConstructError:
        raise FormatError("line", 0, "the board's answer is malformed, or needs a newer hoplabel") from None


def encode_line(segment: bytes) -> bytes:
    """Return a segment as a line of text, without its end."""
    return LEAD + base64.b64encode(segment + hashlib.sha256(segment).digest()[:_CHECK_BYTES])


def encode_segment(segment: Segment) -> bytes:
    return encode_line(SEGMENT.build(segment._asdict()))


def decode_segment(line: bytes) -> Segment:
    """Read the segment in a line, or raise `FormatError`. Whatever precedes the lead is ignored."""
    _, lead, text = line.rstrip(b"\r").rpartition(LEAD)
    try:
        data = base64.b64decode(text)[:-_CHECK_BYTES]
        fields = SEGMENT.parse(data)
    except (ValueError, ConstructError):
        raise FormatError("segment", 0, "the line holds none") from None
    segment = Segment(fields.kind, fields.session, fields.number, fields.data)
    if encode_line(data) != lead + text or len(segment.data) > SEGMENT_DATA_BYTES:
        raise FormatError("segment", 0, "it is damaged, misspelt or too long")
    return segment


def encode_batch(records: list[Record]) -> bytes:
    return b"".join(RECORD.build(record._asdict()) for record in records)


def decode_batch(data: bytes) -> list[Record]:
    return [Record(record.kind, record.request_id, record.body) for record in parse(BATCH, data).records]
