"""An application's clock and timers. They reach far beyond the core's wrapping clock, on one timer of the core.

A time is a pair (days, milliseconds), so that a year fits in small integers.
"""

from node_runtime.portable import const
from node_runtime.timers import CLOCK_MASK, Timer

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable

    from node_runtime.timers import Timers

    Time = tuple[int, int]

_DAY_MS = const(86_400_000)
_MAX_DAYS = const(366)


def _add_times(time: "Time", delay: "Time") -> "Time":
    carry, milliseconds = divmod(time[1] + delay[1], _DAY_MS)
    return time[0] + delay[0] + carry, milliseconds


class Alarm:
    """What the application gets for each timer that it sets."""

    def __init__(self, pending: "list[Alarm]", action: "Callable[[], object]", period: "Time | None") -> None:
        self._pending = pending
        self.action = action
        self.period = period
        self.due = (0, 0)

    def cancel(self) -> None:
        if self in self._pending:
            self._pending.remove(self)


class Schedule:
    def __init__(self, timers: "Timers") -> None:
        self._timers = timers
        self._day = 0
        self._midnight = timers.now  # when that day began, by the core's clock
        self._pending: list[Alarm] = []  # soonest first; equals in the order in which they were set
        self._timer = Timer(timers, self._on_timer)
        self._set_timer()

    def now(self) -> int:
        days, milliseconds = self._time()
        return days * _DAY_MS + milliseconds

    def add(self, delay_ms: float, action: "Callable[[], object]", repeat: bool) -> Alarm:
        if not callable(action):
            raise TypeError("a timer needs a function to call")
        if repeat and delay_ms < 1:
            raise ValueError("a period is at least 1 ms")
        delay = divmod(max(1, int(delay_ms)), _DAY_MS)
        if delay > (_MAX_DAYS, 0):
            raise ValueError("a timer can wait for 366 days at most")
        alarm = Alarm(self._pending, action, delay if repeat else None)
        self._insert(alarm, _add_times(self._time(), delay))
        self._set_timer()
        return alarm

    def _time(self) -> "Time":
        return _add_times((self._day, 0), (0, (self._timers.now - self._midnight) & CLOCK_MASK))

    def _insert(self, alarm: Alarm, due: "Time") -> None:
        low, high = 0, len(self._pending)
        while low < high:
            middle = (low + high) >> 1
            if self._pending[middle].due > due:
                high = middle
            else:
                low = middle + 1
        self._pending.insert(low, alarm)
        alarm.due = due

    def _on_timer(self) -> None:
        self._timer.start(1)  # so that the other alarms still run if anything below raises
        now, pending = self._time(), self._pending
        self._day, self._midnight = now[0], (self._timers.now - now[1]) & CLOCK_MASK
        while pending and pending[0].due <= now:
            alarm = pending[0]
            if alarm.period:  # counted from when it was due, so it does not drift; missed turns are not made up
                due = _add_times(alarm.due, alarm.period)
                self._insert(alarm, due if due > now else _add_times(now, alarm.period))
            pending.pop(0)  # only now, so that a full heap cannot end a series
            alarm.action()
        self._set_timer()

    def _set_timer(self) -> None:
        """Wake for the first alarm, or else at midnight, to count the day before the core's clock wraps."""
        today, now_ms = self._time()
        day, due_ms = self._pending[0].due if self._pending else (today + 1, 0)
        if day != today:
            due_ms = _DAY_MS if day > today else 0
        self._timer.start(max(0, due_ms - now_ms))


class AppTimers:
    """The part of a node that gives its application a clock and timers."""

    timers: "Timers"
    _schedule: "Schedule | None" = None
    _after: "Alarm | None" = None

    def now(self) -> int:
        """Return the milliseconds since the application started."""
        return self._get_schedule().now()

    def timer(self, delay_ms: float, action: "Callable[[], object]") -> "Alarm":
        """Call `action` once, later."""
        return self._get_schedule().add(delay_ms, action, False)

    def every(self, period_ms: float, action: "Callable[[], object]") -> "Alarm":
        """Call `action` at the end of each period."""
        return self._get_schedule().add(period_ms, action, True)

    def after(self, delay_ms: float, action: "Callable[[], object]") -> "Alarm":
        """Call `action` once, later, in place of the last one that `after` set."""
        replaced, self._after = self._after, self.timer(delay_ms, action)
        if replaced:
            replaced.cancel()
        return self._after

    def _get_schedule(self) -> "Schedule":
        if not self._schedule:
            self._schedule = Schedule(self.timers)
        return self._schedule
