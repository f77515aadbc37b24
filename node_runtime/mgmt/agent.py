"""The management agent takes the frames of surveys and updates, and answers the host's requests.

These frames name boards by their permanent address, so they work whatever labels the boards hold. Boards only pass
requests on and carry them out. The host chooses the paths and handles failures, since its code is easier to change.
"""

from node_runtime.mgmt.banks import ADDRESS_BYTES
from node_runtime.mgmt.source_route import ACK, WANTS_ACK, SourceRouter
from node_runtime.net.link import ANNOUNCE, BEACON, LEAF_POLL
from node_runtime.portable import const, load
from node_runtime.routing.bits import require

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.mgmt.survey import Survey
    from node_runtime.mgmt.update import Updater
    from node_runtime.relay import Relay

# Opcodes of requests; the rest are the updater's
_START_SURVEY = const(0)
_LINK_REPORT = const(1)

# A request's fragment starts with its kind in two bits, and an offset in fourteen.
_MORE = const(0)
_READ = const(2)  # asks for more of the answer. Kind 1 is a request's last fragment
_GAP = b"\xff\xff"  # in place of a length: a fragment is missing

# An answer's first byte
_DONE = b"\x00"
_REFUSED = b"\x01"

_SERIAL_BYTES = const(2)
_ADDRESSEE_AT = const(5)
_BODY_AT = const(9)


class Agent:
    def __init__(self, board: "Any", leaf: "Any", serial: bytes) -> None:
        """`board` is the `boot.Firmware`. `leaf` is the leaf service, on a leaf, and `serial` its serial number."""
        relay: Relay = board.node
        banks = board.banks
        self._board, self._relay, self._banks, self._key = board, relay, banks, board.update_key
        self._updater: Updater | None = None
        self._request = self._answer = b""
        self._survey: Survey | None = None
        self._leaf, self._serial = leaf, serial or self._made_up_serial()
        self.source_router = SourceRouter(relay.link, banks.address, self._on_fragment)

    def _made_up_serial(self) -> bytes:
        serial: bytes = self._banks.store.get("serial")
        if not serial:
            serial = self._banks.store["serial"] = (self._banks.counter[0] & 0xFFFF).to_bytes(_SERIAL_BYTES, "big")
        return serial

    def receive(self, frame: bytes, port: "Any") -> None:
        if len(frame) < _ADDRESSEE_AT:
            self._relay.link.drop("malformed")
            return
        kind, sender = frame[0], frame[1 : 1 + ADDRESS_BYTES]
        if kind in (ANNOUNCE, BEACON):
            self._get_survey().hear(kind, sender, frame[_ADDRESSEE_AT:], self._relay.rssi)
        elif kind == LEAF_POLL[0]:
            if self._survey:
                self._survey.on_leaf_poll()
        elif frame[_ADDRESSEE_AT:_BODY_AT] != self._banks.address:
            return
        elif kind & ~WANTS_ACK <= ACK:
            self.source_router.hear(kind, sender, frame[_BODY_AT:], port)
        elif self._key:
            self._get_updater().transfer.hear(kind, sender, frame[_BODY_AT:], port)

    def clock_report(self) -> bytes:
        """Tell the host this board's time and its radio's pace. The host's own clock is no guide to an emulation."""
        link = self._relay.link
        pace = link.slot_ms, min(self.source_router.room, 0xFFFF), link.duty_factor
        return link.timers.now.to_bytes(4, "big") + b"".join(number.to_bytes(2, "big") for number in pace)

    def _on_fragment(self, fragment: bytes, room: int) -> bytes:
        """Reassemble a request, which may be longer than a frame. Any fragment may come twice.

        Return the length of the request so far. Once it is whole, return the answer's length and a fragment of that.
        """
        kind, offset = divmod(int.from_bytes(fragment[:2], "big"), 1 << 14)
        if kind < _READ:
            if offset > len(self._request):
                return _GAP
            self._request, self._answer = self._request[:offset] + fragment[2:], b""
            if kind == _MORE:
                return len(self._request).to_bytes(2, "big")
            request, self._request, offset = self._request, b"", 0
            try:
                self._answer = _DONE + self._handle(request)
            except Exception as error:  # a full disk or heap too: the host can tell the user
                self._answer = _REFUSED + (str(error) or repr(error)).encode()[:80]
        return len(self._answer).to_bytes(2, "big") + self._answer[offset : offset + room - 2]

    def _handle(self, request: bytes) -> bytes:
        require(request, "request")
        if request[0] == _START_SURVEY:
            return self._get_survey().begin(request[1:])
        if request[0] == _LINK_REPORT:
            return self._get_survey().link_report()
        if not self._key:
            raise ValueError("it was flashed without an update key")
        return self._get_updater().answer(request)

    def _get_survey(self) -> "Survey":
        if not self._survey:
            link, banks = self._relay.link, self._banks
            self._survey = load("mgmt.survey").Survey(link, banks.address, self._serial, banks.store, self._leaf)
        return self._survey

    def _get_updater(self) -> "Updater":
        if not self._updater:
            self._updater = load("mgmt.update").Updater(self._board, self.source_router)
        return self._updater
