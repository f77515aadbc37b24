"""The link on a band with a duty cycle.

This is a leaky bucket. Each frame uses up a budget, by its airtime times the duty factor, and the budget recovers by a
millisecond each millisecond. A frame that the budget cannot cover is not sent.

A restart must gain no airtime. So a flag is stored before more than half the budget is used, and removed once all has
recovered. A node starts as if it had used the most that it could have: half the budget, or with the flag all of it.

Packets go before management frames. But while management is at work, packets get only half of the airtime, which a
second bucket sees to. Otherwise an application that uses it all could never be replaced.
"""

from node_runtime.net.link import EVERYONE, ID_WIDTH, Link as FreeLink
from node_runtime.portable import const
from node_runtime.timers import CLOCK_MASK, Timer

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable, Sequence
    from typing import Any

_FLAG_FILE = "airtime-owed"
_MAX_HEADER_BYTES = const(9)
_SPARE_FRAMES = const(2)  # packets leave room for so many small frames, or a busy node could never acknowledge one
_MANAGING_SLOTS = const(1024)  # for so long after its latest frame, management counts as being at work


class Link(FreeLink):
    def __init__(self, limits: "Sequence[int]", store: "Any", radio: "tuple[int, int, bool]", *link: "Any") -> None:
        """The host works out the limits, as a `codec.radio.regions.DutyLimits`."""
        super().__init__((limits[0], radio[1], radio[2]), *link)
        self._tag_bytes = limits[0] - self.frame_bytes
        self.duty_factor, self._budget_ms = limits[1:3]
        self._timing = limits[3:]
        self._store, self._is_flagged = store, _FLAG_FILE in store
        self._recovery = Timer(self.timers, self._clear_flag)
        self._recovery.start(self._budget_ms if self._is_flagged else self._budget_ms // 2)
        self._announcement = Timer(self.timers, lambda: None)
        self._managing = Timer(self.timers, lambda: None)
        self._packets_share = Timer(self.timers, lambda: None)  # the second bucket
        self._spare_ms = _SPARE_FRAMES * self._cost_ms(_MAX_HEADER_BYTES)
        self._has_sent = False

    def wait_ms(self, packet_bytes: int) -> int:
        return max(self._recovery_ms(packet_bytes), self._left_ms(self._packets_share) - 2 * self._spare_ms)

    def management_wait_ms(self, body_bytes: int) -> int:
        self._managing.start(_MANAGING_SLOTS * self.slot_ms)
        return self._recovery_ms(body_bytes + self.frame_bytes // 2)  # so that packets go first

    def _recovery_ms(self, body_bytes: int) -> int:
        """Return the time until the budget covers a frame with such a body."""
        needed = self._cost_ms(_MAX_HEADER_BYTES + body_bytes) + self._spare_ms
        return max(0, self._left_ms(self._recovery) - max(0, self._budget_ms - needed))

    def send(self, frame: bytes, port: "Any" = EVERYONE, done: "Callable[[bool], object] | None" = None) -> None:
        cost_ms = self._cost_ms(len(frame))
        used_ms = self._left_ms(self._recovery) + cost_ms
        if self._budget_ms < 2 * used_ms and not self._is_flagged:
            self._store_flag()
        excess_ms = used_ms - self._budget_ms
        if excess_ms > 0 and self._has_sent:
            self.drop("duty_cycle")  # a late answer would be of no use
            return
        self._recovery.start(used_ms)
        self._has_sent = True
        if self._managing.running and frame[0] & ID_WIDTH:
            self._packets_share.start(min(self._left_ms(self._packets_share) + 2 * cost_ms, self._budget_ms))
        if excess_ms > 0:  # the first frame says that this node has started, so it waits for its turn
            self._announcement.action = lambda: FreeLink.send(self, frame, port, done)
            self._announcement.start(self.with_jitter(excess_ms))
        else:
            FreeLink.send(self, frame, port, done)

    def _store_flag(self) -> None:
        try:
            self._store[_FLAG_FILE] = b""
        except OSError:  # then it may never use more than a start without the flag assumes
            self._budget_ms //= 2
            self._recovery.action = lambda: None
        self._is_flagged = True

    def _clear_flag(self) -> None:
        if self._is_flagged:
            self._is_flagged = False
            del self._store[_FLAG_FILE]

    def receive(self, frame: bytes, port: "Any", now: int) -> None:
        """Ignore frames until this node has announced its start, since neighbours may resend what it had before."""
        if not self._announcement.running:
            FreeLink.receive(self, frame, port, now)

    def _left_ms(self, bucket: Timer) -> int:
        """Return how much of a bucket is used, which is the time until its timer ends."""
        left_ms = (bucket.due - self.timers.now) & CLOCK_MASK
        return left_ms if bucket.running and left_ms <= CLOCK_MASK >> 1 else 0

    def _cost_ms(self, frame_bytes: int) -> int:
        fixed_us, block_us, block_bits, extra_bits = self._timing
        blocks = max(0, (8 * (frame_bytes + self._tag_bytes) + extra_bits + block_bits - 1) // block_bits)
        return (fixed_us + block_us * blocks + 999) // 1000 * self.duty_factor
