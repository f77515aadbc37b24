"""Waiting in the gateways' own time, so that an emulator may run at any speed."""

import asyncio
import heapq
import math
from collections.abc import Callable

from hoplabel.controller.timing import Timing

_MAX_LAG_MS = 10_000  # of one gateway's clock behind another's. Less may be an answer that was long on its way


class Clock:
    def __init__(self) -> None:
        self.now_ms = 0
        self.timing = Timing(1, 0, 0)  # until a gateway has told its own
        self.on_deadline: list[Callable[[float], object]] = []  # each is told the seconds until a new deadline
        self._deadlines_ms: list[float] = []  # a heap
        self._exchanged = asyncio.Event()

    async def until(self, condition: Callable[[], object]) -> None:
        """Wait for a condition, which is checked after each exchange with a gateway."""
        while not condition():
            await self._exchanged.wait()

    def after(self, slots: float) -> Callable[[], bool]:
        """Return a condition that holds once so many slots have passed."""
        end_ms = self.now_ms + slots * self.timing.slot_ms
        heapq.heappush(self._deadlines_ms, end_ms)
        for tell in self.on_deadline:
            tell((end_ms - self.now_ms) / 1000)
        return lambda: self.now_ms >= end_ms

    async def sleep(self, slots: float) -> None:
        await self.until(self.after(slots))

    # For the sessions

    def advance(self, own_ms: int) -> int:
        """Take one gateway's count of the time, and return the count from which it should go on."""
        self.now_ms = max(self.now_ms, own_ms)
        return max(own_ms, self.now_ms - _MAX_LAG_MS)

    def check_conditions(self) -> None:
        self._exchanged.set()
        self._exchanged.clear()

    def seconds_to_deadline(self) -> float:
        deadlines = self._deadlines_ms
        while deadlines and deadlines[0] <= self.now_ms:
            heapq.heappop(deadlines)
        return (deadlines[0] - self.now_ms) / 1000 if deadlines else math.inf
