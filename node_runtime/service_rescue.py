"""Rescue: a stuck node broadcasts the target's address and its own potential, and lower neighbours offer themselves.

The lowest gets the packet. The potential still falls at every hop, so this cannot loop.
"""

from node_runtime.bits import require
from node_runtime.frames import OFFER, POTENTIAL_BYTES, RESCUE
from node_runtime.portable import const
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.forwarder import Forwarder
    from node_runtime.frames import Framer, Packet

_OFFER_SLOTS = const(16)


class Service:
    def __init__(self, forwarder: "Forwarder") -> None:
        self._forwarder = forwarder
        self._to_beat = 0  # the stuck packet's potential, then the best offer's
        self._offer = b""
        self._timer = Timer(forwarder.link.timers, lambda: forwarder.link.send(self._offer))

    def on_stuck(self, packet: "Packet") -> bool:
        address = packet.address()
        if packet.potential <= 0 or POTENTIAL_BYTES + len(address) > self._forwarder.framer.body_bytes:
            return False
        self._to_beat = packet.potential
        question = packet.potential.to_bytes(POTENTIAL_BYTES, "big") + address
        self._forwarder.ask(RESCUE, packet.target, question, _OFFER_SLOTS)
        return True

    def on_frame(self, frame: "Framer", port: "Any") -> None:
        require(frame.body[0] < 0x40, "potential")  # below 2^30
        potential = int.from_bytes(frame.body[:POTENTIAL_BYTES], "big")
        forwarder = self._forwarder
        if frame.kind == RESCUE:
            self._answer(potential, frame.body[POTENTIAL_BYTES:])
        elif forwarder.waiting_for == RESCUE and frame.subject == forwarder.subject and potential < self._to_beat:
            forwarder.way_round = (frame.sender, port)
            self._to_beat = potential

    def _answer(self, theirs: int, address: bytes) -> None:
        forwarder = self._forwarder
        step = forwarder.router.plan(address)
        require(step.length == len(address), "length")
        mine = 0 if step.target == forwarder.router.id else step.potential
        if 0 <= mine < theirs:
            self._offer = forwarder.framer.emit(OFFER, step.target, mine.to_bytes(POTENTIAL_BYTES, "big"))
            self._timer.start(forwarder.link.jitter(_OFFER_SLOTS))
