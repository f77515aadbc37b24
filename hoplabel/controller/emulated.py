"""A port to an emulated gateway, and an event loop on the emulator's clock: wherever it would wait, it emulates."""

import asyncio
import math
import selectors
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from codec.serial import BAUD, Segment, decode_segment
from codec.support.errors import CheckError, FormatError
from hoplabel.controller.concurrency import first_of
from hoplabel.controller.serial import ANSWER_SECONDS, Port, as_answer, question

T = TypeVar("T")

_BYTE_SECONDS = 10 / BAUD


class RunOverError(CheckError):
    """The emulated run has ended, and the host has not."""


class _Clock(selectors.SelectSelector):
    def __init__(self, advance: Callable[[int], bool]) -> None:
        super().__init__()
        self._advance = advance
        self.now_us = 0
        self.is_over = asyncio.Event()

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        assert timeout is not None, "every task waits, and none for the clock"
        step_us = math.ceil(timeout * 1e6)
        self.now_us += step_us
        if step_us and not self.is_over.is_set():
            goes_on = False
            try:
                goes_on = self._advance(step_us)
            finally:
                if not goes_on:
                    self.is_over.set()
        return []


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self, clock: _Clock) -> None:
        super().__init__(clock)
        self._clock = clock

    def time(self) -> float:
        return self._clock.now_us / 1e6


class _Line:
    max_pause_seconds = 1.0  # polling more often would only slow the emulation down
    trouble = ""

    def __init__(self, clock: _Clock, board: Callable[[bytes], bytes]) -> None:
        self._clock, self.board = clock, board

    async def ask(self, segment: Segment) -> Segment | None:
        line = question(segment)
        await asyncio.sleep(len(line) * _BYTE_SECONDS)
        written = b"" if self._clock.is_over.is_set() else self.board(line)
        await asyncio.sleep(len(written) * _BYTE_SECONDS)
        for line in filter(None, written.split(b"\n")):
            with suppress(FormatError):
                if answer := as_answer(decode_segment(line), segment):
                    return answer
        await asyncio.sleep(ANSWER_SECONDS)
        return None

    async def compute(self, work: Callable[[], T]) -> T:
        """Do some work, which takes no emulated time."""
        return work()

    def explain_silence(self) -> str:
        return "the gateway has stopped answering"


class EmulatedPort(_Line):
    def __init__(self, advance: Callable[[int], bool], board: Callable[[bytes], bytes]) -> None:
        """Connect to `board`. `advance` emulates a number of microseconds, and says whether the run goes on."""
        super().__init__(_Clock(advance), board)
        self._runner = asyncio.Runner(loop_factory=lambda: _Loop(self._clock))

    def another(self, board: Callable[[bytes], bytes]) -> Port:
        """Return a port to another gateway of the same emulation."""
        return _Line(self._clock, board)

    def now(self) -> float:
        return self._clock.now_us / 1e6

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Run a coroutine in emulated time."""

        async def fail_at_the_end() -> T:
            await self._clock.is_over.wait()
            raise RunOverError("the run's --duration is over")

        return self._runner.run(first_of(work, fail_at_the_end()))

    def start(self, work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        """Start a task, which goes on whenever anything is run."""
        return self._runner.get_loop().create_task(work)

    def close(self) -> None:
        self._runner.close()
