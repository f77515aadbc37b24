"""The firmware core, with its parts joined. It does no I/O and reads no clock.

Its shell, on a board or in the emulator, keeps these rules:

- Pass every frame heard to `receive`, and call `tick` when the wait that it last returned is over.
  `timers.retimed` says that this wait is out of date.
- After each call, transmit and clear `outbox`. Port 0 means everyone; only data frames go to one port.
- On a radio with its own acknowledgements, report each data frame's outcome to `sent`.
- Time is in milliseconds, modulo 2^29.
- Any call may raise, from the application or for want of memory. Go on calling: that costs one packet at most.
"""

from node_runtime.forwarder import Forwarder
from node_runtime.link import Link
from node_runtime.portable import load
from node_runtime.router import Router
from node_runtime.timers import Timer, Timers

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable, Sequence
    from typing import Any

    from node_runtime.frames import Packet


class Node:
    """docs/firmware.md lists what applications may use."""

    def __init__(
        self,
        label: bytes,
        radio: "tuple[int, int, bool]",
        seed: int,
        now: int,
        key: "bytes | None" = None,
        services: "Sequence[str]" = ("rescue",),
        cache: int = 64,
        observer: "Callable[[str, bytes], object] | None" = None,
    ) -> None:
        """`radio` is (frame bytes, slot in ms, whether it acknowledges). `seed` must differ at each start."""
        self.timers = Timers(now)
        self._link = Link(radio, self.timers, seed, key, observer)
        self.outbox = self._link.outbox
        self.drops = self._link.drops

        self._router = Router(label)
        self.id = self._router.id
        self.address = self._router.address
        self.forwarder = Forwarder(self._link, self._router, seed, cache, self._deliver)
        self._neighbours = self.forwarder.neighbours
        for service in services:
            self.forwarder.services.append(load("service_" + service).Service(self.forwarder))

        self.contacts: dict[str, bytes] = {}
        self.on_packet: Callable[[int, bytes, bytes | None], object] | None = None
        self._after = Timer(self.timers, tuple)

    # For applications

    def send(self, address: bytes, payload: "bytes | str", reply: bool = False) -> bool:
        """Send to an address or label; `reply` encloses this node's address. False if the queue is full."""
        return self.forwarder.send(address, payload.encode() if isinstance(payload, str) else payload, reply)

    def after(self, delay_ms: int, action: "Callable[[], object]") -> None:
        """Call `action` later, in place of any that is pending. The delay must be below 2^28 (three days)."""
        self._after.action = action
        self._after.start(max(1, int(delay_ms)))

    def distance_bound(self, address: bytes) -> "int | None":
        return self._router.distance_bound(address, self._neighbours.ports.get)

    def _deliver(self, packet: "Packet") -> None:
        if self.on_packet:
            self.on_packet(*packet.open())

    # For the shell

    def receive(self, frame: bytes, port: "Any", now: int) -> None:
        """`port` is whatever the radio calls the sender."""
        self.timers.now = now
        self._link.receive(frame, port)

    def sent(self, acknowledged: bool, now: int) -> None:
        self.timers.now = now
        self._link.sent(acknowledged)

    def tick(self, now: int) -> "int | None":
        """Do what is due. Returns the milliseconds until the next timer, or None."""
        self.timers.now = now
        self.forwarder.resume()
        return self.timers.tick()
