"""The firmware core, with its parts joined. It does no I/O and reads no clock.

Its shell, on a board or in the emulator, keeps these rules:

- Pass every frame heard to `receive`, and call `tick` when the wait that it last returned is over.
  `timers.retimed` says that this wait is out of date.
- After each call, transmit and clear `outbox`. Port 0 means everyone; only data frames go to one port.
- On a radio with its own acknowledgements, report each data frame's outcome to `sent`.
- Time is in milliseconds, modulo 2^29.
- Any call may raise, from the application or for want of memory. Go on calling: that costs one packet at most.
"""

from node_runtime.bits import LabelError
from node_runtime.forwarder import Forwarder
from node_runtime.link import Link
from node_runtime.portable import load
from node_runtime.router import Router
from node_runtime.timers import Timers

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable, Sequence
    from typing import Any

    from node_runtime.frames import Packet
    from node_runtime.schedule import Alarm, Schedule

_FRAMINGS = ("frames", "frames", "frames", "compact", "compact")  # the module for each kind of label


class Node:
    """docs/firmware.md lists what applications may use."""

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
    ) -> None:
        """`radio` is (frame bytes, slot in ms, whether it acknowledges). `seed` must differ at each start."""
        self.timers = Timers(now)
        self._link = Link(radio, self.timers, seed, key, observer)
        self.outbox = self._link.outbox
        self.drops = self._link.drops

        self._router = Router(label)
        self.id = self._router.id
        self.address = self._router.address
        # A random first number keeps a restarted node's packets from passing for duplicates.
        framer = load(_FRAMINGS[self._router.kind]).Framer(self._router, self._link.frame_bytes, sequence=seed)
        self.forwarder = Forwarder(self._link, framer, cache, self._deliver)
        for service in services:
            self.forwarder.services.append(load("service_" + service).Service(self.forwarder))

        self.name = ""
        self.contacts: dict[str, bytes] = {}
        self.on_packet: Callable[[int, bytes, bytes | None], object] | None = None
        self.sensors: dict[str, Callable[[], Any]] = {}  # stand-ins, which only an emulator sets
        self._schedule: Schedule | None = None
        self._after: Alarm | None = None

    # For applications

    def send(self, address: bytes, payload: "bytes | str", reply: bool = False) -> bool:
        """Send to an address or label; `reply` encloses this node's address. False if the queue is full."""
        if isinstance(address, str):
            raise LabelError("a name is no address: use node.contacts[name]")
        return self.forwarder.send(address, payload.encode() if isinstance(payload, str) else payload, reply)

    def now(self) -> int:
        """Milliseconds since the application started."""
        return self._scheduled().now()

    def timer(self, delay_ms: float, action: "Callable[[], object]") -> "Alarm":
        """Call `action` once, later."""
        return self._scheduled().add(delay_ms, action, False)

    def every(self, period_ms: float, action: "Callable[[], object]") -> "Alarm":
        """Call `action` at the end of each period."""
        return self._scheduled().add(period_ms, action, True)

    def after(self, delay_ms: float, action: "Callable[[], object]") -> "Alarm":
        """As `timer`, but in place of the last one that `after` set."""
        replaced, self._after = self._after, self.timer(delay_ms, action)
        if replaced:
            replaced.cancel()
        return self._after

    def sense(self, name: str, read: "Callable[[], Any]") -> "Any":
        """What `read` returns, unless an emulator has values for a sensor of this name."""
        return self.sensors.get(name, read)()

    def distance_bound(self, address: bytes) -> "int | None":
        return self._router.distance_bound(address, self.forwarder.neighbours.broadcast)

    def _deliver(self, packet: "Packet") -> None:
        if self.on_packet:
            self.on_packet(*self.forwarder.framer.open(packet))

    def _scheduled(self) -> "Schedule":
        if not self._schedule:  # a plain relay never loads it
            self._schedule = load("schedule").Schedule(self.timers)
        return self._schedule

    # For the shell

    def start(self, setup: "Callable[[Node], object]") -> None:
        """Start the application and its clock. This comes before the first `tick`."""
        self._scheduled()
        setup(self)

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
