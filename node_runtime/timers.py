"""The firmware's timers, on a clock of milliseconds that wraps at 2^29.

Running timers form a chain, soonest first. Starting one allocates nothing, so it cannot fail.
"""

from node_runtime.portable import const

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable

CLOCK_MASK = const(0x1FFFFFFF)
_HALF_CLOCK = const(0x10000000)  # three days: the longest delay


class Timers:
    def __init__(self, now: int) -> None:
        self.now = now
        self.retimed = False  # whether a timer was started since the last tick
        self.first: Timer | None = None
        self.ticked, self.laps = now, 0  # the last tick, and how often the clock had wrapped by then

    def tick(self) -> "int | None":
        """Run the timers that are due. Return the milliseconds until the next one, or None."""
        now, timer = self.now, self.first
        if now < self.ticked:
            self.laps += 1
        self.ticked = now
        while timer is not None and (now - timer.due) & CLOCK_MASK < _HALF_CLOCK:
            timer.stop()
            timer.action()
            timer = self.first
        self.retimed = False
        return None if timer is None else (timer.due - now) & CLOCK_MASK

    def total_ms(self) -> int:
        """Return the time on a clock that never wraps. That may be a big integer, so the hot path must not ask."""
        return ((self.laps + 1 if self.now < self.ticked else self.laps) << 29) + self.now

    def since(self, time: int) -> int:
        """Return the milliseconds from `time` until now."""
        return (self.now - time) & CLOCK_MASK


class Timer:
    def __init__(self, timers: Timers, action: "Callable[[], object]") -> None:
        self._timers = timers
        self.action = action
        self.running = False
        self.due = 0
        self.next: Timer | None = None

    def start(self, delay_ms: int) -> None:
        self.stop()
        timers = self._timers
        self.due = due = (timers.now + delay_ms) & CLOCK_MASK
        before, after = None, timers.first
        while after is not None and (due - after.due) & CLOCK_MASK < _HALF_CLOCK:
            before, after = after, after.next
        self.next = after
        if before is None:
            timers.first = self
        else:
            before.next = self
        self.running = timers.retimed = True

    def stop(self) -> None:
        if not self.running:
            return
        before = self._timers.first
        if before is self:
            self._timers.first = self.next
        while before is not None and before is not self:
            if before.next is self:
                before.next = self.next
                break
            before = before.next
        self.running, self.next = False, None
