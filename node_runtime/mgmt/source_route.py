"""Source routes: paths from the gateway that the host sets up, by the boards' permanent addresses.

A request goes down a route, and its answer comes up. A board remembers its two neighbours on each route, so a frame
names only the hops that are new, however long the path is. A route holds one frame, which gives way to the next, and
that bounds the memory.
"""

from node_runtime.mgmt.banks import ADDRESS_BYTES
from node_runtime.net.link import EVERYONE
from node_runtime.portable import const
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any

    from node_runtime.net.link import Link

# Kinds of frame
_DOWN = const(0)
_UP = const(1)
ACK = const(2)
WANTS_ACK = const(0x20)  # a flag, for where the radio gives no transmit status

# The first byte of what comes back
_ANSWER = b"\x00"
_SILENT = b"\x01"  # the next board did not answer
_UNKNOWN_ROUTE = b"\x02"

_REQUEST_ID_BYTES = const(2)  # the route's number is its first four bits
_ROUTE_AT = const(4)
_HEAD_BYTES = const(13)
_MAX_PORTS = const(32)
_TRIES = const(7)
_WAIT_SLOTS = const(8)


class _Route:
    """This board's step of one route, and the frame that it is passing on."""

    def __init__(self, link: "Link", own: bytes, ports: "dict[bytes, Any]") -> None:
        self._link, self._own, self._ports = link, own, ports
        self.request_id = b""
        self.is_answered = False
        self.previous_hop = self.next_hop = b""  # addresses
        self.to_host: Callable[[bytes], object] | None = None  # on the gateway, in place of `previous_hop`
        self._kind, self._body, self._tries = _DOWN, b"", 0
        self.timer = Timer(link.timers, self._try)

    def answer(self, answer: bytes) -> None:
        self.is_answered = True
        self.timer.stop()
        if self.to_host:
            self.to_host(self.request_id + answer)
        else:
            self.pass_on(_UP, self.request_id + answer)

    def pass_on(self, kind: int, body: bytes) -> None:
        self._kind, self._body, self._tries = kind, body, 0
        self._try()

    def _try(self) -> None:
        link, body = self._link, self._body
        address = self.next_hop if self._kind == _DOWN else self.previous_hop
        port = self._ports.get(address, EVERYONE)
        wait_ms = link.management_wait_ms(len(body))
        if wait_ms:
            self.timer.start(link.with_jitter(wait_ms))
        elif self._tries < _TRIES:
            self.timer.start(link.backoff_ms(_WAIT_SLOTS, 4 << self._tries))
            self._tries += 1
            kind = self._kind if port and link.acknowledges else self._kind | WANTS_ACK
            done = (lambda acknowledged: self._on_transmit_status(body, acknowledged)) if port else None
            link.send(bytes((kind,)) + self._own + address + body, port, done)
        elif self._kind == _DOWN:
            self._ports.pop(address, None)  # another board may have taken its place
            self.answer(_SILENT + self._own + address)

    def on_ack(self, kind: int, sender: bytes) -> None:
        if kind == self._kind and sender == (self.next_hop if kind == _DOWN else self.previous_hop):
            self._on_transmit_status(self._body, True)

    def _on_transmit_status(self, body: bytes, acknowledged: bool) -> None:
        if acknowledged and body is self._body:
            self.timer.stop()
            self._body = b""


class SourceRouter:
    def __init__(self, link: "Link", own: bytes, answer: "Callable[[bytes, int], bytes]") -> None:
        """`answer` is called with a request's fragment for this board, and the room for what it returns."""
        self._link, self._own, self._answer = link, own, answer
        self._routes: dict[int, _Route] = {}
        self._ports: dict[bytes, Any] = {}  # of neighbours, by address
        self.room = min(link.frame_bytes, 255) - _HEAD_BYTES

    def is_idle(self) -> bool:
        return not any(route.timer.running for route in self._routes.values())

    def from_host(self, body: bytes, to_host: "Callable[[bytes], object]") -> None:
        self._on_down(body, b"", to_host)

    def hear(self, kind: int, sender: bytes, body: bytes, port: "Any") -> None:
        link, request_id = self._link, body[:_REQUEST_ID_BYTES]
        if len(body) <= _REQUEST_ID_BYTES or kind == ACK | WANTS_ACK:
            link.drop("malformed")
            return
        if len(self._ports) == _MAX_PORTS and sender not in self._ports:
            self._ports.clear()
        self._ports[sender] = port
        if kind & WANTS_ACK:
            kind ^= WANTS_ACK
            link.send(bytes((ACK,)) + self._own + sender + request_id + bytes((kind,)))
        route = self._routes.get(request_id[0] >> 4)
        if not (route and route.request_id == request_id):
            if kind == _DOWN:
                self._on_down(body, sender, None)
        elif kind == ACK:
            route.on_ack(body[_REQUEST_ID_BYTES], sender)
        elif kind == _UP and not route.is_answered:
            route.answer(body[_REQUEST_ID_BYTES:])

    def _on_down(self, body: bytes, previous_hop: bytes, to_host: "Callable[[bytes], object] | None") -> None:
        # The hops that are left: first those that the boards know, and then those whose addresses follow.
        known, new = divmod(int.from_bytes(body[_REQUEST_ID_BYTES:_ROUTE_AT], "big"), 16)
        if not _ROUTE_AT + new * ADDRESS_BYTES <= len(body) <= _ROUTE_AT + self.room:
            self._link.drop("malformed")
            return
        if body[0] >> 4 not in self._routes:
            self._routes[body[0] >> 4] = _Route(self._link, self._own, self._ports)
        route, rest = self._routes[body[0] >> 4], body[_ROUTE_AT:]
        route.request_id, route.is_answered, route.previous_hop, route.to_host = (
            body[:_REQUEST_ID_BYTES],
            False,
            previous_hop,
            to_host,
        )
        if known and not route.next_hop:
            route.answer(_UNKNOWN_ROUTE + self._own)
        elif known:
            route.pass_on(_DOWN, route.request_id + (16 * (known - 1) + new).to_bytes(2, "big") + rest)
        elif new:
            route.next_hop = rest[:ADDRESS_BYTES]
            route.pass_on(_DOWN, route.request_id + (new - 1).to_bytes(2, "big") + rest[ADDRESS_BYTES:])
        else:
            route.answer(_ANSWER + self._answer(rest, self.room) if rest else _ANSWER)
