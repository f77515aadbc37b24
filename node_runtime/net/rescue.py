"""Detours in a network of tree labels, which may hold boards of release 0.1. Those know only the *rescue*.

A rescue is a search of one hop, in frames of its own. This node answers theirs, and adds one to its widest search.
"""

from node_runtime.net.detour import WIDEST, Service as Detours
from node_runtime.net.frames import OFFER, POTENTIAL_BYTES, RESCUE
from node_runtime.net.search import read_potential
from node_runtime.portable import const
from node_runtime.routing.bits import require
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from typing import Any

    from node_runtime.net.forwarder import Forwarder
    from node_runtime.net.frames import Framer, Packet

_OFFER_SLOTS = const(16)


class Service(Detours):
    def __init__(self, forwarder: "Forwarder") -> None:
        super().__init__(forwarder)
        self._offer = b""
        self._timer = Timer(forwarder.link.timers, lambda: forwarder.link.send(self._offer))

    def ask(self, packet: "Packet", radius: int, any_link: bool) -> None:
        super().ask(packet, radius, any_link)
        framer, question = self.forwarder.framer, self.searches.question(packet)
        if radius == WIDEST and len(question) <= framer.body_bytes:
            self.forwarder.link.send(framer.emit(RESCUE, packet.target, question))

    def on_frame(self, frame: "Framer", port: "Any") -> None:
        if frame.kind == RESCUE:
            self._answer(read_potential(frame.body), frame.body[POTENTIAL_BYTES:])
        elif frame.kind == OFFER:
            self._on_offer(frame, port, read_potential(frame.body))
        else:
            super().on_frame(frame, port)

    def _answer(self, theirs: int, address: bytes) -> None:
        forwarder = self.forwarder
        step = forwarder.framer.plan(address)
        require(step.length == len(address), "length")
        mine = 0 if step.target == forwarder.id else step.potential
        if 0 <= mine < theirs:
            self._offer = forwarder.framer.emit(OFFER, step.target, mine.to_bytes(POTENTIAL_BYTES, "big"))
            self._timer.start(forwarder.link.backoff_ms(0, _OFFER_SLOTS))

    def _on_offer(self, frame: "Framer", port: "Any", theirs: int) -> None:
        """Take an offer if its potential is low enough. It may be the answer to another node's rescue."""
        for packet in self.forwarder.queue:
            if packet.target == frame.subject and theirs < frame.step_for(packet.data).potential:
                self.add_path(self.forwarder.id, packet.target, frame.sender, port, True)
                return
