"""The time of day, which the host gives to the gateways, and each node takes from a neighbour.

A clock's *age* is how long ago its time left the host. A node polls its neighbours with its own age. Those with a much
younger clock answer, and those with a much older one poll in turn. An answer counts only if it promptly repeats the
poll's nonce, so under a network key a recording sets no clock.
"""

from hashlib import sha256

from node_runtime.portable import const
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.net.link import Link

# Kinds of frame
_TIME_POLL = const(0x40)
_TIME_ANSWER = const(0x41)

# Ages count units of 16 s.
_AGE_MS = const(16_000)
_STALE = const(225)  # an hour, in which a crystal that is 40 ppm off gains 0.14 s
_MUCH = const(75)
_OLDEST = const(0xFF00)
_UNKNOWN = const(0xFFFF)

_NONCE_AT = const(5)  # after the kind and the sender
_AGE_AT = const(11)
_TIME_AT = const(13)
_ZONE_AT = const(19)
_ANSWER_BYTES = const(23)

_TOO_LATE = const(4)  # in a time's first byte: after the year 2109, which a report could not carry
_QUARTER_SECONDS = const(900)
_POLL_SLOTS = const(32)
_ANSWER_SLOTS = const(8)  # a leaf listens for a little longer than this
_PROMPT_SLOTS = const(24)
_RETRY_SLOTS = const(128)
_MAX_DOUBLINGS = const(9)
_MAX_RETRY_MS = const(21_600_000)
_FIRST_POLLS = const(3)  # once the time is known, since neighbours that still lack it may have stopped asking
_MAX_ASKERS = const(4)


def clock_of(relay: "Any") -> "Clock":
    if not getattr(relay, "clock", None):
        entropy = f"{relay.seed} {relay.boot_log and relay.boot_log.starts}".encode()
        relay.clock = Clock(relay.link, relay.config.get("name", ""), entropy)
    clock: Clock = relay.clock
    return clock


class Clock:
    def __init__(self, link: "Link", name: str, entropy: bytes) -> None:
        """`entropy` must differ at each start. The clock says nothing until it is started, or hears a poll."""
        self._link, self._address, self._entropy = link, sha256(name.encode()).digest()[: _NONCE_AT - 1], entropy
        self._origin_ms: int | None = None  # the time of day at which the core's clock read 0
        self._born_ms = 0  # by the core's clock: when the time left the host
        self._zone = b""
        self._nonce, self._polled_ms = b"", 0
        self._retries = self._polls_left = 0
        self._askers: list[bytes] = []  # their nonces
        self._poll_timer, self._answer_timer = Timer(link.timers, self._poll), Timer(link.timers, self._answer)

    def start(self) -> None:
        if not self._poll_timer.running:
            self._poll_soon()

    def milliseconds(self) -> "int | None":
        """Return the milliseconds since 1970 in UTC, if they are known."""
        return None if self._origin_ms is None else self._origin_ms + self._link.timers.total_ms()

    def utc_offset(self) -> int:
        """Return the site's offset in seconds. The zone has the offsets before and after the next change."""
        now = self.milliseconds()
        if now is None:
            return 0
        since_change = (now // (1000 * _QUARTER_SECONDS) - int.from_bytes(self._zone[2:], "big")) & 0xFFFF
        return (self._zone[1 if since_change < 0x8000 else 0] - 128) * _QUARTER_SECONDS

    def set(self, time: bytes, late_ms: int, age: int = 0) -> None:
        """Take a time and a zone, which were true `late_ms` ago."""
        if time[0] >= _TOO_LATE:
            return
        now, old_age = self._link.timers.total_ms(), self._age()
        self._origin_ms = int.from_bytes(time[: _ZONE_AT - _TIME_AT], "big") + late_ms - now
        self._born_ms, self._zone = now - age * _AGE_MS, time[_ZONE_AT - _TIME_AT :]
        self._nonce, self._retries = b"", 0
        if not self._poll_timer.running:
            return
        if old_age >= age + _MUCH and not self._link.on_send:  # only a leaf has that, and it passes no time on
            self._polls_left = _FIRST_POLLS if old_age == _UNKNOWN else 1
            self._poll_timer.start(self._link.backoff_ms(0, _POLL_SLOTS))
        elif not self._polls_left:
            self._wait()

    def _age(self) -> int:
        if self._origin_ms is None:
            return _UNKNOWN
        return min((self._link.timers.total_ms() - self._born_ms) // _AGE_MS, _OLDEST)

    def hear(self, frame: bytes) -> None:
        link, nonce = self._link, frame[_NONCE_AT:_AGE_AT]
        if len(frame) != (_TIME_AT if frame[0] == _TIME_POLL else _ANSWER_BYTES):
            link.drop("malformed")
            return
        ours, theirs = self._age(), int.from_bytes(frame[_AGE_AT:_TIME_AT], "big")
        if frame[0] == _TIME_POLL:
            self._on_poll(nonce, ours, theirs)
        elif nonce in self._askers:  # another has answered
            self._askers.remove(nonce)
        elif nonce == self._nonce and theirs < ours and self._since_poll_ms() < _PROMPT_SLOTS * link.slot_ms:
            self.set(frame[_TIME_AT:], link.slot_ms // 4, theirs)  # about the time that the answer took

    def _on_poll(self, nonce: bytes, ours: int, theirs: int) -> None:
        link = self._link
        if ours + _MUCH <= theirs and not link.on_send:
            self._askers = self._askers[1 - _MAX_ASKERS :] + [nonce]
            if not self._answer_timer.running:
                self._answer_timer.start(link.backoff_ms(0, _ANSWER_SLOTS))
        if theirs + _MUCH <= ours and self._since_poll_ms() >= _RETRY_SLOTS * link.slot_ms:
            self._poll_soon()
        self.start()

    def _since_poll_ms(self) -> int:
        return self._link.timers.total_ms() - self._polled_ms

    def _answer(self) -> None:
        now = self.milliseconds() or 0
        while self._askers:
            self._send(_TIME_ANSWER, self._askers.pop(0), now.to_bytes(_ZONE_AT - _TIME_AT, "big") + self._zone)

    def _poll_soon(self) -> None:
        self._retries = 0
        self._poll_timer.start(self._link.backoff_ms(0, _POLL_SLOTS))

    def _poll(self) -> None:
        self._polls_left = max(0, self._polls_left - 1)
        self._wait()
        self._entropy = sha256(self._address + self._entropy).digest()
        self._nonce, self._polled_ms = self._entropy[: _AGE_AT - _NONCE_AT], self._link.timers.total_ms()
        self._send(_TIME_POLL, self._nonce, b"")

    def _wait(self) -> None:
        """Set the time of the next poll. It comes ever more seldom while nobody answers."""
        link, fresh_ms = self._link, (_STALE - self._age()) * _AGE_MS
        if fresh_ms > 0 and not self._polls_left:
            self._retries = 0
            self._poll_timer.start(fresh_ms + link.backoff_ms(0, _RETRY_SLOTS))
        else:
            self._poll_timer.start(link.with_jitter(min(_RETRY_SLOTS * link.slot_ms << self._retries, _MAX_RETRY_MS)))
            self._retries = min(self._retries + 1, _MAX_DOUBLINGS)

    def _send(self, kind: int, nonce: bytes, rest: bytes) -> None:
        if not self._link.wait_ms(_ANSWER_BYTES):
            self._link.send(bytes((kind,)) + self._address + nonce + self._age().to_bytes(2, "big") + rest)
