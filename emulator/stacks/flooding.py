"""A model of Meshtastic's managed flooding. docs/rivals.md says what it leaves out.

Each node repeats a new packet after a wait that is shorter for a weaker signal, so far nodes go first. A client that
hears a copy meanwhile stays quiet. The source tries again unless it hears its packet repeated.
"""

from collections.abc import Mapping
from typing import ClassVar

from codec.radio.profiles import LoraTiming
from codec.support.errors import check_choice, check_number
from emulator.stacks.mac_frames import Frame, Packet
from emulator.stacks.protocol import Protocol
from node_runtime.net.caches import DuplicateFilter
from node_runtime.schedule import Alarm

_HEADER_BYTES = 16  # Meshtastic's, and as it happens the base's too
_ACK_BODY_BYTES = 10  # which makes an acknowledgement as long as that header
_MIN_WINDOW, _MAX_WINDOW = 3, 8  # as powers of two, in slots
_SOURCE_TRIES = 3
_QUEUE_PACKETS = 16
_REMEMBERED = 1024


class Flooding(Protocol):
    frame_kinds = ("ack",)
    defaults: ClassVar[Mapping[str, float | str]] = {
        "hop_limit": 7,  # the most that Meshtastic's header holds
        "role": "client",
        "slot_ms": 0,  # which stands for the radio's own
    }

    def start(self) -> None:
        settings, timing = self.settings, self.radio.airtime_us
        check_choice("role", settings["role"], ("client", "router"))
        check_number("the setting hop_limit", settings["hop_limit"], most=255, whole=True)
        check_number("the setting slot_ms", settings["slot_ms"], most=255)
        self._is_router = settings["role"] == "router"
        usual_ms = 2.5 * timing.symbol_us / 1000 + 7.6 if isinstance(timing, LoraTiming) else self.radio.slot_ms
        self._slot_ms = settings["slot_ms"] or usual_ms
        self._seen = DuplicateFilter(_REMEMBERED)
        self._waiting: dict[bytes, Alarm] = {}

    def route(self, packet: Packet) -> None:
        self._seen.add(packet.id)
        self._queue(packet, _SOURCE_TRIES, None)

    def receive(self, frame: Frame) -> None:
        packet = frame.packet
        if not packet:
            packet_id = frame.body[1 : 1 + frame.body[0]]  # which has arrived
            self._stay_quiet(packet_id)
            if not self._seen.holds(packet_id):
                self._seen.add(packet_id)
        elif packet.id in self._waiting:
            if packet.source == self.id or not self._is_router:
                self._stay_quiet(packet.id)
        elif not self._seen.holds(packet.id):
            self._seen.add(packet.id)
            if packet.target == self.id:
                self.deliver(packet)
            self._pass_on(packet, frame.sender)
        elif packet.hops == 1:  # a source that tries again has missed the first repeat, and gets another
            self._pass_on(packet, frame.sender)

    def _pass_on(self, packet: Packet, sender: int) -> None:
        if packet.target == self.id:
            self.broadcast(body=(bytes([len(packet.id)]) + packet.id).ljust(_ACK_BODY_BYTES))
        elif packet.hops > self.settings["hop_limit"]:
            self.drop(packet, "hop_limit")
        elif not self.is_leaf:
            self._queue(packet, 1, _MIN_WINDOW + int(self.strength(sender) * (_MAX_WINDOW - _MIN_WINDOW)))

    def _stay_quiet(self, packet_id: bytes) -> None:
        if packet_id in self._waiting:
            self._waiting.pop(packet_id).cancel()

    def _queue(self, packet: Packet, tries: int, window: int | None) -> None:
        """Send a packet so many times. The source has no contention `window`."""
        if len(self._waiting) == _QUEUE_PACKETS:
            self.drop(packet, "queue_full")
        else:
            self._wait(packet, tries, window)

    def _wait(self, packet: Packet, tries: int, window: int | None, extra_ms: float = 0) -> None:
        if window is None:
            slots = self.random.randrange(1 << _MIN_WINDOW)
        elif self._is_router:
            slots = self.random.randrange(2 * window)
        else:
            slots = 2 * _MAX_WINDOW + self.random.randrange(1 << window)
        wait_ms = round(extra_ms + slots * self._slot_ms)
        self._waiting[packet.id] = self.timer(wait_ms, lambda: self._transmit(packet, tries, window))

    def _transmit(self, packet: Packet, tries: int, window: int | None) -> None:
        frame_bytes = _HEADER_BYTES + len(packet.payload)
        duty_wait_ms = self.held_back(frame_bytes)
        if duty_wait_ms or self.channel_is_busy():
            self._wait(packet, tries, window, duty_wait_ms)
            return
        self.broadcast(packet)
        if tries > 1:
            longest_wait_ms = (2 * _MAX_WINDOW + (1 << _MAX_WINDOW)) * self._slot_ms
            self._wait(packet, tries - 1, window, 2 * self.radio.airtime_us(frame_bytes) / 1000 + longest_wait_ms)
        else:
            del self._waiting[packet.id]
