"""How long healing waits before it acts, and how often it may write to a board."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping

_DAY_MS = 86_400_000
_HOUR_MS = 3_600_000
_WAIT_SLOTS = 4096  # about half a minute on ESP-NOW. A board restarts within a few seconds
_MIN_WAIT_MS = 20_000
_FLAP_FACTOR = 3  # by which the wait grows with each change of the last day
_MAX_WAITS = 100  # so about an hour on ESP-NOW

_BURST_WRITES = 48
_WRITE_MS = _HOUR_MS  # a board earns one write in this time. That makes fewer than 100,000 in ten years


class Patience:
    """The waits for nodes and links. One that comes and goes has to keep a state for longer before that counts."""

    def __init__(self, now_ms: Callable[[], float], slot_ms: Callable[[], int]) -> None:
        self._now_ms, self._slot_ms = now_ms, slot_ms
        self._changes: dict[Hashable, list[float]] = defaultdict(list)

    @property
    def usual_ms(self) -> float:
        return max(_WAIT_SLOTS * self._slot_ms(), _MIN_WAIT_MS)

    def wait_ms(self, subject: Hashable) -> float:
        recent = [time for time in self._changes.get(subject, ()) if self._now_ms() - time < _DAY_MS]
        return float(self.usual_ms * min(_FLAP_FACTOR ** max(0, len(recent) - 1), _MAX_WAITS))

    def note_change(self, subject: Hashable) -> None:
        self._changes[subject] = [*self._changes[subject][-8:], self._now_ms()]


class WriteBudget:
    """A leaky bucket for each board's writes to flash."""

    def __init__(self, now_ms: Callable[[], float]) -> None:
        self._now_ms = now_ms
        self._full_at: dict[str, float] = {}

    def _used_ms(self, name: str) -> float:
        return max(0, self._full_at.get(name, 0) - self._now_ms())

    def waits_ms(self, writes: Mapping[str, int]) -> dict[str, float]:
        """Return, for each board that cannot bear these writes now, the time until it can."""
        excess = {
            name: self._used_ms(name) + (min(count, _BURST_WRITES) - _BURST_WRITES) * _WRITE_MS
            for name, count in writes.items()
        }
        return {name: wait for name, wait in excess.items() if wait > 0}

    def spend(self, writes: Mapping[str, int]) -> None:
        for name, count in writes.items():
            self._full_at[name] = self._now_ms() + self._used_ms(name) + count * _WRITE_MS
