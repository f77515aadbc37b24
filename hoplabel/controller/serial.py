"""The host's end of the serial protocol. It repeats each segment until it is answered, so nothing is lost."""

import asyncio
import secrets
from collections.abc import Callable
from typing import Any, Protocol

from codec.serial import (
    ANSWER,
    IDENTITY,
    SEGMENT_DATA_BYTES,
    Record,
    Segment,
    SegmentKind,
    decode_batch,
    encode_batch,
    encode_segment,
    parse,
)
from codec.support.errors import FormatError

ANSWER_SECONDS = 0.4

_MAX_BATCH_BYTES = 1 << 16


def question(segment: Segment) -> bytes:
    return b"\n" + encode_segment(segment) + b"\r\n"  # the first line end ends any noise


def as_answer(heard: Segment | None, asked: Segment) -> Segment | None:
    """Return what was heard, without the board's flag, if it answers the question."""
    if heard and (heard.session, heard.number) == (asked.session, asked.number):
        return heard._replace(kind=heard.kind ^ ANSWER)
    return None


class Port(Protocol):
    max_pause_seconds: float  # between two polls of a quiet gateway
    trouble: str  # why the last try got no answer, if that is known

    async def ask(self, segment: Segment) -> Segment | None: ...
    def explain_silence(self) -> str: ...
    async def compute(self, work: Callable[[], Any]) -> Any:
        """Call a slow function, in a way that lets the polling go on."""


class UnknownSessionError(Exception):
    """The board knows nothing of this session: it has restarted."""


class SerialClient:
    def __init__(self, port: Port, on_silence: Callable[[float], object]) -> None:
        """Talk over `port`. After each unanswered try, `on_silence` gets the seconds of silence."""
        self._port, self._on_silence = port, on_silence
        self._session = b""
        self._number = 0

    async def open(self, *, listen: bool, digest: str = "") -> Any:
        """Begin a session, and return the board's `IDENTITY`. Only a session that listens is given what arrives.

        The board speaks for its current build, unless `digest` names its other one.
        """
        self._session = secrets.token_bytes(4)
        self._number = 0
        return parse(IDENTITY, (await self._ask(SegmentKind.OPEN, bytes([listen]) + bytes.fromhex(digest))).data)

    async def exchange(self, records: list[Record], take: Callable[[list[Record]], object]) -> None:
        """Send records, and pass the board's to `take`. The board forgets those only when it is next asked."""
        outgoing = encode_batch(records)
        incoming = b""
        while True:
            data, outgoing = outgoing[:SEGMENT_DATA_BYTES], outgoing[SEGMENT_DATA_BYTES:]
            answer = await self._ask(SegmentKind.PART if outgoing else SegmentKind.LAST, data)
            if answer.kind == SegmentKind.UNKNOWN:
                raise UnknownSessionError
            incoming += answer.data
            if len(incoming) > _MAX_BATCH_BYTES:
                raise FormatError("batch", 0, "the board's answer has no end")
            if answer.kind == SegmentKind.LAST:
                take(decode_batch(incoming))
                incoming = b""
                if not outgoing:
                    return

    async def end(self) -> None:
        """Confirm the last exchange, so that the next session is not given again what this one has had."""
        await self._ask(SegmentKind.LAST, b"")

    async def _ask(self, kind: SegmentKind, data: bytes) -> Segment:
        self._number = (self._number + 1) & 0xFF
        clock = asyncio.get_running_loop().time
        started = clock()
        while not (answer := await self._port.ask(Segment(kind, self._session, self._number, data))):
            self._on_silence(clock() - started)
        return answer
