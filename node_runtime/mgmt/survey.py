"""A survey is announced from board to board, and lasts for some rounds.

Each board sends a beacon a round, and counts those that it hears. Each beacon repeats the announcement, so a board that
missed it joins late, and says so. Leaves stay awake until the survey ends, so the host also uses a survey without
beacons to keep them awake for an update.
"""

from node_runtime.mgmt.banks import ADDRESS_BYTES
from node_runtime.net.link import ANNOUNCE, BEACON
from node_runtime.portable import const
from node_runtime.routing.bits import require
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.net.link import Link

_NUMBER_FILE = "muster"
_PARAMETER_BYTES = const(10)  # five numbers: the survey's own, a round's slots, the rounds in all, and the counted ones
_ANNOUNCEMENTS = const(3)
_FIRST_ANNOUNCE_SLOTS = const(48)
_LEAF_SLOTS = const(8)  # a leaf listens for a little longer than this
_MAX_ROUND_MS = const(1 << 27)
_IDENTITY_BYTES = const(6)  # an address and a serial number
_ENTRY_BYTES = const(9)
_MAX_ENTRIES = const(255)


def _encode(number: int) -> bytes:
    return number.to_bytes(2, "big")


def _decode(data: bytes) -> "list[int]":
    return [data[at] << 8 | data[at + 1] for at in range(0, len(data), 2)]


class Survey:
    def __init__(self, link: "Link", own: bytes, serial: bytes, store: "Any", leaf: "Any") -> None:
        self._link, self._identity, self._store, self._leaf = link, own + serial, store, leaf
        self._parameters = bytes(_PARAMETER_BYTES)
        self._round = self._joined = self._sent = self._announcements = 0
        self._heard = bytearray()  # for each board: its identity, a count, and the sum of the signals below 0 dBm
        self._round_timer = Timer(link.timers, self._next_round)
        self._beacon_timer = Timer(link.timers, self._send_beacon)
        self._announce_timer = Timer(link.timers, lambda: link.send(self._frame(ANNOUNCE)))

    def begin(self, parameters: bytes) -> bytes:
        """Start a survey from the gateway, and return its number."""
        require(len(parameters) == _PARAMETER_BYTES - 2, "survey")
        last = self._store.get(_NUMBER_FILE) or _encode(self._link.backoff_ms(0, 0xFFFF) & 0xFFFF)
        number = self._store[_NUMBER_FILE] = _encode((_decode(last)[0] + 1) & 0xFFFF)
        self._join(number + parameters, 0)
        return number

    def hear(self, kind: int, sender: bytes, body: bytes, rssi: "int | None") -> None:
        if len(body) != 4 + _PARAMETER_BYTES:
            self._link.drop("malformed")
            return
        if body[4:] != self._parameters:
            is_later = 0 < (_decode(body[4:6])[0] - _decode(self._parameters)[0]) & 0xFFFF < 0x8000
            if self._round_timer.running and not is_later:
                return
            self._join(body[4:], _decode(body[2:4])[0])
        elif self._announcements == 0:
            self._announce_timer.stop()  # another has answered the leaf
        if kind == BEACON:
            self._count(sender + body[: _IDENTITY_BYTES - ADDRESS_BYTES], rssi)

    def on_leaf_poll(self) -> None:
        """Announce the survey to a leaf that has woken."""
        if self._round_timer.running and not self._leaf:
            self._announce_timer.start(self._link.backoff_ms(0, _LEAF_SLOTS))

    def link_report(self) -> bytes:
        counts = _encode(self._joined) + _encode(self._round) + _encode(self._sent)
        return self._identity + self._parameters[:2] + counts + bytes(self._heard)

    def _join(self, parameters: bytes, now: int) -> None:
        self._parameters, self._round, self._joined, self._sent, self._heard = parameters, now, now, 0, bytearray()
        self._announcements = _ANNOUNCEMENTS
        self._beacon_timer.stop()
        self._begin_round(_FIRST_ANNOUNCE_SLOTS)

    def _next_round(self) -> None:
        self._round += 1
        self._begin_round(_decode(self._parameters)[1])

    def _begin_round(self, announce_slots: int) -> None:
        link = self._link
        _, slots, rounds, first, beacons = _decode(self._parameters)
        slots = max(1, min(slots, _MAX_ROUND_MS // link.slot_ms))
        is_over = self._round >= rounds
        if self._leaf:
            self._leaf.stay_awake(0 if is_over else slots * link.slot_ms + 1)
        if is_over:
            self._round_timer.stop()
            return
        self._round_timer.start(slots * link.slot_ms)
        if first <= self._round < first + beacons:
            self._beacon_timer.start(link.backoff_ms(0, slots))
        elif self._announcements:
            self._announce_timer.start(link.backoff_ms(0, min(max(1, announce_slots), slots)))
        self._announcements = max(0, self._announcements - 1)

    def _frame(self, kind: int) -> bytes:
        return bytes((kind,)) + self._identity + _encode(self._round) + self._parameters

    def _send_beacon(self) -> None:
        frame = self._frame(BEACON)
        if not self._link.management_wait_ms(0):  # one that the duty cycle stops must not count as lost
            self._sent += 1
            self._link.send(frame)

    def _count(self, identity: bytes, rssi: "int | None") -> None:
        heard = self._heard
        at = heard.find(identity)
        while at > 0 and at % _ENTRY_BYTES:  # a match across two entries is none
            at = heard.find(identity, at + 1)
        if at < 0 and len(heard) < _MAX_ENTRIES * _ENTRY_BYTES:
            at = len(heard)
            heard.extend(identity + bytes(_ENTRY_BYTES - _IDENTITY_BYTES))
        if at >= 0 and heard[at + _IDENTITY_BYTES] < 0xFF:
            at += _IDENTITY_BYTES
            signals = heard[at + 1] << 8 | heard[at + 2]
            if rssi is not None:
                signals += min(max(-rssi, 1), 0xFF)
            heard[at : at + 3] = bytes((heard[at] + 1,)) + _encode(signals)
