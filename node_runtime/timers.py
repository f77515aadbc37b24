"""The firmware's timers, on a clock of milliseconds that wraps at 2^29.

Each part makes its few timers once. Starting one allocates nothing, so it cannot fail.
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
        self.all: list[Timer] = []

    def tick(self) -> "int | None":
        """Do what is due. Returns the milliseconds until the next timer, or None."""
        now = self.now
        for timer in self.all:
            if timer.running and (now - timer.due) & CLOCK_MASK < _HALF_CLOCK:
                timer.running = False
                timer.action()
        self.retimed = False
        soonest = None
        for timer in self.all:
            if timer.running:
                wait = (timer.due - now) & CLOCK_MASK
                if soonest is None or wait < soonest:
                    soonest = wait
        return soonest


class Timer:
    def __init__(self, timers: Timers, action: "Callable[[], object]") -> None:
        self._timers = timers
        self.action = action
        self.running = False
        self.due = 0
        timers.all.append(self)

    def start(self, delay_ms: int) -> None:
        self.due = (self._timers.now + delay_ms) & CLOCK_MASK
        self.running = self._timers.retimed = True

    def stop(self) -> None:
        self.running = False
