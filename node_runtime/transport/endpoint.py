"""The transport endpoint handles the packets for this node itself: it takes messages and floods, and answers pings."""

from node_runtime.portable import const, load
from node_runtime.transport.flood import Floods
from node_runtime.transport.pdu import DONE, GROUP, GROUP_BYTES, PING, Transport, to_int
from node_runtime.transport.receiver import Receiver

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any, Protocol

    from node_runtime.net.forwarder import Forwarder
    from node_runtime.net.frames import Packet
    from node_runtime.transport.pdu import Pdu
    from node_runtime.transport.sender import Sender

    class Health(Protocol):
        """What the answer to a ping says of the board."""

        starts: int
        error: bytes
        system_free_bytes: Callable[[], int]

    class Uplink(Protocol):
        """On a gateway, what passes arrivals and answers to the host."""

        def has_room(self, payload_bytes: int) -> bool: ...

        def takes_reports(self, message_bytes: int) -> bool: ...

        def pass_up(self, source: int, payload: bytes, has_reports: bool = False) -> None: ...

        def on_answer(self, pdu: Pdu) -> None: ...

    class Owner(Protocol):
        """What an endpoint needs of the `Relay` that it belongs to."""

        builds: Any
        files: Any
        seed: int
        started_at: int
        keys: list[bytes]
        config: Any
        aes: Any
        boot_log: Health | None
        uplink: "Callable[[Endpoint], Uplink] | None"

        def hand_over(self, source: int, payload: bytes, reply: bytes | None) -> None: ...


# The answer to a ping names each counter by its place here.
DROPS = "no_route no_ack queue_full duty_cycle duplicate other_build malformed bad_tag replayed host_away"
RELEASE = const(3)  # of this firmware, after the "0."
_SYSTEM_HEAP = const(250)
_APP_ID = const(251)
_FIRMWARE_ID = const(252)
_FIRMWARE = const(253)  # the place of the release, and of what the board says of its other build
_RESTARTS = const(254)  # the place of the count of restarts
_ROOM_FOR_FIRMWARE = const(18)  # in less, it would push the counters out
_ROOM_FOR_IDS = const(48)
_ERROR = b"\xff"  # the place of the last error
_MAX_COUNT = const(0xFFFFFF)
_LAP_SECONDS = const(536871)  # after which the clock wraps


class Endpoint:
    def __init__(self, relay: "Owner", forwarder: "Forwarder", role: "Any", added_at: int) -> None:
        self._relay = relay
        self._has_leaves = role.get("has_leaves", False)
        self.groups = bytes(GROUP_BYTES), bytes.fromhex(role.get("group", ""))
        self.bundle = bytes.fromhex(role.get("bundle", "00" * 8))
        cipher = None
        if role.get("encrypt"):
            aes, id_bytes = relay.aes or __import__("cryptolib").aes, forwarder.framer.packet_id_bytes
            cipher = load("transport.cipher").Cipher(aes, relay.keys, self.bundle, id_bytes, relay.files, relay.seed)
        self.transport = Transport(forwarder, cipher)
        self.receiver = Receiver(self.transport, relay.files, self, added_at, role)
        self.floods = Floods(forwarder, not role.get("is_leaf"), self._on_flood)
        self._sender: Sender | None = None
        self.uplink = relay.uplink(self) if relay.uplink else None

    def sender(self) -> "Sender":
        if not self._sender:  # a board that only answers never loads it
            relay = self._relay
            self._sender = load("transport.sender").Sender(self.transport, relay.files, relay.seed, self._has_leaves)
        return self._sender

    def deliver(self, packet: "Packet") -> None:
        pdu = self.transport.open(packet, self.hand_over)
        if not pdu or pdu.kind == GROUP:
            return
        if pdu.has_reports:
            self.receiver.receive_reports(pdu, self.uplink)
        elif pdu.kind < PING:
            self.receiver.receive(pdu)
        elif pdu.kind == PING:
            self.transport.answer(pdu, DONE, self._status(self.transport.room(pdu.return_route)))
        else:
            if self._sender:
                self._sender.receive(pdu)
            if self.uplink:
                self.uplink.on_answer(pdu)

    def _on_flood(self, packet: "Packet") -> None:
        pdu = self.transport.open(packet, lambda *plain: None)
        if pdu and pdu.kind == GROUP and pdu.group in self.groups and pdu.source != self.transport.forwarder.id:
            self.receiver.receive(pdu)

    def has_room(self, message_bytes: int) -> bool:
        return not self.uplink or self.uplink.has_room(message_bytes)

    def hand_over(self, source: int, payload: bytes, reply: "bytes | None", is_flood: bool = False) -> None:
        if self.uplink and not is_flood:  # which the host has sent itself, through another gateway
            self.uplink.pass_up(source, payload)
        self._relay.hand_over(source, payload, reply)

    def _firmware(self) -> int:
        """Pack the release, whether this build is the spare one, and the other build's id, or else this one's."""
        builds = self._relay.builds
        is_spare = builds[0].forwarder is not self.transport.forwarder
        other = builds[0] if is_spare else builds[-1]
        return RELEASE << 17 | is_spare << 16 | to_int(other.forwarder.framer.build)

    def _status(self, room: int) -> bytes:
        """Build the answer to a ping, with as many of the counters and as much of the last error as fit."""
        link, boot_log = self.transport.link, self._relay.boot_log
        timers = link.timers
        laps = timers.laps + 1 if timers.now < timers.ticked else timers.laps
        uptime_seconds = laps * _LAP_SECONDS + (timers.now - self._relay.started_at) // 1000
        status = uptime_seconds.to_bytes(4, "big") + self.bundle[:2]
        counts = [(_FIRMWARE, self._firmware() if room >= _ROOM_FOR_FIRMWARE else 0)]
        counts += [(_RESTARTS, boot_log.starts - 1 if boot_log else 0)]
        counts += [(place, link.drops.get(reason, 0)) for place, reason in enumerate(DROPS.split())]
        if room >= _ROOM_FOR_IDS:
            config = self._relay.config
            counts += [(_APP_ID, int(config.get("app_id") or "0", 16))]
            counts += [(_FIRMWARE_ID, int(config.get("firmware") or "0", 16))]
            counts += [(_SYSTEM_HEAP, boot_log.system_free_bytes() if boot_log else 0)]
        for place, count in counts:
            if count and len(status) + 4 <= room:
                status += bytes((place,)) + min(count, _MAX_COUNT).to_bytes(3, "big")
        if boot_log and boot_log.error and len(status) + 1 < room:
            status += (_ERROR + boot_log.error)[: room - len(status)]
        return status
