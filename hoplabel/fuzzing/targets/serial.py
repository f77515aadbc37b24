"""The `line` target: the same segments for a gateway board, and as a board's answers for a host."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import closing, suppress
from typing import Any

from codec.bundle import Bundle
from codec.mgmt import TIME
from codec.node_config import Provision, bank_for, flashed_for
from codec.serial import (
    ANSWER,
    IDENTITY,
    Event,
    Record,
    Segment,
    SegmentKind,
    decode_batch,
    decode_segment,
    encode_batch,
    encode_line,
    encode_segment,
)
from codec.support.errors import CheckError, FormatError
from hoplabel.controller.builds import Builds
from hoplabel.controller.concurrency import task_group
from hoplabel.controller.controller import Controller
from hoplabel.controller.emulated import EmulatedPort
from hoplabel.controller.operation import Results
from hoplabel.controller.records import Arrival, Listening
from hoplabel.fuzzing import samples
from hoplabel.fuzzing.samples import LISTENER
from hoplabel.fuzzing.targets.violation import require

_MAX_HELD = [64, 600]  # messages and reports


def check(ask_node: Callable[..., Any], data: bytes) -> str:
    """Feed a script to both ends. A step with an even delay is encoded as a line, and others go as they are."""
    bundle = samples.pdu_network(0)[0]
    steps = [(delay, raw if delay & 1 else encode_line(raw)) for delay, raw in samples.split_steps(data)]
    steps = [(delay, line) for delay, text in steps for line in text.split(b"\n")]
    bank = bank_for(bundle, LISTENER, [])
    config = flashed_for(bundle, LISTENER, bank, None, "udp", Provision([bundle.names[LISTENER]]))
    script = [(delay, line.hex()) for delay, line in steps]
    written, most = ask_node("run_serial", config, bundle.labels[LISTENER].hex(), script)
    require(all(held <= limit for held, limit in zip(most, _MAX_HELD, strict=True)), "the node outgrows its bounds")
    segments = [_segment_in(line) for _, line in steps]
    event_kinds = _check_answers(segments, [bytes.fromhex(answer) for answer in written])
    return f"{event_kinds} {_check_host(bundle, [segment for segment in segments if segment])}"


def _segment_in(line: bytes) -> Segment | None:
    with suppress(FormatError):
        return decode_segment(line)
    return None


def _check_answers(segments: list[Segment | None], written: list[bytes]) -> list[int]:
    """Check the board's answers, and return the kinds of record that it sent."""
    batch = b""
    kinds = set()
    last = None
    for segment, answer in zip(segments, written, strict=True):
        is_question = segment is not None and segment.kind < SegmentKind.UNKNOWN
        require(bool(answer) == is_question, "the decoders disagree on accepting a segment")
        if not (segment and answer):
            continue
        reply = decode_segment(answer.strip(b"\n"))
        require(answer == b"\n" + encode_segment(reply) + b"\n", "the board misspells a segment")
        require(reply.kind & ANSWER and reply[1:3] == segment[1:3], "the board's answer does not name its question")
        kind = reply.kind ^ ANSWER
        if kind == SegmentKind.OPEN:
            batch = b""
            last = reply
            require(IDENTITY.parse(reply.data).node == LISTENER, "the board mistakes who it is")
        elif kind != SegmentKind.UNKNOWN and last and reply.number == last.number:
            require(reply == last, "a repeated segment gets another answer")
        elif kind != SegmentKind.UNKNOWN:
            batch += reply.data
            last = reply
            if kind == SegmentKind.LAST:
                kinds |= {Event(record.kind).value for record in decode_batch(batch)}
                batch = b""
    return sorted(kinds)


class _ExhaustedError(Exception):
    pass


class _Replay(EmulatedPort):
    """Gives the host a board's answers. Where the host opens a session and the script does not, it gets `opened`."""

    def __init__(self, opened: Segment, segments: list[Segment]) -> None:
        super().__init__(lambda microseconds: True, lambda line: b"")
        self._opened, self._segments = opened, segments

    async def ask(self, segment: Segment) -> Segment:
        await asyncio.sleep(0)
        if not self._segments:
            raise _ExhaustedError
        if segment.kind == SegmentKind.OPEN and self._segments[0].kind & ~ANSWER != SegmentKind.OPEN:
            return self._opened
        answer = self._segments.pop(0)
        return answer._replace(kind=answer.kind & ~ANSWER)


class _Counting(Listening):
    arrivals = 0

    def keep(self, arrivals: Sequence[Arrival]) -> None:
        self.arrivals += len([arrival.json() for arrival in arrivals])


def _greeting(bundle: Bundle) -> list[Segment]:
    """Return the answers with which a gateway of release 0.2 gets the host to the point of sending requests."""
    identity = IDENTITY.build(
        {"node": LISTENER, "build": bytes.fromhex(bundle.build_id), "bundle": bytes.fromhex(bundle.digest)}
    )
    time = Record(Event.TIME, 0, TIME.build({"now_ms": 0, "slot_ms": 1, "room": 87, "duty_factor": 0}))
    opened = Segment(SegmentKind.OPEN, b"", 0, identity)
    return [opened, Segment(SegmentKind.LAST, b"", 0, encode_batch([time]))]


def _check_host(bundle: Bundle, answers: list[Segment]) -> str:
    """Check that, whatever a board says, the host raises only its own errors."""
    outcomes: list[str] = []
    records = _Counting()

    async def note(results: Awaitable[Results]) -> None:
        outcomes.extend(result.outcome for result in (await results).values())

    async def operate(controller: Controller) -> None:
        async with controller, task_group() as tasks:
            tasks.create_task(note(controller.send(bundle.names[:1], b"")))
            tasks.create_task(note(controller.ping(bundle.names[1:2])))
            tasks.create_task(note(controller.flood(None, b"")))
            await controller.fail_with_polling()

    greeting = _greeting(bundle)
    with closing(_Replay(greeting[0], greeting + answers)) as port:
        try:
            port.run(operate(Controller([port], Builds([bundle]), records, now=port.now)))
        except (_ExhaustedError, FormatError, CheckError) as error:
            outcomes.append(type(error).__name__)
    return f"{sorted(outcomes)} {records.arrivals.bit_length()}"
