"""The fast path: a short way through the forwarder for the commonest frame of a `zones` network.

It takes a data frame from a known neighbour, if the queue is empty and the next hop is ready. It leaves the node just
as `Forwarder.hear` would, which a test checks with random frames. Any other frame goes to that method untouched.
"""

from struct import calcsize, unpack_from

from node_runtime.net.frames import DATA, HAS_REPLY, Packet

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable
    from typing import Any

    from node_runtime.net.forwarder import Forwarder

# By the width of an id: the sender, the subject, the packet's id and its target
_FIELDS = {1: ">3xBB4sB", 2: ">3xHH5sH"}


def fast_path(forwarder: "Forwarder") -> "Callable[[bytes, Any], None]":
    """Return a listener for the link.

    It is a closure, since MicroPython reads a variable several times as fast as an attribute.
    """
    framer: Any = forwarder.framer  # of compact frames
    link, queue, neighbours = forwarder.link, forwarder.queue, forwarder.neighbours
    usual_path, fields = forwarder.hear, _FIELDS.get(framer.id_bytes)
    if not fields or link.duty_factor:
        return usual_path
    router, ports, own, width = framer.router, neighbours.ports, forwarder.id, framer.id_bytes
    silent, asleep, takes_shortcuts = neighbours.silent, neighbours.asleep, router.takes_shortcuts
    check_and_add, transmit = forwarder.relayed.holds, forwarder.transmit
    header = framer.emit(DATA, own)
    lead, head, body_at = header[0], header[:-width], len(header)
    shortest, longest = calcsize(fields), link.frame_bytes
    packet = Packet(b"", 0, 0)  # it is used again and again, since making one takes a tenth of a frame's time

    def hear(frame: bytes, port: "Any") -> None:
        nonlocal packet
        if queue or frame[0] != lead or not shortest <= len(frame) <= longest:
            return usual_path(frame, port)
        sender, subject, packet_id, target = unpack_from(fields, frame)
        if subject != own or target == own or ports.get(sender) != port or neighbours.has_overflowed:
            return usual_path(frame, port)
        table = router.table
        neighbour = hop = table.hops[table.ends.rank(target)]
        if not takes_shortcuts:
            if table.lists(target):
                neighbour = hop = target
        elif target in ports:
            neighbour = target
        if neighbour not in ports or neighbour in silent or neighbour in asleep:
            return usual_path(frame, port)
        if packet_id[width] & HAS_REPLY and not framer.is_id(packet_id):
            return usual_path(frame, port)

        if packet.has_copy:  # it met trouble, which may have left other marks too
            packet = Packet(b"", 0, 0)
        packet.data, packet.target, packet.hop, packet.accepted_at = frame[body_at:], target, hop, link.timers.now
        if not link.acknowledges:
            forwarder.acknowledge(packet, sender)
        if check_and_add(packet_id, True):
            link.drop("duplicate", packet.data)
        else:
            queue.append(packet)
            transmit(packet, neighbour, b"".join((head, neighbour.to_bytes(width, "big"), packet.data)), own)

    return hear
