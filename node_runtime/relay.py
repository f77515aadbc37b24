"""The firmware's core: a relay that forwards packets and takes those for itself. It does no I/O and reads no clock.

The code that runs it, on a board or in the emulator, is its *shell*. A shell keeps these rules:

- Pass every frame heard to `receive`, and call `tick` when the wait that it last returned is over.
  `timers.retimed` says that this wait is out of date.
- After each call, transmit and clear `outbox`. Port 0 means everyone.
- On a radio with its own acknowledgements, report the outcome of each frame for one port to `sent`, in order.
- While `link.asleep`, the radio may be off.
- Time is in milliseconds, modulo 2^29.
- Any call may raise, from the application or for want of memory. Go on calling: that costs one packet at most.
  But start afresh after `Restart`, and after any error during an application's test boot.
"""

from node_runtime.net.forwarder import Forwarder
from node_runtime.net.frames import FLOOD, SEARCH
from node_runtime.net.link import Link
from node_runtime.portable import load
from node_runtime.routing.router import FRAMINGS, Router
from node_runtime.timers import Timers

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable, Sequence
    from typing import Any

    from node_runtime.net.frames import Framer, Packet
    from node_runtime.transport.endpoint import Endpoint, Health, Uplink


class Restart(BaseException):
    """Asks the shell to start the board afresh."""


class Build:
    """What a relay keeps for one build: a forwarder, and a transport endpoint once a packet needs it."""

    def __init__(self, relay: "Relay", forwarder: Forwarder, role: "Any") -> None:
        self._relay, self.forwarder, self.role = relay, forwarder, role
        self._added_at = relay.timers.now
        self._endpoint: Endpoint | None = None
        forwarder.deliver = lambda packet: self.endpoint().deliver(packet)
        forwarder.services.append(self)

    def endpoint(self) -> "Endpoint":
        if not self._endpoint:
            self._endpoint = load("transport.endpoint").Endpoint(self._relay, self.forwarder, self.role, self._added_at)
        return self._endpoint

    # As a service of the forwarder, it passes floods to the endpoint.

    def on_frame(self, frame: "Framer", port: "Any") -> None:
        if frame.kind == SEARCH and frame.body[0] == FLOOD:
            self.endpoint().floods.hear(frame.body[1:])

    def on_waiting(self, packet: "Packet") -> None:
        pass


class Relay:
    """Forwards for its current build, and during an update for one other too."""

    rssi: "int | None" = None  # of the frame in hand, in dBm. The shell sets it, where the radio tells
    uplink: "Callable[[Endpoint], Uplink] | None" = None  # on a gateway, it makes what passes arrivals to the host
    config: "Any" = {}  # noqa: RUF012  it is only read
    addresses: "dict[str, str]" = config  # of its contacts, in hex

    def __init__(
        self,
        label: bytes,
        radio: "tuple[int, int, bool]",
        seed: int,
        now: int,
        key: "bytes | None" = None,
        services: "Sequence[str]" = ("detour",),
        cache: int = 64,
        observer: "Callable[[str, bytes], object] | None" = None,
        duty: "Sequence[int] | None" = None,
        store: "Any" = None,
        role: "Any" = None,
        aes: "Any" = None,
        boot_log: "Health | None" = None,
        config: "Any" = None,
    ) -> None:
        """`radio` is (frame bytes, slot in ms, whether it acknowledges). `seed` must differ at each start.

        `store` is a dict of bytes that outlasts a restart, and `role` is a `codec.node_config.Role`. `aes` stands in
        for `cryptolib.aes` where there is none. `config` is a `codec.node_config.Flashed`, with any changes since.
        """
        self.files = {} if store is None else store
        if config:
            self.config = config
        self.seed, self.started_at, self.aes = seed, now, aes
        self.keys = [key] if key else []  # it sends under the first. There are more only while the key is changed
        self.boot_log, self._cache = boot_log, cache
        self.timers = Timers(now)
        link = radio, self.timers, seed, key, observer
        self.link: Link = load("net.duty_cycle").Link(duty, self.files, *link) if duty else Link(*link)
        self.receive, self.sent = self.link.receive, self.link.sent
        self.outbox, self.drops = self.link.outbox, self.link.drops
        self.builds: list[Build] = []  # the current one first
        self.forwarder = self.add_build(label, services, role or {})  # of the current build

    @property
    def id(self) -> int:
        return self.forwarder.id

    # For the shell

    def tick(self, now: int) -> "int | None":
        """Do what is due. Return the milliseconds until the next timer, or None."""
        self.timers.now = now
        if not self.link.awaiting_status:
            for build in self.builds:
                if build.forwarder.queue:
                    build.forwarder.resume()
        return self.timers.tick()

    # Builds

    def add_build(self, label: bytes, services: "Sequence[str]", role: "Any") -> Forwarder:
        router = Router(label)
        # Packets must not pass for duplicates of those sent before a restart, or when this build was last served.
        first_sequence = self.seed + self.timers.since(self.started_at)
        framer = load("net." + FRAMINGS[router.kind]).Framer(router, self.link.frame_bytes, first_sequence)
        forwarder = Forwarder(self.link, framer, self._cache)
        if not framer.version:
            self.link.attach(framer.build, load("net.fast_path").fast_path(forwarder))
        for service in services:
            forwarder.services.append(load("net." + service).Service(forwarder))
        self.builds.append(Build(self, forwarder, role))
        return forwarder

    def drop_other_build(self) -> None:
        """Stop serving any build but the current one. Its timers run out by themselves."""
        while len(self.builds) > 1:
            self.link.attach(self.builds.pop().forwarder.framer.build, None)

    def switch_builds(self) -> None:
        self.builds.reverse()
        self.forwarder = self.builds[0].forwarder

    # `Node` extends these for its application.

    def introduce(self, name: str, contacts: "dict[str, str]") -> None:
        """Learn this node's name, and its contacts' addresses in hex. This comes again with each change of build."""
        self.addresses = contacts
        self.link.report("runs", self.forwarder.framer.router.address)

    def hand_over(self, source: int, payload: bytes, reply: "bytes | None") -> None:
        """Take a payload that has arrived. A relay has no application to give it to."""
