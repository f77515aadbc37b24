"""A gateway's session with its host: it passes each command to whoever carries it out, and gathers the answers.

A session begins as those of release 0.2 do, with one build. Once the host has selected a build by a command, it is told
of both builds, and gets the arrivals of all.
"""

from node_runtime.gateway.arrivals import Arrivals
from node_runtime.gateway.commands import MAX_EVENTS, Gateway
from node_runtime.gateway.records import REFUSED, record, result
from node_runtime.gateway.serial import DATA_BYTES, SerialProtocol
from node_runtime.net.clock import clock_of
from node_runtime.portable import const
from node_runtime.transport.endpoint import RELEASE
from node_runtime.transport.pdu import to_int

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any

    from node_runtime.relay import Build, Relay

_VERSION = const(1)
_HEAD_BYTES = const(6)
_SET_TIME_BYTES = const(14)

# Commands; the rest are the gateway's
_MANAGE = const(4)
_CLOCK = const(5)
_SELECT = const(6)
_CANCEL = const(7)
_SET_TIME = const(8)
# Events
_MANAGED = const(7)
_TIME = const(8)
_BUILDS = const(10)


def _identity(build: "Build") -> bytes:
    router = build.forwarder.framer.router
    return router.id.to_bytes(3, "big") + router.address[1:3] + bytes.fromhex(build.role["bundle"])


class Dispatcher:
    def __init__(self, relay: "Relay", get_agent: "Callable[[], Any]") -> None:
        self._relay, self._get_agent, self._is_emulated = relay, get_agent, "is_emulated" in relay.config
        self.serial = SerialProtocol(self)
        self.arrivals = Arrivals(relay.timers, relay.files, relay.seed)
        self.events: list[bytes] = []
        self._at_work: list[Gateway] = []  # those that have a request under way
        self._bundle = ""  # of the build that requests are for
        self._is_listening = self._has_selected = False
        self._told = b""  # what the host was last told of the builds
        relay.uplink = lambda endpoint: Gateway(endpoint, self.arrivals, self.events)

    def open(self, request: bytes) -> bytes:
        """Begin a session. The request says whether the host takes arrivals, and perhaps which bundle it wants."""
        while self._at_work:  # nobody is left to hear how their requests end
            self._at_work.pop().abandon()
        self.events.clear()
        self.arrivals.take_back()
        self._bundle = request[1:].hex()
        build = self._selected() or self._relay.builds[0]
        self._bundle, self._told = build.role["bundle"], b""
        self._is_listening, self._has_selected = request[:1] == b"\x01", False
        return bytes((_VERSION,)) + _identity(build)

    def _selected(self) -> "Build | None":
        for build in self._relay.builds:
            if build.role["bundle"] == self._bundle:
                return build
        return None

    def handle(self, batch: bytes) -> None:
        while batch:
            end = _HEAD_BYTES + to_int(batch[4:_HEAD_BYTES])
            if end > len(batch) or self._is_full():
                self._relay.link.drop("malformed")
                return
            kind, request_id, body = batch[0], to_int(batch[1:4]), batch[_HEAD_BYTES:end]
            batch = batch[end:]
            if kind == _MANAGE:
                self._get_agent().source_router.from_host(body, lambda answer: self._report(_MANAGED, answer))
            elif kind == _CLOCK:
                self._report(_TIME, self._get_agent().clock_report())
            elif kind == _SELECT:
                self._bundle, self._has_selected = body.hex(), True
            elif kind == _SET_TIME and len(body) == _SET_TIME_BYTES:
                clock_of(self._relay).set(body[4:], self._relay.timers.since(to_int(body[:4])))
            elif kind == _CANCEL:
                for gateway in self._at_work:
                    gateway.cancel(request_id, to_int(body[:1]))
            else:
                self._request(kind, request_id, body)

    def _request(self, kind: int, request_id: int, body: bytes) -> None:
        build = self._selected()
        if not build:
            self.events.append(result(REFUSED, request_id, 0, b"it no longer has that build"))
            return
        gateway: Any = build.endpoint().uplink
        if gateway not in self._at_work:
            self._at_work.append(gateway)
        gateway.handle(kind, request_id, body)

    def _report(self, kind: int, body: bytes) -> None:
        if not self._is_full():
            self.events.append(record(kind, 0, body))

    def _is_full(self) -> bool:
        return len(self.events) >= 2 * MAX_EVENTS

    def release(self) -> None:
        self.arrivals.release()

    def next_batch(self) -> bytes:
        """Return the next records for the host. Arrivals come last, so that a flood of them holds nothing else up."""
        self._at_work = [gateway for gateway in self._at_work if gateway.collect_results()]
        batch = b""
        if self._has_selected:
            builds = bytes((RELEASE, self._is_emulated)) + b"".join(map(_identity, self._relay.builds))
            if builds != self._told:
                batch, self._told = record(_BUILDS, 0, builds), builds
        while self.events and len(batch) < DATA_BYTES:
            batch += self.events.pop(0)
        if self._is_listening:
            only = b"" if self._has_selected else bytes.fromhex(self._bundle)
            batch += self.arrivals.next_batch(2 * DATA_BYTES - len(batch), only)
        return batch
