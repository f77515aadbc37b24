"""A relay with the interface that an application uses. docs/manual/applications.md describes it."""

from node_runtime.net.packets import as_payload, new_header
from node_runtime.portable import load
from node_runtime.relay import Relay
from node_runtime.schedule import AppTimers

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any

    from node_runtime.app_store import AppStore
    from node_runtime.net.clock import Clock
    from node_runtime.relay import Build
    from node_runtime.transport.reports import Reports


def _check_done(done: object) -> None:
    if not (done is None or callable(done)):
        raise TypeError("done needs a function to call")


class Node(Relay, AppTimers):
    def __init__(self, *relay: "Any", **options: "Any") -> None:
        super().__init__(*relay, **options)
        self.address = self.forwarder.framer.router.address
        self.name = ""
        self.contacts: dict[str, bytes] = {}
        self.on_packet: Callable[[int, bytes, bytes | None], object] | None = None
        self.sensors: dict[str, Callable[[], Any]] = {}  # stand-ins, which only an emulator sets
        self._former: dict[bytes, str] = {}  # the contacts' addresses in earlier builds, which an application may keep
        self._store: AppStore | None = None
        self.reports: Reports | None = None
        self.clock: Clock | None = None

    # For applications

    def send(
        self,
        address: bytes,
        payload: "bytes | str",
        reply: bool = False,
        done: "Callable[[bool], object] | None" = None,
    ) -> bool:
        """Send to an address or a label. `reply` encloses this node's address. Return False if the queue is full.

        With `done` this sends a message, which its target confirms. `done` is later told once whether it did.
        """
        data = as_payload(address, payload)
        _check_done(done)
        build, address = self._build_for(address)
        if done is not None:
            return build.endpoint().sender().send_confirmed(address, data, reply, done)
        if build.role.get("encrypt"):
            return build.endpoint().sender().send_plain(address, data, reply)
        return build.forwarder.send(new_header(build.forwarder.framer, address, reply, len(data)) + data)

    def report(self, payload: "bytes | str", done: "Callable[[bool], object] | None" = None) -> bool:
        """Send to the host, through any gateway. Return False if the backlog is full.

        `done` is later told that a gateway has the report.
        """
        _check_done(done)
        return self._get_reports().add(as_payload(b"", payload), done)

    def time(self) -> "int | None":
        """Return the seconds since 1970 in UTC, or None until they are known."""
        self.start_clock()
        milliseconds = self.clock.milliseconds() if self.clock else None
        return None if milliseconds is None else milliseconds // 1000

    @property
    def utc_offset(self) -> int:
        self.start_clock()
        return self.clock.utc_offset() if self.clock else 0

    @property
    def settings(self) -> "dict[str, str]":
        return dict(self.config.get("settings", {}))

    @property
    def store(self) -> "AppStore":
        if self._store is None:
            self._store = load("app_store").AppStore(self.files, self.timers)
        return self._store

    def sense(self, name: str, read: "Callable[[], Any]") -> "Any":
        """Return what `read` returns, unless an emulator has values for a sensor of this name."""
        return self.sensors.get(name, read)()

    def held_back(self) -> int:
        """Return the milliseconds until the duty cycle lets the next packet go."""
        queue = self.forwarder.queue
        return self.link.wait_ms(len(queue[0].data) if queue else 0)

    def distance_bound(self, address: bytes) -> "int | None":
        build, address = self._build_for(address)
        return build.forwarder.framer.router.distance_bound(address, build.forwarder.neighbours.broadcast)

    def hand_over(self, source: int, payload: bytes, reply: "bytes | None") -> None:
        if self.on_packet:
            self.on_packet(source, payload, reply)

    def _build_for(self, address: bytes) -> "tuple[Build, bytes]":
        """Return the build to send in, and the address. A contact's address from an earlier build is renewed."""
        if self._former:
            address = self.contacts.get(self._former.get(bytes(address), ""), address)
        other = self.builds[-1]
        build = other if other.forwarder.framer.build == address[1:3] else self.builds[0]
        return build, address

    def _get_reports(self) -> "Reports":
        if not self.reports:
            self.start_clock()
            self.reports = load("transport.reports").Reports(self)
        return self.reports

    # For the shell

    def start_clock(self) -> None:
        load("net.clock").clock_of(self).start()

    def introduce(self, name: str, contacts: "dict[str, str]") -> None:
        super().introduce(name, contacts)
        self.name, self.address = name, self.forwarder.framer.router.address
        for contact, former in self.contacts.items():
            self._former[former] = contact
        self.contacts.clear()
        for contact, address in contacts.items():
            self.contacts[contact] = bytes.fromhex(address)

    def expect(self, source: bytes) -> None:
        """Find out the time of day now if the application's source asks for it, so that a first call gets it."""
        if b".time(" in source or b".utc_offset" in source:
            self.start_clock()

    def start(self, setup: "Callable[[Node], object]") -> None:
        """Start the application and its clock. This comes before the first `tick`."""
        self._get_schedule()
        if "reports" in self.files:  # from before a restart
            self._get_reports()
        setup(self)
