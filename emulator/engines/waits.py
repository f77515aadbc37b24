"""Reading from a forwarder's state why each of its packets waits. This runs on MicroPython and CPython."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_runtime.net.forwarder import Forwarder
    from node_runtime.net.frames import Packet

    # The build id, the packet, its target, its next hop or -1, why it waits, and whether this node has a detour for it.
    Wait = tuple[bytes, bytes, int, int, str, bool]


def waits_in(forwarder: "Forwarder") -> "list[Wait]":
    waits, is_radio_taken = [], False
    for packet in forwarder.queue:
        hop, is_detour = _next_hop(forwarder, packet)
        reason = _reason(forwarder, packet, hop)
        if not reason and is_radio_taken:
            reason = "queue"
        elif not reason:  # the oldest packet that can go is the one in flight
            is_radio_taken = True
        waits.append((forwarder.framer.build, packet.data, packet.target, hop, reason, is_detour and packet.origin < 0))
    return waits


def _next_hop(forwarder: "Forwarder", packet: "Packet") -> "tuple[int, bool]":
    """Return the neighbour that the packet is to go to, and whether that is a step of a detour."""
    services: list[Any] = forwarder.services
    for detours in [service for service in services if hasattr(service, "own_paths")]:
        if packet.origin >= 0:
            path = detours.relayed_paths.find(packet.origin, packet.target)
            return path.next_relay if path else -1, True
        path = detours.own_paths.find(forwarder.id, packet.target)
        if path and packet.hop in forwarder.neighbours.silent:
            return path.next_relay, True
    is_near = forwarder.framer.router.takes_shortcuts and forwarder.neighbours.broadcast(packet.target)
    return packet.target if is_near or packet.hop < 0 else packet.hop, False


def _reason(forwarder: "Forwarder", packet: "Packet", hop: int) -> str:
    backoff = forwarder.neighbours.silent.get(hop)
    if hop in forwarder.neighbours.asleep:
        return "asleep"
    if packet.stuck:
        return "absent"
    if backoff and backoff.running:
        return "backoff"
    return "duty_cycle" if forwarder.link.wait_ms(len(packet.data)) else ""
