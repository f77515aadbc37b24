"""The link layer: frames in and out, under the network key. It needs no label, and reads only a frame's build id.

Waits are counted in slots. A slot is about the time that one frame takes on the radio.
"""

from node_runtime.portable import const, load
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any

    from node_runtime.net.auth import Key
    from node_runtime.timers import Timers

    Observer = Callable[[str, bytes], object]
    Listener = Callable[[bytes, Any], object]

EVERYONE = const(0)  # the port for a broadcast
MANAGEMENT = b""  # stands for the build id of management frames, which have none
ID_WIDTH = const(0x18)  # the bits of a frame's first byte that are 0 in a management frame
LEAF_POLL = b"\x04"  # starts the management frame in which a leaf asks whether to stay awake for the host
ANNOUNCE = const(3)  # this and the next start the management frames of a survey
BEACON = const(0x23)

# A multiplicative random generator whose products stay below 2^30.
_RANDOM_MODULUS = const(1048573)
_RANDOM_FACTOR = const(1021)


class Link:
    """The link on a band without a duty cycle. `duty_cycle.Link` adds one."""

    on_bad_tag: "Callable[[bytes], bytes] | None" = None  # it returns the frame if another key opens it

    def __init__(
        self,
        radio: "tuple[int, int, bool]",
        timers: "Timers",
        seed: int,
        key: "bytes | None",
        observer: "Observer | None",
    ) -> None:
        self.frame_bytes, self.slot_ms, self.acknowledges = radio
        self.timers = timers
        self.observer = observer
        self.outbox: list[tuple[bytes, Any]] = []
        self.drops: dict[str, int] = {}
        self.awaiting_status: list[Callable[[bool], object]] = []  # a callback for each transmit status that is due
        self._listeners: dict[bytes, Listener | None] = {}
        self._random = seed % (_RANDOM_MODULUS - 1) + 1
        self.duty_factor = 0  # the milliseconds of silence that each millisecond on the air costs
        # Only a leaf sets these two.
        self.on_send: Callable[[bytes], object] | None = None
        self.asleep = False  # whether the shell may turn the radio off
        self.key: Key | None = None
        if key is not None:
            self.key = network_key = load("net.auth").Key(key)
            self.frame_bytes -= network_key.overhead_bytes

    def attach(self, build: bytes, listener: "Listener | None") -> None:
        """Have `listener` called with the frames of this build id, or of MANAGEMENT."""
        self._listeners[build] = listener

    def receive(self, frame: bytes, port: "Any", now: int) -> None:
        """Take a frame from the radio. `port` is whatever the radio calls its sender."""
        self.timers.now = now
        if self.key is not None:
            frame = self.key.open(frame) or (self.on_bad_tag(frame) if self.on_bad_tag else b"")
            if not frame:
                self.drop("bad_tag")
                return
        listener = self._listeners.get(frame[1:3] if frame and frame[0] & ID_WIDTH else MANAGEMENT)
        if listener:
            listener(frame, port)
        else:
            self.drop("other_build")

    def send(self, frame: bytes, port: "Any" = EVERYONE, done: "Callable[[bool], object] | None" = None) -> None:
        """Queue a frame for the radio. If the radio acknowledges, `done` is told whether the neighbour did."""
        self.outbox.append((frame if self.key is None else self.key.seal(frame), port))
        if done and self.acknowledges:
            self.awaiting_status.append(done)
        if self.on_send:
            self.on_send(frame)

    def sent(self, acknowledged: bool, now: int) -> None:
        """Take the radio's transmit status for the oldest frame that awaits one."""
        self.timers.now = now
        if self.awaiting_status:
            self.awaiting_status.pop(0)(acknowledged)

    def wait_ms(self, packet_bytes: int) -> int:
        """Return the time until the duty cycle lets a packet of this size go."""
        return 0

    def management_wait_ms(self, body_bytes: int) -> int:
        """Return the time until the duty cycle lets a management frame go."""
        return 0

    def backoff_ms(self, fixed_slots: int, random_slots: int) -> int:
        """Return a wait of `fixed_slots`, plus a random part that is shorter than `random_slots`."""
        self._random = self._random * _RANDOM_FACTOR % _RANDOM_MODULUS
        return fixed_slots * self.slot_ms + self._random % (random_slots * self.slot_ms)

    def with_jitter(self, wait_ms: int) -> int:
        """Lengthen a wait by up to as much again, or nodes that started together would collide at every turn."""
        return wait_ms + self.backoff_ms(0, 1 + wait_ms // self.slot_ms)

    def drop(self, reason: str, packet: bytes = b"") -> None:
        self.drops[reason] = self.drops.get(reason, 0) + 1
        self.report(reason, packet)

    def report(self, event: str, packet: bytes) -> None:
        """Tell the observer, which only an emulator sets."""
        if self.observer:
            self.observer(event, packet)


class Rebroadcast(Timer):
    """A frame that is broadcast a few times, until it is stopped. Floods and searches spread this way."""

    def __init__(self, link: Link, gap_slots: int) -> None:
        """The repeats are `gap_slots` apart, plus up to as much again at random."""
        super().__init__(link.timers, self.send)
        self._link, self._gap_slots = link, gap_slots
        self.frame, self.times = b"", 0

    def send(self) -> None:
        self.times -= 1
        if self.times:
            self.start(self._link.backoff_ms(self._gap_slots, self._gap_slots))
        self._link.send(self.frame)
